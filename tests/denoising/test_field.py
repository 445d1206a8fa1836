"""What records from the field hold, and what their owners ask."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import gcvax
from experiments.field_records import KINDS
from gcvax.cli.main import app
from gcvax.denoising.logger_artefacts import artefacts_in

pytestmark = pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
T = np.arange(120.0)
PLAIN = {"order": 2, "correlation": False, "varying_noise": False, "varying_smoothness": False, "tones": False}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def kinds_of(fit):
    return [doubt.kind for doubt in fit.doubts]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if "spike" not in kind])
def test_each_kind_comes_near_a_fit_by_hand(kind):
    answer = KINDS[kind](np.random.default_rng([1, 3]))
    assert rms(answer.estimate - answer.truth) < (5 if "tail" in kind else 1.5) * answer.by_hand


@pytest.mark.slow
def test_effects_and_jumps_have_errors_that_hold():
    scores = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(
            {"firm": rng.choice(list("BAC"), 120), "heat": np.sin(T * np.pi / 6) + 0.3 * rng.normal(size=120)}
        )
        truth = np.sin(T / 20) + np.sin(T * np.pi / 6) - 3 * (T > 70)
        y = (
            truth
            + frame["firm"].map({"A": 100.0, "B": -100.0, "C": 0.0})
            + 2 * frame["heat"]
            + 0.2 * rng.normal(size=120)
        )
        fit = gcvax.denoise(T, y, period=12, covariates=frame, jumps=[70.5], **PLAIN)
        (size,), (std,) = fit.jump_sizes
        of_effects = (fit.effects["value"] - [100, -100, 0, 2]) / fit.effects["value_std"]
        scores.append([*of_effects, (size + 3) / std, rms((fit(T) - truth) / fit.std(T))])
    assert list(fit.effects.index) == ["firm=A", "firm=B", "firm=C", "heat"]
    assert all(0.55 < rms(column) < 1.45 for column in np.transpose(scores))
    assert rms(fit.residuals) < 0.25


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (T, "follows the time"),
        (np.ones(120), "constant"),
        (np.where(T == 5, None, "a"), "missing at position 5"),
        (T[1:], "120 rows"),
    ],
)
def test_a_covariate_that_cannot_serve_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        gcvax.denoise(T, np.sin(T), covariates={"odd": column})


def test_scatter_beyond_the_stated_errors_is_reported():
    rng = np.random.default_rng(0)
    stated = rng.uniform(0.05, 0.2, 120)
    y = np.sin(T / 20) + stated * rng.normal(size=120)
    honest, scattered = (gcvax.denoise(T, x, sigma=stated) for x in (y, y + 0.4 * rng.normal(size=120)))
    assert honest.parts["extra_scatter"] == 0 and scattered.parts["extra_scatter"] == pytest.approx(0.4, rel=0.25)
    assert scattered.dof < 10 and "beyond the stated errors" in scattered.explanation


def test_scatter_that_a_night_shares_is_neither_signal_nor_slow_noise():
    rng = np.random.default_rng(2)
    t = np.sort(np.repeat(rng.uniform(0, 3000, 60), 2) + rng.uniform(0, 0.01, 120))
    truth = 7 * np.sin(t / 190)
    noise = 2.5 * np.repeat(rng.normal(size=60), 2) + rng.normal(size=120)
    fit = gcvax.denoise(t, truth + noise, sigma=1.0)
    assert rms(fit(t) - truth) < 1.6
    assert fit.parts["extra_scatter"] == pytest.approx(np.sqrt(noise.var() - 1), rel=0.3)


@pytest.mark.slow
def test_a_quick_period_is_suggested_and_integrated():
    rng = np.random.default_rng(0)
    t = np.sort(np.ravel([365 * k + rng.choice(90, 12, replace=False) for k in range(6)]) + rng.uniform(0, 0.25, 72))
    y = np.sin(2 * np.pi * t / 0.5084) + 0.02 * rng.normal(size=72)
    (doubt,) = (doubt for doubt in gcvax.denoise(t, y).doubts if doubt.kind == "aliased")
    assert float(doubt.figures["period"]) == pytest.approx(0.5084, rel=1e-4)
    assert "Tones" not in gcvax.denoise(t, y, tones=False).explanation
    area, std = gcvax.denoise(t, y, period=0.5084).integral(100 * 0.5084, 300.5 * 0.5084)
    assert abs(area - 0.5084 / np.pi) < 3 * std < 3


def test_a_quick_period_that_the_times_cannot_show_is_refused():
    days = T[np.isin(T % 7, [0, 2, 5])]
    with pytest.raises(ValueError, match="cannot be seen"):
        gcvax.denoise(days, np.sin(days), period=0.5)


@pytest.mark.parametrize(("code", "limit", "is_set_aside"), [(-1.0, 9, True), (0.0, 9, False), (None, 0.9, False)])
def test_runs_of_a_constant_are_dropouts_unless_they_are_zero_or_a_limit(code, limit, is_set_aside):
    y, is_lost = (
        (0.6 + 0.4 * np.sin(T / 9) + 0.003 * np.random.default_rng(0).normal(size=120)).clip(max=limit),
        T % 50 > 42,
    )
    y = y if code is None else np.where(is_lost, code, y)
    np.testing.assert_array_equal(artefacts_in(T, y, True).codes, is_lost & is_set_aside)


def test_a_spike_beside_a_jump_is_set_aside_and_doubted():
    fit = gcvax.denoise(3.0 * (T > 60) + 0.1 * np.random.default_rng(0).normal(size=120) + 4 * (T == 61))
    assert np.flatnonzero(fit.outliers).tolist() == [61] and kinds_of(fit) == ["spike_at_a_jump"]


def test_troughs_crossings_and_a_change_have_errors_that_hold():
    scores, t = [], T / 12
    for seed in range(30):
        y = np.sin(t) + 0.1 * np.random.default_rng(seed).normal(size=120)
        fit = gcvax.smoothing_spline(t, y, criterion="likelihood")
        (trough,), found, (change, std) = fit.troughs().itertuples(), fit.crossings(-0.5), fit.integral(4, 2, 1)
        assert found["is_rising"].tolist() == [False, True]
        of_crossings = (found["time"] - np.pi * np.array([7, 11]) / 6) / found["time_std"]
        scores.append(
            [(trough.time - 1.5 * np.pi) / trough.time_std, *of_crossings, (change - np.sin(2) + np.sin(4)) / std]
        )
    assert all(0.4 < rms(column) < 1.4 for column in np.transpose(scores))
    mirrored = gcvax.smoothing_spline(t, -y, criterion="likelihood").peaks(1)
    np.testing.assert_allclose(fit.troughs(1) * [1, 1, -1, 1], mirrored, rtol=1e-4)


def test_panels_share_their_time_and_the_title_clears_the_legend():
    y = np.sin(T / 9) + 3 * (T > 70) + 4 * (T == 20) + 0.1 * np.random.default_rng(0).normal(size=120)
    figure = gcvax.denoise(T, y, **PLAIN).plot(peaks=True, troughs=True, crossings=2.0, change=(10, 140))
    figure.canvas.draw()
    top, slope = figure.axes[:2]
    (title,) = (text for text in top.findobj(plt.Text) if "degrees of" in text.get_text())
    assert top.get_xlim() == slope.get_xlim()
    assert not title.get_window_extent().overlaps(top.get_legend().get_window_extent())
    plt.close(figure)


@pytest.fixture
def summary_of(tmp_path):
    days, rng = pd.date_range("2024", periods=240, freq="12h"), np.random.default_rng(0)
    k, firm = np.arange(240), np.resize(["a", "b", "c"], 240)
    volt = np.sin(k / 25) + np.sin(k * np.pi / 7) + (firm == "a") + 0.05 * rng.normal(size=240)
    table = pd.DataFrame({"time": days, "step": 6.0 + k // 80, "firm": firm, "volt": volt, "volt_err": 0.05})
    table.to_csv(tmp_path / "log.csv", index=False)

    def summary_of(command, options):
        words = [command, str(tmp_path / "log.csv"), "--json", *options.split()]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        return json.loads(result.stdout)["series"], result.stderr

    return summary_of


def test_part_of_a_file(summary_of):
    (found,), said = summary_of("smooth", "--where step=7 --where step=8 --between 2024-01-01 2024-03-31")
    assert found["samples"] == 2 * 91 - 80 and "--value volt --sigma volt_err" in said
    (by_month,), _ = summary_of("smooth", "--where step=7 --where step=8 --between 2024-01 2024-03")
    assert by_month["samples"] == found["samples"]
    with pytest.raises(ValueError, match=r"never 9 there, but 6\.0"):
        summary_of("smooth", "--where step=9")


def test_the_answers_of_a_command_are_those_of_the_trend(summary_of):
    options = "--value volt --covariate firm --period 7day --peaks --troughs --crossings 0.33 --derivatives 0"
    (found,), _ = summary_of("denoise", options + " --change 2024-01-01 2024-01-21")
    assert [len(found[key]) for key in ("peaks", "troughs", "effects")] == [2, 1, 3]
    assert found["change"] == pytest.approx(np.sin(1.6), abs=4 * found["change_std"])
    assert not found["crossings"][0]["is_rising"] and found["effects"][0]["value"] == pytest.approx(2 / 3, abs=0.03)


def test_plateaus_are_the_means_between_the_jumps():
    levels = np.repeat([0.0, 2, 1], 40)
    y = levels + 0.1 * np.random.default_rng(0).normal(size=120)
    fit = gcvax.denoise(T, y)
    assert "level between its jumps" in fit.explanation and list(fit.jumps) == [39.5, 79.5]
    np.testing.assert_allclose(fit(T), y.reshape(3, 40).mean(1).repeat(40), atol=0.01)
    assert (abs(fit.derivative(T)) < 2 * fit.std(T, 1)).all() and not len(fit.troughs())
    assert fit.peaks()["time_std"].item() > 10  # it could be anywhere on the middle plateau
    assert "level between" not in gcvax.denoise(T, y + T / 100).explanation
    assert "level between" not in gcvax.denoise(T, y, order=2).explanation


@pytest.mark.parametrize(("spikes", "is_doubted"), [([], False), ([10, 30, 90], True)])
def test_a_sample_halfway_up_a_jump_is_doubted_if_the_record_has_spikes(spikes, is_doubted):
    y = 2.0 * (T > 60) + 0.05 * np.random.default_rng(0).normal(size=120)
    y[[60, *spikes]] += 0.8
    assert ("spike_at_a_jump" in kinds_of(gcvax.denoise(T, y))) == is_doubted
