"""Timing two calls side by side, and the rows of the table."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax


class Row(NamedTuple):
    work: str
    beside: str
    ours: str
    theirs: str
    ratio: str
    first_call: str = ""


def timed(call: Callable) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable, rounds: int = 7) -> tuple[float, list[float]]:
    """The first call's time when cold, and each one's least time when warm. They take turns, to share any noise."""
    cold = [timed(call) for call in calls]
    return cold[0], [
        min(times) for times in zip(*([timed(call) for call in calls] for _ in range(rounds)), strict=True)
    ]


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


def beside(work: str, peer: str, ours: float, theirs: float, cold: float | None = None) -> Row:
    ratio = f"{theirs / ours:,.1f}× faster" if ours <= theirs else f"**{ours / theirs:.1f}× slower**"
    return Row(work, peer, duration(ours), duration(theirs), ratio, duration(cold) if cold else "")


def cost(work: str, part: str, ours: float, theirs: float, cold: float | None = None) -> Row:
    """Beside a lesser job, and not a peer."""
    ratio = f"{ours / theirs:.2f}× the time"
    return Row(work, part, duration(ours), duration(theirs), ratio, duration(cold) if cold else "")


def alone(work: str, ours: float, cold: float | None = None) -> Row:
    """Work that has no peer."""
    return Row(work, "", duration(ours), "", "", duration(cold) if cold else "")


def figure(work: str, value: float, unit: str = "") -> Row:
    return Row(work, "", f"{value:.2g} {unit}".strip(), "", "")


def skipped(work: str, reason: str) -> Row:
    return Row(work, f"skipped: {reason}", "", "", "")


def peak_gigabytes(code: str) -> float:
    """The peak resident memory of a new process that runs this code. It reads Linux's /proc."""
    report = "; print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    return (
        int(subprocess.run([sys.executable, "-c", code + report], capture_output=True, check=True).stdout) * 1024 / 1e9
    )
