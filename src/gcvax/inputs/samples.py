"""A caller's times, values and weights, checked and taken apart into series."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gcvax.inputs import frames
from gcvax.inputs.angles import unwrapped
from gcvax.inputs.arrays import is_pandas, numbers, positive
from gcvax.inputs.clock import Clock, Span, Times, holds_times
from gcvax.inputs.covariates import Covariates
from gcvax.inputs.data_arrays import Axes, is_labelled
from gcvax.inputs.grids import Grid, in_zone, zone_of
from gcvax.numerics.checks import checked_count, require


class Samples(NamedTuple):
    """One series in the caller's order, with NaN for a missing value."""

    name: str
    clock: Clock
    labels: Times  # the times as they were given
    t: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    noise_std: float | None = None  # of a sample of weight 1, if it is known
    axes: Axes | None = None  # of the DataArray that is this series
    covariates: Covariates | None = None

    def usable(self) -> np.ndarray | slice:
        """The rows that have a value and a weight, in order of time."""
        used = ~np.isnan(self.y) & (self.weights > 0)
        if used.all() and (self.t[1:] >= self.t[:-1]).all():
            return slice(None)
        rows = np.flatnonzero(used)
        return rows[np.argsort(self.t[rows], kind="stable")]

    def given(self, elapsed: np.ndarray) -> Times:
        """As the kind of times that the caller gave, in the caller's time zone."""
        times, zone = self.clock.given(elapsed), zone_of(self.labels)
        return times if zone is None else times.tz_convert(zone)

    def round_times(self, step: Span) -> Times:
        """Within the samples that have a value."""
        zone = zone_of(self.labels) or ("UTC" if self.clock.kind.endswith("zone") else None)
        used = self.t[self.usable()]
        first, last = used[[0, -1]] if len(used) > 1 else (self.t.min(), self.t.max())
        times = Grid(self.clock, self.clock.span("every", step), f"every={step!r}", zone).between(first, last)
        require(len(times) > 0, f"every={step!r} has no round time within {self.name}. Give a shorter step.")
        return in_zone(times, zone)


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
    noise_std: np.ndarray | None = None
    axes: Axes | None = None
    groups: dict[Hashable, np.ndarray] | None = None  # the rows of each
    covariates: Covariates | None = None

    def samples(self, member: int) -> Samples:
        known = None if self.noise_std is None else float(self.noise_std[member])
        values = self.t, self.y[member], self.weights[member]
        axes = None if self.shape else self.axes
        return Samples(self.names[member], self.clock, self.labels, *values, known, axes, self.covariates)

    def of_group(self, key: Hashable) -> "Collection":
        assert self.groups is not None
        rows, title = self.groups[key], ", ".join(map(str, key)) if isinstance(key, tuple) else key
        return self._replace(
            names=[f"{name} ({title})" for name in self.names],
            labels=self.labels.take(rows),
            t=self.t[rows],
            y=self.y[:, rows],
            weights=self.weights[:, rows],
            axes=None,
            groups=None,
            covariates=self.covariates and self.covariates.take(rows),
        )

    def for_each_series(self, values: Any) -> Any:
        """In the order of the series, if they are labelled as those are."""
        if is_labelled(values) and self.axes is not None:
            return self.axes.across(values)
        is_by_key = is_pandas(values) and values.ndim == 1 and hasattr(values, "index") and values.index.is_unique
        return values.loc[self.keys] if is_by_key and set(self.keys) <= set(values.index) else values

    def unwrapped(self, period: float | None) -> "Collection":
        if period is None:
            return self
        period, known = positive("wrap", period), np.where(self.weights > 0, self.y, np.nan)
        return self._replace(y=np.array([unwrapped(self.t, values, period) for values in known]))

    def arranged(self, rows: np.ndarray, times: tuple[int, ...]) -> np.ndarray:
        """A row for each series, shaped like y with times of this shape along its axis."""
        first = len(self.shape)
        places = range(self.axis, self.axis + len(times))
        return np.moveaxis(rows.reshape(self.shape + times), range(first, first + len(times)), places)


def series_in(
    t: Any,
    y: Any,
    weights: Any,
    time_unit: str,
    axis: int = 0,
    *,
    sigma: Any = None,
    dim: Hashable = None,
    by: Any = None,
    covariates: Any = None,
) -> Collection:
    """Without y, t is the values, which may hold their own times."""
    require(weights is None or sigma is None, "weights and sigma each say how exact the samples are. Give only one.")
    require(dim is None or y is None, "dim names the time inside a DataArray or a frame. Pass that alone, without t.")
    axes, given = None, frames.Given(t, y, weights if sigma is None else sigma, by, covariates)
    if y is None and is_labelled(t):
        axes = Axes.of(t, dim)
        given, axis = given._replace(t=axes.times, y=t), axes.axis
    elif y is None and not frames.holds_its_times(t):
        require(dim is None, "dim names the time inside a DataArray or a frame. For an array, give axis.")
        given = given._replace(t=_row_numbers(t, axis), y=t)
    t, y, errors, by, covariates = frames.taken_apart(given, dim, axis)
    clock = Clock.of(t, time_unit)
    times, values = clock(t), numbers("y", y)
    axis = checked_count("axis", axis, -max(values.ndim, 1), max(values.ndim - 1, 0)) % max(values.ndim, 1)
    if times.ndim != 1 or values.shape[axis : axis + 1] != times.shape or not values.size:
        raise ValueError(
            f"t must have shape (T,), and y must have T values along axis {axis}, "
            f"but their shapes are {times.shape} and {values.shape}."
        )
    shape, rows = values.shape[:axis] + values.shape[axis + 1 :], _by_series(values, axis)
    weights, noise_std = (
        (_checked_weights(errors, values, axis), None) if sigma is None else _known(errors, values, axis)
    )
    keys = _keys(y if axes is None else axes, shape, axis)
    names, groups = list(map(str, keys)), None if by is None else frames.groups_of(by, len(times))
    labels, covariates = frames.copied(t), Covariates.of(covariates, len(times)) if covariates else None
    return Collection(
        keys, names, shape, axis, clock, labels, times, rows, weights, noise_std, axes, groups, covariates
    )


def _row_numbers(values: Any, axis: int) -> np.ndarray:
    shape = np.shape(values)
    require(len(shape) > 0 and not holds_times(values), "y is missing. Pass t and y, or the values alone.")
    return np.arange(shape[checked_count("axis", axis, -len(shape), len(shape) - 1)])


def _by_series(values: np.ndarray, axis: int) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(values, axis, -1)).reshape(-1, values.shape[axis])


def _keys(y: Any, shape: tuple[int, ...], axis: int) -> list:
    if isinstance(y, Axes):
        return y.keys()
    if not shape:
        return [getattr(y, "name", None) or "y"]
    if len(shape) > 1:
        return list(np.ndindex(shape))
    if frames.is_frame(y) and (is_pandas(y) or not axis):
        return list(y.index if axis else y.columns)
    return list(range(shape[0]))


def _like_the_values(name: str, given: ArrayLike, values: np.ndarray, axis: int) -> np.ndarray:
    """A row for each series."""
    array, length = numbers(name, given), values.shape[axis]
    if array.shape not in (values.shape, (length,)):
        raise ValueError(f"{name} must have shape {(length,)} or that of y, but has shape {array.shape}.")
    return np.broadcast_to(array if array.ndim == 1 else _by_series(array, axis), (values.size // length, length))


def _checked_weights(weights: ArrayLike | None, values: np.ndarray, axis: int) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(1.0, (values.size // values.shape[axis], values.shape[axis]))
    rows = _like_the_values("weights", weights, values, axis)
    if (bad := (rows < 0) | (np.isnan(rows) & ~np.isnan(_by_series(values, axis)))).any():
        raise ValueError(f"The weight at position {bad.any(0).argmax()} is negative or NaN. Zero drops a sample.")
    return rows


def _known(sigma: ArrayLike, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and each series' median error, which is that of a sample of weight 1."""
    sigma = np.full(values.shape[axis], positive("sigma", sigma)) if np.ndim(sigma) == 0 else sigma  # type: ignore[arg-type]
    rows, is_seen = _like_the_values("sigma", sigma, values, axis), ~np.isnan(_by_series(values, axis))
    if (bad := is_seen & ~(rows > 0)).any():
        raise ValueError(
            f"sigma at position {bad.any(0).argmax()} is zero, negative or missing. "
            "Give each value a positive error, or leave that sample out."
        )
    typical = np.array([np.median(row[seen]) if seen.any() else 1.0 for row, seen in zip(rows, is_seen, strict=True)])
    return (typical[:, None] / np.where(is_seen, rows, np.inf)) ** 2, typical
