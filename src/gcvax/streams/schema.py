"""The arrays of a checkpoint, by name. These names are the format, whatever the code calls the fields."""

from collections.abc import Callable
from operator import attrgetter

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from gcvax.numerics.checks import require
from gcvax.numerics.trees import replaced
from gcvax.streams.estimates import Best
from gcvax.streams.noise_filters import Members
from gcvax.streams.noise_kinds import NOISE_STATES
from gcvax.streams.stream_state import Banks, StreamState
from gcvax.tuning.grid_filters import LAST_POSITION

Arrays = dict[str, np.ndarray]

BEFORE = "before."  # heads the names of the stream before its last samples, from version 2 on; from 3, in a chain

# The name in the file, and the attribute that it fills. Each has a leading axis of grid points.
FILTERS = {
    "belief.mean": "state.belief.mean",
    "belief.mean_sensitivity": "state.belief.mean_sensitivity",
    "belief.cov": "state.belief.cov",
    "belief.cov_sensitivity": "state.belief.cov_sensitivity",
    "start.problem.pivots": "state.start.problem.pivots",
    "start.problem.rows": "state.start.problem.rows",
    "start.sensitivity.pivots": "state.start.sensitivity.pivots",
    "start.sensitivity.rows": "state.start.sensitivity.rows",
    "sums.samples": "state.sums.samples",
    "sums.free": "state.sums.free",
    "sums.residual_dof": "state.sums.residual_dof",
    "sums.ssr": "state.sums.ssr",
    "sums.quadratic": "state.sums.quadratic",
    "sums.log_det": "state.sums.log_det",
}
# From version 3 on, of a spline that looks for correlated noise. The members' last two axes follow `noise_kinds.py`.
NOISE = {
    "noise.mean": "members.mean",
    "noise.cov": "members.cov",
    "noise.squares": "members.sums.squares",
    "noise.log_det": "members.sums.log_det",
    "noise.latest": "members.sums.latest",
    "noise.products": "members.sums.products",
    "noise.tally.unspent": "tally.unspent",
    "noise.tally.samples": "tally.samples",
    "noise.tally.mean": "tally.mean",
    "noise.tally.squares": "tally.squares",
}
PROGRESS = {
    "calibration.sizes": "calibration.sizes",
    "calibration.age": "calibration.age",
    "calibration.scale": "calibration.scale",
    "result": "best",
    "memory": "memory",
}

# From version 5 on, all of a spline with a season. The derivatives have a leading axis of parameters, in the order of
# their names.
_OF_A_STATE = [
    *(f"belief.{part}.{name}" for part in ("value", "sensitivity") for name in ("mean", "lower", "variances")),
    *(f"start.{part}.{name}" for part in ("problem", "sensitivity") for name in ("pivots", "rows")),
]
_OF_A_TUNER = [
    *(f"{part}.{name}" for part in ("state", "derivatives") for name in _OF_A_STATE),
    *(f"newton.{name}" for name in ("x", "information", "scatter", "weight", "age")),
    *(f"newton.drift.{name}" for name in ("size", "total", "squares")),
    *("last_sound", "headroom", "was_wild", "lessons", "position"),
]
_OF_A_SEASON = [
    *(f"latest.{name}" for name in ("mean", "variance", "noise_var", "roughness", "drift", "is_wild", "lessons")),
    *("latest.correlation", "units.period", "units.first_time", "units.noise", "units.first_steps", "taken", "memory"),
]
SEASONAL = {f"tuner.{name}": f"tuner.progress.{name}" for name in _OF_A_TUNER} | {name: name for name in _OF_A_SEASON}


def notes_before(depth: int) -> str:
    return "notes" + "_before" * depth


def arrays_of(progress: StreamState) -> Arrays:
    grid = progress.filters.grid.grid
    arrays = {f"grid.{name}": np.asarray(axis) for name, axis in zip(grid.names, grid.axes, strict=True)}
    arrays |= _of_banks(progress.filters, "bank.")
    if len(progress.recent):
        arrays |= _of_banks(progress.earlier, "earlier.")
    return arrays | named(progress, PROGRESS) | {"recent": progress.recent, "taken": np.asarray(progress.taken)}


def restored(fresh: StreamState, arrays: Arrays, filters_on: Callable[[Arrays], Banks]) -> StreamState:
    """The saved progress. Its own grid is used, so that a file outlives a change of the default."""
    blank = filters_on({name: arrays[f"grid.{name}"] for name in fresh.filters.grid.grid.names})
    recent = arrays["recent"].reshape(-1, fresh.recent.shape[1])
    filters = _banks_from(blank, arrays, "bank.")
    earlier = _banks_from(blank, arrays, "earlier.") if len(recent) else filters
    progress = filled(fresh, PROGRESS, arrays)
    require(0 <= Best.unpacked(progress.best).point < blank.grid.grid.size, "the chosen point is not on the grid")
    taken = int(arrays["taken"])
    filters, earlier = jax.device_put((_at(filters, taken), _at(earlier, taken - len(recent))))
    return progress._replace(filters=filters, earlier=earlier, recent=recent, taken=taken)


def _at(banks: Banks, position: int) -> Banks:
    return banks._replace(grid=replaced(banks.grid, position=np.int32(min(position, LAST_POSITION))))


def _of_banks(banks: Banks, prefix: str) -> Arrays:
    return named(banks.grid, FILTERS, prefix) | (named(banks.noise, NOISE, prefix) if banks.noise else {})


def _banks_from(blank: Banks, arrays: Arrays, prefix: str) -> Banks:
    if blank.noise and len(arrays[prefix + "noise.mean"]) == 1 + NOISE_STATES == blank.grid.plan.states + NOISE_STATES:
        blank = blank._replace(noise=blank.noise._replace(members=Members.start(1)))  # version 3's trends at order 1
    return Banks(
        filled(blank.grid, FILTERS, arrays, prefix), blank.noise and filled(blank.noise, NOISE, arrays, prefix)
    )


def named(tree: PyTree, fields: dict[str, str], prefix: str = "") -> Arrays:
    return {prefix + name: np.asarray(attrgetter(attribute)(tree)) for name, attribute in fields.items()}


def filled(blank: PyTree, fields: dict[str, str], arrays: Arrays, prefix: str = "") -> PyTree:
    expected = named(blank, fields, prefix)
    for name, like in expected.items():
        require(arrays[name].shape == like.shape, f"{name} has shape {arrays[name].shape} in place of {like.shape}")
    values = tuple(arrays[name].astype(like.dtype, copy=False) for name, like in expected.items())
    return eqx.tree_at(attrgetter(*fields.values()), blank, values)
