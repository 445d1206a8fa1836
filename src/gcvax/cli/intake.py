"""Rows into a live spline, each counted once though the input is replayed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gcvax.cli.wording import note
from gcvax.estimators.streams.estimates import Estimate
from gcvax.estimators.streams.online import LARGEST_VALUE
from gcvax.estimators.streams.online_spline import OnlineSpline
from gcvax.tables.reader import Columns, kept
from gcvax.tables.writer import finite


class Cursor(NamedTuple):
    """Where in its input a stream stands."""

    values: list[float | None]  # of the rows at the newest time
    labels: list[str]  # the times of the newest rows, as written

    def after(self, values: list[float], labels: list[str], *, tied: bool, keep: int) -> "Cursor":
        """`values` are the rows at the newest time. With `tied`, that time is the same as before."""
        earlier = self.values if tied else []
        return Cursor([*earlier, *map(finite, values)], [*self.labels, *labels][-keep:])


class Intake:
    """Passes over the rows that a checkpoint holds: those before its last time, and those it has noted at that time."""

    def __init__(self, live: OnlineSpline) -> None:
        self.live, self.lag = live, live.settings["lag"]
        self.cursor = Cursor(**live.notes.get("cursor", {"values": [], "labels": []}))
        self.replaying, self.replayed, self.unmatched = live.count > 0, 0, list(self.cursor.values)

    def names(self) -> list[str]:
        derivatives = [f"d{nu}{part}" for nu in range(1, self.live.settings["order"]) for part in ("", "_std")]
        scores = ["gamma", "dof", "gcv", "noise_std", "samples", "status"]
        lagged = ["lagged_time", "lagged_fit", "lagged_std"] if self.lag else []
        return ["time", "value", "fit", "fit_std", *derivatives, *scores, *lagged]

    def results(self, columns: Columns) -> Iterator[list]:
        """Take the rows, and give a result row for each that is accepted."""
        columns = kept(columns, self._accepted(columns))
        labels = [" ".join(parts) for parts in zip(*columns.labels, strict=True)] or [f"{t:.0f}" for t in columns.times]
        size = 1 if self.lag else max(len(labels), 1)
        for start in range(0, len(labels), size):
            part = slice(start, start + size)
            yield from self._taken(columns.times[part], columns.values[part, 0], labels[part])

    def report_replay(self) -> None:
        if self.replayed:
            note(f"Passed over {self.replayed} rows from before the checkpoint's last sample.")
        self.replayed = 0

    def _taken(self, times: np.ndarray, y: np.ndarray, labels: list[str]) -> Iterator[list]:
        count, time = self.live.count, self.live.time
        estimate = self.live.update(times, y)
        newest = y[times == times[-1]].tolist()
        self.cursor = self.cursor.after(newest, labels, tied=time == self.live.time, keep=self.lag + 1)
        self.live.notes["cursor"] = self.cursor._asdict()
        lagged = self._lagged()
        for label, value, figures in zip(labels, y.tolist(), _figures(estimate, count), strict=True):
            yield [label, *map(finite, [value, *figures, *lagged])]

    def _lagged(self) -> list:
        if not self.lag:
            return []
        mean, std = self.live.lagged
        label = self.cursor.labels[0] if len(self.cursor.labels) > self.lag else None
        return [label, float(mean[0]), float(std[0])]

    def _accepted(self, columns: Columns) -> np.ndarray:
        good = np.ones(len(columns.lines), bool)
        good[list(columns.problems)] = False
        times = np.full(len(good), np.nan)
        if good.any():
            times[good] = self.live.clock_for(columns.times[good])(columns.times[good])
        last = self.live.time if self.live.count else -np.inf
        for k, (t, y) in enumerate(zip(times.tolist(), columns.values[:, 0].tolist(), strict=True)):
            if good[k] and self._is_replayed(t, y, last):
                self.replayed, good[k] = self.replayed + 1, False
            elif problem := columns.problems.get(k) or _problem(columns.lines[k], t, y, last):
                note(f"{problem}. The row is skipped.")
                good[k] = False
            else:
                last, self.replaying = t, False
                self.report_replay()
        return good

    def _is_replayed(self, t: float, y: float, last: float) -> bool:
        if self.replaying and t == last and finite(y) in self.unmatched:
            self.unmatched.remove(finite(y))
            return True
        return self.replaying and t < last


def _problem(line: int, t: float, y: float, last: float) -> str | None:
    if t < last:
        return f"Line {line} is out of order: its time comes before an earlier row's"
    if max(abs(t), abs(y)) > LARGEST_VALUE / 2:
        return f"Line {line} holds a number too large to square"
    return None


def _figures(estimate: Estimate, count: int) -> Iterator[list]:
    """The cells of each result row from the fit to the status. `count` samples came before."""
    states = np.stack([estimate.mean, estimate.std], -1).reshape(len(estimate.gcv), -1)
    numbers = np.column_stack([states, estimate.params["gamma"], estimate.dof, estimate.gcv, estimate.noise_std])
    status = np.where(estimate.ready, np.where(estimate.at_edge, "edge", "ok"), "waiting")
    for sample, (row, word) in enumerate(zip(numbers.tolist(), status.tolist(), strict=True), count + 1):
        yield [*row, sample, word]
