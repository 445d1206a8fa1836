"""The smoothing spline of a live stream."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from gcvax.estimators.arrays import is_pandas, numbers
from gcvax.estimators.clock import SECONDS_IN, Clock, Times
from gcvax.estimators.streams.calibration import Calibration
from gcvax.estimators.streams.estimates import Estimate, Moments, Units
from gcvax.estimators.streams.online import Online
from gcvax.estimators.streams.progress import in_fixed_chunks
from gcvax.estimators.streams.schema import Arrays
from gcvax.filters.carry import restarted
from gcvax.models.discretisation import integrator
from gcvax.models.process import HIGHEST_ORDER
from gcvax.models.timelines import polynomial_sample
from gcvax.numerics.checks import checked_choice, checked_count, require
from gcvax.numerics.loop import each
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import replaced
from gcvax.tuning.grid_filters import GridFilters

# The grid's smoothing widths, in typical steps: from interpolation to ten million samples.
NARROWEST, WIDEST, POINTS = 0.05, 1e7, 128
MOST_POINTS = 10_000
LONG_GAP = {1: np.inf, 2: 1e6, 3: 100, 4: 16}  # in typical steps, by order


class OnlineSpline(Online):
    """The smoothing spline of all samples so far at its newest time, at a constant cost per sample.

    Args:
        order: 1 to 4, as in `smoothing_spline`.
        gammas: The values of γ to choose from. By default, 128 that follow from the first time steps.
        criterion: "gcv" or "likelihood". By default GCV, and the likelihood if the stream forgets.
        forgetting: Discount the scores by this factor at each sample, to follow a changing noise
            level over about 1 / (1 − forgetting) samples. This is not in the paper.
        lag: Keep what `lagged` needs to smooth this many samples back.
        time_unit: The unit of dates, as in `smoothing_spline`.
    """

    def __init__(
        self,
        order: int = 2,
        *,
        gammas: ArrayLike | None = None,
        criterion: str | None = None,
        forgetting: float = 1.0,
        lag: int = 0,
        time_unit: str = "s",
    ) -> None:
        self._order = checked_count("order", order, 1, HIGHEST_ORDER)
        if gammas is not None:
            gammas = np.sort(numbers("gammas", gammas).ravel())
            require(
                0 < len(gammas) <= MOST_POINTS and gammas.min() > 0,
                f"gammas takes 1 to {MOST_POINTS:,} positive values.",
            )
            gammas = gammas.tolist()
        settings = {"order": self._order, "gammas": gammas, "criterion": criterion, "forgetting": forgetting}
        settings |= {
            "lag": checked_count("lag", lag, 0),
            "time_unit": checked_choice("time_unit", time_unit, SECONDS_IN),
        }
        # The features are the step and the noise; the memory is the last time and the first value.
        super().__init__(settings, np.arange(2), np.full(2, np.nan))

    def update(self, t: Times, y: ArrayLike, weights: ArrayLike | None = None) -> Estimate:
        """Take one sample or a chunk, and return the estimate after each. NaN is a missing value.

        Raises:
            ValueError: If a sample is out of order, infinite or of the wrong shape. Then none is taken.
        """
        clock = self.clock_for(t)
        t, y, weights = clock(t), numbers("y", y), numbers("weights", 1 if weights is None else weights)
        if t.ndim > 1 or y.shape != t.shape or weights.shape not in ((), t.shape):
            raise ValueError(
                f"t, y and weights must be numbers or 1-D arrays alike, but t is {t.shape} and y {y.shape}."
            )
        if not t.size:
            return self._no_estimates()
        require(weights >= 0, "A weight is negative or NaN. Zero drops a sample.")
        last, level = self._progress.memory
        times, y = t.ravel(), np.where(weights > 0, y, np.nan).ravel()
        features = np.empty((len(times), 2))
        features[0, 0] = times[0] - last if self.count else 0
        features[1:, 0] = times[1:] - times[:-1]
        features[:, 1] = 1 / np.where(weights > 0, weights, 1)
        if (early := features[:, 0] < 0).any():
            k = early.argmax()
            now, before = clock.times(np.array([times[k], times[k - 1] if k else last]))
            raise ValueError(f"The time {now} comes before {before}. A stream must be in order of time.")
        level = y[np.argmin(np.isnan(y))] if np.isnan(level) else level
        estimate = self._take(y - level, features, np.array([times[-1], level]), single=not t.ndim)
        self.notes["clock"] = vars(clock)
        return estimate

    def clock_for(self, t: Times) -> Clock:
        if self.count:
            return Clock(**self.notes["clock"])
        return Clock.of(t[:1] if is_pandas(t) else np.ravel(t)[:1], self._settings["time_unit"])

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        super().restore(notes, arrays)
        self.clock_for(0.0)  # raises if the saved one is damaged

    @property
    def time(self) -> float:
        """The newest time; for dates, in `time_unit`s since the first. NaN before any sample."""
        return float(self._progress.memory[0])

    @property
    def gamma(self) -> float:
        """The chosen γ."""
        return self.params["gamma"]

    @property
    def value(self) -> float:
        """The curve at the newest time. Its derivatives follow it in `estimate.mean`."""
        return self.derivative(0)

    def derivative(self, nu: int = 1) -> float:
        """A derivative below the order, at the newest time."""
        return float(self.estimate.mean[checked_count("nu", nu, 0, self._order - 1)])

    def std(self, nu: int = 0) -> float:
        """The standard error of the value, or of a derivative."""
        return float(self.estimate.std[checked_count("nu", nu, 0, self._order - 1)])

    @on_host
    def forecast(self, t: Times, nu: int = 0) -> Moments:
        """The curve, or a derivative, at the newest time or later. Its `std` leaves the noise out."""
        (mean, cov), nu = self._state(), checked_count("nu", nu, 0, self._order - 1)
        ahead = self.clock_for(t)(t) - self.time
        require(ahead >= 0, "A forecast cannot go back before the newest sample. See lag, or smoothing_spline.")
        A, Q = map(np.asarray, integrator(self._order, ahead))
        row = A[..., nu, :]
        variance = (row @ cov * row).sum(-1) + Q[..., nu, nu] * self.noise_std**2 / self.gamma
        return Moments(row @ mean, np.sqrt(variance))

    def _default_grid(self) -> dict[str, np.ndarray]:
        given = self._settings["gammas"]
        return {
            "gamma": np.geomspace(NARROWEST, WIDEST, POINTS) ** (2 * self._order) if given is None else np.array(given)
        }

    def _builder(self) -> Callable:
        return _builder(self._order)

    def _scale(self, calibration: Calibration) -> np.ndarray:
        return calibration.scale if self._settings["gammas"] is None else np.ones(2)

    def _long_gaps(self, rows: np.ndarray, calibration: Calibration) -> np.ndarray:
        """The rows that follow a gap that would cost the covariance form over six digits."""
        return np.flatnonzero(rows[:, 1] > LONG_GAP[self._order] * calibration.scale[0])

    def _run(self, filters: GridFilters, rows: np.ndarray, calibration: Calibration) -> tuple[GridFilters, np.ndarray]:
        gaps, scaled = self._long_gaps(rows, calibration), self._scaled(rows, calibration)
        if not gaps.size:
            return in_fixed_chunks(filters, scaled)
        bests = []
        for k, part in enumerate(np.split(scaled, gaps)):
            if k:
                # Cross the gap with no value, start afresh there, and take the value with no further step.
                filters, _ = in_fixed_chunks(filters, part[:1] * [np.nan, 1, 1])
                filters, part[0, 1] = _restarted(filters), 0
            if len(part):
                filters, best = in_fixed_chunks(filters, part)
                bests.append(best)
        return filters, np.concatenate(bests)

    def _smoother(self, rows: np.ndarray, calibration: Calibration) -> str:
        return "information" if self._long_gaps(rows, calibration).size else "rts"

    def _idle(self) -> np.ndarray:
        return np.array([0.0, 1.0])

    def _units(self, scale: np.ndarray, memory: np.ndarray) -> Units:
        (step, noise), (_, level) = scale, memory
        powers, gamma = np.arange(self._order), step ** (2 * self._order - 1) / noise
        return Units({"gamma": gamma}, state=step**-powers, variance=1 / noise, level=level * (powers == 0))


@jax.jit
def _restarted(filters: GridFilters) -> GridFilters:
    return replaced(filters, state=each(lambda point: restarted(*point), (filters.state, filters.own["gamma"])))


@cache
def _builder(order: int) -> Callable:
    return lambda params, row: (polynomial_sample(order)(None, (row[0], row[1])), params["gamma"])
