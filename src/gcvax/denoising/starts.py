"""Where the climb to each model starts. These are rules of thumb: they propose, and the score decides."""

from dataclasses import replace

import numpy as np

from gcvax.denoising.estimation import at_best_bandwidth, scoring_step
from gcvax.denoising.parts.family import Bernoulli, Family, Tweedie
from gcvax.denoising.parts.filters import Filter
from gcvax.denoising.parts.lines import Season, Tones
from gcvax.denoising.parts.noise import Level, Noise
from gcvax.denoising.parts.shocks import Outliers, Shocks
from gcvax.denoising.parts.trend import Trend
from gcvax.denoising.parts.waves import SHORTEST_MEMORY, Drift, Wave
from gcvax.denoising.trial import Decomposition, Trial

ROUGH = 1.2  # the bandwidth of a start that misses nothing
MOST_DRIFTING = 2  # harmonics. Each adds two states
MANY_DECADES = 1000  # the ratio of the largest value to the least, from which a log link is tried unseen
LEAST_POWER = 0.5  # of the level in the variance: halfway from none to that of counts
GROWTH = 0.2  # in the log of the level, from which a season could be seen to grow with it


def with_varying_trend(trial: Trial) -> Trial:
    return trial.having(replace(trial.decomposition[Trend], varies=True))


def with_even_trend(trial: Trial) -> Trial:
    return at_best_bandwidth(trial.having(replace(trial.decomposition[Trend], varies=False)))


def with_rough_trend(trial: Trial, start: Decomposition) -> Trial:
    """It has set nothing aside but the outliers of `start`."""
    colour = trial.decomposition[Noise].filter
    bandwidth = max(ROUGH, 2 * colour.memory) if colour else ROUGH
    trend = replace(trial.decomposition[Trend], varies=True, is_sudden=True)
    return trial.having(trend.at_bandwidth(bandwidth, trial.draft.typical_level), *start.all(Shocks))


def with_other_pace(trial: Trial) -> Trial:
    """Sudden changes of roughness for gradual ones, or the reverse. A trend that has gone stiff cannot see what it
    misses, so the rough stretches then spread."""
    from scipy.ndimage import maximum_filter1d

    trend = trial.decomposition[Trend]
    if not trend.is_sudden:
        return trial.having(replace(trend, is_sudden=True))
    spread = maximum_filter1d(trend.profile, min(len(trend.profile) // 8, 40) | 1)
    return trial.having(replace(trend, is_sudden=False, profile=spread))


def with_order(trial: Trial, order: int) -> Trial:
    trend, level = trial.decomposition[Trend], trial.draft.typical_level
    return trial.having(replace(trend, order=order).at_bandwidth(trend.bandwidths(level), level))


def with_shocks_as_bends(trial: Trial) -> Trial:
    """The trend may bend sharply wherever there was an outlier or a jump."""
    from scipy.ndimage import maximum_filter1d

    shocks = [part for part in trial.decomposition.all(Shocks) if not part.are_given]
    is_near = maximum_filter1d(np.any([part.variances > 0 for part in shocks], 0), 5)
    trend, level = trial.decomposition[Trend], trial.draft.typical_level
    bandwidths = np.minimum(trend.bandwidths(level), np.where(is_near, ROUGH / 3, np.inf))
    rough = replace(trend, varies=True, is_sudden=True).at_bandwidth(bandwidths, level)
    return trial.having(rough, *(replace(part, variances=0 * part.variances) for part in shocks))


def with_suspects_set_aside(trial: Trial) -> Trial:
    """The curve lets go of them before they are judged again."""
    trial = trial.having(trial.decomposition[Outliers].with_suspects(trial))
    return scoring_step(scoring_step(trial if trial.decomposition[Trend].varies else at_best_bandwidth(trial)))


def with_level(trial: Trial) -> Trial:
    return trial.having(Level(np.zeros(len(trial.errors))))


def with_colour(trial: Trial, poles: int) -> Trial:
    return at_best_bandwidth(trial.having(Noise.behind(poles)), narrowest=2)


def with_wave(trial: Trial, poles: int) -> Trial:
    """A wave takes over the trend's finest scale."""
    trend, level = trial.decomposition[Trend], trial.draft.typical_level
    bandwidth = float(np.median(trend.bandwidths(level)))
    stiff = trial.having(trend.at_bandwidth(8 * bandwidth, level))
    variance = np.var(trial.signal - stiff.signal) / trial.scale
    return stiff.having(Wave(Filter(poles, np.log(2 * bandwidth), np.log(0.4)), float(np.log(variance))))


def with_envelope(trial: Trial) -> Trial:
    return trial.having(replace(trial.decomposition[Wave], envelope=np.zeros(len(trial.errors))))


def with_noise_as_wave(trial: Trial) -> Trial:
    noise = trial.decomposition[Noise]
    assert noise.filter is not None
    return trial.of(_rescaled(trial, noise.white_share).having(Noise(), Wave(noise.filter, -noise.floor)))


def with_wave_as_noise(trial: Trial) -> Trial:
    wave = trial.decomposition[Wave]
    noise = Noise(wave.filter, -wave.log_variance)
    return trial.of(_rescaled(trial, 1 / noise.white_share).without(Wave).having(noise))


def with_colour_under_wave(trial: Trial, poles: int) -> Trial:
    """Filtered noise takes over a twentieth of the changes of the wave, which slows down."""
    wave = trial.decomposition[Wave]
    ratio = 1 + 0.05 * np.var(np.diff(trial.signal)) / trial.noise_std**2
    slower = replace(wave.filter, log_memory=max(wave.filter.log_memory, np.log(SHORTEST_MEMORY)))
    wave = replace(wave, filter=slower, log_variance=wave.log_variance - np.log(ratio))
    return trial.of(_rescaled(trial, ratio).having(wave, Noise.behind(poles)))


def with_drift(trial: Trial) -> Trial:
    seasons = trial.decomposition.all(Season)
    lines = np.hstack([[one.amplitudes, one.frequencies, np.full(len(one.frequencies), one.term)] for one in seasons])
    amplitudes, frequencies, terms = lines[:, np.argsort(-lines[0])[:MOST_DRIFTING]]
    drift = Drift(frequencies, terms.astype(int), amplitudes / amplitudes[0], 0.0, np.log(trial.record.t[-1]))
    return at_best_bandwidth(trial.having(drift))


def tones_in(trial: Trial) -> Tones:
    """Each round lets the trend stiffen, which shows more of them."""
    tones = Tones().improved(trial)
    for _ in range(2):
        trial = at_best_bandwidth(trial.having(tones))
        tones = tones.improved(trial)
    return tones


def families_for(trial: Trial) -> list[Family]:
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
    noise_grows = min(power, 2) > max(2 * error, LEAST_POWER)
    season_may_grow = trial.decomposition.all(Season) and np.ptp(log_mean) > GROWTH
    return [Tweedie.of(record, float(np.clip(np.round(power), 0, 2)))] if noise_grows or season_may_grow else []


def _rescaled(trial: Trial, ratio: float) -> Decomposition:
    """The same trend and shocks, for a σ² that is this many times as large."""
    everywhere = np.ones(len(trial.errors), bool)
    return Decomposition(*(part.spliced(part, everywhere, 1 / ratio) for part in trial.decomposition))
