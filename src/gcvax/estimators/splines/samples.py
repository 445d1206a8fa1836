"""A caller's times, values and weights, checked and taken apart into series."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gcvax.estimators import frames
from gcvax.estimators.arrays import is_pandas, numbers, positive
from gcvax.estimators.clock import Clock, Times
from gcvax.estimators.splines.angles import unwrapped
from gcvax.numerics.checks import checked_count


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


class Collection(NamedTuple):
    """All of a caller's series, a row for each."""

    keys: list  # the labels of a frame's columns, or positions
    names: list[str]
    shape: tuple[int, ...]  # of y without its axis of time
    axis: int
    clock: Clock
    labels: Times
    t: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def samples(self, member: int) -> Samples:
        return Samples(self.names[member], self.clock, self.labels, self.t, self.y[member], self.weights[member])

    def arranged(self, rows: np.ndarray, times: tuple[int, ...]) -> np.ndarray:
        """A row for each series, shaped like y with times of this shape along its axis."""
        first = len(self.shape)
        places = range(self.axis, self.axis + len(times))
        return np.moveaxis(rows.reshape(self.shape + times), range(first, first + len(times)), places)


def series_in(
    t: Any, y: Any, weights: ArrayLike | None, time_unit: str, axis: int = 0, wrap: float | None = None
) -> Collection:
    """Without y, t is a table that holds its own times."""
    if y is None:
        t, y = frames.taken_apart(t)
    elif frames.is_frame(y):
        y = frames.without_its_times(y, t)
    weights = frames.aligned(weights, y)
    clock = Clock.of(t, time_unit)
    times, values = clock(t), numbers("y", y)
    axis = checked_count("axis", axis, -max(values.ndim, 1), max(values.ndim - 1, 0)) % max(values.ndim, 1)
    if times.ndim != 1 or values.shape[axis : axis + 1] != times.shape or not values.size:
        raise ValueError(
            f"t must have shape (T,), and y must have T values along axis {axis}, "
            f"but their shapes are {times.shape} and {values.shape}."
        )
    shape, rows = values.shape[:axis] + values.shape[axis + 1 :], _by_series(values, axis)
    weights = _checked_weights(weights, values, axis)
    if wrap is not None:
        period = positive("wrap", wrap)
        rows = np.array(
            [unwrapped(times, np.where(w > 0, x, np.nan), period) for x, w in zip(rows, weights, strict=True)]
        )
    keys, labels = _keys(y, shape, axis), t.copy() if is_pandas(t) else np.array(t)
    return Collection(keys, list(map(str, keys)), shape, axis, clock, labels, times, rows, weights)


def _by_series(values: np.ndarray, axis: int) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(values, axis, -1)).reshape(-1, values.shape[axis])


def _keys(y: Any, shape: tuple[int, ...], axis: int) -> list:
    if not shape:
        return [getattr(y, "name", None) or "y"]
    if len(shape) > 1:
        return list(np.ndindex(shape))
    if frames.is_frame(y) and (is_pandas(y) or not axis):
        return list(y.index if axis else y.columns)
    return list(range(shape[0]))


def _checked_weights(weights: ArrayLike | None, values: np.ndarray, axis: int) -> np.ndarray:
    """A row for each series."""
    length = values.shape[axis]
    if weights is None:
        return np.broadcast_to(1.0, (values.size // length, length))
    weights = numbers("weights", weights)
    if weights.shape not in (values.shape, (length,)):
        raise ValueError(f"weights must have shape {(length,)} or that of y, but has shape {weights.shape}.")
    rows = np.broadcast_to(weights if weights.ndim == 1 else _by_series(weights, axis), (values.size // length, length))
    if (bad := (rows < 0) | (np.isnan(rows) & ~np.isnan(_by_series(values, axis)))).any():
        raise ValueError(f"The weight at position {bad.any(0).argmax()} is negative or NaN. Zero drops a sample.")
    return rows
