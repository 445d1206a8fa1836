"""Every config at a small size, with its main claim."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from gcvax.runs.runner import run_config

pytestmark = pytest.mark.slow
CONFIGS = Path(__file__).parent.parent / "configs"


@pytest.fixture
def run(tmp_path):
    def run(name, *changes):
        folder = run_config(CONFIGS / f"{name}.toml", tmp_path, changes)
        assert list(folder.glob("*.png"))
        return json.loads((folder / "summary.json").read_text())

    return run


def test_every_config_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in CONFIGS.iterdir())


def test_spline(run):
    summary = run("spline", "runs=6", "samples=200", "grid={low=1e-7, high=1, points=16}")
    fits = summary["median_fit"]
    assert fits["oracle"] >= fits["gcv"] > fits["printed_grid"] + 5
    assert summary["median_gamma"]["printed_grid"] == pytest.approx(1e-2)


def test_model_mismatch(run):
    fits = run("model_mismatch", "runs=20")["median_fit"]
    assert fits["oracle"] >= fits["gcv"] > fits["nominal"]


def test_system_identification(run):
    fits = list(
        run("system_identification", "runs=4", "samples=60", "length=30", "system_order=4")["mean_fit"].values()
    )
    assert fits == sorted(fits) and fits[-1] > 85


def test_steady_state(run):
    summary = run("steady_state", "samples=2000")
    assert max(summary["cov_distance"], summary["cov_sensitivity_distance"]) < 1e-12 and summary["score_gap"] < 1e-2
    assert summary["ratio_over_closed_form"] == pytest.approx(1, abs=1e-6)


def test_autodiff(run, tmp_path):
    summary = run("autodiff", "samples=30", "states=2", "seed=5")
    assert max(summary["largest_error"].values()) < 1e-12
    again = run_config(tmp_path / "config.toml", tmp_path / "again")
    assert json.loads((again / "summary.json").read_text()) == summary


def test_gradient_tuning(run):
    summary = run("gradient_tuning", "samples=30", "length=16", "grid={low=1e-4, high=10, points=12}")
    assert min(descent["score"] for descent in summary["descents"]) <= summary["grid"]["score"]


@pytest.mark.exhaustive
def test_learned_noise(run):
    errors = run("learned_noise", "series=8", "samples=100", "steps=60")["held_out_rms_error"]
    assert errors["learned"] < min(0.85 * errors["equal"], 1.1 * errors["true"])


def test_nonlinear(run):
    errors = run("nonlinear", "runs=6", 'systems=["pendulum"]', "grid.points=8")["pendulum"]["median_error"]
    assert errors["oracle"] <= errors["gcv"] < 0.7 * errors["nominal"]


@pytest.mark.exhaustive
def test_coverage(run):
    (found,) = run("coverage", "runs=40", 'cases=["Poisson, mean 1"]', "grid.points=11").values()
    assert 0.92 < found["true_variance"] < 0.98 and found["tuned"] > 0.88


@pytest.mark.exhaustive
def test_recursive_tuning(run):
    settings = "runs=1", "samples=900", "parameters=[1]", "window=300", "refit_every=300", "real_record=false"
    found = run("recursive_tuning", *settings)["steady"]["1"]
    assert all(0.9 < found[method]["error"] < 1.3 for method in ("gradient", "grid", "refit"))


def test_online_cost(run):
    assert run("online_cost", "lengths=[20, 50]")["largest_score_gap"] < 1e-9


def test_drifting_arx(run):
    errors = run("drifting_arx", "runs=3")["median_rms_error"]
    assert errors["gcv_smoothed"] < errors["gcv_filtered"] < 0.06 and errors["rls"] > 0.2


def test_denoising(run):
    (found,) = run("denoising", "runs=1", "samples=500", "mgcv=false", 'cases=["AR(1) noise, 0.5"]').values()
    assert found["denoise"]["slope"] < found["plain"]["slope"] / 10


@pytest.mark.exhaustive
def test_survey(run):
    found = run("survey", "runs=1", "field_runs=0", 'only="^(drift|sawtooth|hum), (white|spikes), 800"')["all"]
    assert found["problems"] == 8 and found["typical"] < 1 and not found["worse_than_data"]


def test_conditioning(run):
    rows = run("conditioning", "orders=[2]")["table_2"]["rows"]
    assert len(rows) == 8 and all(0 < row[f"{m}_ours"] < 2e-3 for row in rows for m in ("square_root", "information"))


def test_the_record_of_an_earlier_release_runs_through_the_module(tmp_path):
    earlier = tmp_path / "earlier"
    earlier.mkdir()
    settings = (
        'experiment = "autodiff"\nseed = 5\nsamples = 30\nstates = 1\ngamma = 1.0\n[environment]\njax = "0.7.2"\n'
    )
    (earlier / "config.toml").write_text(settings)
    (earlier / "summary.json").write_text("{}")
    command = [sys.executable, "-m", "experiments", earlier / "config.toml", "--output", earlier, "--set", "states=2"]
    subprocess.run(command, cwd=CONFIGS.parent, check=True)
    record = tomllib.loads((earlier / "config.toml").read_text())
    assert (record["seed"], record["states"]) == (5, 2) and record["experiment"].endswith("autodiff.py:run")
    assert max(json.loads((earlier / "summary.json").read_text())["largest_error"].values()) < 1e-12
