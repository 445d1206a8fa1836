"""Read a config, run its experiment, and write down what was run."""

import importlib
import json
import platform
import subprocess
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import tomli_w
from pydantic import ValidationError

from experiments.common import STYLE, Settings
from experiments.configs import changed, dotted, parsed, points_of, with_settings
from experiments.devices import device_named, working_on
from gcvax.numerics.settings import enable_x64

ROOT = Path(__file__).parents[1]
NAMES = (
    "spline", "model_mismatch", "system_identification", "steady_state", "autodiff", "gradient_tuning", "online_cost",
    "drifting_arx", "conditioning", "denoising", "survey", "learned_noise", "nonlinear", "coverage", "recursive_tuning",
)  # fmt: skip


def commit() -> str:
    """That of this clone, with "-dirty" if a file that git tracks has changed since."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    if (ROOT / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    return "unknown"


def environment(device: jax.Device) -> dict[str, str]:
    versions = {name: version(name) for name in ("gcvax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy")}
    machine = {"python": platform.python_version(), "machine": platform.machine(), "device": device.device_kind}
    return {"commit": commit()} | versions | machine | ({} if device.platform == "cpu" else {"estimators": "cpu"})


def run_config(path: Path, output: Path | None, changes: Sequence[str] = ()) -> Path:
    values = tomllib.loads(path.read_text("utf-8-sig"))
    values.pop("environment", None)  # a record of an earlier run, and no setting
    values, sweep = with_settings(values, dict(map(parsed, changes)))
    points = list(points_of(sweep))
    runs = [Run.of(changed(values, point)) for point in points]  # a bad point is refused before any work
    output = output or Path("results", runs[0].name)
    if not sweep:
        runs[0].into(output)
        return output
    output.mkdir(parents=True, exist_ok=True)
    _write_config(output, values | {"sweep": sweep}, runs[0].device)
    rows = []
    for number, (point, run) in enumerate(zip(points, runs, strict=True)):
        folder = f"{number:0{len(str(len(runs) - 1))}}"
        rows.append({"folder": folder, "settings": point, "summary": run.into(output / folder)})
        _write_summary(output, rows)
        pd.DataFrame([_table_row(**row) for row in rows]).to_csv(output / "sweep.csv", index=False)
    return output


class Run(NamedTuple):
    name: str
    config: Settings
    device: jax.Device

    @classmethod
    def of(cls, values: dict) -> "Run":
        if (name := values.pop("experiment", None)) not in NAMES:
            raise ValueError(f"experiment must be one of {', '.join(NAMES)}, but is {name!r}.")
        kind = importlib.import_module(f"experiments.{name}").Config
        try:
            config = kind(**values)
        except ValidationError as error:
            faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
            raise ValueError(f"{faults}. The keys of {name} are {', '.join(kind.model_fields)}.") from None
        return cls(name, config, device_named(config.device))

    def into(self, output: Path) -> dict:
        """Run, write the results there, and return their summary."""
        output.mkdir(parents=True, exist_ok=True)
        plt.switch_backend("agg")
        with enable_x64(self.config.precision == "float64"), working_on(self.device), plt.rc_context(STYLE):
            summary, figures = importlib.import_module(f"experiments.{self.name}").run(self.config)
            for title, figure in figures.items():
                figure.savefig(output / f"{title}.png")
                figure.savefig(output / f"{title}.pdf")
                plt.close(figure)
        _write_config(output, {"experiment": self.name, **self.config.model_dump(exclude_none=True)}, self.device)
        return json.loads(_write_summary(output, summary))


def _write_config(output: Path, values: dict, device: jax.Device) -> None:
    (output / "config.toml").write_text(tomli_w.dumps(values | {"environment": environment(device)}), "utf-8")


def _write_summary(output: Path, summary: dict | list) -> str:
    text = json.dumps(summary, indent=2, default=lambda x: np.asarray(x).tolist()) + "\n"
    (output / "summary.json").write_text(text)
    return text


def _table_row(folder: str, settings: dict, summary: dict) -> dict:
    """Lists stay in summary.json."""
    results = {key: value for key, value in dotted(summary).items() if not isinstance(value, list)}
    return {"folder": folder} | settings | {f"summary.{key}": value for key, value in results.items()}
