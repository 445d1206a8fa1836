"""A live spline with a season."""

import pickle
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import gcvax
from tests.oracles import close

T = np.sort(np.random.default_rng(0).uniform(0, 1500, 1500))
TREND, SEASON = 1e3 + 3 * np.sin(T / 400), np.sin(np.pi * T / 12) + 0.5 * np.cos(np.pi * T / 6 + 1)
Y = TREND + SEASON + 0.3 * np.random.default_rng(1).normal(size=len(T))


def live(period=24, **options):
    return gcvax.OnlineSpline(period=period, harmonics=2, **options)


def test_the_parts_and_a_forecast_lie_within_their_errors():
    stream = live()
    found, later = stream.update(T[:-30], np.where(np.arange(len(T)) == 700, 1e9, Y)[:-30]), slice(500, -30)
    assert list(np.flatnonzero(found.wild)) == [700] and abs(stream.noise_std - 0.3) < 0.03
    assert np.isnan(found.trend.mean[T[:-30] < T[0] + 24]).all()
    close((found.trend.mean + found.season.mean)[500:], found.mean[500:])
    pairs = [
        (found.trend, 0, TREND, 0.09),
        (found.trend, 1, np.cos(T / 400) * 3 / 400, 0.003),
        (found.season, 0, SEASON, 0.05),
    ]
    for (mean, std), nu, truth, most in pairs:
        errors = mean[500:, nu] - truth[later]
        assert errors.std() < most and np.mean(abs(errors) < 2 * std[500:, nu]) > 0.8
    for term, truth in [(None, TREND + SEASON), (0, TREND), (1, SEASON)]:
        mean, std = stream.forecast(T[-30:], term=term)
        assert (abs(mean - truth[-30:]) < 3 * std).all() and std.max() < 0.2


def test_correlated_noise_is_not_followed():
    t = np.arange(2000.0)
    truth, noise = (
        np.sin(t / 300) + np.sin(np.pi * t / 12),
        lfilter([0.2], [1, -0.8], np.random.default_rng(2).normal(size=2000)),
    )
    stream = live()
    errors = stream.update(t, truth + noise).mean[:, 0] - truth
    assert errors[1000:].std() < 0.6 * noise.std() and abs(stream.correlation - 0.8) < 0.08


def test_a_file_of_version_5_resumes_as_if_the_stream_had_never_stopped(tmp_path):
    expected, stream = live().update(T[:99], Y[:99]).mean[40:], live()
    stored = gcvax.load(Path(__file__).parents[1] / "checkpoints/v5-season.gcvax")  # after 40 samples
    close(stored.update(T[40:99], Y[40:99]).mean, expected, 1e-7)
    for rows in (0, slice(1, 7), slice(7, 40)):
        stream.update(T[rows], Y[rows])
        stream.save(tmp_path / "state")
        stream = pickle.loads(pickle.dumps(gcvax.load(tmp_path / "state")))
    np.testing.assert_array_equal(stream.update(T[40:99], Y[40:99]).mean, expected)


def test_units_and_dates_do_not_matter():
    hours, dates = T[:200].round(2), np.datetime64("2024-01-01") + (3600 * T[:200].round(2)).round().astype("m8[s]")
    plain, dated = live().update(hours, Y[:200]), live(timedelta(days=1)).update(dates, 1e-9 * Y[:200], 1e6)
    close(dated.mean[50:] * [1e9, 3600e9], plain.mean[50:], 1e-6)


def test_a_period_that_cannot_be_seen_is_refused_and_nothing_is_taken():
    stream = live(0.5)
    with pytest.raises(ValueError, match="cannot be seen"):
        stream.update(T, Y)
    assert not stream.count
    with pytest.raises(ValueError, match="cannot take lag"):
        live(lag=3)
