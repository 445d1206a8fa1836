"""The best values for a reading whose parts are given."""

from dataclasses import replace

import numpy as np

from gcvax.estimators import descent
from gcvax.estimators.splines.denoising.reading import Reading, Record, Trial

# Limits on the logarithm of the roughness over the noise, of the white noise's odds, and on the damping.
ROUGHEST, WHITE_ODDS, DAMPING = 14.0, (-9.0, 5.0), (0.6, 0.99)
MOST_SWEEPS = 25
NEGLIGIBLE = 0.05  # in the log-likelihood


def smoothest(record: Record, order: int) -> float:
    """The roughness at which the trend is a polynomial."""
    return roughness_for(3 * (record.t[-1] - record.t[0]), order)


def roughness_for(bandwidth: float, order: int) -> float:
    return float(-2 * order * np.log(bandwidth))


def longest_memory(record: Record) -> float:
    """The logarithm of the longest time scale that noise may have. What is slower is signal."""
    return float(np.log(max(len(record.t) / 25, 4)))


def on_a_grid(record: Record, reading: Reading) -> Trial:
    """The best constant roughness, from interpolation to a polynomial."""
    span = record.t[-1] - record.t[0]
    bandwidths = np.geomspace(0.3, span, 2 + int(np.log(span) / np.log(3)))
    grid = (replace(reading, roughness=np.full(len(record.t), roughness_for(h, reading.order))) for h in bandwidths)
    trials = [Trial(record, point) for point in grid]
    likeliest = max(trials, key=lambda trial: trial.log_likelihood)
    # The likelihood would rather call a fast wave noise than pay for a trend that can follow it.
    sharpest = min(trials, key=lambda trial: trial.prediction_error)
    return sharpest if sharpest.prediction_error < 0.7 * likeliest.prediction_error else likeliest


def descended(start: Trial) -> Trial:
    """The numbers that hold for all samples, by L-BFGS."""
    reading, best = start.reading, start
    first, low, high, information = _variables(start).T
    is_free = information > 0
    # In units of about a standard error, L-BFGS needs few steps.
    units = 1 / np.sqrt(information[is_free])

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        values = first.copy()
        values[is_free] += x * units
        shift, odds, time_scale, damping = values[:4]
        changes = {"white_odds": odds, "log_time_scale": time_scale, "damping": damping, "drifts": values[4:]}
        trial = start.changed(roughness=reading.roughness + shift, **changes) if x.any() else start
        best = max(best, trial, key=lambda trial: trial.log_likelihood)
        return start.log_likelihood - trial.log_likelihood, -trial.gradient()[is_free] * units

    if np.isfinite(start.log_likelihood):
        reach = (np.stack([low, high]) - first)[:, is_free] / units
        descent.minimised(objective, np.zeros(len(units)), *reach, gtol=0.15, ftol=1e-7, maxfun=40, maxls=6)
    return best


def _variables(trial: Trial) -> np.ndarray:
    """For each entry of `Trial.gradient`: its value, its bounds, and roughly its information, or zero to hold it."""
    record, reading = trial.record, trial.reading
    count = len(record.t) * (reading.noise_order > 0)
    down = min(smoothest(record, reading.order) - reading.roughness.max(), 0)
    up = max(ROUGHEST - (reading.roughness - reading.level).max(), 0)
    return np.array(
        [
            (0, down, up, trial.trend_dof / 3),
            (reading.white_odds, *WHITE_ODDS, count / 100),
            (reading.log_time_scale, -1.5, longest_memory(record), count / 10),
            (reading.damping, *DAMPING, count / 4 * (reading.noise_order == 2)),
            *((drift, -40, 10, 1) for drift in reading.drifts),
        ]
    )


def swept(start: Trial, least: int = 3) -> Trial:
    """The roughness and the level of the noise at every sample, where they vary."""
    trial = start
    for sweep in range(1, MOST_SWEEPS + 1):
        following = _with_profiles(trial, _next_roughness(trial), _next_level(trial))
        if not np.isfinite(following.merit):
            break
        gain, trial = following.merit - trial.merit, following
        if sweep >= least and gain < NEGLIGIBLE + 1e-4 * trial.trend_dof + 0.002 * (trial.merit - start.merit):
            break
    return trial


def with_a_varying_level(trial: Trial) -> Trial:
    """The same trend under a noise level that varies."""
    reading = replace(trial.reading, level_varies=True)
    level = trial.level_penalty.improved(reading.level, *trial.noise_terms)
    trial = Trial(trial.record, replace(reading, level=level))
    return _with_profiles(trial, reading.roughness, _next_level(trial))


def retuned(trial: Trial) -> Trial:
    """All the values of a reading, from where they stand."""
    reading = trial.reading
    varies = reading.rough_varies or reading.level_varies
    if not varies or reading.noise_order or reading.drifts.size:
        trial = descended(trial)
    return swept(trial) if varies else trial


def _next_roughness(trial: Trial) -> np.ndarray:
    if trial.reading.rough_varies:
        return trial.roughness_penalty.improved(trial.reading.roughness, *trial.trend_terms)
    asked, dof = (terms.sum() + 1e-9 for terms in trial.trend_terms)
    return trial.reading.roughness + np.clip(np.log(asked / dof), -3, 3)


def _next_level(trial: Trial) -> np.ndarray:
    reading = trial.reading
    return trial.level_penalty.improved(reading.level, *trial.noise_terms) if reading.level_varies else reading.level


def _with_profiles(trial: Trial, roughness: np.ndarray, level: np.ndarray) -> Trial:
    """σ² takes over what the two have in common."""
    centre = level.mean()
    level = (level - centre).clip(-12, 12)
    roughness = (roughness - centre).clip(smoothest(trial.record, trial.reading.order), ROUGHEST + level.min())
    return trial.changed(roughness=roughness, level=level)
