"""`gcvax stream` on what real loggers send."""

import errno
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import gcvax
from gcvax import files
from gcvax.cli.main import app
from gcvax.cli.streaming import checkpoint, run
from tests.oracles import close

T = np.arange(100.0)
Y = (20 + np.sin(T / 10) + 0.1 * np.random.default_rng(0).normal(size=100)).round(3)
STATE = Path("state")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)


def text(t=T, y=Y, header="t,other,y\n"):
    return header + "".join(f"{a:g},1.5,{b}\n" for a, b in zip(t, y, strict=False))


def stream(content, *options, value="y"):
    Path("in.csv").write_text(content)
    arguments = ["stream", "in.csv", "--value", value, "--format", "jsonl", "--checkpoint", "state", *options]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def assert_holds(t, y):
    expected, saved = gcvax.OnlineSpline(), gcvax.load(STATE)
    expected.update(t, y)
    close([saved.count, saved.value, saved.noise_std], [len(t), expected.value, expected.noise_std])


@pytest.mark.parametrize(("row", "time"), [(0, 9e8), (1, 9e8), (50, 9e8), (50, 75)])
@pytest.mark.parametrize("resumed", ["never", "by a replay", "by going on"])
def test_a_time_far_ahead_is_set_aside(row, time, resumed):
    t = np.where(row == T, time, T)
    if resumed != "never":
        stream(text(t[: row + 1]))
    _, said = stream(text(t[row + 1 :], Y[row + 1 :], "") if resumed == "by going on" else text(t))
    assert "far ahead" in said and (resumed == "by going on" or f"Line {row + 2} " in said)
    assert_holds(T[row != T], Y[row != T])


@pytest.mark.parametrize("cut", [50, 51, 52])
def test_a_real_pause_is_kept(cut):
    t = np.where(T < 50, T, T + 9e4)
    first, second = stream(text(t[:cut]))[0], stream(text(t))[0]
    assert [row["samples"] for row in first + second] == list(range(1, 101))
    assert_holds(t, Y)


@pytest.mark.parametrize("missing", [0, 1, 4, 7, 9])
@pytest.mark.parametrize("resumed", ["by a replay", "from the byte"])
def test_a_half_written_line_counts_once(missing, resumed):
    end = len(text(T[:61])) - 1 - missing
    stream(text()[:end])
    assert gcvax.load(STATE).count == 61 - (missing > 6)
    stream(text() if resumed == "by a replay" else text()[end:])
    assert_holds(T, Y)


def test_a_whole_last_line_with_no_line_end_stays_when_the_input_goes_on():
    stream(text(T[:60]).rstrip())
    stream(text(T[60:], Y[60:], ""))
    assert_holds(T, Y)


@pytest.mark.parametrize(
    ("content", "value"),
    [
        (text(), "other"),
        (text(y=Y[::-1]), "y"),
        (text(T[:20], Y[::-1]), "y"),
        (text(T + 0.5), "y"),
        (text(T - 999), "y"),
    ],
)
def test_other_data_is_refused_and_changes_nothing(content, value):
    stream(text(T[:60]))
    saved = STATE.read_bytes()
    with pytest.raises(ValueError, match="holds other data"):
        stream(content, value=value)
    assert STATE.read_bytes() == saved


@pytest.mark.parametrize("start", [0, 37, 59])
def test_a_replay_may_begin_anywhere(start):
    stream(text(T[:60]))
    assert len(stream(text(T[start:], Y[start:]))[0]) == 40


def test_a_clock_that_starts_again_ends_in_an_error_and_keeps_what_came_before():
    with pytest.raises(ValueError, match="last 40 rows were out of order"):
        stream(text(T % 60))
    assert_holds(T[:60], Y[:60])


def test_a_wild_value_is_named_and_can_be_set_aside():
    content = text(y=np.where(T == 50, -9999, Y))
    rows, said = stream(content)
    assert "Line 52" in said and "--robust" in said and rows[50]["status"] == "wild"
    STATE.unlink()
    assert [row["status"] == "wild" for row in stream(content, "--robust")[0]] == list(T == 50)
    assert gcvax.load(STATE).noise_std < 0.12


def test_an_overlong_line_is_skipped():
    _, said = stream(text(T[:50]) + "9" * 3_000_000 + "\n" + text(T[50:], Y[50:], ""))
    assert "Line 52 has over a million" in said
    assert_holds(T, Y)


def test_a_checkpoint_has_one_writer_who_can_write(monkeypatch):
    with checkpoint.held(STATE), pytest.raises(ValueError, match="Another gcvax stream is using state"):
        stream(text())
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    with pytest.raises(ValueError, match="state cannot be written"):
        stream(text())


def test_a_save_waits_while_windows_refuses(monkeypatch):
    refusals, replace = iter([True] * 9), os.replace

    def refusing(draft, target):
        if next(refusals, False):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(files, "PAUSES", [0] * 5)
    assert "tried again" in stream(text(), "--checkpoint-every", "0")[1]
    assert_holds(T, Y)


def test_a_closed_pipe_on_windows_ends_quietly(monkeypatch):
    def closed(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(run, "_writer", lambda *_: closed)
    monkeypatch.setattr(run, "silence_standard_output", lambda: print("silenced", file=sys.stderr))
    assert stream(text())[1].endswith("silenced\n") and not STATE.exists()


@pytest.mark.parametrize("wild", [[9e8, 9e8 + 1, 9e8 + 2], [1e5, 9e8, 5e8], list(1e6 + np.arange(40))])
@pytest.mark.parametrize("resumed", ["never", "by a replay", "by going on", "by a later replay"])
def test_several_times_far_ahead_are_set_aside(wild, resumed):
    t, y = np.insert(T, 50, wild), np.insert(Y, 50, [3] * len(wild))
    rows = [f"{a:.0f},1.5,{b}\n" for a, b in zip(t, y, strict=True)]
    stop = 95 if resumed == "by a later replay" else 52
    if resumed != "never":
        stream("t,other,y\n" + "".join(rows[:stop]))
    stream("t,other,y\n" + "".join(rows[stop * (resumed == "by going on") :]))
    assert_holds(T, Y)


@pytest.mark.parametrize("start", [0, 70])
def test_a_clock_without_a_date_counts_the_days_across_a_restart(start):
    rows = [f"{k % 24:02}:00:00,1.5,{y}\n" for k, y in enumerate(Y)]
    stream("t,other,y\n" + "".join(rows[:70]))
    later, _ = stream("t,other,y\n" + "".join(rows[start:]))
    assert len(later) == 30
    assert_holds(3600 * T, Y)


def test_a_line_cut_inside_its_clock_turns_no_day():
    rows = [f"23:{k // 60:02}:{k % 60:02},1.5,{y}\n" for k, y in enumerate(Y)]
    _, said = stream("t,other,y\n" + "".join([*rows[:70], "2:0\n", *rows[70:]]))
    assert "Line 72 ends at its time" in said
    assert_holds(T, Y)


@pytest.mark.parametrize(
    ("header", "pattern", "options"),
    [
        ("year,month,day,hour,minute", "%Y,%m,%d,%H,%M", ()),
        ("Day,Month,Year,hhmm", "%d,%m,%Y,%H%M", ()),
        ("YY,DOY,hh,mm", "%y,%j,%H,%M", ()),
        ("date,hour,min", "%Y-%m-%d,%H,%M", ("date", "hour", "min")),
        ("a,b,c,d", "%Y,%m,%d,%H:%M", "abcd"),
    ],
)
def test_a_time_in_several_columns(header, pattern, options):
    times = pd.date_range("2023-12-31 20:00", periods=100, freq="20min").strftime(pattern)
    rows = [f"{time},{y}\n" for time, y in zip(times, Y, strict=True)]
    for count in (1, 100):
        stream(f"{header},y\n" + "".join(rows[:count]), *(f"--time={name}" for name in options))
    assert_holds(1200 * T, Y)


@pytest.mark.parametrize(
    ("header", "cell", "step"),
    [
        ("frame,sub", lambda k: f"{1500 + (k + 2) // 4},{(k + 2) % 4}", 0.25),
        ("time,ms", lambda k: f"{58 + k // 10},{k % 10 * 100}", 0.1),
        ("stamp,part", lambda k: f"2024-03-01 10:00:{k // 5:02},{k % 5 + 1}", 0.2),
        ("n,clock", lambda k: f"{7 + k // 24},{k % 24:02}:00", 3600),
    ],
)
def test_a_time_with_fractions_goes_on_after_a_restart(header, cell, step):
    rows, options = [f"{cell(k)},{y}\n" for k, y in enumerate(Y)], [f"--time={name}" for name in header.split(",")]
    stream(f"{header},y\n" + "".join(rows[:99]), *options)
    stream(rows[99])
    assert_holds(step * T, Y)
    close(gcvax.load(STATE).derivative() * step, gcvax.OnlineSpline().update(T, Y).mean[-1, 1], 1e-6)


def test_a_stuck_sensor_and_correlated_noise_are_named():
    y = np.append(Y + np.convolve(np.random.default_rng(1).normal(size=103), np.ones(4), "valid"), [20] * 40)
    rows, said = stream(text(np.arange(140), y))
    assert rows[99]["correlation"] > 0.5 and rows[99]["status"] == "ok" and rows[-1]["status"] == "stuck"
    assert "taken to be correlated" in said and "stuck?" in said


def test_a_draft_that_a_kill_left_is_removed():
    Path(".state.0123abcd.tmp").touch()
    stream(text())
    assert not list(Path().glob(".*.tmp"))
