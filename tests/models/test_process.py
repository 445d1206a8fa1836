"""Generalised splines: the discretisation, the smoothness at the knots, and the fit."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import gcvax
from gcvax import Process
from tests.oracles import close, wave

pytestmark = pytest.mark.usefixtures("float64", "plain")
M, V = np.array([[0, 1, 0], [0, 0, 1], [-2.0, -4, -3]]), np.diag([0, 0, 1.5])


@pytest.mark.parametrize("step", [1e-12, 1e-3, 0.7, 20])
def test_each_entry_keeps_its_relative_accuracy(step):
    with mpmath.workdps(150):
        joint = mpmath.expm(mpmath.matrix(np.block([[M, V], [0 * M, -M.T]]).tolist()) * step)
        expected = [np.array(x.tolist(), float) for x in (joint[:3, :3], joint[:3, 3:] * joint[:3, :3].T)]
    A, Q = Process(M, V, [1, 0, 0]).discretise(0.0, step)
    scale = np.sqrt(np.diag(expected[1]))
    np.testing.assert_allclose(A, expected[0], rtol=1e-12, atol=1e-15 * (step > 1))
    close(Q / scale / scale[:, None], expected[1] / scale / scale[:, None], 1e-13)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_matern_steps_keep_their_relative_accuracy(smoothness):
    process, steps = 3.0 * Process.matern(2.0, smoothness), np.array([1e-12, 1e-3, 0.7, 1.1, 2.1, 20])
    drift, diffusion, n = np.asarray(process.drift), np.asarray(process.diffusion), len(process.diffuse)
    for step, A, Q in zip(steps, *process.discretise(0 * steps, steps), strict=True):
        with mpmath.workdps(150):
            joint = mpmath.expm(mpmath.matrix(np.block([[drift, diffusion], [0 * drift, -drift.T]]).tolist()) * step)
            expected = [np.array(x.tolist(), float) for x in (joint[:n, :n], joint[:n, n:] * joint[:n, :n].T)]
        scale = np.sqrt(np.outer(*[np.diag(expected[1])] * 2))
        close(A, expected[0], 1e-12)
        close(Q / scale, expected[1] / scale, 1e-13)
    close(process.discretise(0.0, 1e300)[1], process.initial_cov, 1e-13)


def test_a_very_long_step_reaches_the_stationary_covariance():
    process = Process(M, V, [1, 0, 0], stationary=True)
    A, Q = process.discretise(0.0, 1e15)
    assert abs(A).max() < 1e-15
    close(Q, process.initial_cov, 1e-13)


def varying(t):
    return jnp.array([[0, 1], [-(1 + jnp.sin(3 * t)), -0.2]])


def test_a_drift_that_varies_against_an_ode_solver():
    def rates(t, x):
        drift, (A, Q) = np.asarray(jax.jit(varying)(t)), x.reshape(2, 2, 2)
        return np.ravel([drift @ A, drift @ Q + Q @ drift.T + np.diag([0, 1])])

    expected = solve_ivp(rates, (1, 1.5), np.ravel([np.eye(2), np.zeros((2, 2))]), rtol=1e-12, atol=1e-14).y[:, -1]
    process = Process(varying, np.diag([0, 1]), [1, 0])
    close(np.ravel(process.discretise(1.0, 0.5)), expected, 1e-7)
    with pytest.warns(UserWarning, match="Raise substeps"):
        process.discretise(1.0, 20.0)


@pytest.mark.parametrize(
    ("process", "expected"),
    [
        (Process.polynomial(3), 4),
        (Process.polynomial(3, continuity=2), 2),  # remark 2.3 of the paper, which claims 3
        (Process.tension(4.0), 2),
        (Process.oscillator(1.0) + Process.autocorrelated(0.1), 0),
    ],
)
def test_the_first_jump_is_where_and_what_the_paper_says(process, expected):
    assert process.continuous_derivatives() == expected
    t, y = np.linspace(0, 1, 12), wave(12)[1]
    fit = gcvax.smoothing_spline(t, y, gamma=1e-3, process=process)
    for nu in range(expected + 2):
        before, after = fit(np.array([np.nextafter(t[5], 0), t[5]]), nu)
        # (2.5): the state's derivative jumps by −V h (y − fit) / γ, which shows after k differentiations.
        row = process.observation @ np.linalg.matrix_power(process.drift, expected // 2)
        jump = -((-1) ** (expected // 2)) * (row @ process.diffusion @ row) * (y[5] - fit(t[5])) / 1e-3
        assert after - before == pytest.approx(jump * (nu > expected), abs=1e-8 * max(abs(after), abs(jump)))


def test_noise_that_never_reaches_the_signal():
    assert Process(np.zeros((2, 2)), np.diag([0, 1]), [1, 0]).continuous_derivatives() == math.inf


def test_a_sum_between_and_beyond_the_samples_against_its_kernel():
    (t, y), at = wave(30), np.array([-0.4, 0.013, 0.5, 1.3])
    fit = gcvax.smoothing_spline(t, y, gamma=0.1, process=2 * Process.polynomial(1) + 0.5 * Process.autocorrelated(0.2))

    def kernel(a, b):
        return 2 * np.minimum.outer(a + 1, b + 1), 0.5 * np.exp(-abs(np.subtract.outer(a, b)) / 0.2)

    inverse = np.linalg.inv(np.block([[sum(kernel(t, t)) + 0.1 * np.eye(30), np.ones((30, 1))], [np.ones((1, 30)), 0]]))
    rows, weights = np.column_stack([sum(kernel(at, t)), np.ones(4)]), inverse @ np.append(y, 0)
    std = np.sqrt(np.diag(sum(kernel(at, at)) - rows @ inverse @ rows.T) / 0.1) * fit.noise_std
    close(fit(at), rows @ weights)
    close(fit(at, term=1), kernel(at, t)[1] @ weights[:-1])
    close(fit.std(at), std)
    close(fit(at, 1), (fit(at + 1e-6) - fit(at - 1e-6)) / 2e-6, 1e-6)
    np.testing.assert_allclose(fit.sample(0, at, 3000).std(0), std, rtol=0.07)
    with pytest.raises(ValueError, match="plain polynomial"):
        fit.to_scipy()


def test_a_general_process_is_tuned_like_the_closed_form():
    t, y = wave(200)
    general = gcvax.smoothing_spline(t, y, process=Process([[0, 1], [0, 0]], np.diag([0, 1]), [1, 0]))
    close(general.gamma, gcvax.smoothing_spline(t, y).gamma, 1e-5)


def test_parameters_of_a_process_have_gradients():
    t, y = wave(20)

    @jax.jit
    def score(scale):
        return gcvax.score(Process.autocorrelated(scale).model(t), y, 0.1).gcv

    close(jax.grad(score)(0.3), (score(0.3 + 1e-6) - score(0.3 - 1e-6)) / 2e-6, 1e-6)


def test_a_season_turns_each_harmonic_and_lets_it_walk():
    A, Q = Process.seasonal(12.0, 2).discretise(0.0, 1.5)
    turns = [[[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in (np.pi / 4, np.pi / 2)]
    close([A, Q], [block_diag(*turns), 1.5 * np.eye(4)])


def test_a_matern_process_with_other_matrices_is_refused_and_not_misread():
    process, t = gcvax.Process.matern(2.0), np.arange(5.0)
    faster = eqx.tree_at(lambda p: p.drift, process, 2 * process.drift)
    np.testing.assert_allclose(faster.model(t).transition, gcvax.Process.matern(1.0).model(t).transition, atol=1e-12)
    damped = eqx.tree_at(lambda p: p.drift, process, process.drift - np.diag([0, 1]))
    with pytest.raises(ValueError, match="no longer Matérn's"):
        damped.model(t)
    assert np.isnan(jax.jit(lambda p: p.model(t).transition)(damped)).all()


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_dates_are_refused_where_they_would_count_as_ticks(unit):
    days, process = np.arange("2024-01", "2024-02", dtype="M8[D]").astype(f"M8[{unit}]"), gcvax.Process.matern(3.0)
    zoned = pd.DatetimeIndex(days).tz_localize("UTC")
    for t in (days, days - days[0], zoned, zoned.to_series(), list(zoned.to_pydatetime())):
        with pytest.raises(TypeError, match="dates or durations"):
            process.model(t)
    for call in (lambda: process.discretise(0.0, np.diff(days)), lambda: gcvax.Process.matern(days[1] - days[0])):
        with pytest.raises(TypeError, match="dates or durations"):
            call()
