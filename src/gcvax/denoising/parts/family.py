"""Noise that follows the level: counts, amounts that are never negative, and outcomes of two values.

The other parts then describe the log of the mean, or its log odds, as in a generalized additive model. The filter
runs on working values, and the penalties put the family's own likelihood in the place of theirs (Laplace's method).
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gcvax.denoising.branch import Branch, Proposals
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.noise import Noise
from gcvax.denoising.parts.outliers import Outliers
from gcvax.denoising.parts.priors import ENTRY_PENALTY
from gcvax.denoising.record import LOCAL, Record
from gcvax.denoising.trial import Draft, Part, Trial
from gcvax.tuning.descent import LONGEST_STEP

MANY_DECADES = 1000  # the ratio of the largest value to the least, from which a log link is tried unseen
GROWTH = 0.2  # in the log of the level, from which a season could be seen to grow with it
DEEPEST = 12.0  # the log of how far the mean may fall below the least value that is not zero


@dataclass(frozen=True)
class Family(Part):
    """The values are `zero + unit * amounts`, and the link makes the mean amount of the predictor."""

    zero: float
    unit: float
    amounts: np.ndarray
    predictor: np.ndarray  # about which it is linearised

    is_kept_afresh = True

    @property
    def place(self) -> Hashable:
        return Family

    @property
    def admits_correlation(self) -> bool:
        """Correlated noise is normal, and cannot make zeros."""
        return bool(self.amounts.all())

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """Of the mean in the predictor."""
        return mean - self.saturation * mean**2

    @property
    def saturation(self) -> float:
        raise NotImplementedError

    def variance(self, mean: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, mean: np.ndarray, dispersion: np.ndarray, record: Record) -> np.ndarray:
        raise NotImplementedError

    def dispersions(self, record: Record) -> tuple[float, float]:
        """The least and the most."""
        raise NotImplementedError

    def contribute(self, draft: Draft) -> None:
        values, variances, typical = self._working
        draft.y, draft.level, draft.spread = values, draft.level * variances / typical, float(values.std())
        draft.least_scale, draft.most_scale = typical * np.array(self.dispersions(draft.record))

    def log_prior(self, trial: Trial) -> float:
        return -np.inf if trial.decomposition[Noise].filter and not self.admits_correlation else -ENTRY_PENALTY

    def penalties(self, trial: Trial) -> np.ndarray:
        values, variances, _ = self._working
        stretch = np.log(self.unit * self.slope(self.mean(self.predictor)))
        # No family says how its samples correlate, so correlated ones are taken to be normal.
        if trial.decomposition[Noise].filter:
            return stretch
        noise, fitted = trial.scale * trial.draft.white, self._bounded(trial.signal)
        as_working = -(np.log(2 * np.pi * noise) + (values - trial.signal) ** 2 / noise) / 2
        as_family = self.log_density(self.mean(fitted), noise / variances, trial.record) - np.log(self.unit)
        return np.where(trial.draft.wild > 0, stretch, as_working - as_family)

    def improved(self, trial: Trial) -> Self:
        change = (trial.signal - self.predictor).clip(-LONGEST_STEP, LONGEST_STEP)
        return replace(self, predictor=self._bounded(self.predictor + change))

    def _bounded(self, predictor: np.ndarray) -> np.ndarray:
        least, most = np.log([self.amounts[self.amounts > 0].min(), self.amounts.max()])
        return predictor.clip(least - DEEPEST, most + DEEPEST)

    @cached_property
    def _working(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The values, their variances at a dispersion of 1, and a fixed variance that is typical of those."""
        mean, overall = self.mean(self.predictor), self.amounts.mean()
        slope = self.slope(mean)
        typical = float(self.variance(overall) / self.slope(overall) ** 2)
        return self.predictor + (self.amounts - mean) / slope, self.variance(mean) / slope**2, typical


@dataclass(frozen=True)
class Tweedie(Family):
    """A log link, and a variance in proportion to a power of the mean: 1 for counts, 2 for a relative error."""

    power: float

    @classmethod
    def of(cls, record: Record, power: float) -> Self:
        amounts = (record.exact - record.zero).clip(0)
        amounts[amounts < record.resolution / 2] = 0
        start = amounts if amounts.all() else _local_mean(amounts)
        return cls(record.zero, 1.0, amounts, np.log(start), power)

    @property
    def variant(self) -> Hashable:
        return self.power

    @property
    def saturation(self) -> float:
        return 0

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor.clip(max=100))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.power

    def dispersions(self, record: Record) -> tuple[float, float]:
        """Zeros would otherwise pass for precision. Counts of the smallest amount are as regular as they may be."""
        return 0.0 if self.amounts.all() else record.resolution ** (2 - self.power), np.inf

    def log_density(self, mean: np.ndarray, dispersion: np.ndarray, record: Record) -> np.ndarray:
        """Nelder and Pregibon's extended quasi-likelihood. The chance of a zero is spread over the resolution."""
        y, p = self.amounts, self.power
        positive = np.where(y > 0, y, 1)
        half_deviance = y * _integral(mean, positive, -p) - _integral(mean, y, 1 - p)
        width = np.where(y > 0, np.sqrt(2 * np.pi * dispersion * positive**p), record.resolution)
        return -half_deviance / dispersion - np.log(width)


@dataclass(frozen=True)
class Bernoulli(Family):
    """Two values, and a logit link to the chance of the higher."""

    @classmethod
    def of(cls, record: Record) -> Self:
        amounts = (record.exact > record.exact.min()).astype(float)
        start = _local_mean(amounts) / _local_mean(1 - amounts)
        return cls(record.exact.min(), float(np.ptp(record.exact)), amounts, np.log(start))

    @property
    def saturation(self) -> float:
        return 1

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -predictor))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self.slope(mean)

    def dispersions(self, record: Record) -> tuple[float, float]:
        return 1, 1

    def log_density(self, mean: np.ndarray, dispersion: np.ndarray, record: Record) -> np.ndarray:
        return np.log(np.where(self.amounts > 0, mean, 1 - mean))


def following_the_level(branch: Branch) -> Proposals:
    """Without outliers first, since they would take a family's long tail."""
    if branch.allowed.varying_noise is False:
        return
    has_outliers = np.any(branch.best.draft.wild)
    for family in _families_for(branch.best):
        start = branch.afresh(family)
        yield start.without(Outliers)
        if has_outliers:
            yield start


def _families_for(trial: Trial) -> list[Family]:
    """Those that the values admit and the residuals suggest."""
    record = trial.record
    if np.isin(record.exact, [record.exact.min(), record.exact.max()]).all():
        return [Bernoulli.of(record)]
    least = record.exact.min() - record.zero
    if least < -record.resolution / 2:
        return []
    if least < record.resolution / 2:
        return [Tweedie.of(record, power) for power in (1, 1.5)]
    if record.exact.max() - record.zero > MANY_DECADES * least:  # residuals say little where the fit is this uneven
        return [Tweedie.of(record, power) for power in (1, 2)]
    log_mean = np.log((trial.signal - record.zero).clip(least))
    log_mean -= log_mean.mean()
    power = log_mean @ np.log((record.y - trial.signal) ** 2) / (log_mean @ log_mean)
    error = np.pi / np.sqrt(2 * log_mean @ log_mean)  # the log of a squared normal has the variance π² / 2
    whole_power = float(np.clip(np.round(power), 0, 2))
    noise_grows = whole_power > 0 and min(power, 2) > 2 * error
    season_may_grow = trial.decomposition.all(Season) and np.ptp(log_mean) > GROWTH
    return [Tweedie.of(record, whole_power)] if noise_grows or season_may_grow else []


def _local_mean(amounts: np.ndarray) -> np.ndarray:
    """With the overall mean as one more sample, so that it is never zero."""
    from scipy.ndimage import uniform_filter1d

    return (LOCAL * uniform_filter1d(amounts, LOCAL).clip(0) + amounts.mean()) / (LOCAL + 1)


def _integral(low: np.ndarray, high: np.ndarray, power: float) -> np.ndarray:
    """Of x to this power."""
    return np.log(high / low) if power == -1 else (high ** (power + 1) - low ** (power + 1)) / (power + 1)
