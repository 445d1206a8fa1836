"""Likelihoods for which a peer has a method of its own: many outputs, and a Matérn process."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import gcvax
from experiments.benchmark.cases import agree
from experiments.benchmark.timing import Row, beside, race, skipped

OUTPUTS, SAMPLES = 100, 500


def _peers(model: gcvax.Model, y: np.ndarray) -> Iterator[KalmanFilter]:
    """statsmodels' filter in each of its ways."""
    for way in ({}, {"filter_univariate": True}, {"filter_collapsed": True}):
        peer = KalmanFilter(OUTPUTS, 2, **way)
        peer.bind(y.copy())
        peer.design, peer.transition, peer.selection = (
            np.array(model.observation),
            np.array(model.transition),
            np.eye(2),
        )
        peer.state_cov, peer.obs_cov = np.array(model.process_cov), np.array(model.noise_cov)
        peer.initialize_known(np.zeros(2), np.eye(2))
        yield peer


def outputs() -> Iterator[Row]:
    rng, likelihood = np.random.default_rng(0), jax.jit(lambda model, y: gcvax.score(model, y, 1.0).log_likelihood)
    A, C, R = np.array([[0.9, 0.1], [0, 0.7]]), rng.normal(size=(OUTPUTS, 2)), np.diag(rng.uniform(0.5, 2, OUTPUTS))
    model = gcvax.Model(A, C, np.eye(2), initial_cov=np.eye(2), noise_cov=R)
    whole = np.array(gcvax.simulate(jax.random.key(0), model, 1.0, SAMPLES)[1])
    for gaps, y in {"": whole, ", a tenth missing": np.where(rng.random(whole.shape) < 0.1, np.nan, whole)}.items():
        peers = [peer.loglike for peer in _peers(model, y)]
        cold, (ours, *theirs) = race(partial(likelihood, model, jax.device_put(y)), *peers, rounds=20)
        agree(likelihood(model, y), peers[1]())
        work = f"log-likelihood under `jit`, 100 outputs, 2 states{gaps}"
        yield beside(work, "statsmodels, the fastest of 3", ours, min(theirs), cold)


def matern() -> Iterator[Row]:
    if not find_spec("tinygp"):
        yield skipped("Matérn likelihood", "tinygp is absent")
        return
    import tinygp

    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 1000, 10_000))
    arguments = jax.device_put((np.array([2.0, 1.5, 0.1]), t, np.sin(t / 3) + 0.3 * rng.normal(size=len(t))))

    def ours(params: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        process = params[1] * gcvax.Process.matern(params[0], 1.5)
        return gcvax.score(process.model(t), y, params[2]).log_likelihood

    def theirs(params: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        kernel = params[1] * tinygp.kernels.quasisep.Matern32(params[0])
        return tinygp.GaussianProcess(kernel, t, diag=params[2], assume_sorted=True).log_probability(y)

    for work, transform in {"log-likelihood": lambda function: function, "its gradient": jax.grad}.items():
        calls = [partial(jax.jit(transform(side)), *arguments) for side in (ours, theirs)]
        cold, times = race(*calls, rounds=200)
        agree(*(call() for call in calls))
        yield beside(f"Matérn-3/2 at 10,000 uneven times, {work}", "tinygp", *times, cold)
