"""A live spline's samples: as the caller gives them, and as the rows that its filters take."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gcvax.inputs.arrays import numbers
from gcvax.inputs.clock import Clock, Times
from gcvax.numerics.checks import require
from gcvax.numerics.control_flow import Either


class Rows(NamedTuple):
    """The columns of a table of rows."""

    y: Either  # less the level
    step: Either  # from the sample before
    noise: Either  # its variance, from its weight

    @classmethod
    def of(cls, table: Either) -> "Rows":
        return cls(*table.T)


IDLE = Rows(y=np.nan, step=0.0, noise=1.0)


class Memory(NamedTuple):
    """What turns the next samples into rows. Both are NaN at first."""

    time: float  # the newest
    level: float  # the first value, and any steps since


class Samples(NamedTuple):
    """In order of time. A value with no weight is missing."""

    times: np.ndarray
    y: np.ndarray
    noise: np.ndarray

    def part(self, rows: slice) -> "Samples":
        return Samples(self.times[rows], self.y[rows], self.noise[rows])

    def as_rows(self, memory: Memory) -> tuple[Rows, Memory]:
        """With the memory after them."""
        before = self.times[0] if np.isnan(memory.time) else memory.time
        level = self.y[np.argmin(np.isnan(self.y))] if np.isnan(memory.level) else memory.level
        steps = self.times - np.append(before, self.times[:-1])
        return Rows(self.y - level, steps, self.noise), Memory(self.times[-1], level)


def checked_samples(
    clock: Clock, t: Times, y: ArrayLike, weights: ArrayLike | None, newest: float
) -> tuple[Samples, tuple[int, ...]]:
    """With the shape that they came in. None may come before the `newest` time."""
    t, y, weights = clock(t), numbers("y", y), numbers("weights", 1 if weights is None else weights)
    if t.ndim > 1 or y.shape != t.shape or weights.shape not in ((), t.shape):
        raise ValueError(f"t, y and weights must be numbers or 1-D arrays alike, but t is {t.shape} and y {y.shape}.")
    require(weights >= 0, "A weight is negative or NaN. Zero drops a sample.")
    times, counts = t.ravel(), weights > 0
    before = np.append(newest, times)[:-1]
    if (is_early := times < before).any():
        now, then = clock.times(np.array([times, before])[:, is_early.argmax()])
        raise ValueError(f"The time {now} comes before {then}. A stream must be in order of time.")
    noise = np.ones(len(times)) / np.where(counts, weights, 1)
    return Samples(times, np.where(counts, y, np.nan).ravel(), noise), t.shape
