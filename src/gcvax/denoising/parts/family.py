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
from gcvax.families import Binomial, Tweedie
from gcvax.tuning.descent import LONGEST_STEP

MANY_DECADES = 1000  # the ratio of the largest value to the least, from which a log link is tried unseen
GROWTH = 0.2  # in the log of the level, from which a season could be seen to grow with it
DEEPEST = 12.0  # the log of how far the mean may fall below the least value that is not zero
HIGHEST = 100.0  # of a predictor that is extrapolated, so that powers of its mean stay finite


@dataclass(frozen=True)
class Linked(Part):
    """The values are `zero + unit * amounts`, and the amounts follow a family whose signal is the predictor."""

    family: Tweedie | Binomial
    zero: float
    unit: float
    amounts: np.ndarray
    predictor: np.ndarray  # about which it is linearised

    is_kept_afresh = True
    saturation = 0.0  # one over the greatest mean that the link gives

    @property
    def place(self) -> Hashable:
        return Linked

    @property
    def admits_correlation(self) -> bool:
        """Correlated noise is normal, and cannot make zeros."""
        return bool(self.amounts.all())

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(self.family.mean(predictor.clip(max=HIGHEST)))

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """Of the mean in the predictor."""
        return mean - self.saturation * mean**2

    def change_of_predictor(self, errors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What takes the mean to the values that have these working errors. Only a small error equals it."""
        filled, least = self.saturation * self.mean(self.predictor[rows]), np.exp(-DEEPEST)
        growth, room_left = 1 + (1 - filled) * errors, 1 - filled * errors
        return np.log(growth.clip(least) / room_left.clip(least))

    def log_density(self, predictor: np.ndarray, dispersion: np.ndarray, record: Record) -> np.ndarray:
        """Of the values."""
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
        noise = trial.scale * trial.draft.white
        as_working = -(np.log(2 * np.pi * noise) + (values - trial.signal) ** 2 / noise) / 2
        as_family = self.log_density(self._bounded(trial.signal), noise / variances, trial.record)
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

        def variance_at(predictor: np.ndarray) -> np.ndarray:
            return self.family.variance(predictor.clip(max=HIGHEST), 1) / self.slope(self.mean(predictor)) ** 2

        mean, overall = self.mean(self.predictor), self.amounts.mean()
        typical = variance_at(np.log(overall / (1 - self.saturation * overall)))
        return self.predictor + (self.amounts - mean) / self.slope(mean), variance_at(self.predictor), float(typical)


@dataclass(frozen=True)
class Amounts(Linked):
    """A log link, and a variance in proportion to a power of the mean: 1 for counts, 2 for a relative error."""

    family: Tweedie

    @classmethod
    def of(cls, record: Record, power: float) -> Self:
        amounts = (record.exact - record.zero).clip(0)
        amounts[amounts < record.resolution / 2] = 0
        start = amounts if amounts.all() else _local_mean(amounts)
        return cls(Tweedie(power), record.zero, 1.0, amounts, np.log(start))

    @property
    def variant(self) -> Hashable:
        return self.family.power

    def dispersions(self, record: Record) -> tuple[float, float]:
        """Zeros would otherwise pass for precision. Counts of the smallest amount are as regular as they may be."""
        return 0.0 if self.amounts.all() else record.resolution ** (2 - self.family.power), np.inf

    def log_density(self, predictor: np.ndarray, dispersion: np.ndarray, record: Record) -> np.ndarray:
        """The chance of a zero is spread over the resolution."""
        width = np.where(self.amounts > 0, 1, record.resolution)
        return self.family.log_density(self.amounts, predictor, dispersion) - np.log(width)


@dataclass(frozen=True)
class Outcomes(Linked):
    """Two values, and a logit link to the chance of the higher."""

    saturation = 1.0

    @classmethod
    def of(cls, record: Record) -> Self:
        amounts = (record.exact > record.exact.min()).astype(float)
        odds = _local_mean(amounts) / _local_mean(1 - amounts)
        return cls(Binomial(1), record.exact.min(), float(np.ptp(record.exact)), amounts, np.log(odds))

    def dispersions(self, record: Record) -> tuple[float, float]:
        return 1, 1

    def log_density(self, predictor: np.ndarray, dispersion: np.ndarray, record: Record) -> np.ndarray:
        return self.family.log_density(self.amounts, predictor, 1.0) - np.log(self.unit)


def following_the_level(branch: Branch) -> Proposals:
    """Without outliers first, since they would take a family's long tail."""
    if branch.allowed.varying_noise is False or branch.allowed.effects:  # effects are in the units of the values
        return
    has_outliers = np.any(branch.best.draft.wild)
    for family in _families_for(branch.best):
        start = branch.afresh(family)
        yield start.without(Outliers)
        if has_outliers:
            yield start


def _families_for(trial: Trial) -> list[Linked]:
    """Those that the values admit and the residuals suggest."""
    record = trial.record
    if np.isin(record.exact, [record.exact.min(), record.exact.max()]).all():
        return [Outcomes.of(record)]
    least = record.exact.min() - record.zero
    if least < -record.resolution / 2:
        return []
    if least < record.resolution / 2:
        return [Amounts.of(record, power) for power in (1, 1.5)]
    if record.exact.max() - record.zero > MANY_DECADES * least:  # residuals say little where the fit is this uneven
        return [Amounts.of(record, power) for power in (1, 2)]
    # A fit that follows the large values hides their noise. Their bends do not, but hold some signal.
    log_mean = np.log((trial.signal - record.zero).clip(least))
    around = (record.y[2:] + record.y[:-2]) / 2
    of_bends = _power(np.log((around - record.zero).clip(least)), record.y[1:-1] - around)
    power = max(_power(log_mean, record.y - trial.signal), of_bends)
    if power > 1 / 2:
        return [Amounts.of(record, whole) for whole in (1.0, 2.0)]
    season_may_grow = trial.decomposition.all(Season) and np.ptp(log_mean) > GROWTH
    return [Amounts.of(record, 0.0)] if season_may_grow else []


def _power(log_mean: np.ndarray, errors: np.ndarray) -> float:
    """Of the mean, as which their variance grows. It is 0 unless that is clear."""
    log_mean = log_mean - log_mean.mean()
    power = log_mean @ np.log(errors**2) / (log_mean @ log_mean)
    error = np.pi / np.sqrt(2 * log_mean @ log_mean)  # the log of a squared normal has the variance π² / 2
    return float(power) if min(power, 2) > 2 * error else 0.0


def _local_mean(amounts: np.ndarray) -> np.ndarray:
    """With the overall mean as one more sample, so that it is never zero."""
    from scipy.ndimage import uniform_filter1d

    return (LOCAL * uniform_filter1d(amounts, LOCAL).clip(0) + amounts.mean()) / (LOCAL + 1)
