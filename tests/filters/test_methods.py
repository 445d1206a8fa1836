"""Every method against the dense joint Gaussian, on random and degenerate models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import gcvax
from gcvax.numerics.settings import enable_x64
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")
seeds, gammas = st.integers(0, 2**32), st.floats(-2, 2).map(lambda x: 10**x)
SCORES, PARTLY = ("gcv", "dof", "ssr", "log_likelihood"), (True, False)


def degenerate(seed, rank, method, **sizes):
    """Rank 0 or 1 makes Q and P0 singular, and an odd seed the transition too."""
    fields, y = random_fields(seed, states=2, rank=2 if method == "information" else rank, diffuse=PARTLY, **sizes)
    fields["transition"][4:, 1] *= 1 - seed % 2
    return fields, y


@pytest.mark.parametrize("method", ["covariance", "square_root", "information"])
@given(seed=seeds, gamma=gammas, rank=st.integers(0, 2))
def test_filters_on_every_prefix(method, seed, gamma, rank):
    fields, y = degenerate(seed, rank, method)
    result = gcvax.filter(gcvax.Model(**fields), y, gamma, method=method)
    prefixes = [dense(fields, y[:k], gamma) for k in range(1, len(y) + 1)]
    for name in SCORES:
        close(getattr(result, name), [getattr(prefix, name) for prefix in prefixes], 1e-8)
    close(result.mean, [prefix.mean[-1] for prefix in prefixes], 1e-8)
    close(result.cov, [prefix.cov[-1] for prefix in prefixes], 1e-8)


@pytest.mark.parametrize("method", ["disturbance", "rts", "square_root", "information", "paige"])
@given(seed=seeds, gamma=gammas, rank=st.integers(0, 2))
def test_smoothers(method, seed, gamma, rank):
    fields, y = degenerate(seed, rank, method)
    result, expected = gcvax.smooth(gcvax.Model(**fields), y, gamma, method=method), dense(fields, y, gamma)
    for name in ("mean", "cov", "leverage"):
        close(getattr(result, name), getattr(expected, name), 1e-8)


@pytest.mark.parametrize(("states", "outputs"), [(6, 1), (14, 5)])
def test_larger_models_take_other_loops(states, outputs):
    fields, y = random_fields(0, states=states, outputs=outputs, diffuse=np.arange(states) < 2)
    model, expected = gcvax.Model(**fields), dense(fields, y, 0.5)
    close(gcvax.score(model, y, 0.5).gcv, expected.gcv)
    close(gcvax.smooth(model, y, 0.5).cov, expected.cov)


@pytest.mark.parametrize("samples", [8, 30])
def test_blocked_gives_the_score_at_every_sample(samples):
    fields, y = random_fields(0, samples=samples, states=9, diffuse=np.arange(9) < 1)
    fields |= {name: 0 * fields[name] for name in ("process_cov", "state_offset")}
    fields["transition"] = np.broadcast_to(np.eye(9), (samples, 9, 9))
    result = gcvax.filter(gcvax.Model(**fields), y, 0.3, method="blocked")
    prefixes = [dense(fields, y[:k], 0.3) for k in range(1, samples + 1)]
    for name in SCORES:
        close(getattr(result, name), [getattr(prefix, name) for prefix in prefixes])
    close(result.cov, [prefix.cov[-1] for prefix in prefixes])


def test_under_jit_a_method_that_cannot_serve_gives_no_number():
    score = jax.jit(lambda A: gcvax.score(gcvax.Model(A, jnp.ones(1)), jnp.ones(2), 1.0, method="blocked").gcv)
    assert np.isfinite(score(jnp.eye(1))) and np.isposinf(score(0.5 * jnp.eye(1)))


@pytest.mark.parametrize(("method", "order"), [("covariance", 2), ("square_root", 1)])
@pytest.mark.slow
def test_gradients_with_gaps_a_diffuse_start_and_singular_q(method, order):
    y = np.array([0.3, 1.1, np.nan, 0.4, -0.8, np.nan, 0.2, 1.5])

    @jax.jit
    def score(x):
        b = jnp.array([1, x[0]])
        model = gcvax.Model([[x[1], 0.2], [0, 0.5]], [1, x[2]], jnp.outer(b, b), None, jnp.diag(x[:2]), PARTLY)
        return gcvax.score(model, y, x[3], method=method).gcv

    check_grads(score, (jnp.array([0.6, 0.9, 0.4, 0.7]),), order, modes=["rev"], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("method", ["disturbance", "square_root", "paige"])
@pytest.mark.core
def test_smoothers_under_grad_and_vmap(method):
    y = np.array([0.3, 1.1, np.nan, 0.4, -0.8])

    def total(q):
        result = gcvax.smooth(gcvax.Model([[0.9]], [1.0], [[q]], diffuse=True), y, 0.5, method=method)
        return result.mean[1, 0] + result.cov[2, 0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(0.7 + np.array([-1e-5, 0, 1e-5]))
    close(slopes[1], (values[2] - values[0]) / 2e-5, 1e-7)


def test_paige_states_its_size_limit():
    with pytest.raises(ValueError, match=r'at most 4000.*"square_root"'):
        gcvax.smooth(gcvax.Model([[1.0]], [1.0]), np.zeros(3000), 1.0, method="paige")


def test_float32_keeps_its_digits_under_a_wide_prior():
    k = np.arange(10, dtype=np.float32)
    model = gcvax.Model(np.float32([[1, 1], [0, 1]]), np.float32([1, 0]), initial_cov=np.float32(1e6 * np.eye(2)))
    result = gcvax.filter(model, k + np.float32(0.1) * (-1) ** k, 0.01)
    assert result.mean.dtype == np.float32
    np.testing.assert_allclose(result.mean[-1], [8.972727, 0.993939], rtol=2e-6)
    np.testing.assert_allclose(np.diag(result.cov[-1]), [3.4545e-3, 1.2121e-4], rtol=1e-4)


def test_float32_sums_do_not_drift():
    y = np.random.default_rng(0).normal(size=3_000_000).astype(np.float32)
    single, double = (gcvax.Model(*(np.array(x, dtype) for x in ([[0.9]], [1], [[1]]))) for dtype in ("f", "d"))
    close(gcvax.score(single, y, 2.0).gcv, gcvax.score(double, y, 2.0).gcv, 2e-6)


def test_cutting_float64_input_warns():
    with enable_x64(False), pytest.warns(UserWarning, match="cutting float64"):
        gcvax.Model(np.eye(1), np.ones(1))
