"""Times, values and weights as Python users hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray

import gcvax
from tests.oracles import close

K = np.arange(60)
Y = np.sin(K / 6) + 0.05 * np.random.default_rng(0).normal(size=60)
DAYS = pd.date_range("2024-03-01", periods=60)
ROWS = np.arange(40)
VALUES = np.sin([ROWS / 5, ROWS / 3]) + 0.1 * np.random.default_rng(0).normal(size=(2, 40))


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


def test_values_alone_and_residuals_in_the_callers_order():
    fits = gcvax.smoothing_spline(VALUES, axis=1)
    close(fits.residuals, VALUES - gcvax.smoothing_spline(ROWS, VALUES, axis=1)(ROWS))
    close(gcvax.smoothing_spline(ROWS[::-1], VALUES[0, ::-1]).residuals, fits.residuals[0, ::-1])


def test_xarray_keeps_its_coordinates():
    days = pd.date_range("2024", periods=40)
    array = xarray.DataArray(VALUES, {"site": ["a", "b"], "day": days, "height": ("site", [1, 2])}, ("site", "day"))
    fits = gcvax.smoothing_spline(array, sigma=xarray.DataArray([0.12, 0.1], {"site": ["b", "a"]}), time_unit="D")
    found = fits.to_xarray(derivatives=1)
    assert found.coords.identical(array.coords) and fits["b"].noise_std == 0.12
    close(found["d1"].sel(site="a"), gcvax.smoothing_spline(ROWS, VALUES[0], sigma=0.1)(ROWS, 1))
    assert fits.to_xarray(days[:3])["fit"].coords.identical(array[:, :3].coords)
    assert gcvax.smoothing_spline(array[0]).to_xarray()["fit"].coords.identical(array[0].coords)
    assert gcvax.smoothing_spline(ROWS, VALUES.T).to_xarray()["fit"].dims == ("t", "series")
    with pytest.raises(ValueError, match="Name it with dim"):
        gcvax.smoothing_spline(xarray.DataArray(VALUES))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_long_frame_by_group(library):
    frame = library.DataFrame({"time_s": ROWS.repeat(2), "site": ["N", "S"] * 40, "a": VALUES.T.ravel()})
    fits, wide = gcvax.smoothing_spline(frame, by="site"), gcvax.smoothing_spline(VALUES.T)
    assert list(fits) == ["N", "S"] and fits["S"].name == "a (S)"
    close(fits.residuals, wide.residuals.ravel())
    close(fits.to_frame().loc["S"], wide[1].to_frame())
    close(gcvax.smoothing_spline(frame["time_s"], frame["a"], by=frame["site"])["S"].gamma, wide.gamma[1])


def test_a_frames_numeric_time_is_named_or_used():
    frame = pd.DataFrame({"a": VALUES[0], "elapsed (ms)": 10 * ROWS})
    with pytest.warns(UserWarning, match=r"give dim='elapsed \(ms\)'"):
        gcvax.smoothing_spline(frame, gamma=1)
    close(gcvax.smoothing_spline(frame, dim="elapsed (ms)").gamma, 1000 * gcvax.smoothing_spline(VALUES[0]).gamma, 1e-6)


@pytest.mark.parametrize(("unit", "days"), [("Days", 1), ("hours", 1 / 24), ("sec", 1 / 86400), ("W", 7)])
def test_the_spellings_of_a_unit(unit, days):
    dates = pd.date_range("2024", periods=40)
    slope = gcvax.smoothing_spline(dates, VALUES[0], time_unit=unit)(dates, 1)
    close(slope, days * gcvax.smoothing_spline(VALUES[0])(ROWS, 1), 1e-6)
