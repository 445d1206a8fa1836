"""Outliers and jumps. Each is a variance at one sample, which stays in the likelihood and pays for its place."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gcvax.denoising.parts.priors import log_student
from gcvax.denoising.parts.pulses import Events, Pulses, pulses_among
from gcvax.denoising.record import ONE_COUNT, Record, running_median
from gcvax.denoising.trial import Draft, Part, Trial

# The sizes and rates here were set on the survey.
OUTLIER_SIZE = (2.3, 0.8)  # the centre and width of the log of its size over that of the noise
JUMP_SIZE = (0.0, 1.0)  # likewise, over the spread of the values
RARITY = 30  # the rate of outliers has the prior Beta(1, this), and so has that of jumps
BURST_ODDS = 0.1  # that the sample after an outlier is one too
LOOSE = 4  # the variance of a sample given all others, over that of its noise, where the signal is hard to foresee
SKIRT = 0.25  # the size of a pulse beside its last sample that stands apart, over that sample's
LASTING = 6  # samples from one jump to the next, at least. A shorter excursion is a burst or a pulse
LARGEST_JUMP = 1e12  # variance. More would cost the filter its digits
# A normal density with its variance at its best, times this and the prior of the log size, is the density of a shock.
LOG_SPREAD = math.log(math.sqrt(2 * math.pi * math.e) / 2)
WORTH_A_LOOK = 4  # squared standard errors, below which no shock could pay for its place
SCREEN = 16  # squared changes between neighbours, for a start only. It is a rule of thumb


class Evidence(NamedTuple):
    """For a shock at each sample, with all others as they are."""

    size: np.ndarray
    variance: np.ndarray  # the best for it
    log_odds: np.ndarray


@dataclass(frozen=True)
class Shocks(Part):
    variances: np.ndarray
    are_given: bool = False

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.variances)

    def prices(self, trial: Trial) -> np.ndarray:
        prices, rows = np.zeros(len(self.variances)), self.rows
        if rows.size:
            prices[rows] = self._places_price(rows) / len(rows) - self._log_size(trial, rows, self.variances[rows])
        return prices

    def improved(self, trial: Trial) -> Self:
        """Neighbours have the same evidence, so only the strongest change within reach is made, of any kind."""
        from scipy.ndimage import maximum_filter1d

        urges = [part.urge(trial) for part in trial.decomposition.all(Shocks)]
        urge, strongest = self.urge(trial), maximum_filter1d(np.max(urges, 0), 2 * self._reach(trial) + 1)
        is_changed = (urge > 0) & (urge >= strongest)
        return replace(self, variances=self.evidence(trial).variance * ((self.variances > 0) ^ is_changed))

    def spliced(self, other: Self, where: np.ndarray, scale_ratio: float) -> Self:
        return replace(self, variances=np.where(where, other.variances * scale_ratio, self.variances))

    def urge(self, trial: Trial) -> np.ndarray:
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
        unshocked = np.maximum(total - self.variances[rows], 1e-12 * total)
        squares_left = np.maximum(trial.squares - size**2 / total, 1e-12 * trial.squares)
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

    def _places_price(self, rows: np.ndarray) -> float:
        raise NotImplementedError

    def _log_place_odds(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _reach(self, trial: Trial) -> int:
        raise NotImplementedError


@dataclass(frozen=True)
class Outliers(Shocks):
    """Samples that stand apart from the curve. Those that form pulses are signal after all."""

    has_pulses: bool = True

    def screened(self, draft: Draft) -> Self:
        """A start: what is far from a running median. Outliers hide each other from a fit that follows them all."""
        from scipy.ndimage import median_filter

        y = (draft.y - draft.known) / np.sqrt(draft.level)
        residuals = (draft.y - draft.known - running_median(draft.y - draft.known)) / np.sqrt(draft.level)
        changes = abs(np.diff(y, prepend=y[1]))
        noise = np.maximum(median_filter(changes, 15, mode="mirror"), np.median(changes))
        z2 = (residuals / noise) ** 2
        return replace(self, variances=np.where(z2 > SCREEN, z2 * draft.level, 0))

    def with_suspects(self, trial: Trial) -> Self:
        """Another start: the worst few are set aside too, since a curve that bends to them makes them look mild."""
        from scipy.ndimage import maximum_filter1d

        u, D = trial.smoothed.u, trial.smoothed.D
        z2 = np.where(self.variances > 0, 0, u**2 / D)
        z2[z2 < maximum_filter1d(z2, 5)] = 0
        worst = np.argsort(-z2)[: 1 + len(z2) // 30]
        return replace(
            self, variances=np.where(np.isin(np.arange(len(z2)), worst), 100 * z2 / D / trial.scale, self.variances)
        )

    def contribute(self, draft: Draft) -> None:
        draft.wild = self.variances

    def prices(self, trial: Trial) -> np.ndarray:
        prices, pulses = super().prices(trial), self.pulses(trial)
        prices[pulses.rows] -= pulses.gain / max(len(pulses.rows), 1)
        return prices

    def pulses(self, trial: Trial) -> Pulses:
        rows = self.rows
        if not self.has_pulses or not rows.size:
            return Pulses(rows[:0], 0.0)
        sizes = self.variances[rows] * trial.smoothed.u[rows] / trial.noise_std
        log_densities = log_student(np.log(abs(sizes)), *OUTLIER_SIZE) - np.log(2 * abs(sizes))
        return pulses_among(trial.record.t, rows, sizes, log_densities, self._events(trial))

    def _events(self, trial: Trial) -> Events:
        smoothed, noise = trial.smoothed, trial.draft.level * trial.record.noise
        jumps = np.append(trial.draft.jump * smoothed.r, 0) / trial.noise_std
        is_loose = 1 / smoothed.D - self.variances > LOOSE * noise
        return Events(np.array([-jumps[:-1], jumps[1:]]), is_loose)

    def with_skirts(self, trial: Trial) -> tuple[Self, np.ndarray]:
        """A pulse goes on where it sinks into the noise, so its neighbours may hold some. With the rows of both."""
        of_pulses, rows = np.zeros(len(self.variances) + 2), self.pulses(trial).rows
        of_pulses[rows + 1] = self.variances[rows]
        skirts = SKIRT**2 * np.maximum(of_pulses[:-2], of_pulses[2:]) * (self.variances == 0)
        return replace(self, variances=self.variances + skirts), np.union1d(rows, np.flatnonzero(skirts))

    def _adjoint(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return trial.smoothed.u, trial.smoothed.D

    def _log_size(self, trial: Trial, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        level = np.broadcast_to(trial.draft.level, self.variances.shape)[rows] * trial.record.noise[rows]
        return LOG_SPREAD + log_student(np.log(variances / level) / 2, *OUTLIER_SIZE)

    def _places_price(self, rows: np.ndarray) -> float:
        continued = int((np.diff(rows) == 1).sum())
        as_bursts = _count_price(len(rows) - continued, len(self.variances))
        return as_bursts - continued * math.log(BURST_ODDS) + len(rows) * math.log1p(BURST_ODDS)

    def _log_place_odds(self, rows: np.ndarray) -> np.ndarray:
        is_out = np.pad(self.variances > 0, 1)
        alone = _count_odds(len(self.rows) - is_out[rows + 1], len(self.variances))
        return np.log(np.where(is_out[rows] | is_out[rows + 2], BURST_ODDS, alone) / (1 + BURST_ODDS))

    def _reach(self, trial: Trial) -> int:
        return 3


@dataclass(frozen=True)
class Jumps(Shocks):
    """Sudden changes in the level of the trend, in the step into a sample. They leave its derivatives alone."""

    def contribute(self, draft: Draft) -> None:
        draft.jump = self.variances.clip(max=LARGEST_JUMP)

    def prices(self, trial: Trial) -> np.ndarray:
        return 0 * self.variances if self.are_given else super().prices(trial)

    def urge(self, trial: Trial) -> np.ndarray:
        return 0 * self.variances if self.are_given else super().urge(trial)

    def improved(self, trial: Trial) -> Self:
        if self.are_given:
            variances = self.evidence(trial).variance
            return replace(self, variances=np.where((self.variances > 0) & (variances > 0), variances, self.variances))
        return replace(self, variances=self._shifted(super().improved(trial).variances, trial))

    def _shifted(self, variances: np.ndarray, trial: Trial) -> np.ndarray:
        """A jump moves past a sample that lies nearer to the level on its other side."""
        residuals, steps = trial.smoothed.u / trial.smoothed.D, np.append(trial.record.steps, 0)
        for shift in (1, -1):
            rows = np.flatnonzero((variances > 0) & (self.variances > 0))
            passed, size = residuals[rows + min(shift, 0)], shift * self.evidence(trial).size[rows]
            rows = rows[(abs(passed + size) < abs(passed)) & (steps[rows + shift] > 0)]
            variances[rows + shift], variances[rows] = variances[rows], 0
        return variances

    def _evidence(self, trial: Trial) -> Evidence:
        found = super()._evidence(trial)
        is_rounding = abs(found.size) < ONE_COUNT * trial.record.resolution
        is_quiet = trial.draft.wild + 0 * self.variances == 0
        places = is_quiet.cumsum() - is_quiet  # a level lasts only through samples that are no outliers
        first, last = np.searchsorted(places[self.rows], [places - LASTING + 1, places + LASTING])
        is_crowded = last - first > (self.variances > 0)
        found.log_odds[is_rounding | is_crowded | (trial.record.steps == 0)] = -np.inf
        return found

    def _adjoint(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return trial.smoothed.r, trial.smoothed.N

    def _log_size(self, trial: Trial, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return LOG_SPREAD + log_student(np.log(variances * trial.scale / trial.draft.spread**2) / 2, *JUMP_SIZE)

    def _places_price(self, rows: np.ndarray) -> float:
        return _count_price(len(rows), len(self.variances))

    def _log_place_odds(self, rows: np.ndarray) -> np.ndarray:
        others = len(self.rows) - (self.variances[rows] > 0)
        return np.log(_count_odds(others, len(self.variances)))

    def _reach(self, trial: Trial) -> int:
        return int(np.clip(len(self.variances) / max(trial.dof, 1), LASTING, 1000))


def given_jumps(record: Record, times: np.ndarray) -> Jumps:
    variances = np.zeros(len(record.t))
    variances[np.searchsorted(record.t, times)] = 100
    return Jumps(variances, are_given=True)


def _count_price(count: int, samples: int) -> float:
    """Of shocks at these very samples, when their rate is unknown."""
    ways = math.lgamma(samples + RARITY + 1) - math.lgamma(count + 1) - math.lgamma(samples - count + RARITY)
    return ways - math.log(samples + RARITY)


def _count_odds(others: np.ndarray, samples: int) -> np.ndarray:
    return (others + 1) / (samples - others - 1 + RARITY)
