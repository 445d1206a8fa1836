"""`denoise` against known truths, and its passes against dense algebra."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, lfilter

import gcvax
from gcvax.estimators.splines.denoising import passes, selection
from gcvax.estimators.splines.denoising.reading import Reading, Record, Trial
from gcvax.estimators.splines.denoising.seasons import Seasons
from gcvax.numerics.settings import on_host
from tests.oracles import close

T = np.linspace(0, 1, 600)
WAVE, WHITE = np.exp(np.sin(8 * T)), 0.1 * np.random.default_rng(0).normal(size=600)
AR = lfilter([0.6], [1, -0.8], WHITE)
PULSES = WAVE + 3 * np.exp(-((np.cos(3 * np.pi * T) / 0.03) ** 2))


def error(fit, truth, t=T):
    return np.sqrt(np.mean((fit(t) - truth) ** 2))


def dense_log_likelihood(t, y, reading):
    """From the covariance of all samples, with the trend's start and the scale profiled out as the filter does."""
    order, steps, noise = reading.order, np.diff(t), np.exp(reading.level)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    at = (t[:-1, None] + steps[:, None] * (nodes + 1) / 2).ravel()
    mass = (np.exp(reading.roughness[:-1, None]) * steps[:, None] * weights / 2).ravel()
    response = np.maximum(t[:, None] - at, 0) ** (order - 1) / (order - 1)
    lag, turning = abs(t[:, None] - t) / np.exp(reading.log_time_scale), np.sqrt(1 - reading.damping**2)
    ringing = np.exp(-reading.damping * lag) * (
        np.cos(turning * lag) + reading.damping / turning * np.sin(turning * lag)
    )
    correlated = ringing if reading.noise_order == 2 else np.exp(-lag)
    V = (
        response * mass @ response.T
        + reading.white_share * np.diag(noise)
        + (1 - reading.white_share) * noise * correlated
    )
    X = np.column_stack([t**0, t, t**2 / 2][:order])
    information, free = X.T @ np.linalg.solve(V, X), len(t) - order
    left = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    log_det = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return -(free * (np.log(2 * np.pi * left @ np.linalg.solve(V, left) / free) + 1) + log_det) / 2


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), order=st.integers(2, 3), noise_order=st.integers(1, 2))
@on_host
def test_the_likelihood_and_its_gradient_against_dense_algebra(seed, order, noise_order):
    rng = np.random.default_rng(seed)
    t, y = np.append(0, rng.uniform(0.1, 2, 24).cumsum()), rng.normal(size=25)
    record = Record(t, y, np.ones(25), 3, 1, Seasons.none(), 0.0)

    def reading(shift=0, odds=0.3, time_scale=0.5, damping=0.7):
        roughness = np.sin(t) - 5 + shift
        return Reading(order, roughness, 0 * t, np.ones(25), np.zeros(0), noise_order, odds, time_scale, damping)

    trial, point = Trial(record, reading()), np.array([0, 0.3, 0.5, 0.7])
    close(trial.log_likelihood, dense_log_likelihood(t, y, reading()))
    ends = [[dense_log_likelihood(t, y, reading(*point + sign * h)) for h in 1e-4 * np.eye(4)] for sign in (1, -1)]
    close(trial.gradient(), np.subtract(*ends) / 2e-4, 1e-5)


def test_on_white_noise_it_adds_nothing_and_is_the_spline_of_its_gamma():
    fit, at = gcvax.denoise(T, WAVE + WHITE), np.array([-0.1, 0.3003, 1.2])
    assert not any(fit.parts[name] for name in fit.parts if name != "order") and not fit.outliers.any()
    assert error(fit, WAVE) < error(gcvax.smoothing_spline(T, WAVE + WHITE), WAVE)
    plain = gcvax.smoothing_spline(T, WAVE + WHITE, fit.parts["order"], fit.gamma)
    close([fit.dof, fit.gcv], [plain.dof, plain.gcv], 1e-6)
    for nu in range(3):
        close([fit(at, nu), fit.to_scipy()(at, nu)], [plain(at, nu)] * 2, 1e-7)
        np.testing.assert_allclose(fit.std(at, nu) / fit.noise_std, plain.std(at, nu) / plain.noise_std, rtol=1e-5)


LOW_PASS = lfilter(*butter(2, 0.3), 2 * WHITE)
HEAVY = 0.1 * np.random.default_rng(1).standard_t(3, 600)


@pytest.mark.parametrize(
    ("truth", "noise", "part", "found", "most"),
    [
        (WAVE, AR, "correlation", 1, 0.05),
        (WAVE, LOW_PASS, "correlation", 2, 0.04),
        (WAVE, HEAVY, "heavy_tails", True, 0.025),
        (WAVE, WHITE * 0.2 * 20**T, "varying_noise", True, 0.035),
        (PULSES, WHITE, "varying_smoothness", True, 0.035),
        (WAVE + 2 * (T > 0.4), WHITE, "varying_smoothness", True, 0.025),
        (WAVE + 2 * np.exp(-(((T - 0.5) / 0.012) ** 2)), AR, "varying_smoothness", True, 0.06),
    ],
)
def test_each_part_is_found(truth, noise, part, found, most):
    fit = gcvax.denoise(T, truth + noise)
    assert fit.parts[part] == found and error(fit, truth) < most
    assert np.mean(abs(fit(T) - truth) < 1.96 * fit.std(T)) > 0.85
    assert part == "heavy_tails" or not fit.outliers.any()


def test_spikes_bursts_and_a_stuck_code_are_named_in_the_callers_order():
    y, order = WAVE + WHITE, np.random.default_rng(0).permutation(600)
    y[[0, 100, 301, 302, 303]] += 2
    y[400:420], y[478] = -9999, np.nan  # the noise there is wild by chance
    fit = gcvax.denoise(T[order], y[order])
    assert sorted(order[fit.outliers]) == [0, 100, 301, 302, 303, *range(400, 420)] and error(fit, WAVE) < 0.02
    assert fit.to_frame()["outlier"].sum() == 25 and "25 of 600 samples set aside, at 0, 0.167," in str(fit)
    assert not gcvax.denoise(T, y, outliers=False, correlation=False).outliers.any()
    labels = [line.get_label() for axes in fit.plot().axes for line in axes.lines]
    assert {"set aside", "the model's noise"} <= set(labels)
    plt.close()


def test_parts_can_be_forced():
    forced = {"order": 2, "correlation": 2, "varying_noise": True, "varying_smoothness": True}
    assert gcvax.denoise(T, WAVE + WHITE, **forced).parts.items() >= forced.items()
    assert gcvax.denoise(T, WAVE + AR, correlation=False).dof > 100


def test_units_a_long_gap_ties_and_weights():
    t, weights = np.round(T, 2) + 1000 * (T > 0.5), np.tile([1, 9.0], 300)
    truth = np.exp(np.sin(8 * np.round(T, 2)))
    y = truth + WHITE / np.sqrt(weights)
    fit, scaled = gcvax.denoise(t, y, weights=weights), gcvax.denoise(1e5 * t, 1e-8 * y + 1e-3, weights=7 * weights)
    assert error(fit, truth, t) < 0.012 and fit.noise_std == pytest.approx(0.1, rel=0.1)
    close((scaled(1e5 * t) - 1e-3) * 1e8, fit(t), 1e-4)
    assert fit.std(0.25) < 0.02 and fit.std(500) > abs(fit(500))


def test_coarse_rounding_is_noise():
    fit = gcvax.denoise(T, np.round(2 * WAVE + WHITE) / 2)
    assert error(fit, WAVE) < 0.08 and not fit.outliers.any()


def test_a_fast_oscillation_is_signal():
    cycle = lfilter([1], [1, -1.6, 0.92], WHITE)
    assert error(gcvax.denoise(T, cycle + WHITE[::-1]), cycle) < 0.1


def test_a_long_series_is_chosen_on_blocks_and_needs_no_stored_history(monkeypatch):
    monkeypatch.setattr(selection, "LONG", 2000)
    monkeypatch.setattr(selection, "BLOCK", 128)
    monkeypatch.setattr(passes, "MOST_REMEMBERED", 0)
    t = np.linspace(0, 1, 3000)
    truth = np.sin(6 * t) + np.exp(-(((t - 0.36) / 0.003) ** 2))  # between two blocks
    fit = gcvax.denoise(t, truth + lfilter([0.08], [1, -0.6], np.random.default_rng(0).normal(size=3000)))
    assert fit.parts["correlation"] and fit.parts["varying_smoothness"] and error(fit, truth, t) < 0.025


@pytest.mark.slow
def test_a_season_on_dates_in_several_series():
    days = pd.date_range("2024-01-01", periods=600, freq="h")
    season = np.sin(50 * np.pi * np.arange(600) / 600) + 0.5 * np.cos(100 * np.pi * np.arange(600) / 600)
    frame = pd.DataFrame({"a": WAVE + season + WHITE, "b": WAVE + 2 * season - WHITE}, days)
    fits = gcvax.denoise(frame, period=datetime.timedelta(days=1), time_unit="h")
    fit, at = fits["a"], days[300] + pd.to_timedelta([-0.001, 0, 0.001], "h") + pd.Timedelta("20min")
    assert fit.parts["harmonics"] == [2] and fits.outliers.shape == (600, 2) and "period 24 h" in fit.explanation
    assert np.std(fit(days, term=1) - season) < 0.02 and np.std(fit(days, term=0) - WAVE) < 0.03
    close(fit(at[1], nu=1), np.diff(fit(at[::2]))[0] / 0.002, 1e-5)
    close(fit.to_frame()["trend"], fit(days, term=0))
    np.testing.assert_allclose(fit.sample(0, at, 1000, term=1).std(0), fit.std(at, term=1), rtol=0.1)


@pytest.mark.parametrize(
    ("t", "y", "kind"),
    [(T[::30], (WAVE + WHITE)[::30], "too_few"), (T, 2 * T, "no_noise"), (T[:100], AR[:100], "mostly_noise")],
)
def test_doubts(t, y, kind):
    with pytest.warns(gcvax.DoubtfulFitWarning):
        fit = gcvax.denoise(t, y, correlation=True if kind == "mostly_noise" else None)
    assert [doubt.kind for doubt in fit.doubts] == [kind]


def test_two_readings_that_score_alike_are_a_doubt():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="Two readings.*correlation="):
        gcvax.denoise(T, WAVE + lfilter([1], [1, -0.15], WHITE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "1 day"}, "plain numbers"),
        ({"period": "soon"}, "a duration such as"),
        ({"period": 5.0}, "two thirds of the record"),
        ({"harmonics": 2}, "Give its period"),
        ({"correlation": 3}, "1 or 2"),
        ({"derivatives": 4}, "from 0 to 3"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gcvax.denoise(T, WAVE + WHITE, **options)


@pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
def test_the_plain_spline_names_denoise_when_it_is_fooled_and_seldom_otherwise():
    def kinds(y):
        return {doubt.kind for doubt in gcvax.smoothing_spline(T, y).doubts if "gcvax.denoise" in doubt}

    assert kinds(WAVE + AR) == kinds(WAVE + LOW_PASS) == {"correlated_noise"}
    assert kinds(WAVE + WHITE + (np.arange(600) % 50 == 7)) == {"outliers"}
    noises = 0.1 * np.random.default_rng(0).normal(size=(200, 600))
    assert sum(bool(kinds(signal + noise)) for noise, signal in zip(noises, [WAVE, PULSES] * 100, strict=True)) < 4


@pytest.mark.parametrize("step", [0, 0.3])
def test_spikes_on_a_steep_signal_with_little_noise(step):
    t, rng = np.arange(500) / 100, np.random.default_rng(0)
    truth, spikes = np.sin(6 * t) + step * (t > 2.1), [12, 52, 53, 102, 160, 162, 338]
    y = truth + 1e-3 * rng.normal(size=500)
    y[spikes] += 0.03
    fit = gcvax.denoise(t, y)
    assert fit.outliers[spikes].all() and fit.outliers.sum() <= len(spikes) + 2 and error(fit, truth, t) < 6e-4
