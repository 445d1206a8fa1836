"""Tuning on public records, against statsmodels, and derivatives of the optimum against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.linalg import block_diag

import gcvax
from gcvax import Bounded, Positive
from tests.oracles import close, wave

pytestmark = pytest.mark.usefixtures("float64")
NILE = sm.datasets.nile.load_pandas().data.volume.to_numpy()


def level(params):
    return gcvax.Model(None, [1.0], params["q"] * jnp.eye(1), diffuse=True), params["gamma"]


def tuned(y):
    return gcvax.tune(level, {"q": Positive(1.0), "gamma": Positive(1.0)}, y, criterion="log_likelihood")


def test_variances_in_the_datas_units_with_their_errors():
    result = tuned(NILE)
    found = [float(result.params[name]) for name in ("gamma", "q")]
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth(found, cov_type="approx")
    np.testing.assert_allclose(found, [15098.5, 1469.18], rtol=1e-4)
    np.testing.assert_allclose([result.std["gamma"], result.std["q"]], peer.bse, rtol=1e-3)
    close([result.log_likelihood, result.aic], [peer.llf, peer.aic])
    assert "converged" in result.summary() and "3146" in result.summary()


def test_a_variance_that_runs_to_zero_is_reported():
    result = tuned(np.diff(np.random.default_rng(0).normal(size=101)))
    assert result.status == "at_bound" and result.flat["q"] and not result.flat["gamma"]
    assert np.isnan(result.std["q"]) and "flat end" in result.summary()


@pytest.mark.slow
def test_the_optimum_has_the_derivative_of_its_differences():
    def log_q(y):
        return jnp.log(tuned(y).params["q"])

    direction = np.random.default_rng(0).normal(size=100)
    close(jax.grad(log_q)(NILE) @ direction, (log_q(NILE + direction) - log_q(NILE - direction)) / 2, 1e-2)


@pytest.mark.filterwarnings("ignore:The starts end at different scores")
@pytest.mark.slow
def test_the_cycle_of_gdp_is_found_from_a_collapsed_variance():
    y = 100 * np.log(sm.datasets.macrodata.load_pandas().data.realgdp.to_numpy())

    def build(params):
        q, angle, damping = params
        turn = damping * jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
        A, Q = block_diag(jnp.array([[1.0, 1], [0, 1]]), turn), jnp.diag(q[np.array([0, 1, 2, 2])])
        prior = np.diag([0, 0, 1.0, 1]) * q[2] / (1 - damping**2)
        return gcvax.Model(A, [1.0, 0, 1, 0], Q, None, prior, [True, True, False, False]), 1.0

    start = Positive(np.array([1, 1, 1e-3])), Bounded(0.3, np.pi / 24, np.pi / 3), Bounded(0.8, 0, 1)
    _, angle, damping = gcvax.tune(build, start, y, criterion="likelihood").params
    np.testing.assert_allclose([angle, damping], [0.218, 0.94], atol=0.01)


def test_gcv_with_no_measurement_noise_names_the_likelihood():
    def moving_average(theta):
        shock = jnp.array([1, theta])
        Q = jnp.outer(shock, shock)
        return gcvax.Model(np.eye(2, k=1), [1.0, 0], Q, initial_cov=Q + np.diag([1.0, 0]) * theta**2), 1e-8

    y = np.convolve(np.random.default_rng(0).normal(size=100), [1, -0.4])[:100]
    with pytest.warns(gcvax.DoubtfulFitWarning, match='no measurement noise.*criterion="likelihood"'):
        gcvax.tune(moving_average, Bounded(0.0, -0.99, 0.99), y)


@pytest.mark.slow
def test_best_gamma_under_jit_vmap_and_grad():
    t, y = wave(100)
    ys, model = np.stack([y, wave(100, noise=0.01)[1]]), gcvax.Process.polynomial(2).model(t)
    best = jax.jit(jax.vmap(jax.value_and_grad(lambda y: jnp.log(gcvax.best_gamma(model, y)))))
    direction = 1e-5 * np.random.default_rng(1).normal(size=ys.shape)
    (found, gradients), ahead, behind = best(ys), best(ys + direction)[0], best(ys - direction)[0]
    grid = np.exp(np.linspace(-25, 5, 3001))
    np.testing.assert_allclose(found, [np.log(grid[gcvax.score(model, y, grid).gcv.argmin()]) for y in ys], atol=0.01)
    np.testing.assert_allclose((gradients * direction).sum(1), (ahead - behind) / 2, rtol=1e-2)
