"""Families of samples, against SciPy's distributions and Laplace's method in dense algebra."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import gcvax
from gcvax import Generalised, Model, Positive, families
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
T, GAMMA = 24, 0.4
# Each family, its γ, and SciPy's distribution at a signal.
KINDS = {
    "Poisson": (families.Poisson(2.5), 1.0, lambda s: stats.poisson(2.5 * np.exp(s))),
    "Binomial": (families.Binomial(7), 1.0, lambda s: stats.binom(7, special.expit(s))),
    "NegativeBinomial": (families.NegativeBinomial(3.0), 1.0, lambda s: stats.nbinom(3, 3 / (3 + np.exp(s)))),
    "Gamma": (families.Gamma(), GAMMA, lambda s: stats.gamma(1 / GAMMA, scale=GAMMA * np.exp(s))),
    "StudentT": (families.StudentT(5.0), GAMMA, lambda s: stats.t(5, s, GAMMA**0.5)),
}
COUNTS = np.random.default_rng(0).poisson(2.5 * np.exp(np.sin(np.arange(T) / 4))).astype(float)
COUNTS[[0, 9, 10]] = np.nan
SEEN = ~np.isnan(COUNTS)


class OwnPoisson(families.Family):
    is_discrete: ClassVar[bool] = True

    def log_density(self, y, signal, gamma):
        return jax.scipy.stats.poisson.logpmf(y, self.mean(signal))

    def mean(self, signal):
        return 2.5 * jnp.exp(signal)


def counts(level=0.1, family=KINDS["Poisson"][0]):
    return Generalised(Model.trend(level), family)


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution.dist, "logpmf") else distribution.logpdf(y)


def laplace(level):
    """For `counts` on `COUNTS`: the mode, its covariance, the log-likelihood and the degrees of freedom."""
    steps, y, signal = np.diff(np.eye(T), axis=0), np.nan_to_num(COUNTS), np.zeros(T)
    precision = steps.T @ steps / level
    for _ in range(30):
        weights = SEEN * 2.5 * np.exp(signal)
        cov = np.linalg.inv(precision + np.diag(weights))
        signal = signal + cov @ (y - weights - precision @ signal)
    of_prior = stats.norm.logpdf(steps @ signal, 0, level**0.5).sum() - np.log(2 * np.pi) / 2
    of_samples = stats.poisson.logpmf(y[SEEN], weights[SEEN]).sum()
    return signal, cov, of_prior + of_samples + np.linalg.slogdet(2 * np.pi * cov)[1] / 2, weights @ np.diag(cov)


@pytest.mark.parametrize("name", KINDS)
@given(signal=st.floats(-6, 12), chance=st.floats(0.001, 0.999))
def test_densities_and_moments_are_scipys(name, signal, chance):
    family, gamma, at = KINDS[name]
    y, signal = at(signal).ppf(np.array([chance])), np.array([signal])
    np.testing.assert_allclose(family.log_density(y, signal, gamma), log_density(at(signal), y), 1e-7, 1e-8)
    np.testing.assert_allclose([family.mean(signal), family.variance(signal, gamma)], at(signal).stats(), 1e-8, 1e-12)


def test_large_counts_keep_their_digits_in_float32():
    y, signal = np.float32([1e7 + 4000]), np.float32([0])
    found = families.Poisson(np.float32(1e7)).log_density(jnp.asarray(y), jnp.asarray(signal), jnp.float32(1))
    np.testing.assert_allclose(found, stats.poisson.logpmf(1e7 + 4000, 1e7), atol=2e-3)


@slow
@pytest.mark.parametrize(
    ("family", "signal", "exact"),
    [
        (families.Poisson(), np.log(1e12), stats.poisson(1e12)),
        (families.Binomial(1e12), 2.0, stats.binom(10**12, special.expit(2.0))),
        (OwnPoisson(), 0.0, stats.poisson(2.5)),
    ],
)
def test_draws_have_their_moments(family, signal, exact):
    drawn = eqx.filter_jit(family.sample)(jax.random.key(0), jnp.full(4000, signal), jnp.ones(()))
    standard = (np.asarray(drawn) - exact.mean()) / exact.std()
    assert abs(standard.mean()) < 0.05 and abs(standard.std() - 1) < 0.04


@pytest.mark.parametrize("family", [KINDS["Poisson"][0], pytest.param(OwnPoisson(), marks=slow)])
def test_mode_band_and_scores_under_a_diffuse_start(family):
    signal, cov, log_likelihood, dof = laplace(0.1)
    smoothed, scores = (job(counts(family=family), COUNTS, 1.0) for job in (gcvax.smooth, gcvax.score))
    y, mean = COUNTS[SEEN], 2.5 * np.exp(signal)
    deviance = 2 * (special.xlogy(y, y / mean[SEEN]) - y + mean[SEEN]).sum()
    close(smoothed.fitted, mean, 1e-7)
    close(smoothed.interval(0.9)[1], mean * np.exp(stats.norm.ppf(0.95) * np.sqrt(np.diag(cov))), 1e-7)
    close([scores.log_likelihood, scores.dof], [log_likelihood, dof], 1e-7)
    close(scores.gcv, len(y) * deviance / (len(y) - dof) ** 2, 1e-6)


@slow
def test_tune_follows_the_mode_to_the_likeliest_variance():
    def loss(level):
        return -laplace(level)[2]

    best = optimize.minimize_scalar(loss, bounds=(0.01, 2), options={"xatol": 1e-9}).x
    curvature = (loss(best + 1e-4) - 2 * loss(best) + loss(best - 1e-4)) / 1e-8
    found = gcvax.tune(lambda level: (counts(level), 1.0), Positive(1.0), COUNTS, criterion="likelihood")
    np.testing.assert_allclose([found.params, found.std], [best, curvature**-0.5], 1e-3)
    assert not found.doubts


def test_the_filter_takes_the_mode_of_each_sample():
    mean, variance, means = 0.0, 2.0, []
    for y in COUNTS:
        if not np.isnan(y):
            mean = optimize.brentq(lambda s, y, m, v: y - 2.5 * np.exp(s) - (s - m) / v, -9, 9, (y, mean, variance))
            variance = 1 / (1 / variance + 2.5 * np.exp(mean))
        means.append(mean)
        variance += 0.1
    model = Generalised(Model([[1.0]], [1.0], [[0.1]], initial_cov=[[2.0]]), families.Poisson(2.5))
    close(gcvax.filter(model, COUNTS, 1.0).mean[:, 0], means, 1e-7)


@slow
def test_a_forecast_is_poissons_mixed_over_the_signal():
    signal, cov, _, _ = laplace(0.1)
    normal = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    means = 2.5 * np.exp(signal[-1] + np.sqrt(cov[-1, -1] + 0.3) * normal)
    below = stats.poisson.cdf(np.arange(60)[:, None], means).mean(1)
    ahead = gcvax.forecast(counts(), COUNTS, 1.0, 3)
    close([ahead.value[2], ahead.std[2] ** 2], [means.mean(), means.mean() + means.var()], 2e-3)
    assert [end[2] for end in ahead.interval(0.9)] == list(np.searchsorted(below, [0.05, 0.95]))


@slow
@pytest.mark.parametrize("is_separated", [False, True])
def test_samples_with_no_finite_mode_are_doubted(is_separated):
    x = np.linspace(-1, 1, T)
    model = Generalised(Model.regression(np.column_stack([np.ones(T), x])), families.Binomial(1))
    with pytest.warns(gcvax.DoubtfulFitWarning, match="runs off to infinity"):
        smoothed = gcvax.smooth(model, 1.0 * (x > 0.1) * is_separated, 1.0)
    np.testing.assert_allclose(smoothed.fitted, (x > 0.1) * is_separated, atol=1e-4)


def of_level(p, exposure=1.0):
    return counts(p["level"], families.Poisson(exposure)), 1.0


def test_an_impossible_sample_is_named_wherever_it_goes_in():
    y, grid = np.array([1, 2, 2.5, 0]), {"level": [0.1, 1.0]}
    with pytest.raises(ValueError, match=r"2\.5 at sample 2,"):
        gcvax.Bank(of_level, grid).run(y)
    with pytest.raises(ValueError, match="is 2 at sample 1,"):
        gcvax.Bank(of_level, grid, inputs=1.0).run(y.round(), np.array([1.0, 0, 1, 1]))
    with pytest.raises(ValueError, match="sample 2 of series 1"):
        gcvax.tune(of_level, {"level": Positive(1.0)}, np.stack([y.round(), y]), series_axis=0)


def test_gcv_cannot_choose_between_families():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="deviance of a family"):
        gcvax.Bank(lambda p: (counts(family=families.NegativeBinomial(p["size"])), 1.0), {"size": [1.0, 9.0]})
