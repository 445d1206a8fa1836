"""Signal that keeps swinging about the trend, with no fixed period."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.averaging import CLOSE
from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.parts.filters import LOG_VARIANCES, Filter
from gcvax.denoising.parts.noise import BUSY, Level, Noise, may_hold_colour, promising_colour, simplest
from gcvax.denoising.parts.priors import ENTRY_PENALTY
from gcvax.denoising.parts.profiles import ProfilePrior, room_by
from gcvax.denoising.parts.trend import Trend, at_best_bandwidth, with_variation
from gcvax.denoising.record import Record
from gcvax.denoising.trial import Decomposition, Draft, Parameter, Part, Trial, best_of
from gcvax.denoising.wording import Wording
from gcvax.models.coloured_noise import hinge, parameters_penalty

SETTINGS = 3  # its variance, memory and damping
# These figures were set on the survey.
WAVE_PENALTY = 2.0
LARGEST_COLOUR = 0.35  # beside a wave and at no cost, over the spread of the values
SHORTEST_MEMORY = 2.5  # steps, that cost nothing in a wave that does not ring
QUICK_AND_SMALL = 4.0  # the free limit of the shortest memory over its own, times the spread over its size
RINGING = 0.3  # the damping below which a wave may be faster in proportion
SLOWER_THAN_NOISE = 1.8  # times its memory, at no cost
WIDE, NARROW, NARROWER = 0.4, 0.25, 0.2  # widths of hinges. At one width for all, sunspots and faint curves were lost
ENVELOPE_STIFFNESS = 1.0
CLOSELY, HIDDEN_NOISE = 0.3, 20  # degrees of freedom for each sample, and how fast the band widens beyond them
FIRST_DAMPING = 0.4  # of a start
FEWEST_SWINGS = 15  # degrees of freedom in a trend, from which a wave may take its place beside coloured noise


@dataclass(frozen=True)
class Wave(Part):
    """The same process as filtered noise. Only the priors tell them apart: what is slow, or rings, is signal."""

    filter: Filter
    log_variance: float
    envelope: np.ndarray | None = None  # the log of what multiplies the variance that drives it

    @property
    def variant(self) -> Hashable:
        return self.filter.poles, self.envelope is None

    def overconfidence(self, trial: Trial) -> float:
        """A wave that follows the samples closely may hold filtered noise, which the data cannot show."""
        return 1 + HIDDEN_NOISE * max(trial.smoothed.wave_dof.mean() - CLOSELY, 0)

    def contribute(self, draft: Draft) -> None:
        draft.rotations.append(self.filter.rotations(np.exp(self.log_variance), 0))
        if self.envelope is not None:
            draft.wave_level = np.exp(self.envelope)

    def log_prior(self, trial: Trial) -> float:
        has_envelope = self.envelope is not None
        penalty = WAVE_PENALTY + parameters_penalty(SETTINGS, len(trial.errors)) + ENTRY_PENALTY * has_envelope
        shortest = SHORTEST_MEMORY
        if colour := trial.decomposition[Noise].filter:  # two filters can mimic one steeper filter, which is likelier
            size = np.sqrt(trial.scale * np.mean(trial.draft.level)) / trial.draft.spread
            penalty += ENTRY_PENALTY + hinge(np.log(size / LARGEST_COLOUR), NARROWER)
            shortest = max(shortest, SLOWER_THAN_NOISE * colour.memory)
        ringing = max(np.log(RINGING) - self.filter.log_damping, 0)
        quickness = np.log(shortest) - self.filter.log_memory - ringing
        log_size = self.log_variance / 2 + np.log(trial.scale) / 2 - np.log(trial.draft.spread)
        return -penalty - hinge(quickness, NARROW) - hinge(quickness - log_size - np.log(QUICK_AND_SMALL), WIDE)

    def penalties(self, trial: Trial) -> np.ndarray | float:
        dof = trial.smoothed.wave_dof.clip(0)
        return 0.0 if self.envelope is None else self._prior(dof).penalties(self.envelope, dof)

    def parameters(self, record: Record) -> list[Parameter]:
        return [Parameter(self.log_variance, *LOG_VARIANCES), *self.filter.parameters(record)]

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, log_variance=values[0], filter=self.filter.with_values(values[1:]))

    def improved(self, trial: Trial) -> Self:
        if self.envelope is None:
            return self
        squares, dof = trial.smoothed.wave_squares.clip(0) / trial.scale, trial.smoothed.wave_dof.clip(0)
        return replace(self, envelope=self._prior(dof).improved(self.envelope, squares, dof).clip(*LOG_VARIANCES))

    def described(self, trial: Trial, words: Wording) -> list[str]:
        dof, period = trial.smoothed.wave_dof.sum(), words.span(2 * np.pi * self.filter.memory)
        return [f"Waves about the curve: {dof:.1f} degrees of freedom, with periods down to about {period}."]

    @staticmethod
    def _prior(dof: np.ndarray) -> ProfilePrior:
        return ProfilePrior(ENVELOPE_STIFFNESS, room_by(dof))


def waving(branch: Branch) -> Proposals:
    """A wave takes over from the trend or from coloured noise, or shares the wiggles with that noise."""
    (even, leader), coloured, allowed = simplest(branch), promising_colour(branch), branch.allowed
    if not may_hold_colour(leader):
        return
    for poles in allowed.wave_poles:
        yield _against_other_waves(branch, _with_wave(even, poles), even)
    with_level = branch.best_where(lambda one: one[Noise].poles and one.get(Level))
    for noisy in dict.fromkeys(filter(None, (coloured, with_level))):
        if 0 in allowed.poles and noisy.decomposition[Noise].poles in allowed.wave_poles:
            yield _against_other_waves(branch, _with_noise_as_wave(noisy), even)
    if (alone := _best_wave(branch)) and 0 in allowed.poles:
        yield from _coloured_waves(branch, alone, coloured or even)
    if coloured and allowed.wave_poles and coloured.dof > max(FEWEST_SWINGS, BUSY * len(coloured.errors)):
        yield _against_other_waves(branch, _with_wave(coloured, allowed.wave_poles[0]), coloured)
    if (best := _best_wave(branch)) and allowed.varying_smoothness is not False:
        yield Climb(_with_envelope(best))
        yield Climb(with_variation(best))


def as_in_the_pilot(branch: Branch) -> Proposals:
    if branch.pilot and (wave := branch.pilot.get(Wave)):
        yield Climb(at_best_bandwidth(branch.first.having(replace(wave, envelope=None))), branch.first)
        if wave.envelope is not None:
            yield Climb(_with_envelope(branch.latest))


def _best_wave(branch: Branch) -> Trial | None:
    return branch.best_where(lambda decomposition: decomposition.get(Wave))


def _against_other_waves(branch: Branch, start: Trial, source: Trial) -> Climb:
    return Climb(start, best_of(source, _best_wave(branch) or source))


def _coloured_waves(branch: Branch, alone: Trial, rival: Trial) -> Proposals:
    """A wave in white noise could be coloured noise, wholly or at its finest scale."""
    wave = alone.decomposition[Wave]
    if wave.filter.poles in branch.allowed.poles:
        noise = Noise(wave.filter, -wave.log_variance)
        yield Climb(alone.of(_rescaled(alone, 1 / noise.white_share).without(Wave).having(noise)))
    may_hold_noise = alone.is_correlated or alone.dof > CLOSELY * len(alone.errors)
    if may_hold_noise and alone.score >= rival.score - CLOSE:
        # Filtered noise takes over a twentieth of the changes of the wave, which slows down.
        ratio = 1 + 0.05 * np.var(np.diff(alone.signal)) / alone.noise_std**2
        slower = replace(wave.filter, log_memory=max(wave.filter.log_memory, np.log(SHORTEST_MEMORY)))
        start = _rescaled(alone, ratio).having(
            replace(wave, filter=slower, log_variance=wave.log_variance - np.log(ratio))
        )
        for poles in sorted({1, 4} & {*branch.allowed.poles}):
            yield Climb(alone.of(start.having(Noise.behind(poles, branch.record))), alone)


def _with_wave(trial: Trial, poles: int) -> Trial:
    """A wave takes over the trend's finest scale."""
    trend, level = trial.decomposition[Trend], trial.draft.typical_level
    bandwidth = float(np.median(trend.bandwidths(level)))
    stiff = trial.having(trend.at_bandwidth(8 * bandwidth, level))
    variance = np.var(trial.signal - stiff.signal) / trial.scale
    return stiff.having(Wave(Filter(poles, np.log(2 * bandwidth), np.log(FIRST_DAMPING)), float(np.log(variance))))


def _with_envelope(trial: Trial) -> Trial:
    return trial.having(replace(trial.decomposition[Wave], envelope=np.zeros(len(trial.errors))))


def _with_noise_as_wave(trial: Trial) -> Trial:
    noise = trial.decomposition[Noise]
    assert noise.filter is not None
    return trial.of(_rescaled(trial, noise.white_share).having(Noise(), Wave(noise.filter, -noise.floor)))


def _rescaled(trial: Trial, ratio: float) -> Decomposition:
    """The same trend and shocks, for a σ² that is this many times as large."""
    everywhere = np.ones(len(trial.errors), bool)
    return Decomposition(*(part.spliced(part, everywhere, 1 / ratio) for part in trial.decomposition))
