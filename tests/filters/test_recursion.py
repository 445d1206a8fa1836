"""The hand-written recursion against autodiff of a plain Kalman filter, and against the definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")
GAMMA = 0.7


@pytest.fixture(params=["constant", "time-varying"])
def problem(request):
    fields, y = random_fields(0, outputs=1, missing=0)
    A, C, Q = (fields[name] for name in ("transition", "observation", "process_cov"))
    if request.param == "constant":
        A, C, Q = (np.broadcast_to(x[0], x.shape) for x in (A, C, Q))
    return gcvax.Model(A, C, Q, fields["initial_mean"], fields["initial_cov"]), y[:, 0]


@jax.jit
def plain_kalman(gamma, model, y):
    """After each sample: x, P, log det V and YᵀV⁻¹Y."""

    def step(carry, sample):
        (x, P, log_det, quadratic), (A, (C,), Q, y) = carry, sample
        e, F = y - C @ x, C @ P @ C + gamma
        K = A @ P @ C / F
        return ((A @ x + K * e, A @ P @ A.T + Q - F * jnp.outer(K, K), log_det + jnp.log(F), quadratic + e**2 / F),) * 2

    start = model.initial_mean, model.initial_cov, 0.0, 0.0
    return jax.lax.scan(step, start, (model.transition, model.observation, model.process_cov, y))[1]


@pytest.mark.parametrize("method", ["covariance", "square_root"])
def test_sensitivities_are_derivatives_and_lemma_2_holds(problem, method):
    model, y = problem
    (x, P, *_), (dx, dP, d_log_det, d_quadratic) = jax.jvp(lambda g: plain_kalman(g, model, y), (GAMMA,), (1.0,))
    state = gcvax.init(model, method=method)
    for k in range(len(y)):
        state, scores = gcvax.step(model.at(k), state, y[k], GAMMA)
        close(state.mean, x[k], 1e-12)
        close(state.cov, P[k], 1e-12)
        close(state.mean_sensitivity, dx[k], 1e-11)
        close(state.cov_sensitivity, dP[k], 1e-11)
        close(scores.dof, k + 1 - GAMMA * d_log_det[k], 1e-12)
        close(scores.ssr, -(GAMMA**2) * d_quadratic[k], 1e-12)


def test_update_and_predict_are_the_halves_of_a_step(problem):
    model, y = problem
    filtered, _ = gcvax.update(model.at(0), gcvax.init(model), y[0], GAMMA)
    close(filtered.mean, gcvax.filter(model, y, GAMMA).mean[0])
    close(gcvax.predict(model.at(0), filtered).cov, plain_kalman(GAMMA, model, y)[1][0])
    with pytest.raises(ValueError, match=r"model\.at\(k\)"):
        gcvax.step(model, filtered, y[0], GAMMA)


@pytest.mark.core
def test_the_score_is_infinite_until_the_diffuse_start_is_spent():
    fields, y = random_fields(1, outputs=1, diffuse=True, missing=0)
    result = gcvax.filter(gcvax.Model(**fields), y, GAMMA)
    assert np.isposinf(result.gcv[:3]).all() and np.isinf(result.cov[:2]).any((1, 2)).all()
    close(result.gcv[3:], [dense(fields, y[:k], GAMMA).gcv for k in range(4, 13)])
    assert list(result.to_frame().columns[7:13]) == ["mean_0", "mean_1", "mean_2", "var_0", "var_1", "var_2"]


def test_a_grid_over_both_cores_equals_one_gamma_at_a_time():
    model = gcvax.Model([[0.9]], [1.0], [[1.0]], diffuse=True)
    y, gammas = np.random.default_rng(0).normal(size=1000), np.geomspace(1e-2, 1e2, 67)
    close(gcvax.score(model, y, gammas).gcv, [gcvax.score(model, y, gamma).gcv for gamma in gammas], 1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.eye(3)}, r"transition must have shape \(2, 2\).*\(3, 3\)"),
        ({"process_cov": -np.eye(2)}, "positive semidefinite"),
        ({"process_cov": np.tri(2)}, "symmetric"),
        ({"initial_mean": [np.nan, 0]}, "NaN"),
        ({"diffuse": [True]}, "2 flags"),
        ({"state_offset": np.zeros((4, 2))}, "4 rows.*5 samples"),
        ({"y": np.zeros((5, 2))}, r"\(T,\) or \(T, 1\)"),
        ({"y": [0, np.inf]}, "infinite at sample 1"),
        ({"gamma": -1.0}, "0 or positive"),
        ({"method": "fast"}, "one of 'auto'"),
        ({"method": "blocked"}, 'static state.*"covariance"'),
        ({"method": "information"}, 'singular.*"square_root"'),
        ({"method": "steady", "y": [0, np.nan]}, "missing"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    given = {"transition": 0.5 * np.eye(2), "observation": np.ones(2), "process_cov": np.eye(2)} | change
    y, gamma, method = given.pop("y", np.zeros(5)), given.pop("gamma", 1.0), given.pop("method", "auto")
    with pytest.raises(ValueError, match=message):
        gcvax.filter(gcvax.Model(**given), y, gamma, method=method)
