"""Read a config, run its experiment, and write down what was run."""

import importlib
import json
import platform
import tomllib
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import tomli_w
from pydantic import ValidationError

from experiments.common import STYLE
from gcvax.numerics.settings import enable_x64

NAMES = (
    "spline", "model_mismatch", "system_identification", "steady_state", "autodiff", "gradient_tuning", "online_cost",
    "drifting_arx", "conditioning", "denoising", "survey", "learned_noise",
)  # fmt: skip


def device_named(name: str) -> jax.Device:
    try:
        return jax.devices(name)[0]
    except RuntimeError:
        raise ValueError(f"device: JAX finds no {name}. Install JAX for it, or use cpu.") from None


def environment(device: jax.Device) -> dict[str, str]:
    versions = {name: version(name) for name in ("gcvax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy")}
    return versions | {"python": platform.python_version(), "machine": platform.machine(), "device": device.device_kind}


def run_config(path: Path, output: Path | None, changes: Sequence[str] = ()) -> Path:
    values = tomllib.loads(path.read_text("utf-8-sig"))
    values.pop("environment", None)  # a record of an earlier run, and no setting
    for change in changes:
        key, _, text = change.partition("=")
        try:
            values[key.strip()] = tomllib.loads(f"x = {text}")["x"]
        except tomllib.TOMLDecodeError:
            values[key.strip()] = text
    if (name := values.pop("experiment", None)) not in NAMES:
        raise ValueError(f"experiment must be one of {', '.join(NAMES)}, but is {name!r}.")
    module = importlib.import_module(f"experiments.{name}")
    try:
        config = module.Config(**values)
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise ValueError(f"{faults}. The keys of {name} are {', '.join(module.Config.model_fields)}.") from None

    device, output = device_named(config.device), output or Path("results", name)
    output.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    with enable_x64(config.precision == "float64"), jax.default_device(device), plt.rc_context(STYLE):
        summary, figures = module.run(config)
        for title, figure in figures.items():
            figure.savefig(output / f"{title}.png")
            figure.savefig(output / f"{title}.pdf")
            plt.close(figure)
    (output / "summary.json").write_text(json.dumps(summary, indent=2, default=lambda x: np.asarray(x).tolist()) + "\n")
    resolved = {"experiment": name, **config.model_dump(exclude_none=True), "environment": environment(device)}
    (output / "config.toml").write_text(tomli_w.dumps(resolved), "utf-8")
    return output
