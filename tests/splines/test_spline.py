"""Runs under JAX's default float32, as the estimators must be exact regardless."""

import pickle
from collections import defaultdict

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline
from scipy.signal import lfilter

import gcvax
from gcvax.cli.wording import on_the_command_line
from gcvax.compilation import program
from tests.oracles import close, exact_spline, wave

T, Y = wave(200)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32), width=st.floats(0.02, 0.5))
def test_unsorted_tied_and_weighted_against_high_precision(order, seed, width):
    rng, (t, y), at = np.random.default_rng(seed), wave(20, seed), np.array([-0.3, 0.21, 0.77, 1.2])
    t[3], t[8] = t[2], t[7] + 1e-12
    t, y = rng.permutation(np.column_stack([t, y])).T
    weights, gamma = rng.uniform(0.1, 10, 20), width ** (2 * order)
    fit, exact = gcvax.smoothing_spline(t, y, order, gamma, weights), exact_spline(t, y, order, gamma, at, weights)
    close(fit.gcv, exact.gcv)
    close(fit.dof, exact.dof)
    close(fit(at), exact.value)
    np.testing.assert_allclose(fit.std(at), exact.std, rtol=1e-6)
    for nu in range(2 * order):
        close(fit.to_scipy()(at, nu), fit(at, nu))


@pytest.mark.parametrize("order", [3, 4])
def test_a_gap_a_thousand_times_the_data_before_it(order):
    t, y = wave(24)
    t[12:] += 1000 * t[11]
    gamma, at = 0.05 ** (2 * order), t[[0, 11, 12, 23]]
    fit, exact = gcvax.smoothing_spline(t, y, order, gamma), exact_spline(t, y, order, gamma, at)
    close(fit.gcv, exact.gcv, 1e-8)
    close(fit(at), exact.value, 1e-8)


def test_gamma_is_scipys_lam():
    fit, peer, at = gcvax.smoothing_spline(T, Y, gamma=1e-3), make_smoothing_spline(T, Y, lam=1e-3), T[:-1] + 1e-4
    for nu in range(3):
        close(fit(at[at < T[-1]], nu), peer(at[at < T[-1]], nu), 1e-6)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "gcv"),
        ({"dof_factor": 1.4}, "guarded"),
        ({"criterion": "likelihood"}, "gml"),
        ({"criterion": "loo"}, "loo"),
    ],
)
def test_each_criterion_is_minimised(options, name):
    t, y = T[::4], Y[::4]
    low, high, basis = np.minimum.outer(t, t), np.maximum.outer(t, t), np.linalg.svd(np.vander(t, 2))[0][:, 2:]
    values, vectors = np.linalg.eigh(basis.T @ (low**2 * (3 * high - low) / 6) @ basis)

    def criterion(gamma):
        shares = gamma / (values + gamma)
        rest = (basis @ vectors * shares) @ (basis @ vectors).T
        residual, dof = rest @ y, 50 - np.trace(rest)
        return {
            "gcv": residual @ residual / (50 - dof) ** 2,
            "guarded": residual @ residual / max(50 - 1.4 * dof, 1e-9) ** 2,
            "gml": y @ residual / np.exp(np.log(shares).mean()),
            "loo": np.mean((residual / np.diag(rest)) ** 2),
        }[name]

    gamma = gcvax.smoothing_spline(t, y, **options).gamma
    assert criterion(gamma) <= min(map(criterion, [*np.geomspace(1e-9, 1e3, 200), gamma * 1.001, gamma / 1.001]))


@pytest.mark.parametrize("dof", [2.001, 12.5, 199])
def test_a_target_dof_is_met(dof):
    close(gcvax.smoothing_spline(T, Y, dof=dof).dof, dof, 1e-6)


@given(scale=st.integers(-9, 9), gain=st.integers(-9, 9))
def test_units_do_not_matter(scale, gain):
    plain, scaled = gcvax.smoothing_spline(T, Y), gcvax.smoothing_spline(T * 10.0**scale, (Y + 1e3) * 10.0**gain)
    close(scaled.gamma, plain.gamma * 1e3**scale, 1e-5)
    close(scaled.noise_std, plain.noise_std * 10.0**gain, 1e-6)


def test_a_long_series_is_scored_in_chunks_as_the_smoother_scores_it_whole():
    t, y = wave(20_000)
    fit = gcvax.smoothing_spline(t, y)
    gamma, score, _ = fit._fit.search.curve
    for k in (0, score.argmin(), -1):
        close(score[k], gcvax.smoothing_spline(t, y, gamma=gamma[k]).gcv, 1e-9)
    assert np.std(fit(t) - np.exp(np.sin(8 * t))) < 0.015


def test_nearby_lengths_share_their_compilations(compilations):
    for length in range(4000, 4200, 10):
        gcvax.smoothing_spline(*wave(length), gamma=1e-3)
    assert compilations.count("means") <= 2


def test_only_the_first_small_fits_are_plain_and_they_agree(monkeypatch):
    monkeypatch.setattr(program, "_calls", defaultdict(float))
    forms, run = [], program.Program._run
    monkeypatch.setattr(program.Program, "_run", lambda self, plain, *a: forms[-1].add(plain) or run(self, plain, *a))
    fits = [forms.append(set()) or gcvax.smoothing_spline(T, Y) for _ in range(3)]
    assert forms == [{True}, {True}, {False}]
    close(fits[0](T), fits[2](T))
    close(fits[0].std(T), fits[2].std(T))


def test_dates_pandas_and_several_series():
    days = np.arange(200) + (np.arange(200) > 90) * 3
    index = pd.Timestamp("2024-03-01", tz="UTC").tz_convert("Europe/Berlin") + pd.to_timedelta(days, "D")
    frame = pd.DataFrame(
        {"a": Y, "b $": pd.array(np.where(days % 7, 3 * wave(200, 0, 0.1)[1], np.nan), "Float64")}, index
    )
    fits, plain = gcvax.smoothing_spline(frame, time_unit="day"), gcvax.smoothing_spline(jnp.asarray(days), Y)
    close(fits(index, 1)[:, 0], plain(days, 1))
    assert fits.samples.tolist() == [200, frame["b $"].count()] and fits.gamma[0] == fits["a"].gamma != fits.gamma[1]
    close(fits.to_frame(derivatives=1)["a", "d1_std"], plain.std(days, 1))
    assert len(fits.plot().axes) == 6
    figure, (upper, lower) = plt.subplots(2)
    assert plain.plot(ax=[upper, lower]) is figure and len(figure.axes) == 2
    close(lower.lines[0].get_ydata(), plain.derivative(lower.lines[0].get_xdata()))
    plt.close("all")
    with pytest.raises(ValueError, match="time zone"):
        fits(np.datetime64("2024-04-01"))


def test_nanoseconds_since_1970_keep_their_digits():
    steps = np.round(T * 1e6).astype(np.int64)
    close(gcvax.smoothing_spline(steps + 1_700_000_000 * 10**9, Y).gcv, gcvax.smoothing_spline(steps, Y).gcv)


def test_a_fit_can_be_sent_to_another_process():
    fit = gcvax.smoothing_spline(T, Y)
    assert pickle.loads(pickle.dumps(fit))(0.5) == fit(0.5)


def test_a_doubt_is_a_string_and_data_with_words_for_each_reader():
    with pytest.warns(gcvax.DoubtfulFitWarning):
        (doubt,) = pickle.loads(pickle.dumps(gcvax.smoothing_spline([0, 1, 3], [1, 0, 2]))).doubts
    assert (doubt.kind, doubt.figures["samples"]) == ("cannot_choose", 3)
    assert doubt.endswith("Add samples, or set gamma.") and doubt.worded(on_the_command_line).endswith("set --gamma.")


def test_draws_are_whole_curves():
    fit, at = gcvax.smoothing_spline(T, Y), np.array([0.5, 0.5 + 1e-6])
    values, slopes = fit.sample(0, at, 2000), fit.sample(0, at, 2000, nu=1)
    np.testing.assert_allclose(values.std(0), fit.std(at), rtol=0.07)
    close(np.diff(values)[:, 0] / 1e-6, slopes[:, 0], 1e-2)


NOISE, EVEN = np.random.default_rng(1).normal(size=200), np.linspace(0, 1, 200)


@pytest.mark.parametrize(
    ("t", "y", "doubt"),
    [
        ([0, 1, 3], [1, 0, 2], "cannot choose"),
        (T, 1e6 + 2 * T, "no noise"),
        (EVEN, np.sin(8 * EVEN), "low end"),
        (EVEN, EVEN + 0.1 * (-1) ** np.arange(200), "high end"),
        (EVEN, lfilter([1], [1, -1.2, 0.4], NOISE), "correlate at -"),
        (EVEN, np.sin(6 * EVEN) + 0.31 * np.sin(150 * EVEN) + 0.3 * NOISE, "rival"),
    ],
)
def test_doubts_are_voiced(t, y, doubt):
    with pytest.warns(gcvax.DoubtfulFitWarning) as caught:
        fit = gcvax.smoothing_spline(t, y)
    assert doubt in " ".join(fit.doubts) and len(caught) == len(fit.doubts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 1], "y": [1, 2]}, "Too few points"),
        ({"t": 0 * T}, "distinct times"),
        ({"y": np.append(Y[1:], np.inf)}, "infinite at position 199"),
        ({"t": np.append(np.nan, T[1:])}, "position 0 is missing"),
        ({"weights": -T}, "negative"),
        ({"y": Y[1:]}, "shape"),
        ({"order": 5}, "from 1 to 4"),
        ({"gamma": -1}, "positive"),
        ({"gamma": 1, "dof": 5}, "only one"),
        ({"dof": 2}, "strictly between"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        gcvax.smoothing_spline(**{"t": T, "y": Y} | change)
