"""One way to read a series as signal and noise, and how well it does."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gcvax.estimators.splines.denoising.passes import Evidence, Fixed, Pass, Rows
from gcvax.estimators.splines.denoising.profiles import Penalty
from gcvax.estimators.splines.denoising.seasons import Seasons

# A gap is shortened where the trend's variance across it would pass this. Its sides are then
# as good as independent, and the filter keeps its digits.
WIDEST = 1e9
# What a large change costs, per unit of the logarithm of the bandwidth and of the noise variance.
BANDWIDTH_STIFFNESS, LEVEL_STIFFNESS = 5.2, 20.0


class Record(NamedTuple):
    """Sorted samples, in units of their typical step and of about their noise, less the mean of their seasons."""

    t: np.ndarray
    y: np.ndarray
    noise: np.ndarray  # the reciprocal of the caller's weight
    slots: int  # the highest order that is tried
    derivatives: int  # the highest that will be read
    seasons: Seasons
    rounding: float  # the step between the values that can occur, if it is coarse

    def at(self, rows: np.ndarray) -> "Record":
        return self._replace(t=self.t[rows], y=self.y[rows], noise=self.noise[rows])


@dataclass(frozen=True)
class Reading:
    """The total noise has variance σ² exp(level), and the trend is driven with σ² exp(roughness) per unit time."""

    order: int
    roughness: np.ndarray
    level: np.ndarray
    trust: np.ndarray  # a weight for each sample; zero for an outlier
    drifts: np.ndarray  # the logarithm for each period
    noise_order: int = 0
    white_odds: float = 0.0  # the logarithm of the white variance over the correlated
    log_time_scale: float = 0.0
    damping: float = 0.7
    rough_varies: bool = False
    level_varies: bool = False

    @property
    def white_share(self) -> float:
        return 1 / (1 + np.exp(-self.white_odds)) if self.noise_order else 1.0

    def at(self, rows: np.ndarray) -> "Reading":
        return replace(self, roughness=self.roughness[rows], level=self.level[rows], trust=self.trust[rows])

    def bandwidths(self) -> np.ndarray:
        """The span that the trend averages over at each sample, if the noise is white."""
        return np.exp((self.level - self.roughness) / (2 * self.order))


def model_of(record: Record, reading: Reading) -> tuple[Fixed, Rows]:
    """With one more row in front, whose endless step gives the correlated noise its stationary start."""
    fixed = Fixed(
        np.eye(record.slots)[reading.order - 1],
        np.bool_(reading.noise_order == 2),
        np.float64(reading.log_time_scale),
        np.float64(reading.damping),
        record.seasons.frequencies,
        np.exp(reading.drifts)[record.seasons.owners],
        np.float64(record.seasons.prior),
        np.float64(record.rounding**2 / 12 + 1e-20),
    )
    steps, level, trusted = np.diff(record.t, append=record.t[-1]), np.exp(reading.level), reading.trust > 0
    longest = np.exp((np.log(WIDEST) + reading.level - reading.roughness) / (2 * reading.order - 1))
    correlated = (1 - reading.white_share) * level
    table = np.empty((len(Rows._fields), len(steps) + 1))
    table[:, 0] = Rows(np.nan, 1, 0, 0, 1e3 * np.exp(reading.log_time_scale), correlated[0], 0)
    table[:, 1:] = Rows(
        y=np.where(trusted, record.y, np.nan),
        white=reading.white_share * level * record.noise / np.where(trusted, reading.trust, 1),
        trend_step=np.minimum(steps, longest),
        roughness=np.exp(reading.roughness),
        noise_step=steps,
        correlated=correlated,
        season_step=steps,
    )
    return fixed, Rows(*table)


class Trial:
    """A reading, run through the filter. What needs the smoother is computed when it is first read."""

    def __init__(self, record: Record, reading: Reading) -> None:
        self.record, self.reading = record, reading
        self.fixed, self.rows = model_of(record, reading)
        run = Pass(self.fixed, self.rows)
        self._run: Pass | None = run
        self.scale, self.start_mean_squares = run.scale, run.start_mean_squares()
        self.log_likelihood = run.log_likelihood if np.isfinite(run.log_likelihood) else -np.inf

    @cached_property
    def _smoothed(self) -> tuple[Evidence, np.ndarray]:
        assert self._run is not None
        found, self._run = self._run.evidence(), None  # the filter's history is large
        return found

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(*(column[1:] for column in self._smoothed[0]))

    @cached_property
    def trend_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """What each step asks of the trend's noise, and the degrees of freedom that it has."""
        is_whole = self.rows.trend_step[1:] == self.rows.season_step[1:]
        return self.evidence.trend_asked.clip(0) * is_whole, self.evidence.trend_dof.clip(0) * is_whole

    @cached_property
    def noise_terms(self) -> tuple[np.ndarray, np.ndarray]:
        found = self.evidence
        return (found.white_asked + found.correlated_asked).clip(0), (found.white_dof + found.correlated_dof).clip(0)

    @property
    def trend_dof(self) -> float:
        return float(self.trend_terms[1].sum()) + self.reading.order

    @cached_property
    def residuals(self) -> np.ndarray:
        """The samples less the signal."""
        return self.record.y - self.evidence.trend - self.evidence.season

    @cached_property
    def prediction_error(self) -> float:
        """The mean square error of predicting each trusted sample from the others, if the noise is white."""
        found = self.evidence
        squares = self.scale * found.white_asked / np.maximum(found.white_dof, 1e-9) ** 2
        return float(np.nan_to_num(squares[self.reading.trust > 0].mean(), nan=np.inf))

    @property
    def season_dof(self) -> float:
        return float(self.evidence.season_dof.sum()) + 2 * len(self.record.seasons.owners)

    def changed(self, **changes: Any) -> "Trial":
        return Trial(self.record, replace(self.reading, **changes))

    def gradient(self) -> np.ndarray:
        """Of the log-likelihood in the roughness as a whole, the odds, the time scale, the damping and the drifts."""
        (found, shape), share, seasons = self._smoothed, self.reading.white_share, self.record.seasons
        white = (found.white_asked - found.white_dof).sum() / 2
        correlated = (found.correlated_asked - found.correlated_dof).sum() / 2
        trend = np.subtract(*self.trend_terms).sum() / 2
        drifts = np.bincount(seasons.owners, shape[2:], len(self.reading.drifts))
        return np.hstack([trend, (1 - share) * white - share * correlated, shape[:2], drifts])

    @cached_property
    def roughness_penalty(self) -> Penalty:
        """Its room is counted in the trend's own degrees of freedom, so that it suits any scale."""
        dof = self.trend_terms[1]
        return Penalty(BANDWIDTH_STIFFNESS / (2 * self.reading.order), dof[:-1] + max(dof.sum(), 1) / len(dof) / 100)

    @cached_property
    def level_penalty(self) -> Penalty:
        """It averages over about T^(2/3) samples."""
        count = len(self.record.t)
        return Penalty(LEVEL_STIFFNESS, np.full(count - 1, 4 * LEVEL_STIFFNESS * count ** (-4 / 3)))

    @cached_property
    def merit(self) -> float:
        """The log-likelihood less a price for each part, comparable among readings that trust the same samples."""
        reading = self.reading
        if self.log_likelihood == -np.inf:
            return -np.inf
        # A diffuse start has no scale. Each of its derivatives is given the prior that suits it best.
        start = (np.log(2 * np.pi * self.start_mean_squares[1 : reading.order]) + 1).sum() / 2
        per_parameter = np.log(len(self.record.t)) / 2
        price = start + (0, 2, 3)[reading.noise_order] * per_parameter
        if reading.rough_varies:
            price += 2 + self.roughness_penalty.price(reading.roughness, self.trend_terms[1])
        if reading.level_varies:
            price += 2 + self.level_penalty.price(reading.level, self.noise_terms[1])
        return float(self.log_likelihood - price)
