"""What a result depends on besides its settings: the code, the libraries and the machine."""

import hashlib
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

import jax

LIBRARIES = ("gcvax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy")


def environment(device: jax.Device, source: Path) -> dict[str, str]:
    """`source` is the file of the code that runs."""
    code = {"commit": commit(source), "source_sha256": hashlib.sha256(source.read_bytes()).hexdigest()}
    versions = {name: version(name) for name in LIBRARIES}
    machine = {"python": platform.python_version(), "machine": platform.machine(), "device": device.device_kind}
    return code | versions | machine | ({} if device.platform == "cpu" else {"estimators": "cpu"})


def versions_used_by(module: ModuleType) -> dict[str, str]:
    """Of the packages from which it imports."""
    names = [x.__name__ if isinstance(x, ModuleType) else getattr(x, "__module__", "") for x in vars(module).values()]
    packages = sorted({str(name).partition(".")[0] for name in names} - sys.stdlib_module_names)
    found = {name: getattr(sys.modules.get(name), "__version__", None) for name in packages}
    return {name: str(number) for name, number in found.items() if number}


def commit(source: Path) -> str:
    """That of the repository around the file, with "-dirty" if a tracked file has changed or this one is new."""
    described = _git(source.parent, "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*")
    if not described:
        return "unknown"
    is_tracked = _git(source.parent, "ls-files", source.name)
    return described if is_tracked else described.removesuffix("-dirty") + "-dirty"


def _git(folder: Path, *words: str) -> str:
    try:
        return subprocess.run(["git", *words], cwd=folder, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""
