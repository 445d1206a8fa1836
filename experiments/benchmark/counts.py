"""A Poisson spline, tuned, beside mgcv."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import gcvax
from experiments.benchmark.timing import Row, beside, duration, figure, race, skipped
from experiments.denoising import by_mgcv, has_mgcv

SAMPLES = 10_000
BAM = 'bam(y ~ s(t, bs = "cr", k = 100), family = poisson, discrete = TRUE)'


def counted(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the log of the mean, and counts."""
    t = np.linspace(0, 1, samples)
    truth = 1 + np.sin(12 * t) + np.sin(40 * t**2) / 2
    return t, truth, np.random.default_rng(0).poisson(np.exp(truth)).astype(float)


def spline(slope: Array) -> tuple[gcvax.Generalised, float]:
    return gcvax.Generalised(gcvax.Model.trend(level=0.0, slope=slope), gcvax.families.Poisson()), 1.0


def tuned(y: np.ndarray) -> np.ndarray:
    """The log of the mean."""
    model, gamma = spline(gcvax.tune(spline, gcvax.Positive(1e-6), y, criterion="log_likelihood").params)
    return np.asarray(gcvax.smooth(model, y, gamma).mean[:, 0])


@jax.jit
def improved(signal: Array, y: Array) -> Array:
    mean = jnp.exp(signal)
    model = gcvax.Model([[1, 1], [0, 1]], [1, 0], np.diag([0, 1]), diffuse=True, noise_cov=1 / mean[:, None, None])
    working = signal + y / mean - 1
    return gcvax.smooth(model, working, gcvax.best_gamma(model, working, "likelihood")).fitted


def by_working_samples(y: np.ndarray) -> np.ndarray:
    """The log of the mean, as bam finds it: a normal model of the working samples is tuned until it settles."""
    signal, change = np.log(y + 0.5), np.inf
    while change > 1e-2:
        signal, before = np.asarray(improved(signal, y)), signal
        change = abs(signal - before).max()
    return signal


def mode(y: Array) -> Array:
    return gcvax.smooth(spline(1e4 / len(y) ** 3)[0], y, 1.0).fitted


def counts() -> Iterator[Row]:
    t, truth, y = counted(SAMPLES)
    if has_mgcv():
        seconds, (theirs, _) = min((by_mgcv(BAM, t, y, rounds=3) for _ in range(3)), key=lambda run: run[0])
        yield figure("RMS error of bam's log mean", np.sqrt(np.mean((theirs - truth) ** 2)))
        ways = {"`tune`": partial(tuned, y), "working samples": partial(by_working_samples, y)}
        for name, way in ways.items():
            cold, (ours,) = race(way, rounds=2)
            yield beside(f"a Poisson spline of 10,000 counts, by {name}", "mgcv's bam", ours, seconds, cold)
            yield figure("RMS error of its log mean", np.sqrt(np.mean((way() - truth) ** 2)))
    else:
        yield skipped("a tuned Poisson spline", "R with mgcv is absent")
    for samples in (SAMPLES, 10 * SAMPLES, 100 * SAMPLES):
        y = counted(samples)[2]
        compiled = jax.jit(mode).lower(y).compile()
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        _, (seconds,) = race(partial(compiled, y), rounds=3)
        yield Row(f"`smooth` of {samples:,} counts", "", f"{duration(seconds)}, {megabytes:.3g} MB", "", "")
