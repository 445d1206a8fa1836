"""Labels and zones as pandas, xarray and Arrow mean them, and series that are too short among others."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import gcvax
from tests.oracles import close

pytestmark = [pytest.mark.usefixtures("plain"), pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")]
HOURS = pd.date_range("2024-03-08", periods=120, freq="h")
Y = np.sin(np.arange(120) / 9) + 0.1 * np.random.default_rng(0).normal(size=120)
SITES, WEIGHTS = np.repeat(["a", "b"], [50, 70]), np.linspace(0.1, 5, 120)
KINDS = {
    "pandas": lambda values: pd.Series(values, HOURS),
    "xarray": lambda values: xr.DataArray(values, coords={"time": HOURS}),
}


@pytest.mark.parametrize("of_others", KINDS)
@pytest.mark.parametrize("of_values", [*KINDS, "numpy"])
def test_groups_and_weights_go_by_their_labels(of_values, of_others):
    right = gcvax.smoothing_spline(HOURS, Y, by=SITES, weights=WEIGHTS)
    by, weights = (KINDS[of_others](values)[::-1] for values in (SITES, WEIGHTS))
    found = gcvax.smoothing_spline(HOURS, KINDS.get(of_values, np.asarray)(Y), by=by, weights=weights)
    close(found.residuals, right.residuals)


def test_labels_that_cannot_be_matched_are_refused():
    twice = pd.Series(Y, HOURS[:60].repeat(2))
    with pytest.raises(ValueError, match="index of by does not match"):
        gcvax.smoothing_spline(twice, by=pd.Series(SITES, twice.index)[::-1])


def test_each_gamma_goes_to_its_column():
    fits = gcvax.smoothing_spline(pd.DataFrame({"a": Y, "b": Y}), gamma=pd.Series({"b": 2.0, "a": 1.0}))
    assert fits.gamma.tolist() == [1, 2]


@pytest.mark.parametrize("estimator", [gcvax.smoothing_spline, gcvax.denoise])
def test_a_raster_with_an_empty_cell(estimator):
    levels = np.array([[0, 1], [2, np.nan]])
    cube = xr.DataArray(Y[:, None, None] + levels, coords={"time": HOURS, "y": [1, 0], "x": [0, 1]})
    with pytest.warns(gcvax.DoubtfulFitWarning, match=r"\(0, 1\): Too few points"):
        fits = estimator(cube, shape="nonnegative" if estimator is gcvax.denoise else None)
    found = fits.to_xarray(derivatives=1)
    assert found["y_values"].equals(cube) and found["fit"].isnull().all("time").equals(cube.isnull().all("time"))
    close(fits[0, 0](HOURS), found["fit"].sel(y=0, x=0))
    assert fits.samples.tolist() == [[120, 120], [120, 0]] and np.isnan(fits.integral(*HOURS[[0, -1]])[0][1, 1])
    assert fits.to_frame(every="day", max_gap="2h").shape[0] == 5 and "(0, 1)" not in fits.peaks().index
    assert len(fits.plot().axes) > 3


def test_a_short_group_spoils_no_other_unless_all_are_short():
    with pytest.warns(gcvax.DoubtfulFitWarning, match="brook"):
        groups = gcvax.smoothing_spline(HOURS, Y, by=["a"] * 119 + ["brook"])
    close(groups.residuals, np.append(gcvax.smoothing_spline(HOURS[:-1], Y[:-1]).residuals, np.nan))
    with pytest.raises(ValueError, match="Too few points"):
        gcvax.smoothing_spline(HOURS, Y, by=np.arange(120))


LOCAL = pd.date_range("2024-03-08", periods=120, freq="h", tz="America/New_York")
ZONED = {
    "arrow in pandas": lambda: (pd.Series(LOCAL).astype(pd.ArrowDtype(pa.timestamp("us", str(LOCAL.tz)))), Y),
    "arrow": lambda: (pa.chunked_array([pa.array(LOCAL)]), Y),
    "polars": lambda: (pl.Series(pa.array(LOCAL)), Y),
    "xarray": lambda: (xr.DataArray(Y, coords={"time": LOCAL}),),
    "a coordinate": lambda: (xr.DataArray(Y, coords={"time": LOCAL}).time, Y),
}


@pytest.mark.parametrize("kind", ZONED)
def test_a_zone_is_kept(kind):
    fit, right = gcvax.smoothing_spline(*ZONED[kind]()), gcvax.smoothing_spline(LOCAL, Y).to_frame(every="day")
    found = fit.to_frame(every="day")
    assert found.index.tolist() == right.index.tolist() and str(found.index.tz) == str(LOCAL.tz)
    close(found, right)
    close(fit(ZONED[kind]()[0].time if kind == "xarray" else ZONED[kind]()[0]), fit(LOCAL))
    assert str(next(iter(fit.to_xarray().indexes.values())).tz) == str(LOCAL.tz)
