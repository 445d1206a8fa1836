"""One call of an experiment, under its settings."""

import dataclasses
import enum
import tomllib
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import tomli_w
from pydantic import BaseModel

from gcvax.compilation.program import forget_calls
from gcvax.numerics.settings import enable_x64
from gcvax.runs.devices import device_named, working_on
from gcvax.runs.environment import environment, versions_used_by
from gcvax.runs.experiment import Experiment, seen_from
from gcvax.runs.results import Results
from gcvax.runs.settings import Signature


class Run(NamedTuple):
    experiment: Experiment
    settings: dict[str, Any]
    arguments: dict[str, Any]
    device: jax.Device

    @classmethod
    def of(cls, values: dict[str, Any], folder: Path) -> "Run":
        """From the values of a config in that folder, which are checked."""
        with enable_x64(values.get("precision") != "float32"):  # for the arrays that a module makes as it is imported
            experiment = Experiment.named(values.get("experiment"), folder)
        signature = Signature(experiment.function)
        settings = signature.checked({key: value for key, value in values.items() if key != "experiment"}, folder)
        return cls(experiment, settings, signature.arguments(settings), device_named(settings["device"]))

    def results(self) -> Results:
        """They are the same whatever ran before."""
        forget_calls()
        plt.switch_backend("agg")
        try:
            with enable_x64(self.settings["precision"] == "float64"), working_on(self.device), plt.rc_context():
                key = jax.random.key(self.settings["seed"])
                return Results(self.experiment.function(key, **deepcopy(self.arguments)))
        finally:
            plt.close("all")

    def config_in(self, folder: Path) -> dict[str, Any]:
        """The values with which a config in that folder gives this run."""
        spelled = {key: _spelled(value, folder) for key, value in self.settings.items()}
        values = {key: value for key, value in spelled.items() if _fits_in_toml(value)}
        return {"experiment": self.experiment.reference_from(folder), **values}

    def environment(self) -> dict[str, Any]:
        """With the defaults that a config cannot spell, such as None."""
        found = environment(self.device, self.experiment.file)
        spelled = self.config_in(Path())
        defaults = {key: repr(value) for key, value in self.settings.items() if key not in spelled}
        return found | versions_used_by(self.experiment.module) | ({"defaults": defaults} if defaults else {})


def _spelled(value: Any, folder: Path) -> Any:
    """In the types of TOML, if it has them."""
    if isinstance(value, BaseModel) or (dataclasses.is_dataclass(value) and not isinstance(value, type)):
        value = {name: item for name, item in vars(value).items() if item is not None}
    if isinstance(value, Mapping):
        # Only the paths that are settings themselves count from the config.
        return {str(key): str(x) if isinstance(x, Path) else _spelled(x, folder) for key, x in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_spelled(item, folder) for item in (value if isinstance(value, list | tuple) else sorted(value))]
    if isinstance(value, Path):
        return seen_from(folder, value)
    return value.value if isinstance(value, enum.Enum) else value


def _fits_in_toml(value: Any) -> bool:
    try:
        return bool(tomllib.loads(tomli_w.dumps({"value": value})))
    except (TypeError, ValueError):
        return False
