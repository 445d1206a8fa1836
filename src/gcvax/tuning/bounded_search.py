"""How the estimators minimise: the best point of a grid, then the descent of `tune` within bounds."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from gcvax.tuning.descent import Descent, Point, by_bfgs

MOST_STEPS = 100
LEVEL = 1e-5  # a slope of a score's logarithm at which the rest of the way gains nothing that shows in a fit


def best_of(value: Callable, grid: Sequence[PyTree]) -> PyTree:
    """The point of the grid with the lowest value."""
    values = np.array([value(point) for point in grid])
    return grid[int(np.where(np.isnan(values), np.inf, values).argmin())]


def descended(value_and_gradient: Callable, start: PyTree, low: float, high: float) -> PyTree:
    """The minimiser of the logarithm of a score over a pytree, with every entry between `low` and `high`."""
    leaves, structure = jax.tree.flatten(start)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def unravel(x: np.ndarray) -> PyTree:
        parts = zip(np.split(x, ends), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf)) for part, leaf in parts])

    def point_at(x: np.ndarray) -> Point:
        value, gradient = value_and_gradient(unravel(x.clip(low, high)))
        return Point(x, np.float64(value), np.where((low <= x) & (x <= high), _ravel(gradient), 0))

    first = _ravel(start)
    blank, is_plain = Descent.blank(first, MOST_STEPS, 0), np.zeros(len(first), bool)
    with np.errstate(all="ignore"):
        descent = by_bfgs(point_at, is_plain, blank, first, np.ones_like(first), lambda best: best.slope() < LEVEL)
    return unravel(descent.best.at.clip(low, high))


def _ravel(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])
