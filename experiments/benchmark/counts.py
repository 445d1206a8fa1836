"""A Poisson spline, tuned, beside mgcv."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

import gcvax
from experiments.benchmark.timing import Row, beside, duration, figure, race, skipped
from experiments.denoising import by_mgcv, has_mgcv

SAMPLES, BINS = 10_000, 1_000  # bam puts its covariate on as many values
BAM = 'bam(y ~ s(t, bs = "cr", k = 100), family = poisson, discrete = TRUE)'


def counted(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the log of the mean, and counts."""
    t = np.linspace(0, 1, samples)
    truth = 1 + np.sin(12 * t) + np.sin(40 * t**2) / 2
    return t, truth, np.random.default_rng(0).poisson(np.exp(truth)).astype(float)


def spline(slope: Array) -> tuple[gcvax.Generalised, float]:
    return gcvax.Generalised(gcvax.Model.trend(level=0.0, slope=slope), gcvax.families.Poisson()), 1.0


def tuned(y: np.ndarray, bins: int) -> np.ndarray:
    """The log of the mean, from the sums of the counts in so many bins."""
    sums, width = y.reshape(bins, -1).sum(1), len(y) // bins
    model, gamma = spline(gcvax.tune(spline, gcvax.Positive(1e-6), sums, criterion="log_likelihood").params)
    return np.repeat(gcvax.smooth(model, sums, gamma).mean[:, 0], width) - np.log(width)


def mode(y: Array) -> Array:
    return gcvax.smooth(spline(1e4 / len(y) ** 3)[0], y, 1.0).fitted


def counts() -> Iterator[Row]:
    t, truth, y = counted(SAMPLES)
    if has_mgcv():
        seconds, (theirs, _) = min((by_mgcv(BAM, t, y, rounds=3) for _ in range(3)), key=lambda run: run[0])
        yield figure("RMS error of bam's log mean", np.sqrt(np.mean((theirs - truth) ** 2)))
        for bins in (SAMPLES, BINS):
            cold, (ours,) = race(partial(tuned, y, bins), rounds=4)
            yield beside(f"a tuned Poisson spline, 10,000 counts in {bins:,} bins", "mgcv's bam", ours, seconds, cold)
            yield figure("RMS error of its log mean", np.sqrt(np.mean((tuned(y, bins) - truth) ** 2)))
    else:
        yield skipped("a tuned Poisson spline", "R with mgcv is absent")
    for samples in (SAMPLES, 10 * SAMPLES, 100 * SAMPLES):
        y = counted(samples)[2]
        compiled = jax.jit(mode).lower(y).compile()
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        _, (seconds,) = race(partial(compiled, y), rounds=3)
        yield Row(f"`smooth` of {samples:,} counts", "", f"{duration(seconds)}, {megabytes:.3g} MB", "", "")
