"""A caller's times, values and weights, checked and taken apart into series."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gcvax.estimators.arrays import is_pandas, numbers
from gcvax.estimators.clock import Clock, Times
from gcvax.numerics.checks import require


class Samples(NamedTuple):
    """One series in the caller's order, with NaN for a missing value."""

    name: str
    clock: Clock
    labels: Times  # the times as they were given
    t: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def usable(self) -> np.ndarray | slice:
        """The rows that have a value and a weight, in order of time."""
        used = ~np.isnan(self.y) & (self.weights > 0)
        if used.all() and (self.t[1:] >= self.t[:-1]).all():
            return slice(None)
        rows = np.flatnonzero(used)
        return rows[np.argsort(self.t[rows], kind="stable")]


def series_in(t: Any, y: Any, weights: ArrayLike | None, time_unit: str) -> tuple[list[Samples], bool]:
    """Each series, and whether y had an axis for them. Without y, t is a pandas series or frame."""
    if y is None:
        require(is_pandas(t) and hasattr(t, "index"), "y is missing. Pass t and y, or a pandas series.")
        t, y = t.index, t
    clock = Clock.of(t, time_unit)
    times, values = clock(t), numbers("y", y)
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times) or not values.size:
        raise ValueError(
            f"t must have shape (T,) and y (T,) or (T, k), but they have {times.shape} and {values.shape}."
        )
    several, columns = values.ndim == 2, values.reshape(len(times), -1)
    names = getattr(y, "columns", range(columns.shape[1])) if several else [getattr(y, "name", None) or "y"]
    labels = t.copy() if is_pandas(t) else np.array(t)
    parts = zip(names, columns.T, _checked_weights(weights, columns).T, strict=True)
    return [Samples(str(name), clock, labels, times, column, weight) for name, column, weight in parts], several


def _checked_weights(weights: ArrayLike | None, columns: np.ndarray) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(1.0, columns.shape)
    weights = numbers("weights", weights)
    if weights.shape not in (columns.shape, columns.shape[:1]):
        raise ValueError(f"weights must have shape {columns.shape[:1]} or that of y, but has shape {weights.shape}.")
    weights = np.broadcast_to(weights.reshape(len(columns), -1), columns.shape)
    if (bad := (weights < 0) | (np.isnan(weights) & ~np.isnan(columns))).any():
        raise ValueError(f"The weight at position {np.argwhere(bad)[0, 0]} is negative or NaN. Zero drops a sample.")
    return weights
