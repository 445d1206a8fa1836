"""The likelihood and the posterior of a decomposition with every kind of part, against dense algebra."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal, stats

import gcvax
from gcvax.denoising.parts.family import Amounts
from gcvax.denoising.parts.filters import Filter
from gcvax.denoising.parts.jumps import Jumps
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.noise import Noise, Tails
from gcvax.denoising.parts.outliers import Outliers
from gcvax.denoising.parts.trend import Trend
from gcvax.denoising.parts.waves import Wave
from gcvax.denoising.predictor import Predictor
from gcvax.denoising.record import Record
from gcvax.denoising.trial import Decomposition, Trial
from gcvax.models.coloured_noise import SECOND_DAMPING
from gcvax.numerics.settings import on_host
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("optimised")
SAMPLES = 25


def record_of(seed):
    rng = np.random.default_rng(seed)
    t, y = np.append(0, rng.uniform(0.1, 2, SAMPLES - 1).cumsum()), rng.normal(size=SAMPLES)
    return Record(t, np.diff(t, prepend=0), y, y, rng.uniform(0.5, 2, SAMPLES), -5.0, 1e-6, 1e-18, 3)


def decomposition_of(record, order, poles, shift=0.0):
    at = np.eye(SAMPLES)
    trend = Trend(order, np.sin(record.t) - 5 + shift, varies=True)
    wave = Wave(Filter(4 if poles == 4 else 2, 0.8, -1.0), 0.5)
    shocks = Jumps(9 * at[12]), Outliers(30 * at[5], has_pulses=False)
    return Decomposition(trend, Noise(Filter(poles, 0.2, -0.5), -1.0), wave, *shocks)


def correlation(filter, lags):
    """From the companion form of the filter's transfer function."""
    dampings = [np.exp(filter.log_damping), SECOND_DAMPING][: filter.poles // 2]
    denominator = [1.0] if dampings else [1.0, 1.0]
    for damping in dampings:
        denominator = np.convolve(denominator, [1, 2 * damping, 1])
    A, B, C, _ = signal.tf2ss([1], denominator)
    P = linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return (C @ linalg.expm(A * abs(lags)[..., None, None] / filter.memory) @ P @ C.T / (C @ P @ C.T))[..., 0, 0]


def dense(record, decomposition, times):
    """The covariances of the signal at `times` and of the noise at the samples, and the polynomials."""
    trend, noise, wave, t = decomposition[Trend], decomposition[Noise], decomposition[Wave], record.t
    ends = np.union1d(t, times)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    at = (ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2).ravel()
    mass = (np.diff(ends)[:, None] * weights / 2).ravel() * np.exp(
        trend.profile[np.searchsorted(t, at).clip(max=len(t) - 1)]
    )
    response = np.maximum(times[:, None] - at, 0) ** (trend.order - 1) / (trend.order - 1)
    has_jumped = times[:, None] > t - record.steps / 2
    of_signal = response * mass @ response.T + has_jumped * decomposition[Jumps].variances @ has_jumped.T
    of_signal += np.exp(wave.log_variance) * correlation(wave.filter, times[:, None] - times)
    white = np.diag(noise.white_share * record.noise + decomposition[Outliers].variances)
    of_noise = white + (1 - noise.white_share) * correlation(noise.filter, t[:, None] - t)
    return of_signal, of_noise, np.column_stack([times**k / math.factorial(k) for k in range(trend.order)])


def dense_log_likelihood(record, decomposition):
    of_signal, of_noise, X = dense(record, decomposition, record.t)
    V, y = of_signal + of_noise, record.y
    information, free = X.T @ np.linalg.solve(V, X), SAMPLES - X.shape[1]
    left = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    log_det = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return -(free * (np.log(2 * np.pi * left @ np.linalg.solve(V, left) / free) + 1) + log_det) / 2


def dense_posterior(record, decomposition, times, columns=lambda t: np.zeros((len(t), 0))):
    """Universal kriging. `columns` gives further regressors with a flat prior."""
    everywhere = np.append(record.t, times)
    K, of_noise, X = dense(record, decomposition, everywhere)
    X, old, new = np.column_stack([X, columns(everywhere)]), slice(SAMPLES), slice(SAMPLES, None)
    system = np.block([[K[old, old] + of_noise, X[old]], [X[old].T, np.zeros((X.shape[1],) * 2)]])
    targets = np.vstack([K[old, new], X[new].T])
    weights = np.linalg.solve(system, targets)
    return record.y @ weights[old], K[new, new] - targets.T @ weights


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), order=st.integers(2, 3), poles=st.sampled_from([1, 2, 4]))
@on_host
def test_the_likelihood_and_its_slope_in_the_roughness(seed, order, poles):
    record = record_of(seed)
    trial = Trial(record, decomposition_of(record, order, poles))
    close(trial.log_likelihood, dense_log_likelihood(record, trial.decomposition), 1e-7)
    ahead, behind = (dense_log_likelihood(record, decomposition_of(record, order, poles, h)) for h in (1e-3, -1e-3))
    slope = (trial.smoothed.trend_squares / trial.scale - trial.smoothed.trend_dof).sum() / 2
    assert slope == pytest.approx((ahead - behind) / 2e-3, abs=1e-4)


@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), order=st.integers(2, 3), poles=st.sampled_from([1, 4]))
@on_host
def test_the_mean_slope_and_variance_between_and_beyond_the_samples(seed, order, poles):
    record = record_of(seed)
    decomposition = decomposition_of(record, order, poles)
    about_the_jump = record.t[12] - record.steps[12] * np.array([0.7, 0.3])
    times = np.hstack([0.05, about_the_jump, record.t[[5, 20]], record.t[-1] + 1.5])
    predictor, (mean, cov) = Predictor(Trial(record, decomposition), 1.0), dense_posterior(record, decomposition, times)
    close(predictor.mean(times, 0, None), mean, 1e-6)
    close(predictor.variance(times, 0, None), np.diag(cov), 1e-6)
    ahead, behind = (dense_posterior(record, decomposition, times + h)[0] for h in (1e-4, -1e-4))
    close(predictor.mean(times, 1, None), (ahead - behind) / 2e-4, 1e-4)


@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), order=st.integers(2, 3), count=st.sampled_from([1, 17]))
@on_host
def test_whitened_columns_have_the_products_of_generalised_least_squares(seed, order, count):
    record = record_of(seed)
    decomposition, columns = (
        decomposition_of(record, order, 2),
        np.random.default_rng(seed).normal(size=(count, SAMPLES)),
    )
    of_signal, of_noise, X = dense(record, decomposition, record.t)
    contrasts = linalg.null_space(X.T)
    precision = contrasts @ np.linalg.solve(contrasts.T @ (of_signal + of_noise) @ contrasts, contrasts.T)
    rows = Trial(record, decomposition).run.whitened(columns)
    close(rows @ rows.T, columns @ precision @ columns.T, 1e-7)


@on_host
def test_whitening_goes_on_from_chunk_to_chunk(monkeypatch):
    monkeypatch.setattr("gcvax.denoising.filter_smoother.MOST_REMEMBERED", 0)
    t, y = np.arange(200.0), np.random.default_rng(0).normal(size=200).cumsum()
    record = Record(t, np.diff(t, prepend=0), y, y, np.ones(200), -5.0, 1e-6, 1e-18, 3)
    trial = Trial(record, Decomposition(Trend(2, np.full(200, -3.0)), Noise()))
    close(np.sum(trial.run.whitened([y]) ** 2), trial.squares, 1e-9)


@on_host
def test_the_programs_of_a_new_shape_are_all_compiled_by_its_first_pass(monkeypatch, compilations):
    monkeypatch.setattr("gcvax.denoising.filter_smoother.CHUNKS", (26,))
    record = record_of(0)
    trial = Trial(record, Decomposition(Trend(2, np.zeros(SAMPLES))))
    assert sorted(compilations) == ["_backward", "_forward", "_under_gains"]
    trial.run.smoothed(), trial.run.whitened([record.t])
    assert len(compilations) == 3


@on_host
@pytest.mark.slow
def test_a_season_and_draws_of_the_whole():
    record, times = record_of(0), np.array([3.3, 4.1, 17.0])
    decomposition = decomposition_of(record, 2, 2)
    season = Season(term=1, period=7.0, harmonics=1, resolved=3).improved(trial := Trial(record, decomposition))
    predictor = Predictor(trial.having(season), trial.scale)
    mean, cov = dense_posterior(record, decomposition, times, lambda t: np.exp(2j * np.pi * t / 7)[:, None].view(float))
    close(predictor.mean(times, 0, None), mean, 1e-2)  # the amplitudes have a wide prior, and not a flat one
    close(predictor.variance(times, 0, None), trial.scale * np.diag(cov), 1e-2)
    draws = predictor.deviations(jax.random.key(0), times, 0, None, 4000)
    np.testing.assert_allclose(np.cov(draws.T) / trial.scale, cov, atol=0.08 * cov.max())


def test_heavy_tails_give_the_likelihood_of_a_sample_whose_signal_is_uncertain():
    y, spread = np.array([0, 0.7, 9]), 0.5
    tails = Tails.of(y)
    noise, total = 1 / tails.weights, 1 / tails.weights + spread**2
    found = stats.norm.logpdf(y, 0, total**0.5) + tails.log_ratios(y * noise / total, spread**2 * noise / total)
    signal = np.linspace(-8, 8, 4001)[:, None]
    exact = np.trapezoid(stats.norm.pdf(signal, 0, spread) * stats.t.pdf(y - signal, tails.df), signal, axis=0)
    np.testing.assert_allclose(found, np.log(exact), atol=1e-3)


def test_the_quasi_likelihood_of_counts_is_poissons_within_stirlings_error():
    counts, mean = np.array([0.0, 3, 40]), np.array([0.5, 4, 33])
    part = Amounts(gcvax.families.Tweedie(1), 0, 1, counts, np.log(mean))
    found = part.log_density(np.log(mean), 1.0, record_of(0)._replace(resolution=1))
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, mean), atol=1 / 36)
