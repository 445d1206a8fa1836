"""The filter in blocks against the filter in sequence, and "auto" on each platform."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gcvax
from gcvax import Model
from gcvax.filters import methods
from gcvax.filters.recursion.step import begin
from gcvax.filters.scans import parallel
from gcvax.filters.scans.sequential import nothing
from gcvax.models.timelines import Timeline
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64", "plain")
seeds = st.integers(0, 2**32)


@settings(max_examples=10)
@given(seed=seeds, rank=st.integers(0, 2))
def test_against_dense_algebra(seed, rank):
    fields, y = random_fields(seed, samples=41, states=2, rank=rank, diffuse=(True, False))
    model, right = Model(**fields), dense(fields, y, 0.5)
    filtered, smoothed = (run(model, y, 0.5, method="parallel") for run in (gcvax.filter, gcvax.smooth))
    for count in (17, 30, 41):
        prefix = dense(fields, y[:count], 0.5)
        close([filtered.gcv[count - 1], filtered.log_likelihood[count - 1]], [prefix.gcv, prefix.log_likelihood], 1e-8)
        close(filtered.cov[count - 1], prefix.cov[-1], 1e-8)
    close(smoothed.mean, right.mean, 1e-8)
    close(smoothed.cov, right.cov, 1e-8)


@jax.jit
def has_failed(model, y, gamma):
    blocks = parallel.Blocks.of(Timeline.of(model), y[:, None], 16)
    return parallel.filtered(blocks, begin(model, "covariance"), gamma, nothing)[-1]


@pytest.mark.parametrize("gamma", [0.0, 1e-12, 1e-6, 1.0, 1e6])
def test_the_scan_itself_holds_at_any_noise(gamma):
    """Or every other test here would pass on the sequential filter."""
    model = Model([[1.0, 1], [0, 1]], [1.0, 0], np.diag([0, 1.0]), initial_cov=np.eye(2))
    assert not has_failed(model, np.random.default_rng(0).normal(size=2048).cumsum().cumsum(), gamma)


def test_a_scan_that_loses_its_digits_is_caught():
    """The first step is far longer than the others, and so is what each span begins with."""
    Q = np.where(np.arange(2048) == 0, 1e12, 1e-2)[:, None, None] * np.ones((2, 2))
    model = Model([[1.0, 1], [0, 1]], [1.0, 0], Q, initial_cov=np.eye(2))
    assert has_failed(model, np.random.default_rng(0).normal(size=2048), 1.0)


SAMPLES = 200


def awkward(seed, dtype):
    """Roots on and in the unit circle, a singular Q, gaps that may lead, and any noise."""
    rng = np.random.default_rng(seed)
    A = np.diag(rng.choice([1, 1, 0.5, -0.9, 0], 3)) + np.diag(rng.choice([0, 1], 2), 1)
    Q, C = np.diag([*rng.choice([0, 1e-4, 1], 2), 1]), np.append(1, rng.choice([0, 0.5], 2))
    Q[0, 0] += not A[0, 1] * A[1, 2]
    gamma = rng.choice([0, 1e-12, 1e-6, 1e-2, 1, 1e4])
    y = np.where(rng.uniform(size=SAMPLES) < 0.1, np.nan, rng.normal(size=SAMPLES).cumsum())
    y[: rng.choice([0, 0, 40])] = np.nan
    fields = A, C, Q, np.zeros(3), np.eye(3)
    return Model(*(x.astype(dtype) for x in fields), diffuse=[True, False, False]), y.astype(dtype), dtype(gamma)


@partial(jax.jit, static_argnums=0)
def on(platform, model, y, gamma):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(methods, "platform", lambda: platform)
        patch.setattr(methods, "LONG_SERIES", SAMPLES)
        scores = gcvax.score(model, y, gamma)
        return scores.log_likelihood, jnp.where(gamma > 0, scores.gcv, 1), gcvax.smooth(model, y, gamma).fitted[40:]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@settings(max_examples=200)
@given(seed=seeds)
def test_auto_gives_one_answer_on_every_platform(dtype, tolerance, seed):
    right = on("cpu", *awkward(seed, np.float64))
    for platform in ("cpu", "gpu"):
        for found, wanted in zip(on(platform, *awkward(seed, dtype)), right, strict=True):
            assert found.dtype == dtype and np.isfinite(found).all()
            close(found, wanted, tolerance)


@pytest.mark.slow
def test_gradients_with_and_without_noise():
    y = np.random.default_rng(0).normal(size=SAMPLES).cumsum()

    def slopes(method):
        def value(x):
            return gcvax.score(Model.arima(x[:1], x[1:2], x[2], 1), y, x[3], method=method).log_likelihood

        return jax.jit(jax.vmap(jax.grad(value)))(jnp.array([[0.5, 0.3, 1.0, gamma] for gamma in (0, 1e-9, 1.0)]))

    close(slopes("parallel"), slopes("covariance"))


def test_each_member_of_a_batch_takes_little_memory():
    model = Model([[1.0, 1], [0, 1]], [1.0, 0], np.eye(2), initial_cov=np.eye(2))
    grid = jax.vmap(lambda gamma, y: gcvax.score(model, y, gamma, method="parallel").gcv, (0, None))
    compiled = jax.jit(grid).lower(jnp.ones(128), jnp.ones(50_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6
