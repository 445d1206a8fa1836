import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import gcvax
from tests.oracles import close, drifting, exact_spline, wave

T, Y = wave(400, seed=3)


@pytest.mark.parametrize(("order", "unit"), [(2, 1e-6), (2, 1e9), (3, 1.0)])
def test_the_stream_equals_the_batch_fit(order, unit):
    t, y, weights = unit * T, Y + 1e5, np.linspace(1e3, 3e3, 400)
    t[100], y[[0, 50]] = t[99], np.nan
    live = gcvax.OnlineSpline(order, lag=5, correlation=False)
    live.update(t, y, weights)
    batch, later = gcvax.smoothing_spline(t, y, order, live.gamma, weights), t[-1] + unit * np.array([0, 0.1])
    for name in ("gcv", "dof", "noise_std"):
        close(getattr(live, name), getattr(batch, name), 1e-8)
    for nu in range(order):
        close([live.derivative(nu), live.lagged.mean[nu]], batch(t[[-1, -6]], nu), 1e-8)
        close([live.std(nu), live.lagged.std[nu]], batch.std(t[[-1, -6]], nu), 1e-6)
        close(live.forecast(later, nu), [batch(later, nu), batch.std(later, nu)], 1e-7)
    assert live.status == "ok" and live.gcv < 1.002 * gcvax.smoothing_spline(t, y, order, weights=weights).gcv


@pytest.mark.parametrize("before", [1, 40])
def test_a_long_gap_costs_no_digits(before):
    t, y = T[::6][:44].copy(), Y[::6][:44]
    t[before:] += 1000
    live = gcvax.OnlineSpline(3, lag=2)
    live.update(t, y)
    exact = exact_spline(t, y, 3, live.gamma, t[[-3, -1]])
    close([live.gcv, live.lagged.mean[0], live.value], [exact.gcv, *exact.value], 1e-8)


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 400), max_size=6))
def test_any_cut_gives_the_same_estimates(cuts):
    whole, live = gcvax.OnlineSpline().update(T, Y), gcvax.OnlineSpline()
    parts = [live.update(t, y) for t, y in zip(np.split(T, sorted(cuts)), np.split(Y, sorted(cuts)), strict=True)]
    np.testing.assert_array_equal(np.concatenate([part.params["gamma"] for part in parts]), whole.params["gamma"])
    close(np.concatenate([part.mean for part in parts]), whole.mean)


def test_it_says_when_there_is_no_score_and_when_the_grid_ends():
    live = gcvax.OnlineSpline(gammas=[1.0, 10, 100])
    assert not live.update(T[:3], Y[:3]).ready.any()
    assert "no score yet" in repr(live) and live.gcv == np.inf and np.isnan(live.value)
    with pytest.raises(ValueError, match="no score yet"):
        live.forecast(2.0)
    live.update(T[3:], Y[3:])
    assert live.status == "at the edge of the grid" and live.gamma == 1


@pytest.mark.parametrize(
    ("t", "y", "message"),
    [
        ([2, 0.5], [1, 1], "order of time"),
        (2, np.inf, "infinite"),
        ([2, 3], 1, "alike"),
        (np.nan, 1, "missing"),
        (2, 1e200, "overflow"),
        ("2024-01-01", 1, "were numbers"),
    ],
)
def test_a_refused_sample_changes_nothing(t, y, message):
    live = gcvax.OnlineSpline()
    live.update(T, Y)
    before = live._progress
    with pytest.raises(ValueError, match=message):
        live.update(t, y)
    assert live._progress is before


@pytest.mark.slow
def test_forgetting_follows_a_jump_in_the_noise():
    rng, t = np.random.default_rng(0), np.arange(9000)
    y = np.sin(t / 50) + np.where(t < 7000, 1, 0.1) * rng.normal(size=9000) * 0.3
    plain, forgetful = (gcvax.OnlineSpline(forgetting=factor) for factor in (1, 0.998))
    plain.update(t, y)
    forgetful.update(t, y)
    assert plain.noise_std > 0.25
    forgetful.update(t[-1] + 1 + t[:3000], np.sin((t[-1] + 1 + t[:3000]) / 50) + 0.03 * rng.normal(size=3000))
    assert forgetful.noise_std == pytest.approx(0.03, rel=0.15) and forgetful.gamma < plain.gamma / 10


def test_an_impulse_response_in_any_units():
    rng, g = np.random.default_rng(0), 0.6 ** np.arange(14)
    u = 1e-5 * rng.normal(size=330)
    y = signal.lfilter(1e8 * g, 1, u) + 100 * rng.normal(size=330)
    live, chunked = gcvax.OnlineFIR(14), gcvax.OnlineFIR(14)
    for sample in zip(u[20:300], y[20:300], strict=True):
        live.update(*sample)
    chunked.update(u[20:300], y[20:300])
    close(chunked.impulse_response, live.impulse_response)
    assert (abs(live.impulse_response - 1e8 * g) < 4 * live.coefficients_std).all()
    mean, std = live.forecast(u[300:])
    assert (abs(mean - y[300:]) < 4 * std).all() and std.max() < 130


def test_drifting_coefficients_after_a_silent_input():
    u, y, a = drifting(2000)
    silence = signal.lfilter([1], [1, -0.6], 0.2 * np.random.default_rng(5).normal(size=500))
    live = gcvax.OnlineARX(1, 1, lag=40)
    live.update(np.zeros(500), silence)
    track = live.update(1e6 * u, y).mean * [1, 1e6]
    assert np.sqrt(np.mean((track[50:, 0] - a[50:]) ** 2 + (track[50:, 1] - 1) ** 2)) < 0.07
    assert abs(live.lagged.mean[0] - a[-41]) < 3 * live.lagged.std[0] < 3 * live.coefficients_std[0]
    close(live.forecast([0.0]).mean, live.coefficients @ [y[-1], 1e6 * u[-1]])
