"""Stand-ins for records from the field, each as its owner would put it to gcvax, beside a fit by hand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import gcvax
from experiments.problems import OF_ANY_LENGTH, Problem, drift, least_error


class Answer(NamedTuple):
    y: np.ndarray
    truth: np.ndarray
    estimate: np.ndarray
    std: np.ndarray
    is_doubted: bool
    by_hand: float  # the error of someone who knows the truth


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _denoised(t: np.ndarray, y: np.ndarray, truth: np.ndarray, by_hand: float, **options: object) -> Answer:
    fit = gcvax.denoise(t, y, **options)
    return Answer(y, truth, fit(t), fit.std(t), bool(fit.doubts), by_hand)


def _on_even_times(truth: np.ndarray, cleaned: np.ndarray) -> float:
    return least_error(Problem("", "", 0, truth, cleaned, cleaned))


def _best_spline(t: np.ndarray, y: np.ndarray, truth: np.ndarray) -> float:
    widths = np.ptp(t) * np.geomspace(0.3 / len(t), 0.5, 16)
    return min(_rms(gcvax.smoothing_spline(t, y, gamma=w**4 * len(t) / np.ptp(t))(t) - truth) for w in widths)


def _slow(rng: Generator, t: np.ndarray) -> np.ndarray:
    curve = drift(rng, np.arange(1000.0))
    return np.interp(t, np.linspace(t[0], t[-1], 1000), curve / curve.std())


def season_of_varying_size(rng: Generator) -> Answer:
    per_year, years = rng.choice([12, 23, 46]), rng.integers(8, 20)
    t, sizes = np.arange(per_year * years) / per_year, 1 + rng.uniform(0.05, 0.2) * rng.normal(size=years + 1)
    sizes[rng.integers(years)] = 0.65
    phase, sign = t + rng.uniform(), rng.choice([1, -1])
    truth = 2 + 0.05 * _slow(rng, t) + sign * np.sin(np.pi * phase) ** rng.choice([2, 4]) * sizes[phase.astype(int)]
    y = truth + rng.uniform(0.02, 0.1) * rng.normal(size=len(t))
    return _denoised(t, y, truth, _on_even_times(truth, y), period=1)


def errors_that_leave_out_scatter(rng: Generator) -> Answer:
    """A night's readings may share their scatter."""
    nights, each = rng.integers(60, 200), rng.integers(1, 4)
    t = np.sort(np.repeat(rng.uniform(0, 3000, nights), each) + rng.uniform(0, 0.02, nights * each))
    truth, stated = 6 * _slow(rng, t), rng.uniform(0.7, 1.5, len(t))
    y = truth + rng.choice([0, 1, 3]) * np.repeat(rng.normal(size=nights), each) + stated * rng.normal(size=len(t))
    return _denoised(t, y, truth, _best_spline(t, y, truth), sigma=stated)


def period_under_the_spacing(rng: Generator) -> Answer:
    t, period = np.sort(rng.choice(1500, rng.integers(50, 200), replace=False)) * 1.0, rng.uniform(0.3, 0.9)
    t += rng.uniform(0, 0.25, len(t))
    waves = np.exp(2j * np.pi * np.outer(t, [1, 2, 3]) / period).view(float)
    truth = 16 + waves @ (rng.normal(size=6) * np.repeat([0.4, 0.2, 0.1], 2))
    y, columns = truth + 0.03 * rng.normal(size=len(t)), np.column_stack([waves, np.ones(len(t))])
    return _denoised(t, y, truth, _rms(columns @ np.linalg.lstsq(columns, y)[0] - truth), period=period)


def dropouts_as_a_constant(rng: Generator) -> Answer:
    k = np.arange(500.0)
    truth = 3 + rng.choice(list(OF_ANY_LENGTH.values()))(rng, k)
    y = truth + truth.std() / rng.choice([6, 15, 40]) * rng.normal(size=len(k))
    starts = rng.uniform(10, 470, (4, 1))
    is_lost = ((k > starts) & (k < starts + rng.integers(4, 30, (4, 1)))).any(0)
    fit, t = gcvax.denoise(k, np.where(is_lost, rng.choice([-1.0, -2.0, 50.0]), y)), k[~is_lost]
    truth, y = truth[~is_lost], y[~is_lost]
    return Answer(y, truth, fit(t), fit.std(t), bool(fit.doubts), _best_spline(t, y, truth))


def epidemic(rng: Generator) -> Answer:
    k = np.arange(float(rng.integers(50, 150)))
    peaks, rises = len(k) * np.array([[0.35], [0.7]]) + rng.normal(0, 3, (2, 1)), rng.uniform(0.5, 1.2, (2, 1))
    truth = 0.005 + (rng.uniform(0.5, 1, (2, 1)) / (np.exp(-rises * (k - peaks)) + np.exp(0.15 * (k - peaks)))).sum(0)
    y = truth * rng.gamma(shape := rng.choice([10, 25]), 1 / shape, len(k))
    return _denoised(k, y, truth, _on_even_times(truth, y))


def clean_titration(rng: Generator) -> Answer:
    t = np.linspace(0, 1, rng.integers(20, 45))
    truth = np.arcsinh((t - rng.uniform(0.4, 0.7)) * rng.uniform(10, 40)) + np.log(t + rng.uniform(0.02, 0.1))
    y = truth + rng.uniform(1e-3, 1e-2) * rng.normal(size=len(t))
    return _denoised(t, y, truth, _on_even_times(truth, y))


def offsets_of_instruments(rng: Generator) -> Answer:
    t = np.sort(rng.uniform(0, 700, 250))
    truth, instruments = 2 * _slow(rng, t), rng.integers(4, size=len(t))
    offsets = rng.normal(size=4) * rng.choice([1, 100])
    y = truth + rng.normal(size=len(t))
    shifted = y + (offsets - offsets.mean())[instruments]
    return _denoised(t, shifted, truth, _best_spline(t, y, truth), covariates={"by": instruments.astype(str)})


def _spiked(rng: Generator, truth: np.ndarray, rows: np.ndarray) -> Answer:
    size = truth.std() / rng.choice([3, 7, 20])
    cleaned = truth + size * rng.normal(size=len(truth))
    y = cleaned.copy()
    y[rows] += size * rng.choice([-1, 1], len(rows)) * rng.uniform(5, 30, len(rows))
    return _denoised(np.arange(len(y)), y, truth, _on_even_times(truth, cleaned))


def spikes_in_a_short_record(rng: Generator) -> Answer:
    truth = rng.choice(list(OF_ANY_LENGTH.values()))(rng, np.arange(float(rng.integers(12, 51))))
    return _spiked(rng, truth, rng.choice(len(truth), 1 + rng.poisson(len(truth) / 40), replace=False))


def spike_at_a_jump(rng: Generator) -> Answer:
    k, moment = np.arange(float(samples := rng.choice([50, 200]))), rng.integers(samples // 4, 3 * samples // 4)
    return _spiked(rng, 0.3 * _slow(rng, k) + rng.choice([-2, 2]) * (k >= moment), moment + rng.integers(-2, 2, 1))


def beats_among_spikes(rng: Generator) -> Answer:
    """Blips of one or two samples, a tenth of which fail to come."""
    k, beat = np.arange(600.0), rng.uniform(25, 60)
    moments = beat * np.arange(rng.uniform(), len(k) / beat)
    blips = np.exp(-(((k - moments[rng.uniform(size=len(moments)) > 0.1, None]) / 0.9) ** 4)).sum(0)
    return _spiked(rng, _slow(rng, k) + rng.choice([-4, 4]) * blips, rng.choice(len(k), rng.integers(3, 20)))


def sharp_peaks_among_spikes(rng: Generator) -> Answer:
    """Lorentz's lines, as in a spectrum."""
    k, lines = np.arange(600.0), (rng.integers(4, 13), 1)
    offsets = (k - rng.uniform(0, len(k), lines)) / rng.uniform(0.7, 3, lines)
    truth = (rng.uniform(0.4, 1, lines) / (1 + offsets**2)).sum(0)
    return _spiked(rng, truth, rng.choice(len(k), rng.integers(3, 20)))


def _slopes(y: np.ndarray, truth: np.ndarray, ours: gcvax.Estimate, other: gcvax.Estimate, last: float) -> Answer:
    """Over that share at the end of each stream."""
    truths = [
        np.interp(np.linspace(0, 1, len(one.mean)), np.linspace(0, 1, len(truth)), truth) for one in (ours, other)
    ]
    end, other_end = (slice(int((1 - last) * len(one)), None) for one in truths)
    by_hand = _rms(other.mean[other_end, 1] - truths[1][other_end])
    return Answer(np.gradient(y)[end], truth[end], ours.mean[end, 1], ours.std[end, 1], False, by_hand)


def stream_after_a_step_with_a_tail(rng: Generator) -> Answer:
    """Beside a stream that starts after the step."""
    t, moment, memory = np.arange(1200.0), rng.integers(100, 300), rng.uniform(5, 30)
    tail, since = rng.uniform(20, 60), np.maximum(t - moment, 0)
    y = (t >= moment) * (rng.uniform(200, 600) + tail * np.log1p(since / memory)) + 1.5 * rng.normal(size=len(t))
    ours = gcvax.OnlineSpline(robust=True).update(t, y)
    later = gcvax.OnlineSpline(robust=True).update(t, np.where(t < moment + 40, np.nan, y))
    return _slopes(y, tail / (memory + since), ours, later, 0.25)


def stream_of_bursts(rng: Generator) -> Answer:
    """Beside a stream of one reading from each burst."""
    each, bursts = rng.choice([4, 10, 25]), 150
    t = (np.arange(bursts)[:, None] + 1e-3 * np.arange(each)).ravel()
    noise, pace = np.zeros(len(t)), rng.uniform(6, 12)
    for k, kept in enumerate(np.exp(-np.diff(t, prepend=-1) / rng.uniform(0.05, 0.5))):
        noise[k] = kept * noise[k - 1] + np.sqrt(1 - kept**2) * rng.normal()
    y = 3 * np.sin(t / pace) + 0.2 * noise
    ours, thinned = (gcvax.OnlineSpline().update(t[::step], y[::step]) for step in (1, each))
    return _slopes(y, 3 / pace * np.cos(t / pace), ours, thinned, 0.75)


KINDS: dict[str, Callable[[Generator], Answer]] = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        season_of_varying_size,
        errors_that_leave_out_scatter,
        period_under_the_spacing,
        dropouts_as_a_constant,
        epidemic,
        clean_titration,
        offsets_of_instruments,
        spikes_in_a_short_record,
        spike_at_a_jump,
        stream_after_a_step_with_a_tail,
        stream_of_bursts,
        beats_among_spikes,
        sharp_peaks_among_spikes,
    )
}
