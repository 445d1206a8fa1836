"""The filters of a live spline: their models, their units, and how they cross a long gap."""

from typing import Any

import numpy as np

from gcvax.compilation.program import Program
from gcvax.filters.recursion.step import restarted
from gcvax.models.model import Model
from gcvax.models.timelines import polynomial_sample
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.loop import each
from gcvax.numerics.trees import replaced
from gcvax.streams.calibration import Calibration
from gcvax.streams.estimates import Estimate, Units
from gcvax.streams.noise_bank import NoiseBank
from gcvax.streams.online import Online
from gcvax.streams.spline_rows import IDLE, Memory, Rows, Samples
from gcvax.streams.stream_state import Banks, Builder, in_fixed_chunks
from gcvax.tuning.grid_filters import GridFilters

# The grid's smoothing widths, in typical steps: from interpolation to ten million samples.
NARROWEST, WIDEST, POINTS = 0.05, 1e7, 128
# By order, and in typical steps: a gap that would cost the covariance form over six digits.
LONG_GAP = {1: np.inf, 2: 1e6, 3: 100, 4: 16}
BLANK = np.array(Memory(np.nan, np.nan))


class SplineFilters(Online):
    """A stream whose two features are the step and the noise. It takes every sample as it is."""

    _has_steps = True

    def __init__(self, settings: dict[str, Any]) -> None:
        self._order = settings["order"]
        super().__init__(settings, channels=np.arange(2), memory=BLANK)

    def _take_samples(self, samples: Samples, *, single: bool = False) -> Estimate:
        (y, *features), memory = samples.as_rows(Memory(*self._progress.memory))
        return self._take(y, np.column_stack(features), np.array(memory), single=single)

    def _noise_bank(self) -> NoiseBank | None:
        correlation = self._settings["correlation"]
        return None if correlation is False else NoiseBank.start(self._order, is_forced=bool(correlation))

    def _default_grid(self) -> dict[str, np.ndarray]:
        given, bandwidths = self._settings["gammas"], np.geomspace(NARROWEST, WIDEST, POINTS)
        return {"gamma": bandwidths ** (2 * self._order) if given is None else np.array(given)}

    def _builder(self) -> Builder:
        return Builder(_sample, (self._order,))

    def _idle(self) -> np.ndarray:
        return np.array([IDLE.step, IDLE.noise])

    def _scale(self, calibration: Calibration) -> np.ndarray:
        return calibration.scale if self._settings["gammas"] is None else np.ones(2)

    def _units(self, scale: np.ndarray, memory: np.ndarray) -> Units:
        (step, noise), powers = scale, np.arange(self._order)
        gamma, level = step ** (2 * self._order - 1) / noise, Memory(*memory).level
        return Units({"gamma": gamma}, state=step**-powers, variance=1 / noise, level=level * (powers == 0))

    def _smoother(self, rows: np.ndarray, calibration: Calibration) -> str:
        return "information" if self._after_long_gaps(rows, calibration).size else "rts"

    def _run(self, filters: Banks, rows: np.ndarray, calibration: Calibration) -> tuple[Banks, np.ndarray]:
        gaps, scaled = self._after_long_gaps(rows, calibration), self._scaled(rows, calibration)
        if not gaps.size:
            return in_fixed_chunks(filters, scaled)
        bests = []
        for k, part in enumerate(np.split(scaled, gaps)):
            if k:
                # Cross the gap with no value, start afresh there, and take the value with no further step.
                first = Rows(*part[0])
                filters, _ = in_fixed_chunks(filters, np.array([first._replace(y=np.nan)]))
                filters, part[0] = filters._replace(grid=_restarted(filters.grid)), first._replace(step=0)
            if len(part):
                filters, best = in_fixed_chunks(filters, part)
                bests.append(best)
        return filters, np.concatenate(bests)

    def _after_long_gaps(self, rows: np.ndarray, calibration: Calibration) -> np.ndarray:
        typical_step, _ = calibration.scale
        return np.flatnonzero(Rows.of(rows).step > LONG_GAP[self._order] * typical_step)


@Program
def _restarted(filters: GridFilters) -> GridFilters:
    return replaced(filters, state=each(lambda point: restarted(*point), (filters.state, filters.own["gamma"])))


def _sample(order: int, params: dict, features: Vector) -> tuple[Model, Scalar]:
    return polynomial_sample(order)(None, tuple(features)), params["gamma"]
