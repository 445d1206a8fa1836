"""The models by name, against statsmodels and dense covariances."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import gcvax
from gcvax import Model, Process
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64", "plain")
WHOLE = np.random.default_rng(0).normal(size=40).cumsum()
Y = np.where(np.isin(np.arange(40), [0, 3, 20, 21]), np.nan, WHOLE)


@pytest.mark.core
def test_a_seasonal_arima_with_gaps():
    seasonal = {"period": 3, "seasonal_ar": [0.3], "seasonal_ma": [-0.6], "seasonal_differences": 1}
    model = Model.arima([0.5, -0.2], [0.4], 2.0, 1, **seasonal)
    peer = sm.tsa.SARIMAX(Y, order=(2, 1, 1), seasonal_order=(1, 1, 1, 3), use_exact_diffuse=True)
    peer = peer.smooth([0.5, -0.2, 0.4, 0.3, -0.6, 2])
    close(gcvax.score(model, Y, 0.0).log_likelihood, peer.llf_obs.sum(), 1e-8)
    close(gcvax.smooth(model, Y, 0.0).fitted, peer.smoother_results.smoothed_forecasts[0], 1e-7)
    ahead, right = gcvax.forecast(model, Y, 0.0, 5), peer.get_forecast(5)
    close([ahead.value, ahead.std], [right.predicted_mean, right.se_mean], 1e-7)


def test_a_sum_of_all_that_are_diffuse():
    X = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)))
    model = Model.trend(0.5, 0.01) + Model.season(3, 0.1) + Model.season(7.5, 0.02, 1) + Model.regression(X)
    waves = [{"period": 7.5, "harmonics": 1}]
    peer = sm.tsa.UnobservedComponents(
        Y, "lltrend", seasonal=3, freq_seasonal=waves, exog=X.to_numpy(), mle_regression=False, use_exact_diffuse=True
    )
    close(gcvax.score(model, Y, 0.3).log_likelihood, peer.smooth([0.3, 0.5, 0.01, 0.1, 0.02]).llf_obs.sum(), 1e-8)


def test_all_harmonics_span_what_the_dummies_do():
    waves, dummies = (gcvax.smooth(Model.season(4, 0.0, harmonics), Y, 1.0) for harmonics in (2, None))
    close(waves.fitted, dummies.fitted)


def test_a_constant_that_drifts_is_a_level():
    drifting, level = Model.regression(np.ones(40), drift=0.3), Model.trend(0.3)
    close(gcvax.score(drifting, Y, 1.0).log_likelihood, gcvax.score(level, Y, 1.0).log_likelihood)


@given(seed=st.integers(0, 2**32), radius=st.sampled_from([0.0, 0.5, 0.9999]))
def test_a_stationary_start(seed, radius):
    rng = np.random.default_rng(seed)
    A, root, b = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3)
    A *= radius / abs(np.linalg.eigvals(A)).max()
    model = Model(A, np.ones(3), root @ root.T, initial_cov="stationary", state_offset=b)
    close(model.initial_cov, solve_discrete_lyapunov(A, root @ root.T), 1e-8)
    close(model.initial_mean, np.linalg.solve(np.eye(3) - A, b), 1e-8)


def test_the_gradient_of_a_stationary_start():
    close(jax.grad(lambda pole: Model.arima([pole]).initial_cov[0, 0])(0.8), 2 * 0.8 / (1 - 0.8**2) ** 2)


@pytest.mark.parametrize(("smoothness", "unit"), [(0.5, 1), (1.5, 1e-9), (2.5, 1e9)])
def test_matern(smoothness, unit):
    t = np.sort(np.random.default_rng(0).uniform(0, 20, 40))
    r = (np.sqrt(2 * smoothness) * abs(t - t[:, None]) / 3).clip(1e-30)
    cov = 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)
    ours = gcvax.score(Process.matern(3.0 * unit, smoothness).model(unit * t), WHOLE, 0.5).log_likelihood
    close(ours, multivariate_normal(cov=cov + 0.5 * np.eye(40)).logpdf(WHOLE))


@pytest.mark.parametrize(
    ("build", "bad", "message"),
    [
        (lambda x: Model.arima([x]), 1.0, "needs states that decay"),
        (lambda x: Model.trend(1.0, x), -1.0, "slope is a variance"),
        (lambda x: Process.matern(x).model(np.arange(3.0)), -1.0, "time_scale must be positive"),
        (lambda x: Process.matern(1.0).model(jax.numpy.array([0, x, 1])), 2.0, "must be sorted"),
        (lambda x: Process([[x]], [[1.0]], [1.0], stationary=True).model(np.arange(3.0)), 0.5, "must decay"),
    ],
)
def test_what_is_refused_is_nan_under_jit(build, bad, message):
    with pytest.raises(ValueError, match=message):
        build(bad)
    assert any(np.isnan(leaf).any() for leaf in jax.tree.leaves(jax.jit(build)(bad)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model.season(7.5, 1.0), "Give harmonics"),
        (lambda: Model.season(4, 1.0, 3), "harmonics must be a whole number from 1 to 2"),
        (lambda: Model.arima(seasonal_ma=[0.5]), "period must be a whole number"),
        (lambda: Model.regression([1.0, np.nan]), "mark that sample as missing"),
        (lambda: Model([[0.5]], [1.0], initial_cov="steady"), "'stationary'"),
        (lambda: Process.matern(1.0, 2), "0.5, 1.5 or 2.5"),
        (lambda: gcvax.Stable([0.5, 0.6]), "not stable"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
