import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import gcvax
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def cubic():
    return gcvax.Model([[1.0, 1], [0, 1]], [1.0, 0], [[1 / 3, 1 / 2], [1 / 2, 1]], initial_cov=np.eye(2))


@given(seed=st.integers(0, 2**32), gamma=st.floats(0.01, 100))
def test_against_scipy(seed, gamma):
    rng = np.random.default_rng(seed)
    A, C, b = rng.normal(size=(3, 3)) * 0.7, rng.normal(size=(2, 3)), rng.normal(size=(3, 1))
    R = np.array([[2, 0.5], [0.5, 1]])
    result = gcvax.steady_state(gcvax.Model(A, C, b @ b.T, noise_cov=R), gamma)
    P = solve_discrete_are(A.T, C.T, b @ b.T, gamma * R)
    K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + gamma * R)
    close(result.cov, P, 1e-8)
    close(result.gain, K, 1e-8)
    close(A @ result.filter_gain, K, 1e-8)
    close(result.cov_sensitivity, solve_discrete_lyapunov(A - K @ C, K @ R @ K.T), 1e-8)


def test_sensitivities_are_derivatives(cubic):
    def limits(gamma):
        result = gcvax.steady_state(cubic, gamma)
        return result.cov, result.gain

    result, (dP, dK) = gcvax.steady_state(cubic, 30.0), jax.jacrev(limits)(30.0)
    close(result.cov_sensitivity, dP)
    close(result.gain_sensitivity, dK)


def test_the_smoothing_ratio_and_its_inverse(cubic):
    close(gcvax.steady_state(cubic, 1e12).smoothing_ratio, 1e-3 / 8**0.5, 1e-7)
    gamma, slope = jax.value_and_grad(lambda ratio: gcvax.gamma_for_ratio(cubic, ratio))(0.01)
    close(gcvax.steady_state(cubic, gamma).smoothing_ratio, 0.01)
    close(slope, -4 * gamma / 0.01, 1e-5)


@pytest.mark.parametrize(("observation", "noise"), [([0.0, 1], [1.0, 1]), ([1.0, 1], [0.0, 1])])
@pytest.mark.parametrize("pole", [1.0, 1.1])
def test_a_hidden_or_undriven_mode_is_reported(observation, noise, pole):
    model = gcvax.Model(np.diag([pole, 0.5]), observation, np.diag(noise))
    with pytest.raises(ValueError, match="not stabilisable and detectable"):
        gcvax.score(model, np.zeros(3), 1.0, method="steady")
    only_lasts = pole == 1 and not noise[0]
    assert np.isnan(jax.jit(gcvax.steady_state)(model, 1.0).cov).all() != only_lasts


def test_a_random_walk_with_a_fixed_drift_has_the_golden_gain():
    result = gcvax.steady_state(gcvax.Model([[1.0, 1], [0, 1]], [1.0, 0], np.diag([1.0, 0]), diffuse=True), 1.0)
    close(result.filter_gain, [(5**0.5 - 1) / 2, 0])


def test_a_hidden_mode_is_found_in_any_basis():
    basis = np.random.default_rng(0).normal(size=(2, 2))
    inverse = np.linalg.inv(basis)
    with pytest.raises(ValueError, match="not stabilisable and detectable"):
        gcvax.steady_state(gcvax.Model(basis @ np.diag([1.1, 0.5]) @ inverse, inverse[1], np.eye(2)), 1.0)


def test_the_asymptotic_score_converges(cubic):
    _, y = gcvax.simulate(jax.random.key(0), cubic, 30.0, 10_000)
    exact, steady = (gcvax.filter(cubic, y, 30.0, method=method).gcv for method in ("covariance", "steady"))
    error = abs(steady / exact - 1)
    assert error[-1] < 1e-3 and error[-1] < error[99] / 20
    with pytest.raises(ValueError, match="time-invariant"):
        gcvax.score(gcvax.Model(np.ones((3, 1, 1)), [1.0]), np.zeros(3), 1.0, method="steady")
