"""Which readings of a record are tried, and from what starts. Rules of thumb here save time, and the score decides."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gcvax.estimators.correlation import autocorrelation
from gcvax.estimators.splines.denoising.climbing import at_best_bandwidth, dialled, settled, spliced
from gcvax.estimators.splines.denoising.parts.family import Bernoulli, Family, Tweedie
from gcvax.estimators.splines.denoising.parts.filters import Filter
from gcvax.estimators.splines.denoising.parts.lines import Lines, Season, Tones, peaks
from gcvax.estimators.splines.denoising.parts.noise import Level, Noise, Tails
from gcvax.estimators.splines.denoising.parts.shocks import Jumps, Outliers, Shocks, given_jumps
from gcvax.estimators.splines.denoising.parts.trend import Trend
from gcvax.estimators.splines.denoising.parts.waves import Drift, Wave
from gcvax.estimators.splines.denoising.record import Record
from gcvax.estimators.splines.denoising.trial import Draft, Part, Reading, Trial

CLOSE = 5.0  # nats behind the best, within which a reading counts
SWEEPS = 25
ROUGH = 1.2  # the bandwidth of a start that misses nothing
FEWEST_SWINGS = 15  # degrees of freedom in a trend, from which a wave may take its place
MOST_DRIFTING = 2  # harmonics. Each adds two states


class Allowed(NamedTuple):
    """What the caller leaves open. None is left to the data, and times are the record's."""

    orders: Sequence[int]
    poles: Sequence[int]
    wave_poles: Sequence[int]
    varying_smoothness: bool | None
    varying_noise: bool | None
    outliers: bool | None
    jumps: np.ndarray | None
    seasons: Sequence[Season]


class Search:
    """Keeps the best trial of each model that is close to the best of all."""

    def __init__(self, record: Record, allowed: Allowed, report: Callable[[str], None]) -> None:
        self.record, self.allowed, self.report = record, allowed, report
        self.samples = len(record.t)
        self.sweeps = SWEEPS
        self.frozen: tuple[type[Part], ...] = ()
        self._trials: dict[Hashable, Trial] = {}

    @property
    def best(self) -> Trial:
        return self.close[0]

    @property
    def close(self) -> list[Trial]:
        return sorted(self._trials.values(), key=lambda trial: -trial.score)

    def run(self) -> None:
        plain = self.explore(self.start())
        if (tones := self.tones(plain)) is not None:
            self.explore(tones.reading)
        for family in self.families():
            self.report("noise that follows the level")
            self.explore(self.start(family).without(Outliers))
            if (outliers := self.best.reading.get(Outliers)) and outliers.rows.size:
                self.explore(self.start(family))
        self.refine()

    def attempt(self, trial: Trial, peer: Trial | None = None) -> Trial:
        """Settle and keep. It is given up if it cannot come close to its peer, which by default is the best."""
        goal = (peer or (self.best if self._trials else trial)).score - CLOSE
        trial = settled(trial, self.sweeps, goal, self.frozen)
        rival = self._trials.get(trial.reading.model)
        if rival is None or trial.score > rival.score:
            self._trials[trial.reading.model] = trial
        least = self.best.score - CLOSE
        self._trials = {model: one for model, one in self._trials.items() if one.score >= least}
        return trial

    def start(self, *parts: Part) -> Reading:
        """The simplest reading that is allowed and has these parts."""
        allowed, zeros = self.allowed, np.zeros(self.samples)
        trend = Trend(allowed.orders[0], zeros, bool(allowed.varying_smoothness))
        reading = Reading(trend, Noise.behind(allowed.poles[0]), *parts)
        if allowed.varying_noise:
            reading = reading.having(Level(zeros))
        reading = reading.having(Jumps(zeros) if allowed.jumps is None else given_jumps(self.record, allowed.jumps))
        if allowed.seasons:
            stiff = trend.at_bandwidth(max(season.period for season in allowed.seasons) / 3, 1)
            reading = self.with_lines(reading.having(stiff, *allowed.seasons))
        if allowed.outliers is not False:
            outliers = Outliers(zeros, has_pulses=not allowed.outliers)
            reading = reading.having(outliers.screened(Draft(self.record, reading)))
        return reading

    def with_lines(self, reading: Reading) -> Reading:
        for _ in range(3):
            for lines in reading.all(Lines):
                reading = reading.having(lines.improved(Trial(self.record, reading)))
        return reading

    def tones(self, plain: Trial) -> Trial | None:
        """The simplest reading with tones, if any stay in it."""
        source = next((trial for trial in (plain, self.best) if peaks(trial, np.zeros(0)).size), None)
        if source is None:
            return None
        self.report("tones")
        trial = source.having(Tones().improved(source))
        for _ in range(2):
            trial = at_best_bandwidth(trial)
            trial = trial.having(trial.reading[Tones].improved(trial))
        trial = self.attempt(at_best_bandwidth(trial.of(self.start(trial.reading[Tones]))), plain)
        return trial if trial.reading[Tones].frequencies.size and trial.score > plain.score else None

    def families(self) -> list[Family]:
        """Those that the values admit and the residuals suggest."""
        record, best = self.record, self.best
        if self.allowed.varying_noise is False:
            return []
        if np.isin(record.exact, [record.exact.min(), record.exact.max()]).all():
            return [Bernoulli.of(record)]
        amounts = record.exact - record.zero
        if amounts.min() < -record.resolution / 2:
            return []
        if amounts.min() < record.resolution / 2:
            return [Tweedie.of(record, power) for power in (1, 1.5)]
        log_mean = np.log((best.signal - record.zero).clip(amounts.min()))
        log_mean -= log_mean.mean()
        power = log_mean @ np.log((record.y - best.signal) ** 2) / (log_mean @ log_mean)
        # The log of a squared normal has a standard deviation of 2.2.
        is_possible = np.sqrt(log_mean @ log_mean) * min(power, 2) > 2 * 2.2 and power > 0.5
        if is_possible or (self.allowed.seasons and np.ptp(log_mean) > 0.2):
            return [Tweedie.of(record, float(np.clip(np.round(power), 0, 2)))]
        return []

    def explore(self, start: Reading) -> Trial:
        """Try the ways to share out the wiggles between trend, wave and noise. Returns the simplest."""
        even = self.even(start)
        leader = _better(even, self.varied(even, start))
        if self.allowed.varying_noise is None:
            self.report("the level of the noise")
            leveled = self.attempt(leader.having(Level(np.zeros(self.samples))), leader)
            if leveled.score > leader.score + CLOSE and not _is_correlated(leveled):
                even, leader = self.attempt(even.having(leveled.reading[Level]), even), leveled
        if _is_correlated(leader) or leader.dof > self.samples / 25 or leader.reading[Noise].poles:
            self.report("correlated noise")
            coloured = self.coloured(even, leader, start)
            self.report("waves")
            self.waves(even, coloured)
        return even

    def even(self, start: Reading) -> Trial:
        self.report("the curve")
        even = at_best_bandwidth(Trial(self.record, start))
        even = self.attempt(even, even)
        if not even.reading.all(Season):
            return even
        self.report("the seasons")
        return _better(even, self.attempt(at_best_bandwidth(even.having(_drift(even))), even))

    def other_orders(self, trial: Trial) -> None:
        self.report("the order")
        trend, level = trial.reading[Trend], trial.draft.typical_level
        for order in set(self.allowed.orders) - {trend.order}:
            self.attempt(trial.having(replace(trend, order=order).at_bandwidth(trend.bandwidths(level), level)))

    def varied(self, even: Trial, start: Reading) -> Trial:
        """From the even trend, and from a rough one that has set nothing aside but the start's outliers."""
        if self.allowed.varying_smoothness is False:
            return even
        trend = replace(even.reading[Trend], varies=True)
        from_even = self.attempt(even.having(trend), even)
        if not self.may_hide_bends(even, from_even):
            return from_even
        width = max(ROUGH, 2 * noise.memory if (noise := even.reading[Noise].filter) else 0)
        rough = replace(trend, is_sudden=True).at_bandwidth(width, even.draft.typical_level)
        from_rough = self.attempt(even.having(rough, *start.all(Shocks)), even)
        return self.best_of_both(from_even, from_rough)

    def may_hide_bends(self, even: Trial, varied: Trial) -> bool:
        """Whether a rough start is worth its time."""
        return True

    def best_of_both(self, first: Trial, second: Trial) -> Trial:
        leader, other = sorted([first, second], key=lambda trial: -trial.score)
        if other.is_sound and (mixed := spliced(leader, other)):
            return _better(leader, self.attempt(mixed, leader))
        return leader

    def coloured(self, even: Trial, leader: Trial, start: Reading) -> Trial | None:
        """Returns the best with an even trend."""
        trials: list[Trial] = []
        for poles in filter(None, self.allowed.poles):
            first = at_best_bandwidth(even.having(Noise.behind(poles)), 2)
            trials.append(self.attempt(first, _best(trials) if trials else first))
        if not trials or not (coloured := _best(trials)).is_sound:
            return None
        if coloured.score < even.score and not _is_correlated(leader) and not even.reading[Noise].poles:
            return None
        best = self.varied(coloured, start)
        if leader is not even:
            best = _better(best, self.attempt(leader.having(coloured.reading[Noise])))
        for other in trials:
            if other is not coloured and coloured.score < best.score > leader.score:
                self.attempt(best.having(other.reading[Noise]))
        return coloured

    def waves(self, even: Trial, coloured: Trial | None) -> None:
        wave_poles, trials = self.allowed.wave_poles, []
        for poles in wave_poles if even.dof > FEWEST_SWINGS else ():
            first = _with_wave(even, poles)
            trials.append(self.attempt(first, _best([even, *trials])))
        if coloured and 0 in self.allowed.poles and coloured.reading[Noise].poles in wave_poles:
            trials.append(self.attempt(_noise_as_wave(coloured), _best([even, *trials])))
        if trials and not (alone := _best(trials)).reading[Noise].poles:
            if alone.reading[Wave].filter.poles in self.allowed.poles:
                self.attempt(_wave_as_noise(alone))
            if alone.score > (coloured or even).score - CLOSE and (_is_correlated(alone) or alone.dof > self.samples / 4):
                trials += [self.attempt(_with_noise_under(alone, poles), alone) for poles in (1, 4) if poles in self.allowed.poles]
        if coloured and wave_poles and coloured.dof > max(FEWEST_SWINGS, self.samples / 40):
            trials.append(self.attempt(_with_wave(coloured, wave_poles[0]), _best([coloured, *trials])))
        if trials and self.allowed.varying_smoothness is not False:
            leader = _best(trials)
            self.attempt(leader.having(replace(leader.reading[Wave], envelope=np.zeros(self.samples))))
            self.attempt(leader.having(replace(leader.reading[Trend], varies=True)))

    def refine(self) -> None:
        """Changes of one part, each made to the best reading so far."""
        allowed = self.allowed
        self.report("outliers and jumps")
        if outliers := self.best.reading.get(Outliers):
            suspected = self.best.having(outliers.with_suspects(self.best))
            suspected = suspected if suspected.reading[Trend].varies else at_best_bandwidth(suspected)
            self.best_of_both(self.best, self.attempt(dialled(dialled(suspected, self.frozen), self.frozen)))
        best = self.best
        if allowed.varying_smoothness is not False and any(part.rows.size for part in best.reading.all(Shocks)):
            self.best_of_both(best.having(replace(best.reading[Trend], varies=True)), self.attempt(_with_shocks_as_bends(best)))
        if (best := self.best).reading[Trend].varies:
            self.attempt(_roughened(best))
        if allowed.varying_noise is None:
            best, level = self.best, Level(np.zeros(self.samples))
            self.attempt(best.of(best.reading.without(Level)) if best.reading.get(Level) else best.having(level))
        if self.best.reading[Noise].poles and 0 in allowed.poles:
            self.attempt(self.best.having(Noise()))
        if allowed.outliers is not False and not self.best.reading[Noise].poles and not self.best.reading.get(Family):
            self.attempt(self.best.having(Tails(np.ones(self.samples))))
        for trial in self.close[:2]:
            self.other_orders(trial)
        if allowed.varying_smoothness is None:
            trend = self.best.reading[Trend]
            other = self.best.having(replace(trend, varies=not trend.varies))
            self.attempt(at_best_bandwidth(other) if trend.varies else other)


def _better(first: Trial, second: Trial) -> Trial:
    return second if second.score > first.score else first


def _best(trials: Sequence[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.score)


def _is_correlated(trial: Trial) -> bool:
    return bool(abs(autocorrelation(trial.whitened, [1, 2])).max() * np.sqrt(len(trial.errors)) > 2.3)


def _roughened(trial: Trial) -> Trial:
    """Each rough stretch spreads, since a trend that has gone stiff cannot see what it misses."""
    from scipy.ndimage import maximum_filter1d

    trend = trial.reading[Trend]
    if not trend.is_sudden:
        return trial.having(replace(trend, is_sudden=True))
    return trial.having(replace(trend, is_sudden=False, profile=maximum_filter1d(trend.profile, min(len(trend.profile) // 8, 40) | 1)))


def _with_shocks_as_bends(trial: Trial) -> Trial:
    """The trend may bend sharply wherever there was an outlier or a jump."""
    from scipy.ndimage import maximum_filter1d

    shocks = [part for part in trial.reading.all(Shocks) if not part.are_given]
    is_near = maximum_filter1d(np.any([part.variances > 0 for part in shocks], 0), 5)
    trend, level = trial.reading[Trend], trial.draft.typical_level
    bandwidths = np.minimum(trend.bandwidths(level), np.where(is_near, ROUGH / 3, np.inf))
    rough = replace(trend, varies=True, is_sudden=True).at_bandwidth(bandwidths, level)
    return trial.having(rough, *(replace(part, variances=0 * part.variances) for part in shocks))


def _with_wave(trial: Trial, poles: int) -> Trial:
    """A wave takes over the trend's finest scale."""
    trend, level = trial.reading[Trend], trial.draft.typical_level
    bandwidth = float(np.median(trend.bandwidths(level)))
    stiff = trial.having(trend.at_bandwidth(8 * bandwidth, level))
    variance = np.var(trial.signal - stiff.signal) / trial.scale
    wave = Wave(Filter(poles, np.log(2 * bandwidth), np.log(0.4)), float(np.log(variance)))
    return stiff.having(wave)


def _noise_as_wave(trial: Trial) -> Trial:
    noise = trial.reading[Noise]
    assert noise.filter is not None
    return _rescaled(trial, noise.white_share).having(Noise(), Wave(noise.filter, -noise.floor))


def _wave_as_noise(trial: Trial) -> Trial:
    wave = trial.reading[Wave]
    noise = Noise(wave.filter, -wave.log_variance)
    return trial.of(_rescaled(trial, 1 / noise.white_share).reading.without(Wave).having(noise))


def _with_noise_under(trial: Trial, poles: int) -> Trial:
    """Filtered noise takes over the wave's finest scale. It has this share of the variance of the changes."""
    wave = trial.reading[Wave]
    variance = 0.05 * np.var(np.diff(trial.signal)) + trial.noise_std**2
    ratio = variance / trial.noise_std**2
    slower = replace(wave.filter, log_memory=max(wave.filter.log_memory, np.log(2.5)))
    wave = replace(wave, filter=slower, log_variance=wave.log_variance - np.log(ratio))
    return _rescaled(trial, ratio).having(wave, Noise.behind(poles))


def _rescaled(trial: Trial, ratio: float) -> Trial:
    """The same trend and shocks, for a σ² that is this many times as large."""
    everywhere = np.ones(len(trial.errors), bool)
    return trial.having(*(part.spliced(part, everywhere, 1 / ratio) for part in trial.reading))


def _drift(trial: Trial) -> Drift:
    seasons = trial.reading.all(Season)
    lines = np.hstack([[one.amplitudes, one.frequencies, np.full(len(one.frequencies), one.term)] for one in seasons])
    amplitudes, frequencies, terms = lines[:, np.argsort(-lines[0])[:MOST_DRIFTING]]
    return Drift(frequencies, terms.astype(int), amplitudes / amplitudes[0], 0.0, np.log(trial.record.t[-1]))
