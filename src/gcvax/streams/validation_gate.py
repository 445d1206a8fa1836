"""Which samples of a robust stream are wild, and when a run of them is a real change."""

from typing import NamedTuple

import numpy as np

REACH = 5.0  # standard deviations of a prediction
ABRUPT = 3.0  # times the miss before, as a smooth signal that outruns the filter does so gradually
PATIENCE = 8  # wild samples in a row that make a real change
OPEN_FOR = 32  # samples, after a change that is no plain step
WARM_UP = 12  # samples that are judged together, as there is no prediction to trust before them
WARM_UP_ROWS = 10 * WARM_UP  # missing ones included
FAR = 20  # usual changes from the median: more than the first samples of a trend can span
GRAINS = 2.5  # steps of rounding, so that a flicker of two is never wild


class Gate(NamedTuple):
    """It is saved as JSON."""

    early: list[list[float | None]] | None  # the first samples as time, value and weight, until they are judged
    misses: list[float]  # of the current run of wild samples
    usual: float  # the last tame miss, in standard deviations
    open_for: int
    last: float | None  # the last value
    grain: float | None  # the least change so far, which for a digitised signal may be above its noise
    steps: list[list[float]]  # the count and the height of recent steps

    @classmethod
    def new(cls) -> "Gate":
        return cls([], [], 0.0, 0, None, None, [])

    def steps_since(self, counts: np.ndarray, lag: int) -> np.ndarray:
        """What has been added to the level since the sample `lag` before each of these counts."""
        confirmed, heights = np.reshape(self.steps, (-1, 2)).T
        return ((confirmed - PATIENCE >= counts[:, None] - lag) | (confirmed > counts[:, None])) @ heights

    def after(self, value: float, miss: float, spread: float) -> tuple["Gate", bool, float]:
        """The gate after a sample that missed its prediction, whether that is wild, and the step that it confirms."""
        if np.isnan(value):
            return self, False, 0.0
        limit = max(max(REACH, ABRUPT * self.usual) * spread, GRAINS * (self.grain or 0))
        change = 0 if self.last is None or self.misses else abs(value - self.last)
        gate = self._replace(last=value, grain=min(change, self.grain or change) if change else self.grain)
        if self.early is not None or self.open_for or not abs(miss) > limit:
            usual = min(abs(miss) / spread, 100.0) if spread > 0 else 0.0
            return gate._replace(misses=[], usual=usual, open_for=max(self.open_for - 1, 0)), False, 0.0
        if len(misses := [*self.misses, miss]) < PATIENCE:
            return gate._replace(misses=misses), True, 0.0
        # A step is taken off the values, so that it never counts as noise. Any other change has to be learned.
        height = float(np.median(misses[-3:]))
        if np.median(abs(np.array(misses) - height)) < min(limit, abs(height) / 4) and abs(miss - height) < limit:
            return gate._replace(misses=[]), False, height
        is_abrupt = abs(misses[0] - miss) < abs(miss) / 2  # a step with a tail, of which only the tail is to be learned
        return gate._replace(misses=[], open_for=OPEN_FOR), False, miss * is_abrupt


def stand_out(y: np.ndarray) -> np.ndarray:
    """Which of a few values lie far from the rest, and from what their trend explains."""
    known = y[~np.isnan(y)]
    changes = abs(np.diff(known))
    if not changes.any():
        return np.zeros(len(y), bool)
    usual = np.quantile(changes, 0.4) or np.median(changes[changes > 0]) * (np.mean(changes > 0) > 0.4)
    far = abs(y - np.median(known)) > FAR * usual
    return far & (far.sum() <= len(known) / 4)
