"""Replicates, long gaps, sharp peaks and extreme units."""

import numpy as np
import pytest
from scipy.integrate import quad

import gcvax
from gcvax.curves import integrals
from gcvax.denoising.replicates import with_exact_ties
from gcvax.inputs.samples import series_in
from tests.oracles import close

pytestmark = pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
K = np.arange(200.0)
NOISE = np.random.default_rng(0).normal(size=200)
ESTIMATORS = [gcvax.smoothing_spline, gcvax.denoise]


@pytest.mark.parametrize(("count", "hair"), [(4, 1e-15), (40, 1e-9)])
def test_replicates_a_hair_apart_are_ties(count, hair):
    tied = K // count
    y, between = np.sin(tied / 6) + 0.1 * NOISE, np.arange(0.5, tied[-1])
    near, exact = (gcvax.denoise(t, y) for t in (tied * (1 + hair * (K % count)) + hair * (K % count), tied))
    close(near(between), exact(between), 1e-6)


@pytest.mark.parametrize(("size", "are_tied"), [(0.0, True), (1.0, False)])
def test_sessions_with_a_signal_of_their_own_are_no_replicates(size, are_tied):
    samples = series_in(K + 1e7 * (K // 50), size * np.sin(K / 8) + NOISE, None, "s").samples(0)
    assert len(np.unique(with_exact_ties(samples).t)) == (4 if are_tied else 200)


def test_the_area_of_a_curve_that_is_held_above_zero():
    truth, rng = np.exp(-(((K - 60) / 4) ** 2)), np.random.default_rng(1)
    fits = gcvax.smoothing_spline(K, truth[:, None] + 0.05 * rng.normal(size=(200, 40)), shape="nonnegative")
    area, std = fits.integral(0, 199)
    assert 0.7 < np.sqrt(np.mean(((area - truth.sum()) / std) ** 2)) < 1.3
    assert fits.integral(100, 199)[0].min() == 0


@pytest.mark.parametrize("gap", [1e4, 1e10])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_shape_across_a_long_gap(estimator, gap):
    t = K + gap * (K > 99)
    fit = estimator(t, -K / 50 + 0.1 * NOISE, shape="decreasing")
    assert np.std(fit(t) + K / 50) < 0.03 and "shape_contradicted" not in [doubt.kind for doubt in fit.doubts]
    dense = np.union1d(np.linspace(0, t[-1], 999), t + 0.25)
    assert np.diff(fit(dense)).max() < 1e-12
    close(fit.to_scipy()(dense), fit(dense))
    close(fit.derivative(t[99:101]), [-0.02, -0.02], 0.5)


def test_a_drop_across_a_long_gap_still_contradicts_a_rise():
    fit = gcvax.smoothing_spline(K + 1e7 * (K > 99), K % 100 / 50 + 0.1 * NOISE, shape="increasing")
    assert "shape_contradicted" in [doubt.kind for doubt in fit.doubts]


@pytest.mark.parametrize("height", [30, 100, 300])
def test_a_tall_narrow_peak_is_one_peak(height):
    fit = gcvax.smoothing_spline(K, height * np.exp(-(((K - 100) / 2.5) ** 2)) + 0.05 * NOISE, shape="nonnegative")
    assert fit.integral(0, 199)[1] > 0.05 * np.sqrt(200) and "shape_contradicted" not in [x.kind for x in fit.doubts]
    assert fit.dof > 190 and fit.peaks()["time"].tolist() == pytest.approx([100], abs=0.1)


@pytest.mark.parametrize(("level", "unit"), [(1e12, 1.0), (0.0, 1e-200), (0.0, 1e200)])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_answers_follow_the_level_and_the_unit(estimator, level, unit):
    def answers(level, unit):
        fit = estimator(K, level + unit * (np.exp(-(((K - 80) / 15) ** 2)) + 0.05 * NOISE))
        rising = estimator(K, level + unit * (np.tanh((K - 80) / 15) + 0.05 * NOISE), shape="increasing")
        (peak,), (area, std) = fit.peaks().itertuples(), fit.integral(0, 199)
        values = (np.append(peak.value, rising(K[::40])) - level) / unit
        errors = np.array([peak.value_std, std, fit.reading_std(5)]) / unit
        return [peak.time / 80, (area - 199 * level) / unit / 20, *values, *errors], peak.time_std

    (found, time_std), (right, right_time_std) = answers(level, unit), answers(0, 1)
    np.testing.assert_allclose(found, right, 0.02, 1e-3)
    # This comes from a sag of 0.002 under the peak, which at 1e12 is 16 steps of float64.
    assert time_std == pytest.approx(right_time_std, 0.2 if level else 1e-3)


def test_an_area_over_bursts_takes_few_nodes(monkeypatch):
    counts, rule = [], integrals.gauss_rule
    monkeypatch.setattr(integrals, "gauss_rule", lambda edges, nodes: counts.append(len(edges)) or rule(edges, nodes))
    t = K // 10 + 1e-6 * (K % 10)
    fit = gcvax.smoothing_spline(t, np.sin(t / 3) + 0.1 * NOISE)
    close(fit.integral(0, 19)[0], quad(fit, 0, 19, points=range(20))[0], 1e-8)
    assert max(counts) < 2 * len(t)


def test_too_many_harmonics_or_states_are_refused():
    with pytest.raises(ValueError, match="up to 100"):
        gcvax.denoise(np.arange(1000), np.tile(NOISE, 5), period=600, harmonics=300)
    with pytest.raises(ValueError, match="from 1 to 100"):
        gcvax.Process.seasonal(2000.0, 500)
    for call in (lambda: gcvax.Model.season(525600, 1.0), lambda: gcvax.Model.arima(period=10**6, seasonal_ar=[0.5])):
        with pytest.raises(ValueError, match=r"may have 2,000.*harmonics"):
            call()
