"""Where in its input a stream stands, and whether other input is a replay of that."""

from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from gcvax.streams.online_spline import OnlineSpline
from gcvax.tables.writer import finite

MOST_MARKS, RECENT = 64, 32
Mark = list  # the count, the time and the value of a row


class Cursor(NamedTuple):
    """It is saved with the stream, as JSON. Version 1 has only the first two."""

    values: Sequence[float | None] = ()  # of the rows at the newest time
    labels: Sequence[str] = ()  # the times of the newest rows, as written
    marks: Sequence[Mark] = ()  # rows spread evenly over all so far
    spacing: int = 1  # of the marks
    steps: Sequence[float] = ()  # the latest in time that are not zero

    def after(
        self, count: int, last: float, times: np.ndarray, y: np.ndarray, labels: list[str], keep: int
    ) -> "Cursor":
        """After these rows, when `count` rows up to the time `last` came before them."""
        newest = [*(self.values if times[-1] == last else ()), *map(finite, y[times == times[-1]].tolist())]
        spacing = self.spacing
        while count + len(y) > MOST_MARKS * spacing:
            spacing *= 2
        added = [[count + k, float(times[k]), finite(float(y[k]))] for k in range(-count % spacing, len(y), spacing)]
        marks = [mark for mark in self.marks if mark[0] % spacing == 0] + added
        steps = np.diff(times, prepend=last)
        recent = [*self.steps, *steps[steps > 0][-RECENT:].tolist()][-RECENT:]
        return Cursor(newest, [*self.labels, *labels][-keep:], marks, spacing, recent)


def cursor_of(live: OnlineSpline) -> Cursor:
    return Cursor(**live.notes.get("cursor", {}))


def turns_behind(live: OnlineSpline, times: np.ndarray, y: np.ndarray, turn: float) -> int:
    """By how many turns a clock without a date lags the stream, when new input begins with these rows.

    A replay shows by the rows that the stream remembers. Other input begins within half a turn of the last sample.
    """
    marks = np.array([mark[1:] for mark in cursor_of(live).marks], float).reshape(-1, 2)
    laps = (marks[:, :1] - times) / turn
    is_match = (abs(laps - laps.round()) < 1e-9) & (marks[:, 1:] == y)
    for turns, count in Counter(laps[is_match].round().tolist()).most_common():
        first, last = times[[0, -1]] + turns * turn
        passed = np.count_nonzero((marks[:, 0] >= first) & (marks[:, 0] <= last) & ~np.isnan(marks[:, 1]))
        if count >= passed and (count > 1 or np.isclose(first, marks[0, 0])):
            return int(turns)
    return round((live.time - times[0]) / turn)


class OtherDataError(ValueError):
    """The input is no replay of what the checkpoint holds, and does not follow it either."""


class Replay:
    """Passes over the rows that a checkpoint holds, and compares them with the few that it remembers."""

    def __init__(self, cursor: Cursor, last: float) -> None:
        self.last, self.unmatched = last, list(cursor.values)
        self.marks: dict[float, list] = {}
        for _, time, value in cursor.marks:
            self.marks.setdefault(time, []).append(value)
        self.marks |= {last: list(cursor.values)} if cursor.values else {}
        self.matched: set[float] = set()
        self.differing: set[float] = set()
        self.passed, self.first, self.latest = 0, np.inf, -np.inf

    @property
    def is_under_way(self) -> bool:
        return bool(self.passed) and self.latest < self.last

    def count_held(self, times: np.ndarray, y: np.ndarray) -> int:
        """How many of these rows, from the first, the checkpoint holds."""
        count = sum(1 for _ in takewhile(bool, map(self._holds, times.tolist(), y.tolist())))
        self.check()
        return count

    def _holds(self, t: float, y: float) -> bool:
        if is_held := t < self.last or (t == self.last and finite(y) in self.unmatched):
            self.passed, self.first, self.latest = self.passed + 1, min(self.first, t), t
            if t == self.last:
                self.unmatched.remove(finite(y))
        if t in self.marks and (is_held or self.first < t):
            (self.matched if finite(y) in self.marks[t] else self.differing).add(t)
        return is_held

    def check(self, *, reached: float | None = None) -> None:
        """Raise if the rows so far belie the checkpoint. If they have ended, `reached` is the time of that."""
        crossed = {t for t in self.marks if self.first < t < (self.latest if reached is None else reached)}
        is_belied = bool(crossed & self.differing - self.matched) or (len(crossed) > 1 and not self.matched)
        if reached is not None and self.passed and self.marks and not self.matched:
            is_belied |= bool(crossed or self.differing) or (len(self.marks) > 1 and self.latest < min(self.marks))
        if is_belied:
            raise OtherDataError
