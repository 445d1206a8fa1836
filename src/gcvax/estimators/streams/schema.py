"""The arrays of a checkpoint, by name. These names are the format, whatever the code calls the fields."""

from collections.abc import Callable
from operator import attrgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gcvax.estimators.streams.estimates import Best
from gcvax.estimators.streams.progress import Progress
from gcvax.numerics.checks import require
from gcvax.tuning.grid_filters import GridFilters

Arrays = dict[str, np.ndarray]

BEFORE = "before."  # heads the names of the stream before its last sample, from version 2 on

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
PROGRESS = {
    "calibration.sizes": "calibration.sizes",
    "calibration.age": "calibration.age",
    "calibration.scale": "calibration.scale",
    "result": "best",
    "memory": "memory",
}


def arrays_of(progress: Progress) -> Arrays:
    grid = progress.filters.grid
    arrays = {f"grid.{name}": np.asarray(axis) for name, axis in zip(grid.names, grid.axes, strict=True)}
    arrays |= _named(progress.filters, FILTERS, "bank.")
    if len(progress.recent):
        arrays |= _named(progress.earlier, FILTERS, "earlier.")
    return arrays | _named(progress, PROGRESS) | {"recent": progress.recent, "taken": np.asarray(progress.taken)}


def restored(fresh: Progress, arrays: Arrays, filters_on: Callable[[Arrays], GridFilters]) -> Progress:
    """The saved progress. Its own grid is used, so that a file outlives a change of the default."""
    blank = filters_on({name: arrays[f"grid.{name}"] for name in fresh.filters.grid.names})
    recent = arrays["recent"].reshape(-1, fresh.recent.shape[1])
    filters = _filled(blank, FILTERS, arrays, "bank.")
    earlier = _filled(blank, FILTERS, arrays, "earlier.") if len(recent) else filters
    progress = _filled(fresh, PROGRESS, arrays)
    require(0 <= Best.unpacked(progress.best).point < blank.grid.size, "the chosen point is not on the grid")
    filters, earlier = jax.tree.map(jnp.asarray, (filters, earlier))
    return progress._replace(filters=filters, earlier=earlier, recent=recent, taken=int(arrays["taken"]))


def _named(tree: PyTree, fields: dict[str, str], prefix: str = "") -> Arrays:
    return {prefix + name: np.asarray(attrgetter(attribute)(tree)) for name, attribute in fields.items()}


def _filled(blank: PyTree, fields: dict[str, str], arrays: Arrays, prefix: str = "") -> PyTree:
    expected = _named(blank, fields, prefix)
    for name, like in expected.items():
        require(arrays[name].shape == like.shape, f"{name} has shape {arrays[name].shape} in place of {like.shape}")
    return eqx.tree_at(attrgetter(*fields.values()), blank, tuple(arrays[name] for name in expected))
