"""Denoising problems of many kinds, each with its truth and with the least error that tuning by hand reaches."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pywt
from numpy.random import Generator
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from statsmodels.datasets import co2, sunspots

import gcvax
from experiments.denoising import Noise, filtered, spiky, white

# Of the samples' indices.
Signal = Callable[[Generator, np.ndarray], np.ndarray]


def drift(rng: Generator, k: np.ndarray) -> np.ndarray:
    width = len(k) * rng.uniform(0.05, 0.2)
    return gaussian_filter1d(rng.normal(size=3 * len(k)), width)[len(k) : -len(k)]


def decay(rng: Generator, k: np.ndarray) -> np.ndarray:
    return np.exp(-k / len(k) * rng.uniform(3, 12)) + rng.uniform(0, 0.5) * np.exp(-k / len(k))


def dose_response(rng: Generator, k: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(rng.uniform(6, 25) * (rng.uniform(0.25, 0.6) - k / len(k))))


def spectrum(rng: Generator, k: np.ndarray) -> np.ndarray:
    count = 1 + rng.poisson(len(k) / 200)
    centres, widths = rng.uniform(0, len(k), (count, 1)), rng.uniform(2, 2 + len(k) / 60, (count, 1))
    return rng.uniform(0.2, 1, count) @ (1 / (1 + ((k - centres) / widths) ** 2))


def ramps(rng: Generator, k: np.ndarray) -> np.ndarray:
    corners = np.sort(rng.uniform(0, len(k), 3 + len(k) // 200))
    return np.interp(k, corners, rng.normal(size=len(corners)))


def recalibrated(rng: Generator, k: np.ndarray) -> np.ndarray:
    slow = drift(rng, k)
    moments = rng.uniform(0.15, 0.85, (1 + len(k) // 400, 1)) * len(k)
    return slow / slow.std() + rng.choice([-2, -1, 1, 2], len(moments)) @ (k > moments)


def sawtooth(rng: Generator, k: np.ndarray) -> np.ndarray:
    return (k / rng.uniform(60, 200) + rng.uniform()) % 1


def thermostat(rng: Generator, k: np.ndarray) -> np.ndarray:
    heater = signal.square(2 * np.pi * k / rng.uniform(50, 160), rng.uniform(0.3, 0.7))
    return signal.lfilter([1], [1, -rng.uniform(0.8, 0.97)], heater)


def sweep(rng: Generator, k: np.ndarray) -> np.ndarray:
    return signal.chirp(k, 1 / rng.uniform(100, 300), len(k), 1 / rng.uniform(10, 25))


def hum(rng: Generator, k: np.ndarray) -> np.ndarray:
    slow = drift(rng, k)
    return slow / slow.std() + np.sin(2 * np.pi * k / rng.uniform(3, 9))


def swell(rng: Generator, k: np.ndarray) -> np.ndarray:
    middle = 2 / rng.uniform(10, 40)
    band = signal.butter(2, [0.8 * middle, 1.2 * middle], "bandpass")
    return signal.lfilter(*band, rng.normal(size=len(k) + 500))[500:]


def relaxation(rng: Generator, k: np.ndarray) -> np.ndarray:
    """Van der Pol's oscillator."""
    times, damping = k * rng.uniform(0.1, 0.3), rng.uniform(1, 5)

    def flow(_: float, x: np.ndarray) -> list[float]:
        return [x[1], damping * (1 - x[0] ** 2) * x[1] - x[0]]

    return solve_ivp(flow, times[[0, -1]], [2, 0], t_eval=times, rtol=1e-9, atol=1e-9).y[0]


def firing(rng: Generator, k: np.ndarray) -> np.ndarray:
    """A neuron's spikes: narrow, of two phases, and at random times."""
    moments = rng.uniform(0, len(k), (2 + len(k) // 80, 1))
    since = (k - moments) / rng.uniform(1.2, 3)
    return (np.exp(-(since**2) / 2) - 0.35 * np.exp(-((since - 3) ** 2) / 6)).sum(0)


def recorded(load: Callable[[], np.ndarray]) -> Signal:
    whole = cache(load)

    def stretch(rng: Generator, k: np.ndarray) -> np.ndarray:
        start = rng.integers(1 + max(len(whole()) - len(k), 0))
        return np.asarray(whole()[start : start + len(k)], float)

    return stretch


OF_ANY_LENGTH = {made.__name__: made for made in (drift, decay, dose_response, spectrum, ramps, recalibrated)}
LONG = {made.__name__: made for made in (sawtooth, thermostat, sweep, hum, swell, relaxation, firing)} | {
    "ecg": recorded(pywt.data.ecg),
    "co2": recorded(lambda: co2.load_pandas().data["co2"].interpolate().to_numpy()),
    "sunspots": recorded(lambda: sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()),
}
SIGNALS = OF_ANY_LENGTH | LONG
NOISES: dict[str, Noise] = {
    "white": white,
    "spikes": spiky,
    "heavy tails": lambda rng, t: rng.standard_t(4, len(t)) / np.sqrt(2),
    "fading": lambda rng, t: white(rng, t) * np.geomspace(2, 0.3, len(t)),
    "AR(1)": filtered([1], [1, -0.75]),
    "moving average": filtered(np.ones(4), [1]),
    "four poles": filtered(*signal.butter(4, 0.35)),
    "filtered, then digitised": lambda rng, t: filtered(*signal.butter(2, 0.25))(rng, t) + 0.15 * white(rng, t),
}


class Problem(NamedTuple):
    signal: str
    noise: str
    signal_to_noise: float
    truth: np.ndarray
    y: np.ndarray
    despiked: np.ndarray  # as someone who knows the truth would leave y


def problems(seed: int) -> Iterator[Problem]:
    """Every signal under every noise, and the simpler signals also short or faint."""
    clear, faint = (2.5, 6, 15, 40), (0.7,)
    plan = [
        *product(SIGNALS, NOISES, [800], [clear]),
        *product(OF_ANY_LENGTH, ["white", "spikes"], [12, 30, 100], [clear]),
        *product(["drift", "dose_response"], NOISES, [800], [faint]),
    ]
    for number, (shape, kind, samples, ratios) in enumerate(plan):
        rng = np.random.default_rng([seed, number])
        truth = SIGNALS[shape](rng, np.arange(float(samples)))
        ratio, noise = rng.choice(ratios), NOISES[kind](rng, truth)
        tame = np.where(abs(noise) > 4, white(rng, truth), noise) if kind == "spikes" else noise
        size = truth.std() / ratio
        yield Problem(shape, kind, float(ratio), truth, truth + size * noise, truth + size * tame)


def least_error(problem: Problem) -> float:
    """Among smoothing splines, Savitzky-Golay filters and wavelet thresholds, each at its best setting."""
    y = problem.despiked
    candidates = [*_splines(y), *_savitzky_golay(y), *_thresholded(y)]
    return float(np.sqrt(np.mean((np.array(candidates) - problem.truth) ** 2, 1).min()))


def _splines(y: np.ndarray) -> Iterator[np.ndarray]:
    t = np.arange(float(len(y)))
    for order, bandwidth in product((2, 3), np.geomspace(0.25, len(y) / 2, 24)):
        yield gcvax.smoothing_spline(t, y, order, bandwidth ** (2 * order))(t)


def _savitzky_golay(y: np.ndarray) -> Iterator[np.ndarray]:
    for half, degree in product(np.unique(np.geomspace(3, (len(y) - 1) // 2, 16).astype(int)), (2, 4)):
        yield signal.savgol_filter(y, 2 * half + 1, degree)


def _thresholded(y: np.ndarray) -> Iterator[np.ndarray]:
    """Hard thresholds on the undecimated transform of the series and its mirror image."""
    levels = min(6, len(y).bit_length() - 2)
    extended = np.pad(y, (0, len(y) + -2 * len(y) % 2**levels), "symmetric")
    for wavelet in ("haar", "db4"):
        smooth, *details = pywt.swt(extended, wavelet, levels, trim_approx=True)
        for threshold in y.std() * np.geomspace(0.02, 5, 20):
            yield pywt.iswt([smooth, *(pywt.threshold(d, threshold, "hard") for d in details)], wavelet)[: len(y)]
