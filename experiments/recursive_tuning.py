"""Tuning by gradient as the samples arrive, beside a grid and beside refitting."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from pydantic import PositiveInt
from statsmodels.datasets import co2

import gcvax
from experiments.common import STYLE, LogGrid, Samples
from gcvax import Model, Positive

MOST_POINTS = 3000  # of a grid
START = 1e-3  # of each variance, over that of the noise


class Rivals(NamedTuple):
    """The settings of the methods that tuning by gradient is compared with."""

    grid: LogGrid
    window: int
    refit_every: int


class Problem(NamedTuple):
    """`build(readers, variances)` gives a model whose transition is known, and whose outputs these rows read."""

    build: Callable
    readers: np.ndarray
    y: np.ndarray
    truth: np.ndarray  # of the signal; for a real record, the samples
    count: int  # of parameters
    forgetting: float = 1.0


def drifting(regressors: Array, variances: Array) -> tuple[Model, float]:
    return Model.regression(regressors, drift=variances), 1.0


def structural(_: Array, variances: Array) -> tuple[Model, float]:
    level, slope, season = variances
    return Model.trend(1e2 * level, 1e-2 * slope) + Model.season(365.25 / 7, season, harmonics=2), 1.0


def regression(rng: np.random.Generator, count: int, samples: int, has_change: bool) -> tuple[Problem, np.ndarray]:
    """Coefficients that drift, each at its own rate. With the predictions of a filter that knows all variances."""
    variances, regressors = 10 ** rng.uniform(-5, -1, count), rng.normal(size=(samples, count))
    signal = np.vecdot(regressors, (variances**0.5 * rng.normal(size=(samples, count))).cumsum(0))
    noise = np.where(has_change & (np.arange(samples) >= samples // 3), 100.0, 1.0)
    y = signal + noise**0.5 * rng.normal(size=samples)
    rows, drift = regressors[:, None], np.diag(variances)
    known = Model(None, rows, drift, diffuse=True, noise_cov=noise[:, None, None])
    problem = Problem(drifting, regressors, y, signal, count, 1 - has_change / 300)
    return problem, y - np.ravel(gcvax.filter(known, y, 1.0).innovation)


def carbon_dioxide() -> Problem:
    ppm = co2.load_pandas().data["co2"].to_numpy()
    reader = np.ravel(structural(jnp.zeros(1), jnp.ones(3))[0].observation)
    return Problem(structural, np.tile(reader, (len(ppm), 1)), ppm, ppm, 3)


def by_gradient(problem: Problem, rivals: Rivals) -> Array:
    build, start = Partial(problem.build, problem.readers), Positive(np.full(problem.count, START))
    return gcvax.RecursiveTuner(build, start, "likelihood", problem.forgetting).run(problem.y)[1].mean


def by_grid(problem: Problem, rivals: Rivals) -> Array:
    def build(point: dict) -> tuple[Model, float]:
        return problem.build(problem.readers, jnp.stack(list(point.values())))

    grid = {str(k): rivals.grid.values() for k in range(problem.count)}
    return gcvax.Bank(build, grid, criterion="likelihood", forgetting=problem.forgetting).run(problem.y)[1].mean


def by_refitting(problem: Problem, rivals: Rivals) -> Array:
    """On the latest samples, from the last fit. The filter then runs through those, and on to the next refit."""
    window, every = rivals.window, rivals.refit_every
    variances, means = np.full(problem.count, START), []
    y, readers = (np.concatenate([x, x[:every]]) for x in (problem.y, problem.readers))
    for now in range(window, len(problem.y), every):
        past, onward = slice(now - window, now), slice(now - window, now + every)
        build, start = Partial(problem.build, readers[past]), Positive(variances.clip(rivals.grid.low))
        variances = np.asarray(gcvax.tune(build, start, y[past], criterion="likelihood", grid=0).params)
        means.append(gcvax.filter(problem.build(readers[onward], variances)[0], y[onward], 1.0).mean[-every:])
    return jnp.concatenate([jnp.zeros((window, readers.shape[1])), *means])[: len(problem.y)]


METHODS = {"gradient": by_gradient, "grid": by_grid, "refit": by_refitting}


def error_of(predictions: np.ndarray, problem: Problem) -> float:
    """Over the second half."""
    return float(np.sqrt(np.nanmean((predictions - problem.truth)[len(problem.y) // 2 :] ** 2)))


def compared(problem: Problem, rivals: Rivals) -> dict[str, tuple[float, float]]:
    """Each method's error in predicting one step ahead, and its microseconds for a sample."""
    transition, found = problem.build(problem.readers, np.ones(problem.count))[0].transition, {}
    for name, method in METHODS.items():
        if name == "grid" and rivals.grid.points**problem.count > MOST_POINTS:
            continue
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
            means = np.asarray(method(problem, rivals))
        seconds = time.perf_counter() - start
        ahead = np.roll(means if transition is None else means @ transition.T, 1, 0)
        found[name] = error_of(np.vecdot(problem.readers, ahead), problem), 1e6 * seconds / len(problem.y)
    return found


def summed_up(problems: list[tuple[Problem, np.ndarray]], rivals: Rivals) -> dict[str, dict[str, float]]:
    """The mean error over that of the filter that knows, and the least cost."""
    errors, costs = [], []
    for problem, known in problems:
        found = compared(problem, rivals)
        errors.append([error / error_of(known, problem) for error, _ in found.values()])
        costs.append([cost for _, cost in found.values()])
    columns = zip(found, np.mean(errors, 0), np.min(costs, 0), strict=True)
    return {name: {"error": error, "microseconds": cost} for name, error, cost in columns}


def run(
    key: Array,
    *,
    seed: int,
    runs: PositiveInt,
    samples: Samples,
    parameters: list[PositiveInt],
    window: Samples,  # of a refit
    refit_every: PositiveInt,
    grid: LogGrid,  # of each variance
    real_record: bool,
) -> dict:
    plt.style.use(STYLE)

    def drawn(count: int, has_change: bool) -> list[tuple[Problem, np.ndarray]]:
        return [regression(np.random.default_rng([seed, k]), count, samples, has_change) for k in range(runs)]

    rivals = Rivals(grid, window, refit_every)
    summary: dict = {
        kind: {str(count): summed_up(drawn(count, kind == "change"), rivals) for count in parameters}
        for kind in ("steady", "change")
    }
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.4))
    plots = [
        ("steady", "error", "error over that at the true variances"),
        ("change", "error", "the same, after the noise has grown tenfold"),
        ("steady", "microseconds", "microseconds for a sample"),
    ]
    for axes, (kind, measure, title) in zip(panels, plots, strict=True):
        for name in METHODS:
            rows = [(int(count), row[name][measure]) for count, row in summary[kind].items() if name in row]
            axes.plot(*np.reshape(rows, (-1, 2)).T, "o-", label=name)
        axes.set(xlabel="parameters", title=title, xticks=parameters)
    panels[-1].set_yscale("log")
    panels[0].legend()
    if real_record:
        summary["co2"] = {name: error for name, (error, _) in compared(carbon_dioxide(), rivals).items()}
    return summary | {"recursive_tuning": figure}
