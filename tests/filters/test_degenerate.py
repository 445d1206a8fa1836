"""A start that the samples leave undetermined, and no measurement noise."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gcvax
from tests.oracles import close, in_the_limit

pytestmark = pytest.mark.usefixtures("float64", "plain")
SAMPLES, AHEAD = 9, 3


def awkward(seed):
    """Three diffuse states in small whole numbers and halves, so that many of the models are exactly singular."""
    rng = np.random.default_rng(seed)
    A = rng.choice([0, 0, 1, 0.5, -0.5], (3, 3)) if rng.integers(2) else np.diag(rng.choice([1, 1, 0.5, 0], 3))
    C = np.append(1, rng.choice([0, 1, -2], 2))
    y = np.where(rng.uniform(size=SAMPLES) < 0.15, np.nan, rng.normal(size=SAMPLES))
    y[: rng.choice([0, 1, 3])], y[-1] = np.nan, 1.0
    return gcvax.Model(A, C, np.diag([1, *rng.choice([0, 0.3], 2)]), diffuse=True), y


@pytest.mark.parametrize("method", ["covariance", "square_root"])
@settings(max_examples=40)
@example(seed=52, gamma=0.4)  # the forecast is determined, as a small difference of states that are not
@example(seed=397, gamma=0.4)  # and what is not determined grows, with its rounding
@example(seed=678, gamma=0.4)  # a singular transition, with a determinant that rounds to 1e-16
@example(seed=746042, gamma=0.4)  # unstable, so that padding after the last sample would swamp a smoother
@example(seed=194, gamma=0.0)  # a state is known exactly, up to rounding
@given(seed=st.integers(0, 2**32), gamma=st.sampled_from([0.0, 0.4]))
def test_against_high_precision(method, seed, gamma):
    model, y = awkward(seed)
    right, seen = in_the_limit(model, np.append(y, [np.nan] * AHEAD), gamma), ~np.isnan(y)
    close(gcvax.score(model, y, gamma, method=method).log_likelihood, right.log_likelihood)
    ahead = gcvax.forecast(model, y, gamma, AHEAD, method=method)
    np.testing.assert_allclose(ahead.std**2, right.variance[SAMPLES:] + gamma, 1e-8)
    np.testing.assert_allclose(
        ahead.value[np.isfinite(ahead.std)], right.signal[SAMPLES:][np.isfinite(ahead.std)], 0, 1e-8
    )
    smoothed = gcvax.smooth(model, y, gamma, method=method.replace("covariance", "disturbance"))
    close(smoothed.fitted[seen], right.signal[:SAMPLES][seen])
    close(smoothed.leverage[seen], right.leverage)
    assert (np.diagonal(smoothed.cov, 0, 1, 2) >= -1e-12 * gamma).all()


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), gamma=st.sampled_from([0.0, 0.4]))
def test_the_likelihood_of_each_prefix(seed, gamma):
    model, y = awkward(seed)
    y[0] = 0.5
    right = [in_the_limit(model, y[:count], gamma).log_likelihood for count in (1, 2, 3, SAMPLES)]
    close(gcvax.filter(model, y, gamma).log_likelihood[np.array([0, 1, 2, -1])], right)
    if gamma:
        close(gcvax.step(model, gcvax.init(model), y[0], gamma)[1].log_likelihood, right[0])


def test_a_constant_beside_all_dummies():
    X = np.c_[np.ones(14), np.tile(np.eye(2), (7, 1))]
    y = X[:12] @ [10.0, 1, -2] + np.random.default_rng(0).normal(size=12)
    close(gcvax.forecast(gcvax.Model.regression(X), y, 0.25, 2).std, [0.5 * np.sqrt(7 / 6)] * 2)


def test_a_start_that_is_folded_keeps_its_volume():
    """Only the first value of the state's second entry matters, and the gap hides it."""
    y = np.append(np.nan, np.random.default_rng(0).normal(size=4200))
    A, Q = np.array([[0.2, 1], [0, 0]]), np.outer([1, 0.4], [1, 0.4])
    both, first = (gcvax.Model(A, [1.0, 0], Q, diffuse=flags) for flags in (True, [True, False]))
    difference = gcvax.score(both, y, 0.1).log_likelihood - gcvax.score(first, y, 0.1).log_likelihood
    close(difference, -np.log((1 + 0.2**2) / 0.2**2) / 2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_no_noise_in_any_units_and_under_jit(unit):
    y = np.append(np.random.default_rng(0).normal(size=SAMPLES - 2).cumsum().cumsum(), [np.nan, 3])
    right = in_the_limit(gcvax.Model.trend(0.0, 1.0), y, 0.0).log_likelihood - (SAMPLES - 3) * np.log(unit)
    close(scored(gcvax.Model.trend(0.0, unit**2), unit * y, 0.0).log_likelihood, right)


scored = jax.jit(gcvax.score)


def test_what_has_no_meaning_without_noise():
    model, y = gcvax.Model.trend(0.0, 1.0), np.arange(SAMPLES) ** 2.0
    assert gcvax.score(model, y, 0.0).gcv == np.inf and gcvax.score(model, y, 0.0).noise_var == 0
    with pytest.raises(ValueError, match="GCV has no meaning"):
        gcvax.tune(lambda q: (gcvax.Model.trend(q), 0.0), gcvax.Positive(1.0), y)
    with pytest.raises(ValueError, match="divides by gamma"):
        gcvax.smooth(model, y, 0.0, method="information")
    assert np.isnan(scored(model, y, -0.01).log_likelihood)
    assert np.isnan(scored(jax.tree.map(lambda x: -0.01 * x, model), y, 1.0).log_likelihood)


@pytest.mark.parametrize("gamma", [0.0, 0.4])
@pytest.mark.parametrize("method", ["covariance", "square_root"])
def test_single_steps_go_on_from_the_prior_or_from_a_filtered_series(method, gamma):
    model, y = gcvax.Model.trend(0.0, 1.0), np.random.default_rng(0).normal(size=SAMPLES).cumsum()
    filtered = gcvax.filter(model, y[:4], gamma, method=method)
    for state, rest in [(gcvax.init(model, method=method), y), (filtered.state, y[4:])]:
        for sample in rest:
            state, scores = gcvax.step(model, state, sample, gamma)
        close(scores.log_likelihood, in_the_limit(model, y, gamma).log_likelihood)
    assert jax.tree.map(lambda leaf: leaf[-1], filtered).samples == 4


@pytest.mark.parametrize("gamma", [1e-40, 1e-25])
def test_next_to_no_noise(gamma):
    model = gcvax.Model.trend(1.0, 0.1) + gcvax.Model.season(3, 0.0)
    y = np.random.default_rng(0).normal(size=SAMPLES).cumsum()
    close(gcvax.score(model, y, gamma).log_likelihood, in_the_limit(model, y, gamma).log_likelihood)


def test_padding_does_not_let_an_unseen_state_overflow():
    model = gcvax.Model(np.diag([5, 0.5]), [0.0, 1], np.eye(2), diffuse=True)
    y = np.append([np.nan] * 3, np.random.default_rng(0).normal(size=SAMPLES - 3))
    right = in_the_limit(model, y, 1.0)
    close(gcvax.score(model, y, 1.0).log_likelihood, right.log_likelihood)
    close(gcvax.smooth(model, y, 1.0).leverage[3:], right.leverage)
