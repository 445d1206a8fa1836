"""Which decompositions of a record are tried, and in what order. A decomposition is skipped only to save time."""

from collections.abc import Callable

import numpy as np

from gcvax.denoising import starts
from gcvax.denoising.averaging import CLOSE, Pool, best_of
from gcvax.denoising.estimation import at_best_bandwidth
from gcvax.denoising.options import Allowed
from gcvax.denoising.parts.family import Family
from gcvax.denoising.parts.lines import Lines, Season, Tones, peaks
from gcvax.denoising.parts.noise import Level, Noise, Tails
from gcvax.denoising.parts.shocks import Jumps, Outliers, Shocks, given_jumps
from gcvax.denoising.parts.trend import Trend
from gcvax.denoising.parts.waves import Wave
from gcvax.denoising.record import Record
from gcvax.denoising.trial import Decomposition, Draft, Part, Trial
from gcvax.numerics.correlation import autocorrelation

SWEEPS = 25  # at most, which bounds the time
FEWEST_SWINGS = 15  # degrees of freedom in a trend, from which a wave may take its place
BUSY = 1 / 25  # degrees of freedom for each sample, from which a trend may be following coloured noise
CORRELATED = 2.3  # standard errors


class Search:
    def __init__(self, record: Record, allowed: Allowed, report: Callable[[str], None]) -> None:
        self.record, self.allowed, self.report = record, allowed, report
        self.samples, self.pool = len(record.t), Pool(SWEEPS)

    def run(self) -> Pool:
        plain = self.explore(self.start())
        self.try_tones(plain)
        if self.allowed.varying_noise is not False:
            self.try_families()
        self.refine()
        return self.pool

    def start(self, *parts: Part) -> Decomposition:
        """The simplest decomposition that is allowed and has these parts."""
        allowed, zeros = self.allowed, np.zeros(self.samples)
        trend = Trend(allowed.orders[0], zeros, bool(allowed.varying_smoothness))
        jumps = Jumps(zeros) if allowed.jumps is None else given_jumps(self.record, allowed.jumps)
        decomposition = Decomposition(trend, Noise.behind(allowed.poles[0]), jumps, *parts)
        if allowed.varying_noise:
            decomposition = decomposition.having(Level(zeros))
        if allowed.seasons:
            stiff = trend.at_bandwidth(max(season.period for season in allowed.seasons) / 3, 1)
            decomposition = self.with_lines_fitted(decomposition.having(stiff, *allowed.seasons))
        if allowed.outliers is not False:
            outliers = Outliers(zeros, has_pulses=not allowed.outliers)
            decomposition = decomposition.having(outliers.screened(Draft(self.record, decomposition)))
        return decomposition

    def with_lines_fitted(self, decomposition: Decomposition) -> Decomposition:
        for _ in range(3):
            for lines in decomposition.all(Lines):
                decomposition = decomposition.having(lines.improved(Trial(self.record, decomposition)))
        return decomposition

    def try_tones(self, plain: Trial) -> None:
        source = next((trial for trial in (plain, self.pool.best) if peaks(trial, np.zeros(0)).size), None)
        if source is None:
            return
        self.report("tones")
        trial = self.pool.attempt(at_best_bandwidth(plain.of(self.start(starts.tones_in(source)))), plain)
        if trial.decomposition[Tones].frequencies.size and trial.score > plain.score:
            self.explore(trial.decomposition)

    def try_families(self) -> None:
        """Without outliers first, since they would take a family's long tail."""
        has_outliers = any(part.rows.size for part in self.pool.best.decomposition.all(Outliers))
        for family in starts.families_for(self.pool.best):
            self.report("noise that follows the level")
            start = self.start(family)
            self.explore(start.without(Outliers))
            if has_outliers:
                self.explore(start)

    def explore(self, start: Decomposition) -> Trial:
        """Try the ways to share out the wiggles between trend, wave and noise. Returns the simplest."""
        even = self.even(start)
        leader = best_of(even, self.varied(even, start))
        if self.allowed.varying_noise is None:
            self.report("the level of the noise")
            levelled = self.pool.attempt(starts.with_level(leader), leader)
            if levelled.score > leader.score + CLOSE and not _is_correlated(levelled):
                even, leader = self.pool.attempt(even.having(levelled.decomposition[Level]), even), levelled
        if _is_correlated(leader) or leader.dof > BUSY * self.samples or leader.decomposition[Noise].poles:
            self.try_waves(even, self.coloured(even, leader, start))
        return even

    def even(self, start: Decomposition) -> Trial:
        self.report("the curve")
        even = at_best_bandwidth(Trial(self.record, start))
        even = self.pool.attempt(even, even)
        if not even.decomposition.all(Season):
            return even
        self.report("the seasons")
        return best_of(even, self.pool.attempt(starts.with_drift(even), even))

    def varied(self, even: Trial, start: Decomposition) -> Trial:
        if self.allowed.varying_smoothness is False:
            return even
        from_even = self.pool.attempt(starts.with_varying_trend(even), even)
        if not self.may_hide_bends(even, from_even):
            return from_even
        return self.pool.best_of_both(from_even, self.pool.attempt(starts.with_rough_trend(even, start), even))

    def may_hide_bends(self, even: Trial, varied: Trial) -> bool:
        """Whether a rough start is worth its time."""
        return True

    def coloured(self, even: Trial, leader: Trial, start: Decomposition) -> Trial | None:
        """Try each filter, under an even trend and then a varying one. Returns the best even one, if it has promise."""
        self.report("correlated noise")
        trials: list[Trial] = []
        for poles in filter(None, self.allowed.poles):
            first = starts.with_colour(even, poles)
            trials.append(self.pool.attempt(first, best_of(first, *trials)))
        if not trials or not (coloured := best_of(*trials)).is_sound:
            return None
        if coloured.score < even.score and not _is_correlated(leader) and not even.decomposition[Noise].poles:
            return None
        best = self.varied(coloured, start)
        if leader is not even:
            best = best_of(best, self.pool.attempt(leader.having(coloured.decomposition[Noise])))
        if best.score > best_of(coloured, leader).score:
            for other in (trial for trial in trials if trial is not coloured):
                self.pool.attempt(best.having(other.decomposition[Noise]))
        return coloured

    def try_waves(self, even: Trial, coloured: Trial | None) -> None:
        self.report("waves")
        wave_poles, trials = self.allowed.wave_poles, list[Trial]()
        for poles in wave_poles if even.dof > FEWEST_SWINGS else ():
            trials.append(self.pool.attempt(starts.with_wave(even, poles), best_of(even, *trials)))
        if coloured and 0 in self.allowed.poles and coloured.decomposition[Noise].poles in wave_poles:
            trials.append(self.pool.attempt(starts.with_noise_as_wave(coloured), best_of(even, *trials)))
        if trials and 0 in self.allowed.poles:
            trials += self.coloured_waves(best_of(*trials), coloured or even)
        if coloured and wave_poles and coloured.dof > max(FEWEST_SWINGS, BUSY * self.samples):
            trials.append(self.pool.attempt(starts.with_wave(coloured, wave_poles[0]), best_of(coloured, *trials)))
        if trials and self.allowed.varying_smoothness is not False:
            self.pool.attempt(starts.with_envelope(best_of(*trials)))
            self.pool.attempt(starts.with_varying_trend(best_of(*trials)))

    def coloured_waves(self, alone: Trial, rival: Trial) -> list[Trial]:
        """A wave in white noise could be coloured noise, wholly or at its finest scale. Returns the latter."""
        if alone.decomposition[Wave].filter.poles in self.allowed.poles:
            self.pool.attempt(starts.with_wave_as_noise(alone))
        may_hold_noise = _is_correlated(alone) or alone.dof > self.samples / 4
        if alone.score < rival.score - CLOSE or not may_hold_noise:
            return []
        filters = [poles for poles in (1, 4) if poles in self.allowed.poles]
        return [self.pool.attempt(starts.with_colour_under_wave(alone, poles), alone) for poles in filters]

    def refine(self) -> None:
        """Changes of one part, each made to the best decomposition so far."""
        self.refine_shocks()
        self.refine_noise()
        for trial in self.pool.trials[:2]:
            self.try_orders(trial)
        if self.allowed.varying_smoothness is None:
            best = self.pool.best
            self.pool.attempt(
                (starts.with_even_trend if best.decomposition[Trend].varies else starts.with_varying_trend)(best)
            )

    def refine_shocks(self) -> None:
        self.report("outliers and jumps")
        pool = self.pool
        if pool.best.decomposition.get(Outliers):
            pool.best_of_both(pool.best, pool.attempt(starts.with_suspects_set_aside(pool.best)))
        has_shocks = any(part.rows.size and not part.are_given for part in pool.best.decomposition.all(Shocks))
        if has_shocks and self.allowed.varying_smoothness is not False:
            pool.best_of_both(
                starts.with_varying_trend(pool.best), pool.attempt(starts.with_shocks_as_bends(pool.best))
            )
        if pool.best.decomposition[Trend].varies:
            pool.attempt(starts.with_other_pace(pool.best))

    def refine_noise(self) -> None:
        self.report("the noise")
        pool, allowed = self.pool, self.allowed
        if allowed.varying_noise is None:
            best = pool.best
            has_level = best.decomposition.get(Level)
            pool.attempt(best.of(best.decomposition.without(Level)) if has_level else starts.with_level(best))
        if pool.best.decomposition[Noise].poles and 0 in allowed.poles:
            pool.attempt(pool.best.having(Noise()))
        is_white = not pool.best.decomposition[Noise].poles
        if allowed.outliers is not False and is_white and not pool.best.decomposition.get(Family):
            pool.attempt(pool.best.having(Tails(np.ones(self.samples))))

    def try_orders(self, trial: Trial) -> None:
        self.report("the order")
        for order in set(self.allowed.orders) - {trial.decomposition[Trend].order}:
            self.pool.attempt(starts.with_order(trial, order))


def _is_correlated(trial: Trial) -> bool:
    return bool(abs(autocorrelation(trial.whitened, [1, 2])).max() * np.sqrt(len(trial.errors)) > CORRELATED)
