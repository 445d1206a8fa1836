"""Times, values and weights as Python users hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gcvax
from tests.oracles import close

K = np.arange(60)
Y = np.sin(K / 6) + 0.05 * np.random.default_rng(0).normal(size=60)
DAYS = pd.date_range("2024-03-01", periods=60)


@pytest.fixture(scope="module")
def plain():
    return gcvax.smoothing_spline(K, Y)


def test_numbers_as_text_are_numbers(plain):
    close(gcvax.smoothing_spline([str(1000 + k) for k in K], Y).gamma, plain.gamma)


def test_weights_follow_their_labels():
    y, weights = pd.Series(Y, DAYS), pd.Series(100.0 + K, DAYS)
    close(gcvax.smoothing_spline(y, weights=weights[::-1]).gcv, gcvax.smoothing_spline(y, weights=100.0 + K).gcv)
    with pytest.raises(ValueError, match="does not match"):
        gcvax.smoothing_spline(y, weights=weights.shift(1, "h"))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frames_dates_are_its_times(plain, library):
    frame = library.DataFrame({"a": Y, "date": DAYS.to_numpy()})
    for fits in (gcvax.smoothing_spline(frame, time_unit="day"), gcvax.smoothing_spline(K, frame)):
        assert fits.names == ["a"] and fits.gamma[0] == pytest.approx(plain.gamma)


def test_a_polars_time_zone_is_kept():
    zoned = DAYS.tz_localize("Asia/Tokyo")
    fit = gcvax.smoothing_spline(pl.Series(DAYS.to_numpy()).dt.replace_time_zone("Asia/Tokyo"), Y)
    close(fit(zoned), gcvax.smoothing_spline(zoned, Y)(zoned))


def test_float32_epoch_times_draw_a_warning():
    with pytest.warns(UserWarning, match="rounds times this large to steps of 128"):
        gcvax.smoothing_spline(np.float32(1.7e9 + 10 * K), Y, gamma=1.0)


@pytest.mark.parametrize(("period", "low"), [(360, 0), (360, -180), (2 * np.pi, -np.pi)])
def test_an_angle_that_wraps(plain, period, low):
    angle = low + period * (0.9 + 0.3 * Y)
    wrapped = (angle - low) % period + low
    with pytest.warns(gcvax.DoubtfulFitWarning) as caught:
        gcvax.smoothing_spline(K, wrapped)
    assert f"wrap={period:.5g}"[:-1] in str(caught[0].message)
    close(gcvax.smoothing_spline(K[::-1], wrapped[::-1], wrap=period)(K, 1), 0.3 * period * plain(K, 1), 1e-6)
