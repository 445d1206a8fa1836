"""`denoise` against known truths."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter

import gcvax
from gcvax.denoising import filter_smoother, search
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("optimised")
T = np.linspace(0, 1, 600)
WAVE, WHITE = np.exp(np.sin(8 * T)), 0.1 * np.random.default_rng(0).normal(size=600)
AR = lfilter([0.6], [1, -0.8], WHITE)
PULSES = WAVE + 3 * np.exp(-((np.cos(3 * np.pi * T) / 0.03) ** 2))


def error(fit, truth, t=T):
    return np.sqrt(np.mean((fit(t) - truth) ** 2))


def test_on_white_noise_it_adds_nothing_and_is_the_spline_of_its_gamma():
    fit, at = gcvax.denoise(T, WAVE + WHITE), np.array([-0.1, 0.3003, 1.2])
    assert not any(fit.parts[name] for name in fit.parts if name != "order") and not fit.outliers.any()
    assert error(fit, WAVE) < error(gcvax.smoothing_spline(T, WAVE + WHITE), WAVE)
    fit = gcvax.denoise(T, WAVE + WHITE, order=3, varying_smoothness=False, varying_noise=False, outliers=False)
    plain = gcvax.smoothing_spline(T, WAVE + WHITE, 3, fit.gamma)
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
        (WAVE, LOW_PASS, "correlation", 4, 0.04),
        (WAVE, HEAVY, "heavy_tails", True, 0.025),
        (WAVE, WHITE * 0.2 * 20**T, "varying_noise", True, 0.035),
        (WAVE + 3 * np.exp(-(((T - 0.3) / 0.01) ** 2)), WHITE, "varying_smoothness", True, 0.025),
        (WAVE + 2 * np.exp(-(((T - 0.5) / 0.012) ** 2)), AR, "varying_smoothness", True, 0.06),
    ],
)
def test_each_part_is_found(truth, noise, part, found, most):
    fit = gcvax.denoise(T, truth + noise)
    assert fit.parts[part] == found and error(fit, truth) < most
    assert np.mean(abs(fit(T) - truth) < 1.96 * fit.std(T)) > 0.85
    assert part == "heavy_tails" or not fit.outliers.any()


def test_narrow_pulses_stay_whole():
    fit = gcvax.denoise(T, PULSES + WHITE)
    assert error(fit, PULSES) < 0.035 and not fit.outliers[PULSES - WAVE > 0.1].any()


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
    assert fit.std(0.25) < 0.02 and fit.std(500) > truth.std()


def test_coarse_rounding_is_noise():
    fit = gcvax.denoise(T, np.round(2 * WAVE + WHITE) / 2)
    assert error(fit, WAVE) < 0.08 and not fit.outliers.any()


def test_a_fast_oscillation_is_signal():
    cycle = lfilter([1], [1, -1.6, 0.92], WHITE)
    assert error(gcvax.denoise(T, cycle + WHITE[::-1]), cycle) < 0.1


def test_a_long_series_is_chosen_on_blocks_and_needs_no_stored_history(monkeypatch):
    monkeypatch.setattr(search, "LONG", 2000)
    monkeypatch.setattr(search, "BLOCK", 500)
    monkeypatch.setattr(filter_smoother, "MOST_REMEMBERED", 0)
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
    assert 2 <= fit.parts["harmonics"][0] <= 4 and fits.outliers.shape == (600, 2) and "period 24 h" in fit.explanation
    assert np.std(fit(days, term=1) - season) < 0.02 and np.std(fit(days, term=0) - WAVE) < 0.03
    close(fit(at[1], nu=1), np.diff(fit(at[::2]))[0] / 0.002, 1e-5)
    close(fit.to_frame()["trend"], fit(days, term=0))
    np.testing.assert_allclose(fit.sample(0, at, 1000, term=1).std(0), fit.std(at, term=1), rtol=0.1)


@pytest.mark.parametrize(
    ("t", "y", "kind"),
    [
        (T[::90], (WAVE + WHITE)[::90], "too_few"),
        (T, 2 * T, "no_noise"),
        (T[:100], AR[:100], "mostly_noise"),
        (T, WAVE + lfilter([0.3], [1, -0.95], WHITE), "slow_noise"),
        (T, WAVE + np.sin(np.outer(T, [230, 310, 400])).sum(1) + AR, "fine_signal"),
    ],
)
def test_doubts(t, y, kind):
    with pytest.warns(gcvax.DoubtfulFitWarning):
        fit = gcvax.denoise(t, y, correlation=True if kind == "mostly_noise" else None)
    assert [doubt.kind for doubt in fit.doubts] == [kind]


def test_two_readings_that_score_alike_are_a_doubt():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="Two readings.*correlation="):
        gcvax.denoise(T, WAVE + lfilter(np.ones(4), [1], 6 * WHITE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "1 day"}, "plain numbers"),
        ({"period": "soon"}, "a duration such as"),
        ({"period": 5.0}, "two thirds of the record"),
        ({"harmonics": 2}, "Give its period"),
        ({"correlation": 3}, "1, 2 or 4"),
        ({"jumps": [0.5, 2]}, "jump at 2.0 does not lie between two samples"),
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
