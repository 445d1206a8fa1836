"""Peaks, areas, shapes, known errors and round times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, sparse
from scipy.interpolate import BSpline

import gcvax
from gcvax.curves.integrals import gauss_rule
from gcvax.curves.interior_point import nearest_within
from gcvax.inputs.clock import Clock
from gcvax.inputs.grids import Grid, in_long_gaps
from tests.oracles import close

pytestmark = [pytest.mark.usefixtures("plain"), pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")]
T = np.linspace(0, 10, 120)
PEAKS = 2 * np.exp(-(((T - 3) / 0.5) ** 2)) + np.exp(-(((T - 7) / 0.8) ** 2))
GROWTH = 1 / (1 + np.exp(-2 * (T - 5)))


def noisy(truth, seed=0, size=0.05):
    return truth + size * np.random.default_rng(seed).normal(size=np.shape(truth))


def cubic_posterior(fit, t, nodes):
    """The covariance of a cubic spline at the nodes, by kriging with the generalised covariance |h|³ / 12."""

    def kernel(a, b):
        return abs(a[:, None] - b) ** 3 / 12

    line, zeros = np.vander(t, 2), np.zeros((2, 2))
    system = np.block([[kernel(t, t) + fit.gamma * np.eye(len(t)), line], [line.T, zeros]])
    sides = np.vstack([kernel(t, nodes), np.vander(nodes, 2).T])
    return fit.noise_std**2 / fit.gamma * (kernel(nodes, nodes) - sides.T @ np.linalg.solve(system, sides))


@pytest.mark.parametrize(("a", "b"), [(1.5, 4.5), (-0.5, 10.5), (5.01, 5.02)])
def test_an_area_and_its_error_against_kriging(a, b):
    t = np.delete(T, range(70, 85))
    fit, rule = gcvax.smoothing_spline(t, noisy(np.sin(t))), gauss_rule(np.linspace(a, b, 300), 3)
    value, std = fit.integral(a, b)
    close(value, fit.to_scipy().integrate(a, b))
    close(std, np.sqrt(rule.weights @ cubic_posterior(fit, t, rule.t) @ rule.weights), 1e-5)
    close(fit.integral(b, a), (-value, std))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_error_of_a_denoised_area_is_that_of_its_draws(direction):
    fit = gcvax.denoise(T, noisy(np.sin(direction * T) + (direction * (T - 6) > 0)), order=2, correlation=False)
    value, std = fit.integral(2, 8)
    t = np.linspace(2, 8, 301)
    close(value, integrate.quad(fit, 2, 8, points=fit.jumps, limit=500)[0], 1e-5)
    assert len(fit.jumps) == 1 and std == pytest.approx(np.trapezoid(fit.sample(0, t, 2000), t).std(), rel=0.06)


def test_peaks_are_the_curves_own_and_their_errors_are_honest():
    fits = [gcvax.smoothing_spline(T, noisy(PEAKS, seed)) for seed in range(30)]
    found = np.array([fit.peaks() for fit in fits])
    time, time_std, value, _ = found.transpose(2, 0, 1)
    assert found.shape == (30, 2, 4) and 0.5 < np.std((time - [3, 7]) / time_std) < 1.3
    close(value[0], fits[0](time[0]))
    assert abs(fits[0](time[0], 1)).max() < 1e-5
    assert sum(len(gcvax.smoothing_spline(T, noisy(0 * T, seed)).peaks()) for seed in range(30)) <= 2


def test_a_smooth_peaks_error_in_time_is_the_delta_methods():
    fit = gcvax.smoothing_spline(T, noisy(PEAKS, size=0.01), order=3)
    peaks = fit.peaks()
    close(peaks["time_std"], fit.std(peaks["time"], 1) / abs(fit(peaks["time"], 2)), 0.05)


def test_peaks_and_areas_of_dates_keep_their_zone_and_unit():
    days = pd.Timestamp("2024-06-01", tz="Europe/Paris") + pd.to_timedelta(T, "D")
    dated, plain = gcvax.smoothing_spline(days, noisy(PEAKS), time_unit="days"), gcvax.smoothing_spline(T, noisy(PEAKS))
    assert str(dated.peaks()["time"].dt.tz) == "Europe/Paris"
    close((dated.peaks()["time"] - days[0]) / pd.Timedelta(days=1), plain.peaks()["time"], 1e-5)
    close(dated.integral(days[10], days[50]), plain.integral(T[10], T[50]), 1e-6)


@given(seed=st.integers(0, 1000), size=st.integers(3, 30), unit=st.sampled_from([1e-9, 1, 1e9]))
def test_the_quadratic_programme_against_nonnegative_least_squares(seed, size, unit):
    rng = np.random.default_rng(seed)
    root = sparse.diags_array([1 + rng.random(size), rng.normal(size=size - 1) / 2], offsets=[0, 1])
    start = rng.normal(size=size)
    found = start + nearest_within(root.T @ root, sparse.eye_array(size), -unit * start) / unit
    np.testing.assert_allclose(found, optimize.nnls(root.toarray(), root @ start)[0], atol=1e-4)


@pytest.mark.core
def test_a_rising_spline_is_the_best_of_its_shape():
    y, gamma = noisy(GROWTH, size=0.1), 0.02
    fit = gcvax.smoothing_spline(T, y, gamma=gamma, shape="increasing")
    knots = np.hstack([[0] * 3, np.linspace(0, 10, 358), [10] * 3])
    rising, rule = BSpline(knots, np.tri(360), 3), gauss_rule(knots[3:-3], 2)
    rows = np.vstack([rising(T), np.sqrt(gamma * rule.weights)[:, None] * rising(rule.t, 2)])
    bounds = np.append(-np.inf, np.zeros(359)), np.inf
    best = optimize.lsq_linear(rows, np.append(y, 0 * rule.t), bounds, "bvls").x
    assert abs(fit(T) - rising(T) @ best).max() < 0.03 * fit.std(5)
    assert abs(fit(T) - gcvax.smoothing_spline(T, y, gamma=gamma)(T)).max() > 0.5 * fit.std(5)


@pytest.mark.parametrize("estimator", [gcvax.smoothing_spline, gcvax.denoise])
@pytest.mark.parametrize(
    ("shape", "truth", "sign", "nu"),
    [("increasing", GROWTH + (T > 8), 1, 1), ("decreasing", -GROWTH, -1, 1), ("nonnegative", PEAKS, 1, 0)],
)
def test_a_shape_holds_at_all_times(estimator, shape, truth, sign, nu):
    fit, t = estimator(T, noisy(truth), shape=shape), np.linspace(-2, 12, 20_000)
    assert (sign * np.diff(fit(t), nu)).min() > -1e-12 and (sign * fit(t, nu)).min() > -1e-9
    assert "shape_contradicted" not in [doubt.kind for doubt in fit.doubts]
    close(fit.to_scipy()(T), fit(T), 1e-6)


def test_a_rise_levels_off_in_a_long_gap():
    t = T + 1e4 * (T > 5)
    free, fit = (gcvax.smoothing_spline(t, noisy(GROWTH), gamma=0.1, shape=shape) for shape in (None, "increasing"))
    assert not fit.doubts and (abs(fit(t) - free(t)) < 3 * free.std(t)).all()


def test_a_shape_that_holds_changes_nothing_and_one_that_cannot_is_doubted():
    y = noisy(T + np.sin(T) / 2)
    close(gcvax.smoothing_spline(T, y, shape="increasing")(T), gcvax.smoothing_spline(T, y)(T))
    with pytest.warns(gcvax.DoubtfulFitWarning, match="contradict a curve that is increasing"):
        gcvax.smoothing_spline(T, noisy(PEAKS), shape="increasing")
    with pytest.raises(ValueError, match="shape must be one of"):
        gcvax.denoise(T, y, shape="convex")


@pytest.mark.parametrize("criterion", ["gcv", "likelihood"])
def test_known_errors_choose_gamma_and_set_the_band(criterion):
    sigma = np.linspace(0.05, 0.2, len(T))
    y = np.sin(T) + sigma * noisy(0 * T, size=1)
    fit, typical = gcvax.smoothing_spline(T, y, sigma=sigma, criterion=criterion), np.median(sigma)

    def at(gamma):
        return gcvax.smoothing_spline(T, y, weights=(typical / sigma) ** 2, gamma=gamma)

    def loss(log_gamma):
        other = at(np.exp(log_gamma))
        if criterion == "gcv":
            return ((other.residuals / sigma) ** 2).sum() + 2 * other.dof
        contrasts = np.diff(np.eye(len(T)), 2, 0)
        cov = contrasts @ (typical**2 / other.gamma * abs(T[:, None] - T) ** 3 / 12 + np.diag(sigma**2)) @ contrasts.T
        return np.linalg.slogdet(cov)[1] + contrasts @ y @ np.linalg.solve(cov, contrasts @ y)

    close(fit.gamma, np.exp(optimize.minimize_scalar(loss, bounds=(-6, 3)).x), 1e-3)
    close(fit.std(T), at(fit.gamma).std(T) * typical / at(fit.gamma).noise_std)
    close(fit.reading_std(T), np.hypot(fit.std(T), sigma))


@pytest.mark.parametrize("estimator", [gcvax.smoothing_spline, gcvax.denoise])
def test_errors_that_the_data_contradict_are_doubted(estimator):
    def kinds(sigma):
        return [doubt.kind for doubt in estimator(T, noisy(GROWTH), sigma=sigma).doubts]

    assert not kinds(0.05) and "sigma_contradicted" in kinds(0.2) and kinds(0.01)
    with pytest.raises(ValueError, match="sigma at position 0 is zero"):
        estimator(T, GROWTH, sigma=T)


@pytest.mark.parametrize(
    ("first", "last", "step", "zone", "frequency"),
    [
        ("2024-03-01 00:07", "2024-03-01 02:00", "10min", None, "10min"),
        ("2024-03-28 13:00", "2024-04-03 09:00", "1 day", "Europe/Paris", "D"),
        ("2024-03-30 13:10", "2024-04-01 09:00", "1h", "Asia/Kolkata", "h"),
        ("2024-03-01", "2024-05-01", "week", None, "W-MON"),
        ("1969-02-10", "1972-05-01", "3 months", None, "QS"),
    ],
)
def test_round_times_against_pandas(first, last, step, zone, frequency):
    t = pd.date_range(pd.Timestamp(first, tz=zone), pd.Timestamp(last, tz=zone), 120)
    expected = pd.date_range(t[0].normalize(), t[-1], freq=frequency)
    found = gcvax.smoothing_spline(t, noisy(GROWTH), dof=5).to_frame(every=step)
    assert list(found.index) == list(expected[expected >= t[0]]) and (found["reading_std"] > found["fit_std"]).all()


def test_round_numbers_long_gaps_and_too_many_rows():
    assert Grid(Clock.of(T), 0.1, "").between(-0.15, 0.3).tolist() == [-0.1, 0, 0.1, 0.2, 0.3]
    assert in_long_gaps(np.arange(-3, 10), np.array([0, 2, 5, 6]), 2).nonzero()[0].tolist() == [0, 6, 7, 12]
    with pytest.raises(ValueError, match="would make 100,000,001 rows"):
        gcvax.smoothing_spline(T, noisy(GROWTH)).to_frame(every=1e-7)
