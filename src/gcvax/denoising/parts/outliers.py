"""Samples that stand apart from the curve."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.estimation import with_parameters_moved
from gcvax.denoising.parts.priors import log_student
from gcvax.denoising.parts.pulses import Events, Pulses, pulses_among
from gcvax.denoising.parts.shocks import LOG_SPREAD, RARITY, UNTRIED, Shocks, count_odds, count_penalty
from gcvax.denoising.parts.splicing import spliced
from gcvax.denoising.parts.trend import ROUGH, Trend, at_best_bandwidth, with_variation
from gcvax.denoising.record import LOCAL, NEIGHBOURS, Record, running_median
from gcvax.denoising.trial import Decomposition, Draft, Trial
from gcvax.denoising.wording import Wording

OUTLIER_SIZE = (2.3, 0.8)  # the centre and width of the log of its size over that of the noise
BURST_ODDS = 0.1  # that the sample after an outlier is one too
LOOSE = 4  # the variance of a sample given all others, over that of its noise, where the signal is hard to foresee
CHORD = (-0.5, 0, 1, 0, -0.5)  # gives the height of a sample over the line between its second neighbours
FLANK = 0.25  # the size of a pulse beside its last sample that stands apart, over that sample's
REACH = 3  # samples, within which two outliers are not found in the same sweep
SCREEN = 16  # squared changes between neighbours, for a start only. It is a rule of thumb


@dataclass(frozen=True)
class Outliers(Shocks):
    """Those that form pulses are signal after all."""

    has_pulses: bool = True

    def contribute(self, draft: Draft) -> None:
        draft.wild = self.variances

    def penalties(self, trial: Trial) -> np.ndarray:
        penalties, pulses = super().penalties(trial), self.pulses(trial)
        penalties[pulses.rows] -= pulses.gain / max(len(pulses.rows), 1)
        return penalties

    def pulses(self, trial: Trial) -> Pulses:
        rows = self.rows
        if not self.has_pulses or not rows.size:
            return Pulses(rows[:0], 0.0, rows[:0])
        sizes = self.variances[rows] * trial.smoothed.u[rows] / trial.noise_std
        log_densities = log_student(np.log(abs(sizes)), *OUTLIER_SIZE) - np.log(2 * abs(sizes))
        return pulses_among(trial.record.t, rows, sizes, log_densities, self._events(trial))

    def _events(self, trial: Trial) -> Events:
        smoothed, noise = trial.smoothed, trial.draft.level * trial.record.noise
        jumps = np.append(trial.draft.jump * smoothed.r, 0) / trial.noise_std
        is_loose = 1 / smoothed.D - self.variances > LOOSE * noise
        return Events(np.array([-jumps[:-1], jumps[1:]]), is_loose, _summits(trial))

    def with_flanks(self, trial: Trial) -> tuple[Self, np.ndarray]:
        """A pulse goes on where it sinks into the noise, so its neighbours may hold some. With the rows of both."""
        of_pulses, rows = np.zeros(len(self.variances) + 2), self.pulses(trial).rows
        of_pulses[rows + 1] = self.variances[rows]
        flanks = FLANK**2 * np.maximum(of_pulses[:-2], of_pulses[2:]) * (self.variances == 0)
        return replace(self, variances=self.variances + flanks), np.union1d(rows, np.flatnonzero(flanks))

    def described(self, trial: Trial, words: Wording) -> list[str]:
        rows = self.pulses(trial).rows
        firsts = words.sample_times[rows[np.diff(rows, prepend=-2) > 1]]
        return [f"Pulses kept as signal: {len(firsts)}, at {words.times(firsts)}."] if rows.size else []

    def _adjoint(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return trial.smoothed.u, trial.smoothed.D

    def _log_size(self, trial: Trial, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        level = np.broadcast_to(trial.draft.level, self.variances.shape)[rows] * trial.record.noise[rows]
        return LOG_SPREAD + log_student(np.log(variances / level) / 2, *OUTLIER_SIZE)

    def _places_penalty(self, rows: np.ndarray) -> float:
        continued = int((np.diff(rows) == 1).sum())
        as_bursts = count_penalty(len(rows) - continued, len(self.variances))
        return as_bursts - continued * math.log(BURST_ODDS) + len(rows) * math.log1p(BURST_ODDS)

    def _log_place_odds(self, rows: np.ndarray) -> np.ndarray:
        is_out = np.pad(self.variances > 0, 1)
        alone = count_odds(len(self.rows) - is_out[rows + 1], len(self.variances))
        return np.log(np.where(is_out[rows] | is_out[rows + 2], BURST_ODDS, alone) / (1 + BURST_ODDS))

    def _reach(self, trial: Trial) -> int:
        return REACH


def _summits(trial: Trial) -> np.ndarray:
    """Where the curve bulges most, and by more than the noise. Its jumps are no bulges."""
    from scipy.ndimage import convolve1d, maximum_filter1d

    curve = trial.signal - trial.draft.effects - np.cumsum(trial.draft.jump * trial.smoothed.r)
    bulges = convolve1d(curve, CHORD, mode="nearest")
    return np.sign(bulges) * (abs(bulges) >= maximum_filter1d(abs(bulges), NEIGHBOURS).clip(trial.noise_std))


def screened(record: Record, start: Decomposition, *, has_pulses: bool) -> Outliers:
    """A start: what is far from a running median. Outliers hide each other from a fit that follows them all."""
    draft = Draft(record, start)
    y, level = draft.y - draft.known - draft.effects, np.sqrt(draft.level)
    changes = abs(np.diff(y / level, prepend=(y / level)[1]))
    noise = np.maximum(running_median(changes, LOCAL), np.median(changes))
    z2 = ((y - running_median(y)) / level / noise) ** 2
    return Outliers(np.where(z2 > SCREEN, z2 * draft.level, 0), has_pulses=has_pulses)


def with_suspects_set_aside(branch: Branch) -> Proposals:
    """The worst few samples: a curve that bends to them makes them look mild, so it lets go before they are judged."""
    from scipy.ndimage import maximum_filter1d

    best = branch.best
    if not (outliers := best.decomposition.get(Outliers)):
        return
    u, D = best.smoothed.u, best.smoothed.D
    z2 = np.where(outliers.variances > 0, 0, u**2 / D)
    z2[z2 < maximum_filter1d(z2, NEIGHBOURS)] = 0
    worst, variances = np.argsort(-z2)[: 1 + len(z2) // RARITY], outliers.variances.copy()
    variances[worst] = UNTRIED * (z2 / D)[worst] / best.scale
    trial = best.having(replace(outliers, variances=variances))
    trial = trial if trial.decomposition[Trend].varies else at_best_bandwidth(trial)
    yield Climb(with_parameters_moved(with_parameters_moved(trial)))
    yield from spliced(best, branch.latest)


def with_shocks_as_bends(branch: Branch) -> Proposals:
    """The trend may bend sharply wherever there was an outlier or a jump."""
    from scipy.ndimage import maximum_filter1d

    best = branch.best
    shocks = [part for part in best.decomposition.all(Shocks) if not part.are_given and part.rows.size]
    if not shocks or branch.allowed.varying_smoothness is False:
        return
    is_near = maximum_filter1d(np.any([part.variances > 0 for part in shocks], 0), NEIGHBOURS)
    trend, level = best.decomposition[Trend], best.draft.typical_level
    bandwidths = np.minimum(trend.bandwidths(level), np.where(is_near, ROUGH / 2, np.inf))
    rough = replace(trend, varies=True, is_sudden=True).at_bandwidth(bandwidths, level)
    yield Climb(best.having(rough, *(replace(part, variances=np.zeros_like(part.variances)) for part in shocks)))
    yield from spliced(with_variation(best), branch.latest)
