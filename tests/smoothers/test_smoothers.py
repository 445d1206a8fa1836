"""Disturbances, draws and forecasts, against dense algebra and statsmodels."""

import equinox as eqx
import jax
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import gcvax
from tests.oracles import close, dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")
FIELDS, Y = random_fields(3, states=2, diffuse=(True, False))


def test_disturbances():
    model, expected = gcvax.Model(**FIELDS), dense(FIELDS, Y, 0.6)
    result = gcvax.disturbances(model, Y, 0.6)
    for name in ("process", "process_cov", "observation", "observation_cov", "leverage"):
        close(getattr(result, name), getattr(expected, name))
    close(result.leverage.sum(), expected.dof)

    def log_likelihood(mean):
        return gcvax.score(eqx.tree_at(lambda m: m.initial_mean, model, mean), Y, 0.6).log_likelihood

    close(result.adjoint[0], jax.grad(log_likelihood)(model.initial_mean))


def test_draws_have_the_posterior_moments():
    model, expected, count = gcvax.Model(**FIELDS), dense(FIELDS, Y, 0.6), 20_000
    states = gcvax.sample(jax.random.key(0), model, Y, 0.6, count)
    w, e = gcvax.sample_disturbances(jax.random.key(0), model, Y, 0.6, count)
    for draws, mean, cov in [
        (states, expected.mean, expected.cov),
        (w, expected.process, expected.process_cov),
        (e, expected.observation, expected.observation_cov),
    ]:
        variance = np.einsum("tii->ti", cov)
        assert (abs(draws.mean(0) - mean) < 5 * np.sqrt(variance / count)).all()
        np.testing.assert_allclose(draws.var(0), variance, rtol=5 * np.sqrt(2 / count))


def test_simulation_has_the_moments_that_a_forecast_from_no_data_gives():
    model = gcvax.Model(**FIELDS | {"diffuse": False})
    _, y = jax.vmap(lambda key: gcvax.simulate(key, model, 0.6))(jax.random.split(jax.random.key(0), 20_000))
    forecast = gcvax.forecast(model, np.full((1, 2), np.nan), 0.6, steps=11)
    assert (abs(y.mean(0)[1:] - forecast.value) < 5 * forecast.std / np.sqrt(20_000)).all()
    np.testing.assert_allclose(y.std(0)[1:], forecast.std, rtol=0.03)


def test_the_nile_against_statsmodels():
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    peer = sm.tsa.UnobservedComponents(flow, "local level", use_exact_diffuse=True)
    peer.ssm.tolerance = 0
    peer, model = peer.smooth([15099, 1469.1]), gcvax.Model([[1.0]], [1.0], [[1469.1]], diffuse=True)
    smoothed = gcvax.smooth(model, flow, 15099.0)
    close(smoothed.mean[:, 0], peer.smoothed_state[0])
    close(smoothed.cov[:, 0, 0], peer.smoothed_state_cov[0, 0])
    close(gcvax.score(model, flow, 15099.0).log_likelihood, peer.llf_obs.sum())
    close(np.transpose(gcvax.forecast(model, flow, 15099.0, 5).interval(0.9)), peer.get_forecast(5).conf_int(alpha=0.1))


def test_two_outputs_inputs_and_gaps_against_statsmodels():
    fields = FIELDS | {"diffuse": False}
    peer = KalmanSmoother(2, 2, tolerance=0)
    peer.bind(Y.copy())
    names = {"transition": "transition", "design": "observation", "state_cov": "process_cov", "obs_cov": "noise_cov"}
    for theirs, ours in (names | {"state_intercept": "state_offset", "obs_intercept": "observation_offset"}).items():
        peer[theirs] = np.moveaxis(fields[ours], 0, -1).copy()
    peer["selection"] = np.eye(2)
    peer.initialize_known(fields["initial_mean"], fields["initial_cov"])
    peer, model = peer.smooth(), gcvax.Model(**fields)
    result = gcvax.smooth(model, Y, 1.0)
    close(result.mean, peer.smoothed_state.T)
    close(result.cov, peer.smoothed_state_cov.T)
    close(gcvax.score(model, Y, 1.0).log_likelihood, peer.llf_obs.sum())


def test_a_sum_of_models_is_the_sum_of_their_signals():
    level, noise = gcvax.Model(None, [1.0], [[0.1]], diffuse=True), gcvax.Model([[0.8]], [2.0], [[1.0]], [0.5], [[3.0]])
    by_hand = gcvax.Model(np.diag([1, 0.8]), [1.0, 2], np.diag([0.1, 1]), [0, 0.5], np.diag([0, 3.0]), (True, False))
    for part in ("transition", "observation", "process_cov", "initial_mean", "initial_cov", "diffuse"):
        np.testing.assert_array_equal(getattr(level + noise, part), getattr(by_hand, part))
