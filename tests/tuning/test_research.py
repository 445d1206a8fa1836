"""`tune` in any units, from any start, for many series and for criteria of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import gcvax
from gcvax.tuning.curvature import as_minimum
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
WHITE = RNG.normal(size=(80, 3))


def white_about_a_mean(p):
    return gcvax.Model([[0.0]], [1.0], observation_offset=p[0]), p[1]


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("start", [0.0, 1.0, -1e6])
def test_plain_floats_reach_the_optimum_in_any_units(unit, start):
    y = unit * (7 + WHITE[:, 0])
    result = gcvax.tune(white_about_a_mean, (start, gcvax.Positive(1.0)), y, criterion="log_likelihood")
    np.testing.assert_allclose(result.params, [y.mean(), y.var()], 1e-4)
    close(np.diag(result.cov) / [y.var() / 80, 2 * y.var() ** 2 / 80], [1, 1], 1e-3)
    assert result.converged


def factors(p):
    return gcvax.Model(np.zeros((2, 2)), p["loadings"], np.eye(2), initial_cov=np.eye(2)), p["noise"]


@pytest.mark.parametrize(("start", "unit"), [(0.0, 1.0), (0.0, 1e8), (1.0, 1.0)])
def test_loadings_leave_a_saddle(start, unit):
    """Two white factors give three outputs any covariance."""
    y = unit * WHITE @ [[2.0, 0, 1], [1, -1, 0], [0, 0.5, 0.5]]
    params = {"loadings": np.full((3, 2), start), "noise": gcvax.Positive(1.0), "unused": 3.0}
    result = gcvax.tune(factors, params, y, criterion="log_likelihood")
    close(result.log_likelihood, multivariate_normal(cov=y.T @ y / 80).logpdf(y).sum(), 1e-7)


@given(free=st.lists(st.floats(-4, 4), min_size=3, max_size=3))
def test_stable_coefficients_are_stable(free):
    coefficients = gcvax.Stable(np.zeros(3)).at(jnp.array(free))
    assert abs(np.roots([1, *-coefficients])).max(initial=0) < 1
    np.testing.assert_allclose(gcvax.Stable(coefficients).free(), free, atol=1e-8)


def test_an_arma_and_the_covariance_of_its_parameters():
    y = lfilter([1, 0.4], [1, -1.2, 0.5], WHITE.ravel())
    start = [gcvax.Stable(np.zeros(2)), gcvax.Stable(0.0), gcvax.Positive(1.0)]
    result = gcvax.tune(lambda p: (gcvax.Model.arima(p[0], -p[1], p[2]), 0.0), start, y, criterion="log_likelihood")
    signs, peer = np.array([1, 1, -1, 1]), sm.tsa.SARIMAX(y, order=(2, 0, 1)).fit(disp=False, cov_type="approx")
    close(signs * np.hstack(result.params), peer.params, 1e-3)
    close(np.outer(signs, signs) * result.cov, peer.cov_params(), 1e-2)
    close(np.hstack(result.std), peer.bse, 1e-2)


def test_many_series_and_a_criterion_of_ones_own_in_tiny_units():
    y = 0.4 * WHITE.cumsum(0) + RNG.normal(size=(80, 3))
    y[50:, 0] = np.nan

    def criterion(ssr, dof, q):
        return 1e-12 * ssr / (210 - dof) ** 2 * (1 + jnp.log(q) ** 2 / 100)

    def apart(log_q):
        each = [gcvax.score(gcvax.Model.trend(np.exp(log_q)), one, 1.0) for one in y.T]
        return np.log(criterion(sum(x.ssr for x in each), sum(x.dof for x in each), np.exp(log_q)))

    options = {"criterion": lambda scores, q: criterion(scores.ssr, scores.dof, q), "series_axis": -1}
    result = gcvax.tune(lambda q: (gcvax.Model.trend(q), 1.0), gcvax.Positive(1.0), y, **options)
    right = minimize_scalar(apart, (-3, 0), tol=1e-10)
    np.testing.assert_allclose([result.params, result.score], np.exp([right.x, right.fun]), 1e-4)


def test_a_diffuse_state_that_is_never_seen_costs_no_sample():
    y = WHITE[:, 0].cumsum() + WHITE[:, 1]
    unseen = gcvax.Model(np.eye(2), [1.0, 0], np.diag([1.0, 0]), diffuse=True)
    result = gcvax.tune(lambda gamma: (unseen, gamma), gcvax.Positive(1.0), y, criterion="likelihood")
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False)
    close(result.log_likelihood, peer.llf_obs.sum(), 1e-7)


@pytest.mark.parametrize("has_inverse", [True, False])
def test_a_minimum_has_derivatives_of_any_order(has_inverse):
    """exp(x) − a x is least at x = log a."""

    def minimum(a):
        held = jax.lax.stop_gradient(a)
        inverse, value = (1 / held).reshape(1, 1) if has_inverse else None, held - held * jnp.log(held)
        x, value = as_minimum(lambda x, a: (jnp.exp(x) - a * x).sum(), jnp.log(held)[None], value, inverse, (a,))
        return jnp.stack([x[0], value])

    close(jax.jit(jax.hessian(minimum))(2.0), [-1 / 4, -1 / 2])
    close(jax.jit(jax.jacfwd(jax.hessian(minimum)))(2.0), [2 / 8, 1 / 4])


@pytest.mark.slow
@pytest.mark.parametrize("search", ["best_gamma", "tune"])
def test_second_derivatives_through_a_search(search):
    """The best γ for white noise about a known mean m is the mean of (y − m)²."""
    y = WHITE[:, 0]

    def log_gamma(mean):
        model = white_about_a_mean((mean, None))[0]
        if search == "best_gamma":
            return jnp.log(gcvax.best_gamma(model, y, "log_likelihood"))
        return jnp.log(gcvax.tune(lambda g: (model, g), gcvax.Positive(1.0), y, criterion="log_likelihood").params)

    close(jax.hessian(log_gamma)(0.5), jax.hessian(lambda mean: jnp.log(jnp.mean((y - mean) ** 2)))(0.5), 1e-4)
