"""The search for a vector as estimators use it: a start from a grid, then the descent of `tune` within bounds."""

from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np
from jaxtyping import PyTree

from gcvax.tuning.descent import Descent, Point, by_bfgs

MOST_STEPS = 100
LEVEL = 1e-5  # a slope of a score's logarithm at which the rest of the way gains nothing that shows in a fit


def lowest_on_grid(
    value: Callable[[int, int], float], rows: int, columns: int, first: int | None = None
) -> tuple[int, int]:
    """The row and the column. In each row it goes downhill from the best column before, or from the `first`."""

    @cache
    def height(row: int, column: int) -> float:
        return float(np.nan_to_num(value(row, column), nan=np.inf)) if 0 <= column < columns else np.inf

    column, ends = min(range(columns), key=partial(height, 0)) if first is None else first, []
    for row in range(rows):
        while (lower := min(column, column - 1, column + 1, key=partial(height, row))) != column:
            column = lower
        ends.append((row, column))
    return min(ends, key=lambda end: height(*end))


def descended(value_and_gradient: Callable, start: PyTree, low: float, high: float, enough: float = LEVEL) -> PyTree:
    """The minimiser of the logarithm of a score over a pytree, with every entry between `low` and `high`.

    It stops where no slope is over `enough`.
    """
    leaves, structure = jax.tree.flatten(start)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def unravel(x: np.ndarray) -> PyTree:
        parts = zip(np.split(x, ends), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf)) for part, leaf in parts])

    def point_at(x: np.ndarray) -> Point:
        value, gradient = value_and_gradient(unravel(x.clip(low, high)))
        return Point(x, np.float64(value), np.where((low <= x) & (x <= high), _ravel(gradient), 0))

    first = _ravel(start)
    blank, is_undeclared = Descent.blank(first, MOST_STEPS, 0), np.zeros(len(first), bool)
    with np.errstate(all="ignore"):
        descent = by_bfgs(
            point_at, is_undeclared, blank, first, np.ones_like(first), lambda best: best.slope() < enough
        )
    return unravel(descent.best.at.clip(low, high))


def _ravel(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])
