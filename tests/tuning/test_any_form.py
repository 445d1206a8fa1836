"""One problem gives one answer: in other units, written another way, or asked again."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import gcvax
from gcvax import Model, Positive, Process
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64", "plain")
RNG = np.random.default_rng(0)
WALK = RNG.normal(size=120).cumsum()
ONE, TWO = WALK + 2 * RNG.normal(size=120), WALK[:, None] + 2 * RNG.normal(size=(120, 2))


def level(v):
    return Model.trend(v[0]), v[1]


def walk(noise_cov, outputs=1):
    return Model([[1.0]], np.ones((outputs, 1)), [[1.0]], noise_cov=noise_cov, diffuse=True)


def likeliest(build, start, y):
    return gcvax.tune(build, start, y, criterion="log_likelihood")


@pytest.mark.parametrize("unit", [1e-60, 1e-9, 1e8, 1e60])
def test_variances_in_any_units(unit):
    right, found = (likeliest(level, Positive(np.ones(2)), factor * ONE) for factor in (1, unit))
    close(found.params / unit**2, right.params, 1e-4)
    close(found.std / unit**2, right.std, 1e-3)


@pytest.mark.parametrize("variance", [1e-30, 1e30])
def test_a_ratio_in_any_units(variance):
    def build(v):
        return Model.trend(v[0] * variance), 1.0

    close(
        gcvax.tune(build, Positive([1.0]), ONE).params[0] * variance, 1 / gcvax.best_gamma(Model.trend(1.0), ONE), 1e-4
    )


def test_a_time_scale_stays_while_the_variances_find_their_units():
    def build(v):
        return (v[0] * Process.autocorrelated(v[1])).model(np.arange(120.0)), v[2]

    right, found = (likeliest(build, Positive([1.0, 10, 1]), unit * ONE) for unit in (1, 1e12))
    close(found.params / np.array([1e24, 1, 1e24]), right.params, 1e-3)


def test_a_small_variance_in_a_dip_has_its_error():
    noise, walked = (rng := np.random.default_rng(0)).normal(size=200), rng.normal(size=200).cumsum()
    curve = jax.jit(jax.hessian(lambda v, y: gcvax.score(Model.trend(v[0]), y, v[1]).log_likelihood))
    statuses = []
    for size in np.geomspace(1e-3, 3e-2, 12):
        found = likeliest(level, Positive(np.ones(2)), y := noise + size * walked)
        right = np.sqrt(np.linalg.inv(-curve(found.params, y))[0, 0])
        statuses.append((found.status, bool(found.params[0] < right / 8)))
        if found.converged:
            close(found.std[0], right, 0.02)
        else:
            close(gcvax.score(Model.trend(0.0), y, found.params[1]).log_likelihood, found.log_likelihood)
    assert {("at_bound", True), ("converged", True)} <= set(statuses)


def test_gcv_finds_a_noise_variance_in_noise_cov():
    weights = np.linspace(1, 2, 120)
    right = minimize_scalar(lambda x: float(gcvax.score(walk(weights), ONE, np.exp(x)).gcv), (0, 1), tol=1e-9)
    found = gcvax.tune(lambda r: (walk(r * weights), 1.0), Positive(1.0), ONE)
    close(found.params, np.exp(right.x), 1e-4)
    close(found.score, right.fun * np.exp(np.log(weights).mean()))


@pytest.mark.parametrize("options", [{}, {"forgetting": 0.98}, {"inputs": 1.0}], ids=str)
def test_a_bank_finds_it_too(options):
    y, grid = np.where(np.arange(120) % 7 == 3, np.nan, ONE), {"r": np.geomspace(0.01, 1000, 11)}
    inputs = np.ones(60) if "inputs" in options else None
    choices = []
    for build in (lambda p, *_: (walk(1.0), p["r"]), lambda p, *_: (walk(p["r"]), 1.0)):
        choices.append(gcvax.Bank(build, grid, **options).run(y[:60], inputs)[0].run(y[60:], inputs)[1])
    close(choices[1].score, choices[0].score)
    assert (choices[0].index == choices[1].index).all()


def test_gcv_says_that_it_cannot_weigh_two_sensors():
    def build(p):
        return walk(jnp.diag(jnp.array([1.0, p["r"]])), 2), 4.0

    with pytest.warns(gcvax.DoubtfulFitWarning) as said:
        gcvax.tune(build, {"r": Positive(1.0)}, TWO, grid=0)
    assert any("noise_cov" in str(one.message) and '"likelihood"' in str(one.message) for one in said)
    with pytest.warns(gcvax.DoubtfulFitWarning, match="noise_cov"):
        gcvax.Bank(build, {"r": [0.5, 1, 2]})
    with pytest.warns(gcvax.DoubtfulFitWarning, match="noise_cov"):
        gcvax.Bank(lambda p, step: (walk(step ** p["r"]), 1.0), {"r": [0.5, 1, 2]}, inputs=1.0)


def test_a_search_that_meets_only_nan_says_so():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="not finite"):
        assert gcvax.tune(level, Positive(np.ones(2)), ONE, criterion=lambda scores, _: jnp.log(-scores.dof)).doubts


def test_build_and_the_criterion_are_read_at_each_call():
    site = {"X": np.zeros((120, 1))}

    def build(noise):
        return Model.regression(site["X"]), noise

    def criterion(scores, noise):
        return site["price"] * jnp.log(noise) / 2 - scores.log_likelihood

    for price in (0.0, 30.0):
        site["X"][:, 0], site["price"] = np.sin(np.arange(120) / (5 + price)), price
        found = gcvax.tune(build, Positive(1.0), ONE, criterion=criterion)
        close(found.params, np.linalg.lstsq(site["X"], ONE)[1][0] / (119 + price), 1e-5)


def drifting(params, step):
    return Model.trend(RATE[0] * step), params["gamma"]


RATE = [1.0]


def test_a_bank_keeps_the_values_that_it_was_built_with():
    banks = {}
    for RATE[0] in (1.0, 9.0):
        banks[RATE[0]] = gcvax.Bank(drifting, {"gamma": [4.0]}, inputs=1.0)
    banks[9.0] = pickle.loads(pickle.dumps(banks[9.0]))
    for rate, bank in banks.items():
        close(bank.run(ONE, np.ones(120))[0].scores.gcv[0], gcvax.score(Model.trend(rate), ONE, 4.0).gcv)


def test_a_drift_is_read_for_each_process():
    def drift(t):
        return jnp.full((1, 1), -rate)

    for rate in (0.5, 2.0):
        close(Process(drift, [[1.0]], [1.0]).model([0.0, 1.0]).transition[0, 0, 0], np.exp(-rate))


@pytest.mark.slow
def test_an_error_has_no_gradient_and_spoils_no_other():
    def results(unit):
        with warnings.catch_warnings(action="error"):
            found = jax.lax.map(
                lambda y: likeliest(lambda v: (Model.trend(0.0), v), Positive(1.0), y), unit * ONE[None]
            )
        return jnp.stack([found.params[0], found.std[0]])

    slopes = jax.jit(jax.jacrev(results))(1.0)
    close(slopes[0], 2 * ONE.var(ddof=1), 1e-5)
    assert np.isnan(slopes[1])
