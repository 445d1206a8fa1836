"""What the experiments share: types of settings, the figure of merit, batches of runs and a style."""

import time
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from cycler import cycler
from jaxtyping import Array, PyTree
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator
from rich.progress import track

import gcvax

Samples = Annotated[int, Field(ge=10)]
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777"
STYLE = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, PINK, GREY]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlesize": "medium",
    "grid.alpha": 0.25,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "legend.fontsize": "small",
    "lines.linewidth": 1.3,
    "savefig.dpi": 130,
}


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class LogGrid(Strict):
    low: PositiveFloat
    high: PositiveFloat
    points: int = Field(ge=2, le=10_000)

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be below high")
        return self

    def values(self) -> Array:
        return jnp.geomspace(self.low, self.high, self.points)


def some_of(known: Collection[str]) -> Any:
    """The type of a setting that lists some of these names."""
    return Annotated[Sequence[Literal[*known]], Field(min_length=1)]


def fit(truth: Array, estimate: Array) -> Array:
    """The papers' figure of merit, 100 for a perfect estimate, along the last axis. NaN in `truth` is left out."""
    spread = jnp.nansum((truth - jnp.nanmean(truth, -1, keepdims=True)) ** 2, -1)
    return 100 * (1 - jnp.sqrt(jnp.nansum((truth - estimate) ** 2, -1) / spread))


def monte_carlo(trial: Callable, cases: PyTree, device: str, batch: int) -> PyTree:
    """`trial` on each row of `cases`, `batch` at a time, over all devices of the chosen kind."""
    mesh, count = jax.sharding.Mesh(jax.devices(device), ("runs",)), len(jax.tree.leaves(cases)[0])
    batched, batch = gcvax.shard(trial, mesh), min(batch * mesh.size, count)
    rows = np.resize(np.arange(count), (-(-count // batch), batch))
    results = [jax.device_get(batched(jax.tree.map(lambda x, r=r: x[r], cases))) for r in track(rows, "runs")]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def seconds(call: Callable, repeats: int = 5) -> float:
    """The least time of several calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times[1:])
