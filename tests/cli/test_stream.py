"""`gcvax stream` as a real process."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gcvax
from tests.oracles import close, wave

T, Y = wave(120)
T[59:62] = T[59]  # the checkpoint falls among tied times
ROWS = ["t,y\n", *(f"{t},{y}\n" for t, y in zip(T, Y, strict=True))]
COMMAND = [sys.executable, "-m", "gcvax", "stream", "--format", "jsonl"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def exchange(process, rows, answers):
    process.stdin.write("".join(rows))
    process.stdin.flush()
    return [json.loads(process.stdout.readline()) for _ in range(answers)]


def test_ctrl_c_during_the_imports_prints_nothing():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it, as would its child
    command = [Path(sys.executable).with_name("gcvax"), "stream"]
    with subprocess.Popen(command, **PIPES, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == -signal.SIGINT


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_kill_and_resume(tmp_path, ending):
    path, period = tmp_path / "state", "0" if ending == signal.SIGKILL else "1e9"
    command = [*COMMAND, "--checkpoint", path, "--checkpoint-every", period]
    with subprocess.Popen(command, **PIPES) as first:
        results = exchange(first, ROWS[:2], 1) + exchange(first, ROWS[2:62], 60)
        if ending == signal.SIGKILL:
            while not path.exists() or gcvax.load(path).count < 61:
                time.sleep(0.05)
            first.stdin.write("".join(ROWS[62:90]))  # these race with the kill
            first.stdin.flush()
        first.send_signal(ending)
        results += [json.loads(line) for line in first.stdout if line.endswith("\n")]
    second = subprocess.run(command, input="".join(ROWS), capture_output=True, text=True, check=True)
    later, expected = list(map(json.loads, second.stdout.splitlines())), gcvax.OnlineSpline().update(T, Y)
    by_count = {row["samples"]: row for row in results + later}
    assert list(by_count) == list(range(1, 121)) and len(later) <= 59 and gcvax.load(path).count == 120
    close(np.array([row["fit"] for row in by_count.values()], float), expected.mean[:, 0])


@pytest.mark.slow
def test_a_season_has_columns_of_its_own_and_resumes(tmp_path):
    def results(rows, *options):
        command = [*COMMAND, "--checkpoint", tmp_path / "state", *options]
        return subprocess.run(command, input="".join(rows), capture_output=True, text=True)

    results(ROWS[:50], "--period", "0.2", "--harmonics", "1")
    last = json.loads(results(ROWS).stdout.splitlines()[-1])
    assert last["samples"] == 120 and last["fit"] == pytest.approx(last["trend"] + last["season"])


def test_dates_draw_a_hint_of_the_unit_of_slopes():
    rows = "day,y\n2024-03-01,1\n2024-03-02,3\n"
    assert "per s; --time-unit" in subprocess.run(COMMAND, input=rows, capture_output=True, text=True).stderr


def test_bad_rows_are_reported_and_passed():
    rows = [*ROWS[:10], "0.9,oops\n", "0,1\n", "0.9,1,2\n", *ROWS[10:20]]
    done = subprocess.run([*COMMAND[:4], "--lag", "2"], input="".join(rows), capture_output=True, text=True, check=True)
    assert [line.split()[2].strip(",") for line in done.stderr.splitlines()[1:]] == ["11", "12", "13"]
    header, *results = (line.split(",") for line in done.stdout.splitlines())
    assert len(results) == 19 and float(results[-1][header.index("lagged_time")]) == T[16]


def test_a_closed_pipe_ends_quietly():
    with subprocess.Popen(COMMAND, **PIPES) as process:
        exchange(process, ROWS[:2], 1)
        process.stdout.close()
        exchange(process, ROWS[2:4], 0)
        assert process.wait() == 0 and process.stderr.read().count("\n") == 1  # what it took for the columns
