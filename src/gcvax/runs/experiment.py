"""The function that a config names."""

import importlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

FORMS = 'as in experiment = "study.py:run" or "package.module:run"'


class Experiment(NamedTuple):
    module: ModuleType
    name: str

    @classmethod
    def named(cls, reference: object, folder: Path) -> "Experiment":
        """Imports it. A file is relative to the `folder`, and a module may lie there or in the working directory."""
        place, _, name = str(reference).rpartition(":")
        if not place or not name.isidentifier():
            raise ValueError(f"experiment must name a function, {FORMS}, but is {reference!r}.")
        module = _file(folder / place) if place.endswith(".py") else _module(place, Path.cwd(), folder)
        if not callable(getattr(module, name, None)):
            raise ValueError(f"{place} has no function {name}. Define {name}(key, *, ...) there.")
        return cls(module, name)

    @property
    def function(self) -> Callable:
        return getattr(self.module, self.name)

    @property
    def file(self) -> Path:
        return Path(self.module.__file__ or "").resolve()

    @property
    def is_installed(self) -> bool:
        return any(self.file.is_relative_to(Path(sysconfig.get_path(key)).resolve()) for key in ("purelib", "platlib"))

    def reference_from(self, folder: Path) -> str:
        """How a config in that folder would name it."""
        return f"{self.module.__name__ if self.is_installed else seen_from(folder, self.file)}:{self.name}"


def seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # it lies on another drive
        return path.resolve().as_posix()


def _file(path: Path) -> ModuleType:
    """As a part of its package if it lies in one, so that its own imports work."""
    if not path.is_file():
        raise ValueError(f"experiment: there is no file {path}. Its path counts from the folder of the config.")
    root = (path := path.resolve()).parent
    while (root / "__init__.py").exists():
        root = root.parent
    name = ".".join(path.relative_to(root).with_suffix("").parts)
    module = None if "." in path.stem else _module(name, root)
    if module is None or Path(getattr(module, "__file__", None) or "").resolve() != path:
        raise ValueError(f"experiment: Python takes {name} for another module than {path}. Rename the file.")
    return module


def _module(name: str, *folders: Path) -> ModuleType:
    for place in (str(folder.resolve()) for folder in folders):
        sys.path[:] = [place, *(other for other in sys.path if other != place)]
    try:
        return importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(f"experiment: there is no module {name}. Install it, or name a file, {FORMS}.") from None
        raise ValueError(f"Importing {name} failed.\n{traceback_of(error)}") from None


def traceback_of(error: BaseException) -> str:
    """From the user's own code on."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals["__name__"].startswith((__package__, "importlib")):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
