"""Nonlinear models, against textbook filters in NumPy, SciPy's optimisers and integrators, and the linear library."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal

import gcvax
from gcvax.models.approximated import Gaussian
from gcvax.models.linearisation import cubature
from gcvax.numerics import runge_kutta
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
RULES = ["taylor", "cubature"]
T, GAMMA = 40, 0.02
Q, R, MEAN, COV = np.diag([1e-3, 1e-2]), np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([1.0, 0.0]), 0.2 * np.eye(2)
PUSH = 0.1 * np.cos(np.arange(T) / 3)


def swing(x, push, gravity=1.0):
    return jnp.array([x[0] + 0.2 * x[1], x[1] - gravity * 0.5 * jnp.sin(x[0] + 0.2 * x[1]) + push])


def sense(x, push):
    return jnp.array([jnp.sin(x[0]), x[0] * x[1] + push])


def pendulum(gravity=1.0, rule="taylor", dtype=float):
    arrays = (np.asarray(x, dtype) for x in (Q, MEAN, COV, R, PUSH))
    return gcvax.Nonlinear(lambda x, push: swing(x, push, gravity), sense, *arrays, rule=rule)


@pytest.fixture(scope="module")
def y():
    rng, x, rows = np.random.default_rng(0), np.array([1.2, 0.3]), []
    for push in PUSH:
        rows.append(sense(x, push) + rng.multivariate_normal([0, 0], GAMMA * R))
        x = swing(x, push) + rng.multivariate_normal([0, 0], Q)
    rows = np.array(rows)
    rows[5] = rows[9, 0] = rows[20:23, 1] = np.nan
    return rows


def through(function, mean, cov, rule):
    """The mean and the covariance of a function's value, and its covariance with the state."""
    if rule == "taylor":
        slope = np.asarray(jax.jacfwd(function)(mean))
        return np.asarray(function(mean)), slope @ cov @ slope.T, cov @ slope.T
    offsets = np.sqrt(len(mean)) * np.vstack([sign * np.linalg.cholesky(cov).T for sign in (1, -1)])
    values = np.array([function(mean + offset) for offset in offsets])
    deviations = values - values.mean(0)
    return values.mean(0), deviations.T @ deviations / len(values), offsets.T @ deviations / len(values)


def textbook(y, rule):
    """The filtered means, the predictions of y with their covariances, and the log-likelihood."""
    mean, cov, rows, total = MEAN, COV, [], 0.0
    for sample, push in zip(y, PUSH, strict=True):
        expected, spread, cross = through(lambda x, push=push: sense(x, push), mean, cov, rule)
        spread, seen = spread + GAMMA * R, ~np.isnan(sample)
        if seen.any():
            F = spread[seen][:, seen]
            gain = cross[:, seen] @ np.linalg.inv(F)
            total += multivariate_normal(expected[seen], F).logpdf(sample[seen])
            mean, cov = mean + gain @ (sample - expected)[seen], cov - gain @ F @ gain.T
        rows.append((mean, expected, spread))
        mean, cov, _ = through(lambda x, push=push: swing(x, push), mean, cov, rule)
        cov = cov + Q
    return *map(np.array, zip(*rows, strict=True)), total


@pytest.mark.parametrize("rule", RULES)
def test_the_filter_and_its_forecast_are_the_textbook_ones(y, rule):
    means, expected, spreads, total = textbook(y, rule)
    filtered = gcvax.filter(pendulum(rule=rule), y, GAMMA)
    close(filtered.mean, means)
    close(filtered.innovation_cov, spreads)
    close(np.nan_to_num(filtered.innovation), np.nan_to_num(y - expected))
    close(filtered.log_likelihood[-1], total)
    _, expected, spreads, _ = textbook(np.vstack([y[:-3], np.full((3, 2), np.nan)]), rule)
    ahead = gcvax.forecast(pendulum(rule=rule), y[:-3], GAMMA, 3)
    close([ahead.value, ahead.std**2], [expected[-3:], np.einsum("kii->ki", spreads[-3:])])


@pytest.mark.core
@pytest.mark.usefixtures("tuned")
def test_a_bank_gives_each_its_own_score_and_outlasts_one_that_diverges(y):
    bank, choices = gcvax.Bank(lambda p: (pendulum(p["gravity"]), GAMMA), {"gravity": [0.5, 1.0, 1e300]}).run(y)
    close(bank.scores.log_likelihood[1], textbook(y, "taylor")[-1])
    assert choices.params["gravity"][-1] == 1 and bank.scores.gcv[2] == np.inf == -bank.scores.log_likelihood[2]


def test_single_steps_go_on_from_the_filter(y):
    model = pendulum()
    state = gcvax.filter(model.at(slice(T - 2)), y[:-2], GAMMA).state
    for k in (T - 2, T - 1):
        state, scores = gcvax.step(model.at(k), state, y[k], GAMMA)
    close(scores.log_likelihood, textbook(y, "taylor")[-1])


@given(st.integers(0, 10**6), st.integers(0, 3))
def test_cubature_finds_a_line_from_a_belief_of_any_rank(seed, rank):
    rng = np.random.default_rng(seed)
    slope, mean, root = rng.normal(size=(2, 3)), rng.normal(size=3), rng.normal(size=(3, rank))
    line = jax.jit(lambda slope, near: cubature(lambda x: slope @ x + 1, near))(slope, Gaussian(mean, root @ root.T))
    close(np.column_stack([line.value, line.slope @ root]), np.column_stack([slope @ mean + 1, slope @ root]))
    assert abs(line.residual_cov).max() < 1e-20


def test_the_gcv_of_cubature_counts_its_residual_as_signal():
    """With constant beliefs, that is a linear model with one more state. Counted as noise, it would drive GCV to 0."""
    y, unit = np.random.default_rng(0).normal(size=T), np.eye(2)
    model = gcvax.Nonlinear(jnp.zeros_like, lambda x: x[0] + x[1] ** 2, unit, np.zeros(2), unit, rule="cubature")
    linear = gcvax.Model(0 * unit, [1.0, 1.0], unit, initial_cov=unit, observation_offset=1.0)
    ours, right = (gcvax.score(one, y, np.array([1e-6, 1.0])) for one in (model, linear))
    close([ours.gcv, ours.dof, ours.log_likelihood], [right.gcv, right.dof, right.log_likelihood], 1e-8)


def mode_near(path, y, gravity=1.0):
    def residuals(flat):
        x = flat.reshape(T, 2)
        steps = (x[1:] - jax.vmap(swing, (0, 0, None))(x, PUSH, gravity)[:-1]) / np.sqrt(np.diag(Q))
        errors = np.nan_to_num(y) - jax.vmap(sense)(x, PUSH)
        return jnp.concatenate([(x[0] - MEAN) / 0.2**0.5, steps.ravel(), jnp.matvec(whiteners, errors).ravel()])

    whiteners = np.zeros((T, 2, 2))
    for whitener, seen in zip(whiteners, ~np.isnan(y), strict=True):
        whitener[np.ix_(seen, seen)] = np.linalg.inv(np.linalg.cholesky(GAMMA * R[seen][:, seen]))
    return least_squares(jax.jit(residuals), path.ravel(), jax.jit(jax.jacfwd(residuals)), xtol=1e-15, ftol=1e-15)


def test_the_smoother_and_its_draws_are_those_of_the_mode(y):
    found = mode_near(textbook(y, "taylor")[0], y)
    smoothed, variances = gcvax.smooth(pendulum(), y, GAMMA), np.diag(np.linalg.inv(found.jac.T @ found.jac))
    assert smoothed.converged
    close(smoothed.mean.ravel(), found.x, 1e-6)
    close(np.einsum("kii->ki", smoothed.cov).ravel(), variances, 1e-6)
    close(smoothed.fitted, jax.vmap(sense)(smoothed.mean, PUSH))
    draws = gcvax.sample(jax.random.key(0), pendulum(), y, GAMMA, 2000).reshape(2000, -1)
    assert abs(((draws - found.x) ** 2 / variances).mean(0) - 1).max() < 0.15


@slow
@pytest.mark.parametrize("rule", RULES)
def test_the_gradient_of_the_smoother_follows_its_fixed_point(y, rule):
    value = jax.jit(jax.value_and_grad(lambda g: (gcvax.smooth(pendulum(g, rule), y, GAMMA).mean ** 2).sum()))
    assert value(1.1)[1] == pytest.approx((value(1.1001)[0] - value(1.0999)[0]) / 2e-4, rel=1e-3)


def test_the_smoother_recovers_where_full_steps_would_run_away():
    """From far up an arctangent, Newton's steps overshoot more each time. The state never moves, so Q is singular."""
    y = np.arctan(0.3) + 0.05 * np.random.default_rng(0).normal(size=T)
    found = least_squares(lambda x: np.append((y - np.arctan(x)) / 0.05, (x - 20) / 100), [0.0], xtol=1e-15)
    model = gcvax.Nonlinear(lambda x: x, jnp.arctan, None, [20.0], [[1e4]])
    assert abs(gcvax.filter(model, y, 0.0025).mean[-1, 0] - found.x) > 1
    close(gcvax.smooth(model, y, 0.0025).mean[:, 0], np.full(T, found.x), 1e-6)


def test_divergence_and_a_path_that_cannot_settle_are_reported():
    model, y = gcvax.Nonlinear(lambda x: x - 1, jnp.sqrt, None, [2.5], [[0.0]]), np.ones(6)
    with pytest.warns(gcvax.DoubtfulFitWarning, match="diverged at sample 3"):
        assert list(gcvax.filter(model, y, 1.0).gcv == np.inf) == [False] * 3 + [True] * 3
    with pytest.warns(gcvax.DoubtfulFitWarning, match="has not settled"):
        assert not gcvax.smooth(model, y, 1.0).converged


@pytest.mark.parametrize("rule", RULES)
def test_an_angle_may_be_given_on_any_turn(rule):
    heading = np.pi + np.sin(np.arange(T) / 3) + 0.1 * np.random.default_rng(0).normal(size=T)
    wrapped = lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x))  # noqa: E731
    model = gcvax.Nonlinear(lambda x: x, wrapped, [[0.1]], [3.0], [[1.0]], angles=[0], rule=rule)
    ours = gcvax.score(model, heading + 2 * np.pi * (np.arange(T) % 3 - 1), 0.01)
    right = gcvax.score(gcvax.Model([[1.0]], [1.0], [[0.1]], [3.0], [[1.0]]), heading, 0.01)
    close([ours.gcv, ours.log_likelihood], [right.gcv, right.log_likelihood])


def test_simulation_runs_the_functions_themselves():
    model = gcvax.Nonlinear(lambda x: swing(x, 0.0) / 2, lambda x: sense(x, 0.0), Q, MEAN, COV, R)
    x, y = gcvax.simulate(jax.random.key(0), model, GAMMA, 8000)
    steps, errors = x[1:] - jax.vmap(model.transition)(x[:-1]), y - jax.vmap(model.observation)(x)
    for noise, cov in [(steps, Q), (errors, GAMMA * R)]:
        whitened = noise @ np.linalg.inv(np.linalg.cholesky(cov)).T
        close(whitened.T @ whitened / len(noise), np.eye(2), 0.05)


@slow
@pytest.mark.parametrize("rule", RULES)
def test_float32(y, rule):
    model, single = pendulum(rule=rule, dtype=np.float32), y.astype(np.float32)
    scores, smoothed = gcvax.score(model, single, GAMMA), gcvax.smooth(model, single, GAMMA)
    assert scores.gcv.dtype == smoothed.mean.dtype == np.float32
    close(scores.log_likelihood, textbook(y, rule)[-1], 1e-4)
    assert (abs(smoothed.mean - gcvax.smooth(pendulum(rule=rule), y, GAMMA).mean) < 1e-3).all()


def test_a_function_is_taken_as_it_is_now_and_compiled_once(compilations):
    def model():
        return gcvax.Nonlinear(lambda x: pole * x, lambda x: x, [[1.0]], [0.0], [[1.0]])

    y, pole = np.arange(7.0), np.array([0.5])
    first = gcvax.score(model(), y, 1.0).gcv
    compilations.clear()
    assert gcvax.score(model(), y, 1.0).gcv == first and not compilations
    pole[0] = 0.9
    close(
        gcvax.score(model(), y, 1.0).gcv, gcvax.score(gcvax.Model([pole], [1.0], [[1.0]], [0.0], [[1.0]]), y, 1.0).gcv
    )


def test_a_model_can_be_the_result_of_a_transformation_or_of_a_pickle():
    with jax.checking_leaks():
        models = jax.jit(jax.vmap(pendulum))(jnp.array([0.5, 2.0]))
    close(jax.tree.map(lambda leaf: leaf[1], models).transition(MEAN, PUSH[0]), swing(MEAN, PUSH[0], 2.0))
    copy = pickle.loads(pickle.dumps(gcvax.Nonlinear(swing, sense, Q, MEAN, COV, inputs=PUSH)))
    close(copy.transition(MEAN, PUSH[0]), swing(MEAN, PUSH[0]))


@slow
def test_the_weights_of_a_module_are_tuned_and_stay_where_they_were():
    def build(layer):
        return gcvax.Nonlinear(layer, lambda x: x[0], [[0.1]], [0.0], [[1.0]]), 0.1

    def linear(weight):
        return gcvax.Model(weight, [1.0], [[0.1]], [0.0], [[1.0]]), 0.1

    y = gcvax.simulate(jax.random.key(0), *linear([[0.8]]), 200)[1]
    layer = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    right = gcvax.tune(linear, layer.weight, y, criterion="log_likelihood")
    found = gcvax.tune(build, layer, y, criterion="log_likelihood")
    close([found.params.weight, found.std.weight], [right.params, right.std], 1e-4)
    network = eqx.nn.MLP(1, 1, 64, 2, jnp.tanh, key=jax.random.key(0))
    slopes = eqx.filter_jit(eqx.filter_grad(lambda model: gcvax.score(model, y, 0.1).gcv))(build(network)[0])
    assert abs(slopes.transition.layers[1].weight).max() > 0


TIMES = np.array([0, 0.1, 0.1, 0.5, 2, 2.01, 30, 31])


@pytest.mark.parametrize("rule", [RULES[0], pytest.param(RULES[1], marks=slow)])
def test_a_linear_equation_gives_the_exact_model_at_uneven_times(rule):
    M, V, y = np.array([[0, 1], [-2, -0.1]]), np.diag([0, 0.3]), np.cos(TIMES)
    exact = gcvax.Process(M, V, [1.0, 0.0], stationary=True).model(TIMES)
    model = gcvax.Nonlinear.from_ode(lambda x: M @ x, lambda x: x[0], V, TIMES, [0, 0], exact.initial_cov, rule=rule)
    ours, right = gcvax.filter(model, y, 0.1), gcvax.filter(exact, y, 0.1)
    for name in ("mean", "cov", "gcv", "log_likelihood"):
        close(getattr(ours, name), getattr(right, name), 1e-5)


@slow
def test_a_bank_takes_an_equation_at_times_that_it_learns_one_by_one():
    def model(rate, t):
        return gcvax.Nonlinear.from_ode(lambda x: -rate * jnp.sin(x), lambda x: x[0], [[0.1]], t, [1.0], [[1.0]])

    bank = gcvax.Bank(lambda p, step: (model(p["rate"], jnp.array([0, step])).at(0), 0.1), {"rate": [0.5]}, inputs=1.0)
    scores = bank.run(np.cos(TIMES), np.diff(TIMES, prepend=0))[0].scores
    close(scores.gcv[0], gcvax.score(model(0.5, TIMES), np.cos(TIMES), 0.1).gcv)


@slow
@pytest.mark.parametrize("count", [2, 100])  # of parameters, which decides the mode of differentiation
def test_the_solver_has_first_and_second_derivatives(count):
    def end(rates):
        return runge_kutta.solved(lambda x: rates.sum() * x * (1 - x), jnp.array(0.1), jnp.array(3.0))

    def exact(rates):
        return 1 / (1 + 9 * jnp.exp(-3 * rates.sum()))

    rates = jnp.full(count, 1 / count)
    for derivative in (jax.grad, lambda f: jax.grad(lambda x: jax.grad(f)(x)[0])):
        close(jax.jit(derivative(end))(rates), derivative(exact)(rates), 1e-5)


def test_an_equation_that_is_too_stiff_gives_no_answer():
    end = jax.jit(lambda rate: runge_kutta.solved(lambda x: rate * (1 - x), jnp.array(0.0), jnp.array(1.0)))
    assert end(1e3) == pytest.approx(1) and np.isnan(end(1e6))


@slow
@pytest.mark.usefixtures("optimised")
def test_tune_finds_the_frequency_of_many_cycles_with_the_errors_of_least_squares():
    t = np.sort(np.random.default_rng(0).uniform(0, 40, 100))

    def path(p):
        return solve_ivp(
            lambda _, x: [x[1], -p[0] * np.sin(x[0]) - p[1] * x[1]], t[[0, -1]], [2, 0], "DOP853", t, rtol=1e-11
        ).y[0]

    def build(p):
        drift = lambda x: jnp.array([x[1], -p[0] * jnp.sin(x[0]) - p[1] * x[1]])  # noqa: E731
        return gcvax.Nonlinear.from_ode(drift, lambda x: x[0], None, t, [2.0, 0.0], 1e-12 * np.eye(2)), 0.01

    y = path([2.0, 0.05]) + 0.1 * np.random.default_rng(1).normal(size=100)
    right = least_squares(lambda p: (path(p) - y) / 0.1, [2.0, 0.05], diff_step=1e-5)
    found = gcvax.tune(build, gcvax.Positive([5.0, 0.1]), y, criterion="log_likelihood")
    np.testing.assert_allclose(found.params, right.x, rtol=1e-3)
    np.testing.assert_allclose(found.std, np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac))), rtol=0.1)


@slow
def test_searches_by_gcv_pass_over_a_filter_that_fits_by_chance(y):
    grid = np.geomspace(1e-4, 10, 500)
    gcv, chasing = (gcvax.score(pendulum(), y, gammas).gcv for gammas in (grid, 1e-8 * grid))
    assert chasing.min() < gcv.min()
    tuned = gcvax.tune(lambda gamma: (pendulum(), gamma), gcvax.Positive(1e-5), y)
    close([gcvax.best_gamma(pendulum(), y), tuned.params], [grid[gcv.argmin()]] * 2, 0.03)
    close(tuned.score, gcv.min(), 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda x, u: x[0]}, r"transition must return shape \(2,\)"),
        ({"observation": lambda x, u: jnp.outer(x, x)}, "observation must return a number or shape"),
        ({"observation": lambda x: x}, "observation must take a state of shape .* and a row of the inputs"),
        ({"transition": lambda x, u: np.sin(x)}, "transition must .* jax.numpy"),
        ({"observation": lambda x, u: x[2]}, "observation must take .* out of bounds"),
        ({"transition": np.eye(2)}, "transition must be a function"),
        ({"noise_cov": np.eye(3)}, "noise_cov must have shape"),
        ({"process_cov": np.stack([Q] * 3)}, "one row per sample"),
        ({"inputs": np.full(T, np.nan)}, "inputs holds NaN"),
        ({"angles": [2]}, "each of angles"),
        ({"rule": "unscented"}, "rule must be one of"),
    ],
)
def test_a_bad_model_is_refused_by_name(changes, message):
    arguments = {"transition": swing, "observation": sense, "process_cov": Q, "inputs": PUSH} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        gcvax.Nonlinear(initial_mean=MEAN, initial_cov=COV, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gcvax.Nonlinear.from_ode(jnp.sum, jnp.sum, None, [0, 1], MEAN, COV), "drift must return"),
        (lambda: gcvax.Nonlinear.from_ode(jnp.sin, jnp.sum, None, [1, 0], MEAN, COV), "t must be finite and sorted"),
        (lambda: gcvax.score(pendulum(), np.ones((T, 2)), 1.0, method="parallel"), "not linear"),
        (lambda: gcvax.score(pendulum(rule="cubature"), np.ones((T, 2)), 0.0), "must be positive"),
        (lambda: gcvax.score(pendulum(), np.ones((3, 2)), 1.0), "has 40 rows"),
        (lambda: gcvax.steady_state(pendulum().at(0), 1.0), "linear"),
    ],
)
def test_a_bad_call_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
