"""What outliers and jumps share: each is a variance at one sample, which pays for its place in the likelihood."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gcvax.denoising.record import ROUNDING
from gcvax.denoising.trial import Part, Trial

RARITY = 30  # the rate of outliers has the prior Beta(1, this), and so has that of jumps
# A normal density with its variance at its best, times this and the prior of the log size, is the density of a shock.
LOG_SPREAD = math.log(math.sqrt(2 * math.pi * math.e) / 2)
UNTRIED = 100.0  # the variance of a shock before it has been weighed
WORTH_A_LOOK = 4  # squared standard errors, below which no shock could pay for its place


class Evidence(NamedTuple):
    """For a shock at each sample, with all others as they are."""

    size: np.ndarray
    variance: np.ndarray  # the best for it
    log_odds: np.ndarray


@dataclass(frozen=True)
class Shocks(Part):
    variances: np.ndarray
    are_given: bool = False

    sets_samples_aside = True

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.variances)

    def penalties(self, trial: Trial) -> np.ndarray:
        penalties, rows = np.zeros(len(self.variances)), self.rows
        if rows.size:
            penalties[rows] = self._places_penalty(rows) / len(rows) - self._log_size(trial, rows, self.variances[rows])
        return penalties

    def improved(self, trial: Trial) -> Self:
        """Neighbours have the same evidence, so only the strongest change within reach is made, of any kind."""
        from scipy.ndimage import maximum_filter1d

        if not self.rows.size and self.gain(trial).max() <= 0:
            return self
        gains = [part.gain(trial) for part in trial.decomposition.all(Shocks)]
        gain, strongest = self.gain(trial), maximum_filter1d(np.max(gains, 0), 2 * self._reach(trial) + 1)
        is_changed = (gain > 0) & (gain >= strongest)
        return replace(self, variances=self.evidence(trial).variance * ((self.variances > 0) ^ is_changed))

    def spliced(self, other: Self, where: np.ndarray, scale_ratio: float) -> Self:
        return replace(self, variances=np.where(where, other.variances * scale_ratio, self.variances))

    def gain(self, trial: Trial) -> np.ndarray:
        """What the score gains if a shock is added at each sample, or taken away."""
        log_odds = self.evidence(trial).log_odds
        return np.where(self.variances > 0, -log_odds, log_odds)

    def evidence(self, trial: Trial) -> Evidence:
        if self.place not in trial.notes:
            trial.notes[self.place] = self._evidence(trial)
        return trial.notes[self.place]

    def _evidence(self, trial: Trial) -> Evidence:
        adjoint, precision = self._adjoint(trial)
        count = len(adjoint)
        found = Evidence(np.zeros(count), np.zeros(count), np.full(count, -np.inf))
        stands_out = adjoint**2 > WORTH_A_LOOK * trial.scale * precision
        rows = np.flatnonzero((stands_out | (self.variances > 0)) & (precision > 0))
        size, total = adjoint[rows] / precision[rows], 1 / precision[rows]
        unshocked = np.maximum(total - self.variances[rows], ROUNDING * total)
        squares_left = np.maximum(trial.squares - size**2 / total, ROUNDING * trial.squares)
        scale = np.maximum(squares_left / (trial.free - 1), trial.draft.least_scale)
        z2 = np.maximum(size**2 / (unshocked * scale), 2)
        gain = (trial.free * np.log1p((z2 - 1) / trial.free) - np.log(z2)) / 2
        found.size[rows], found.variance[rows] = size, (z2 - 1) * unshocked
        found.log_odds[rows] = gain + self._log_size(trial, rows, found.variance[rows]) + self._log_place_odds(rows)
        return found

    def _adjoint(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """Of the shock at each sample, and its variance."""
        raise NotImplementedError

    def _log_size(self, trial: Trial, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _places_penalty(self, rows: np.ndarray) -> float:
        raise NotImplementedError

    def _log_place_odds(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _reach(self, trial: Trial) -> int:
        raise NotImplementedError


def count_penalty(count: int, samples: int) -> float:
    """Of shocks at these very samples, when their rate is unknown."""
    ways = math.lgamma(samples + RARITY + 1) - math.lgamma(count + 1) - math.lgamma(samples - count + RARITY)
    return ways - math.log(samples + RARITY) + (count > 0) * math.log(_odds_on_none(samples))


def count_odds(others: np.ndarray, samples: int) -> np.ndarray:
    return (others + 1) / (samples - others - 1 + RARITY) / np.where(others > 0, 1, _odds_on_none(samples))


def _odds_on_none(samples: int) -> float:
    """Half of all records have no shock at all. This is what that multiplies the chance of none by."""
    return 1 + (samples + RARITY) / RARITY
