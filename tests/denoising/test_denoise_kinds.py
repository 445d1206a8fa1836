"""Kinds of signal that `denoise` must keep, and kinds of noise and of logger that must not fool it."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import bessel, lfilter

import gcvax
from gcvax.denoising.logger_artefacts import artefacts_in
from tests.oracles import close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]
K = np.arange(800.0)
SLOW, NOISE = np.cos(K / 110), np.random.default_rng(3).normal(size=800)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("repeating", "named", "most"),
    [
        (np.sin(K / 0.7) + 0.5 * np.cos(K / 2.3), "Tones: 2", 0.3),
        (np.sin(K / 3 + 0.1 * np.random.default_rng(0).normal(size=800).cumsum()), "Waves", 0.9),
        (-2.0 * ((K + K // 300) % 67 < 3), "Pulses kept as signal", 0.5),
    ],
)
def test_what_repeats_is_signal(repeating, named, most):
    fit = gcvax.denoise(K, SLOW + repeating + 0.1 * NOISE)
    assert named in fit.explanation and rms(fit(K) - SLOW - repeating) < most * 0.1 and not fit.outliers.any()
    between = K[:-1] + 0.37
    close([fit.to_scipy()(between, nu) for nu in (0, 1)], [fit(between, nu) for nu in (0, 1)], 1e-5)


def test_noise_behind_eight_poles_is_noise():
    noise = 0.3 * lfilter(*bessel(8, 0.35), NOISE)
    fit = gcvax.denoise(K, SLOW + noise)
    assert fit.parts["correlation"] == 4 and rms(fit(K) - SLOW) < 0.35 * rms(noise)


@pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
@pytest.mark.parametrize(("periods", "kinds"), [([17, 41], []), ([17, 23, 31, 41], ["fine_signal"])])
def test_noise_beside_tones_could_be_more_of_them_only_if_they_are_many(periods, kinds):
    tones = np.sin(2 * np.pi * K[:, None] / periods).sum(1)
    fit = gcvax.denoise(K, SLOW + tones + 0.1 * lfilter([1], [1, -0.6], NOISE))
    assert fit.parts["correlation"] and [doubt.kind for doubt in fit.doubts] == kinds


def test_waves_that_follow_the_samples_closely_are_doubted_unless_the_noise_is_known():
    y = np.exp(3 * np.cos(2 * np.pi * K / 30 + np.sin(K / 70))) / 10 + 0.05 * lfilter(*bessel(4, 0.25), NOISE)
    with pytest.warns(gcvax.DoubtfulFitWarning, match="follow the samples so closely"):
        gcvax.denoise(K, y)
    assert not gcvax.denoise(K, y, correlation=False).doubts


def test_jumps_are_named_and_drawn_and_leave_the_slope_alone():
    truth = SLOW + (K >= 250) - 0.7 * (K >= 600)
    fit = gcvax.denoise(K, truth + 0.05 * NOISE)
    assert list(fit.jumps) == [249.5, 599.5] and "Jumps: 2, at 249.5, 599.5." in fit.explanation
    assert abs(fit(K, nu=1) + np.sin(K / 110) / 110).max() < 0.003
    assert fit(249.6) - fit(249.4) == pytest.approx(1, abs=0.05)
    assert "jump" in fit.plot().axes[0].get_legend_handles_labels()[1]
    assert not gcvax.denoise(K, truth + 0.05 * NOISE, jumps=False).jumps.size


@pytest.mark.parametrize("sign", [1, -1])
def test_a_jump_at_a_given_date_and_no_other(sign):
    days = pd.date_range("2024-01-01", periods=800, freq="D", tz="Asia/Tokyo")
    fit = gcvax.denoise(days, sign * (SLOW + 0.15 * (K >= 300) + 0.1 * NOISE), jumps=days[[300]])
    assert list(fit.jumps) == [days[300] - pd.Timedelta("12h")]
    assert sign * np.diff(fit(days[299:301]))[0] == pytest.approx(0.15, abs=0.08)
    assert np.isfinite(fit(fit.jumps)).all()


def test_counts_keep_their_total_and_have_a_band_that_follows_them():
    rate = 0.2 + 30 * np.exp(-(((K - 300) / 70) ** 2))
    counts = np.random.default_rng(0).poisson(rate)
    fit = gcvax.denoise(K, counts)
    told = gcvax.smoothing_spline(K, counts, weights=1 / rate)
    assert rms(fit(K) - rate) < rms(told(K) - rate) and fit(K).sum() == pytest.approx(counts.sum(), rel=0.02)
    assert fit(K).min() > 0 and fit.std(300) > 5 * fit.std(700) and not fit.outliers.any()
    close(fit(260, nu=1), np.diff(fit([259.999, 260.001]))[0] / 0.002, 1e-6)
    close(fit(260.3, nu=2), np.diff(fit([260.299, 260.301], nu=1))[0] / 0.002, 1e-6)


def test_outcomes_of_two_values_give_a_chance():
    chance = 1 / (1 + np.exp(-3 * SLOW))
    fit = gcvax.denoise(K, 5 + 2 * (np.random.default_rng(0).uniform(size=800) < chance))
    assert rms((fit(K) - 5) / 2 - chance) < 0.06 and 5 < fit(K).min() < fit(K).max() < 7


def test_rain_that_is_mostly_zero_keeps_its_mean():
    rng = np.random.default_rng(0)
    rain = (rng.uniform(size=800) < 0.1) * rng.gamma(0.8, 10, 800)
    assert gcvax.denoise(K, rain)(K).mean() == pytest.approx(rain.mean(), rel=0.1)


def test_a_season_that_grows_with_its_trend():
    t = K[:200]
    truth = np.exp(t / 70 + 0.3 * np.cos(np.pi * t / 5))
    fit = gcvax.denoise(t, truth * (1 + 0.03 * NOISE[:200]), period=10)
    assert rms(fit(t) / truth - 1) < 0.01 and rms(fit(t, term=0) / np.exp(t / 70) - 1) < 0.01
    close(fit(t, term=0) + fit(t, term=1), fit(t))


def test_a_sharp_season_has_many_harmonics():
    season = 3 * np.exp(60 * (np.cos(2 * np.pi * K / 80) - 1))
    fit = gcvax.denoise(K, SLOW + season + 0.05 * NOISE, period=80)
    assert fit.parts["harmonics"][0] > 15 and rms(fit(K) - SLOW - season) < 0.02


@pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
@pytest.mark.parametrize("samples", [8, 12, 20])
def test_short_growth_curves_are_nearer_than_their_data_and_within_their_bands(samples):
    t = np.linspace(0, 1, samples)
    truth, noises = 1 / (1 + np.exp(4 - 8 * t)), 0.05 * np.random.default_rng(0).normal(size=(samples, 10))
    fits = gcvax.denoise(t, truth[:, None] + noises)
    misses = fits(t) - truth[:, None]
    assert rms(misses) < 0.9 * rms(noises) and np.mean(abs(misses) < 1.96 * fits.std(t)) > 0.85


@pytest.mark.parametrize("code", [-9999, 999.9, 32767, -1e30])
def test_a_code_for_missing_is_as_if_it_were_nan(code):
    y, is_code = SLOW + 0.1 * NOISE, (K % 3 == 0) | (abs(K - 400) < 30)
    fit = gcvax.denoise(K, np.where(is_code, code, y))
    assert fit.outliers[is_code].all() and f"code for missing: {code:g}" in fit.explanation
    close(fit(K), gcvax.denoise(K, np.where(is_code, np.nan, y))(K))


def test_copies_and_held_readings_add_nothing():
    t, y = K[::8], (SLOW + 0.1 * NOISE)[::8]
    fit = gcvax.denoise(t, y)
    for other in (gcvax.denoise(t.repeat(2), y.repeat(2)), gcvax.denoise(K, y.repeat(8))):
        close([other(t), other.std(t)], [fit(t), fit.std(t)])


@pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
def test_levels_with_no_noise_stay_as_they_are():
    y = np.select([K < 300, K < 500], [20, 25], 22)
    fit = gcvax.denoise(K, y)
    assert list(fit.jumps) == [299.5, 499.5] and abs(fit(K) - y).max() < 1e-6


def test_growth_through_many_decades_keeps_its_relative_error():
    truth = np.exp(K / 40)
    assert rms(gcvax.denoise(K, truth * np.exp(0.05 * NOISE))(K) / truth - 1) < 0.01


def test_a_stuck_sensor_is_left_out_and_doubted():
    y = SLOW + 0.1 * NOISE
    y[300:380] = y[300]
    with pytest.warns(gcvax.DoubtfulFitWarning, match="stuck from 301"):
        assert rms(gcvax.denoise(K, y)(K) - SLOW) < 0.03


@pytest.mark.parametrize(
    ("t", "y"),
    [
        (K, np.round(3 * SLOW + 0.1 * NOISE)),
        (K, (SLOW + 0.1 * NOISE).clip(-0.5, 0.5)),
        (K // 2, 1.0 * np.random.default_rng(0).poisson(0.5, 800)),
        (K, np.round(950 + 49 * SLOW)),
    ],
    ids=["rounding", "saturation", "replicates", "a true 999"],
)
def test_honest_repeats_are_no_habits(t, y):
    assert not np.any(artefacts_in(t, y, may_hold_codes=True))


@pytest.mark.parametrize(("direction", "size"), [(-1, 1), (1, 1e-200), (-1, 1e200)])
def test_the_same_answer_in_reverse_and_at_any_size(direction, size):
    y = SLOW + np.exp(-(K % 300) / 5) + 0.05 * NOISE
    fit, other = gcvax.denoise(K, y), gcvax.denoise(direction * K, size * y)
    at = K + 0.25
    close([other(direction * at) / size, direction * other(direction * at, 1) / size], [fit(at), fit(at, 1)], 1e-4)
    close([other.noise_std / size, *other.std(direction * at) / size], [fit.noise_std, *fit.std(at)], 1e-4)


def test_a_wave_is_found_under_noise_that_grows():
    phase = (2 * np.pi / (40 * np.exp(0.15 * np.sin(K / 90 + 2)))).cumsum()
    truth = np.sin(phase) + 0.6 * np.sin(2 * phase + 1) + 0.25 * np.sin(3 * phase)
    noise = 0.1 * np.geomspace(0.2, 3, len(K)) * np.random.default_rng(2).normal(size=len(K))
    assert rms(gcvax.denoise(K, truth + noise)(K) - truth) < 0.6 * rms(noise)


@pytest.mark.parametrize("df", [1, 1.5])
def test_very_heavy_tails_are_noise_and_leave_the_slope_alone(df):
    fit = gcvax.denoise(K, SLOW + 0.1 * np.random.default_rng(0).standard_t(df, len(K)))
    assert "heavy tails" in str(fit) and not fit.outliers.any()
    assert rms(110 * fit(K, 1) + np.sin(K / 110)) < 0.1 * rms(np.sin(K / 110))
