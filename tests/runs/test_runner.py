"""A study of one's own, from its config to its folder."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

from gcvax.runs.runner import run_config

STUDY = """
from __future__ import annotations
import os, signal
from dataclasses import dataclass
from pathlib import Path
import jax, matplotlib.pyplot as plt, numpy as np, pandas as pd

@dataclass
class Grid:
    low: float
    points: int = 3

def run(key: Undefined, *, noise: float, shape: tuple[int, int] = (1, 2), grid: Grid = Grid(1.0),
        data: Path = Path("data.txt"), label="plain", extra=None, draws: bool = False):
    if noise == float(os.environ.get("FAIL_AT", -1)):
        raise RuntimeError("out of luck")
    if noise == float(os.environ.get("KILL_AT", -1)):
        os.kill(os.getpid(), signal.SIGTERM)
    with open(Path(__file__).with_name("calls.txt"), "a") as calls:
        print(noise, file=calls)
    draw = noise * jax.random.normal(key, shape)
    found = {"draw": draw, "bits": 8 * draw.itemsize, "nested": {"low": np.float32(grid.low)}, "data": data.read_text()}
    if draws:
        found |= {"pole": np.array([1j]), "a/b": plt.subplots()[1], "rows": pd.DataFrame({"x": [1]})}
    return found
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    Path("study.py").write_text(STUDY)
    Path("data.txt").write_text("read")
    Path("study.toml").write_text('experiment = "study.py:run"\nnoise = 2\n')
    yield lambda *changes, **options: summary(run_config(Path("study.toml"), Path("out"), changes, **options))
    sys.modules.pop("study", None)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def record(folder):
    return tomllib.loads(Path(folder, "config.toml").read_text())


def calls():
    return list(map(float, Path("calls.txt").read_text().split()))


@pytest.mark.parametrize("experiment", ["study.py:run", "study:run"])
def test_a_record_holds_all_settings_and_runs_again_from_its_folder(study, monkeypatch, experiment):
    first = study(f"experiment={experiment}", "precision=float32", "grid.low=0.5")
    config = record("out")
    assert config.pop("environment")["defaults"] == {"extra": "None"}
    common = {"experiment": "../study.py:run", "seed": 0, "device": "cpu", "precision": "float32"}
    own = {"noise": 2.0, "shape": [1, 2], "grid": {"low": 0.5, "points": 3}, "data": "../data.txt", "label": "plain"}
    assert config == common | own | {"draws": False}
    assert (first["bits"], first["nested"], first["data"]) == (32, {"low": 0.5}, "read")
    monkeypatch.chdir("out")
    assert summary(run_config(Path("config.toml"))) == first
    assert summary(run_config(Path("config.toml"), Path("other"), ["seed=1"])) != first


def test_the_commit_is_that_of_the_study(study):
    def git(*words):
        return subprocess.check_output(
            ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", *words], text=True
        )

    def recorded():
        study()
        return record("out")["environment"]["commit"]

    for words in (["init", "-q"], ["add", "data.txt"], ["commit", "-qm", "Data"]):
        git(*words)
    assert recorded() == git("rev-parse", "HEAD").strip() + "-dirty"
    for words in (["add", "study.py"], ["commit", "-qm", "Study"]):
        git(*words)
    assert recorded() == git("rev-parse", "HEAD").strip()
    assert record("out")["environment"]["pandas"] == pd.__version__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("nose=3", "nose: there is no such key, but noise"),
        ("noise=many", "noise: .* but is 'many'"),
        ("noise=true", "noise: "),
        ("label=3", "label: "),
        ("shape=[1, 2.5]", "shape.1: "),
        ("grid={low=1, pionts=3}", "grid.pionts: "),
        ("seed=-1", "seed: "),
        ("noise", "KEY=VALUE"),
        ("noise.low=3", "noise is a value"),
        ("sweep.noise=3", "must be a list"),
        ('sweep.noise=[1, "many"]', "noise: "),
        ("experiment=study.py", "must name a function"),
        ("experiment=study.py:walk", "has no function walk"),
        ("experiment=absent.py:run", "no file"),
        ("experiment=absent.module:run", "no module"),
    ],
)
def test_a_bad_setting_is_refused_by_name_before_any_work(study, change, message):
    with pytest.raises(ValueError, match=message):
        study(change)
    assert not Path("calls.txt").exists() and not Path("out").exists()


def test_figures_and_tables_get_files_and_only_those_are_replaced(study, monkeypatch):
    first = study("draws=true")
    assert first["pole"] == [{"real": 0, "imag": 1}] and Path("out/rows.csv").read_text().split() == ["x", "1"]
    assert Path("out/a_b.png").exists() and Path("out/a_b.pdf").exists()
    Path("out/notes.txt").write_text("mine")
    for changes in (["noise=3"], ["sweep.noise=[3]"]):
        with pytest.raises(ValueError, match="--overwrite"):
            study(*changes)
    monkeypatch.setenv("FAIL_AT", "3")
    with pytest.raises(ValueError, match=r"(?s)study.py.*out of luck"):
        study("noise=3", overwrite=True)
    assert summary(Path("out")) == first
    study(overwrite=True)
    assert {path.name for path in Path("out").glob("[!.]*")} == {"config.toml", "summary.json", "notes.txt"}


def test_a_folder_in_use_or_with_a_config_of_its_own_is_left_alone(study):
    Path("out").mkdir()
    with FileLock("out/.lock"), pytest.raises(ValueError, match="Another run"):
        study()
    Path("out/config.toml").write_text("mine = 1")
    with pytest.raises(ValueError, match="no record"):
        study(overwrite=True)


def test_a_sweep_outlasts_a_failure_and_can_be_widened(study, monkeypatch):
    monkeypatch.setenv("FAIL_AT", "2")
    with pytest.raises(ValueError, match="1 of the points failed"):
        study("sweep.noise=[1, 2, 4]", "sweep.grid.low=[0.5]")
    assert pd.read_csv("out/sweep.csv")["error"].notna().tolist() == [False, True, False]
    assert "out of luck" in Path("out/1/error.txt").read_text()
    monkeypatch.delenv("FAIL_AT")
    Path("study.py").write_text(STUDY + "# mended")
    said = []
    rows = study("sweep.noise=[0.5, 1, 2, 4]", "sweep.grid.low=[0.5]", say=said.append)
    assert calls() == [1, 4, 0.5, 2] and "2 of 4" in said[0] and "the code" in said[0]
    table = pd.read_csv("out/sweep.csv")
    assert table["noise"].tolist() == [0.5, 1, 2, 4] and table["summary.nested.low"].tolist() == [0.5] * 4
    assert not list(Path("out").glob("*/error.txt"))
    assert summary(run_config(Path("out/config.toml"), Path("again"))) != rows  # the folders are numbered anew
    assert [row["summary"] for row in summary(Path("again"))] == [row["summary"] for row in rows]
    assert summary(run_config(Path("out", rows[2]["folder"], "config.toml"), Path("alone"))) == rows[2]["summary"]
    with pytest.raises(ValueError, match="--overwrite"):
        study("sweep.noise=[1, 2]", "sweep.grid.low=[0.5]")
    assert len(study("sweep.noise=[1]", overwrite=True)) == len(list(Path("out").glob("*/summary.json"))) == 1


def test_a_sweep_goes_on_after_a_kill(study, monkeypatch):
    monkeypatch.setenv("KILL_AT", "2")
    command = [sys.executable, "-m", "gcvax", "run", "study.toml", "-o", "out", "--set", "sweep.noise=[1, 2, 4]"]
    study("noise=5")
    killed = subprocess.run([*command, "--overwrite"], capture_output=True, text=True)
    assert killed.returncode and "[2/3] noise=2.0" in killed.stderr
    monkeypatch.delenv("KILL_AT")
    assert len(study("sweep.noise=[1, 2, 4]")) == 3 and calls() == [5, 1, 2, 4]
