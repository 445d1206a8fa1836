"""Models with a diffuse start: trend plus season beside statsmodels, and dense ones beside a proper prior."""

import warnings
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag
from statsmodels.tsa.api import UnobservedComponents

import gcvax
from experiments.benchmark.cases import agree, general
from experiments.benchmark.timing import Row, beside, cost, race

SAMPLES = 2000
VARIANCES = np.array([1, 0.1, 0.001, 0.05])  # of the noise, the level, the slope and the season


def trend_and_season(period: int, variances: Array) -> tuple[gcvax.Model, Array]:
    season, states = np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)]), period + 1
    Q = jnp.diag(jnp.pad(variances[1:], (0, states - 3)))
    reads = np.isin(np.arange(states), [0, 2]).astype(float)
    return gcvax.Model(block_diag([[1, 1], [0, 1.0]], season), reads, Q, diffuse=True), variances[0]


def seasonal_problem(period: int) -> tuple[gcvax.Model, Array, UnobservedComponents]:
    model, gamma = trend_and_season(period, VARIANCES)
    _, y = gcvax.simulate(jax.random.key(0), model, gamma, SAMPLES)
    return model, y, UnobservedComponents(np.array(y), "lltrend", seasonal=period, use_exact_diffuse=True)


def seasons() -> Iterator[Row]:
    likelihood = jax.jit(lambda model, y: gcvax.score(model, y, 1.0).log_likelihood)
    for period in (4, 7, 12, 24, 52):
        model, y, peer = seasonal_problem(period)
        size, theirs = f"trend and season, {model.states} states", partial(peer.loglike, VARIANCES)
        cold, times = race(partial(likelihood, model, y), theirs, rounds=15)
        agree(likelihood(model, y), theirs())
        yield beside(f"log-likelihood under `jit`, {size}", "statsmodels", *times, cold)
        cold, times = race(partial(gcvax.score, model, y, 1.0), theirs, rounds=15)
        yield beside(f"`score` with GCV, {size}", "statsmodels' likelihood", *times, cold)
        cold, times = race(partial(gcvax.smooth, model, y, 1.0), partial(peer.smooth, VARIANCES), rounds=5)
        agree(gcvax.smooth(model, y, 1.0).mean, peer.smooth(VARIANCES).smoothed_state.T)
        yield beside(f"`smooth`, {size}", "statsmodels", *times, cold)


def tuning() -> Iterator[Row]:
    _, y, peer = seasonal_problem(12)
    ours = partial(gcvax.tune, partial(trend_and_season, 12), gcvax.Positive(np.ones(4)), y, criterion="log_likelihood")
    with warnings.catch_warnings(action="ignore"):
        cold, times = race(ours, lambda: peer.fit(disp=False), rounds=3)
        gain = ours().log_likelihood - peer.fit(disp=False).llf
    yield beside(
        f"`tune` of 4 variances, 13 states (log-likelihood {gain:+.0e} above)", "statsmodels' `fit`", *times, cold
    )


def diffuse() -> Iterator[Row]:
    for states in (5, 12, 25, 50):
        proper, y = general(states)
        vague = gcvax.Model(proper.transition, proper.observation, proper.process_cov, diffuse=True)
        for job in (gcvax.score, gcvax.smooth):
            _, times = race(*(partial(job, model, y[:SAMPLES], 1.0) for model in (vague, proper)), rounds=10)
            yield cost(f"`{job.__name__}`, {states} dense states, diffuse start", "a proper prior", *times)
