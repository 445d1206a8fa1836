"""Rows into a live spline, each counted once though the input is replayed.

A row that the next may prove wrong is taken on trial, with the stream before it kept: one whose time lies far
ahead, and a last line that may be half written.
"""

from collections.abc import Iterator

import numpy as np

from gcvax.cli.streaming.cursor import Cursor, Replay
from gcvax.cli.wording import note
from gcvax.estimators.streams.estimates import Estimate
from gcvax.estimators.streams.online import LARGEST_VALUE
from gcvax.estimators.streams.online_spline import OnlineSpline
from gcvax.tables.numerals import SENTINELS
from gcvax.tables.reader import Columns
from gcvax.tables.writer import finite

FAR_AHEAD = 5.0  # times the usual long step
LOOK_AHEAD = 4096  # rows
LOST = 10  # rows in a row out of order, which no stray row explains


class Intake:
    def __init__(self, live: OnlineSpline) -> None:
        self.live, self.lag = live, live.settings["lag"]
        settled = live.before or live
        self.replay = Replay(_cursor(settled), settled.time) if settled.count else None
        self.trial, self.is_trial_saved = "The checkpoint's last row", live.before is not None
        self.out_of_order, self.has_warned = 0, False
        self.changes = 0  # of the stream

    def names(self) -> list[str]:
        derivatives = [f"d{nu}{part}" for nu in range(1, self.live.settings["order"]) for part in ("", "_std")]
        scores = ["gamma", "dof", "gcv", "noise_std", "samples", "status"]
        lagged = ["lagged_time", "lagged_fit", "lagged_std"] if self.lag else []
        return ["time", "value", "fit", "fit_std", *derivatives, *scores, *lagged]

    def results(self, columns: Columns, *, is_unfinished: bool = False) -> list[list]:
        """Take the rows, and give a result row for each that is accepted."""
        results: list[list] = []
        faults = sorted(columns.problems.items())
        messages = [(columns.lines[k], f"{problem}. The row is skipped.") for k, problem in faults]
        columns = columns.kept(~np.isin(np.arange(len(columns.lines)), [k for k, _ in faults]))
        while len(columns.lines):
            while messages and messages[0][0] < columns.lines[0]:
                note(messages.pop(0)[1])
            ahead = columns.part(slice(LOOK_AHEAD))
            columns = columns.part(slice(self._step(ahead, results, is_unfinished), None))
        for _, message in messages:
            note(message)
        return results

    def take_back(self) -> None:
        """Undo the row that is on trial."""
        assert self.live.before is not None
        self.live, self.is_trial_saved, self.changes = self.live.before, False, self.changes + 1

    def end_replay(self, reached: float | None = None) -> None:
        if self.replay is not None:
            self.replay.check(reached=self.replay.latest if reached is None else reached)
            if self.replay.passed:
                note(f"Passed over {self.replay.passed} rows from before the checkpoint's last sample.")
            self.replay = None

    def _ordinary(self, times: np.ndarray, y: np.ndarray) -> int:
        """How many of the next rows need no judgement."""
        steps = np.diff(times, prepend=self.live.time)
        is_confirmed = np.append(steps[1:] >= 0, False)
        is_plain = (
            (steps >= 0)
            & (is_confirmed | (steps <= _reach(self.live)))
            & ~(np.maximum(abs(times), abs(y)) > LARGEST_VALUE / 2)
        )
        return len(times) if is_plain.all() else int(is_plain.argmin())

    def _step(self, columns: Columns, results: list[list], is_unfinished: bool) -> int:
        """Deal with the next row, or with a stretch of like rows. Returns how many that was."""
        times, y = self.live.clock_for(columns.times)(columns.times), columns.values[:, 0]
        if self.replay is not None and (count := self.replay.count_held(times, y)):
            return count
        if not (is_unfinished or self.replay or self.live.before) and (count := self._ordinary(times, y)):
            results += self._taken(columns.part(slice(count)))
            return count
        line = f"Line {columns.lines[0]}"
        if max(abs(times[0]), abs(y[0])) > LARGEST_VALUE / 2:
            note(f"{line} holds a number too large to square. The row is skipped.")
        elif self._refutes_the_trial(times):
            _set_aside(self.trial)
            self.take_back()
            return 0
        elif times[0] < self.live.time:
            self._report_disorder(line)
        elif self._is_a_stray(times):
            _set_aside(line)
        elif times[0] == self.live.time and self.is_trial_saved and finite(y[0]) in _cursor(self.live).values:
            self.is_trial_saved, self.trial = False, line  # replayed, and still on trial
        else:
            self.end_replay(times[0])
            is_in_doubt = is_unfinished or not times[0] - self.live.time <= _reach(self.live)
            before = self.live.copy() if is_in_doubt else None
            results += self._taken(columns.part(slice(1)))
            self.live.before, self.trial = before, line
        return 1

    def _refutes_the_trial(self, times: np.ndarray) -> bool:
        """Whether the next rows go on from before the row on trial."""
        before = self.live.before
        if before is None or times[0] < before.time or self.live.time - before.time <= _reach(before):
            return False
        return bool((times[: 2 if self.live.count < 3 else 1] < self.live.time).all())

    def _is_a_stray(self, times: np.ndarray) -> bool:
        """Whether the first time lies far ahead, and the next go on from before it."""
        later = times[1:3] if self.live.count < 2 else times[1:2]
        is_far = not times[0] - self.live.time <= _reach(self.live)
        return is_far and bool(later.size and (later < times[0]).all() and not later[0] < self.live.time)

    def _report_disorder(self, line: str) -> None:
        self.out_of_order += 1
        if self.out_of_order <= LOST:
            note(f"{line} is out of order: its time comes before an earlier row's. The row is skipped.")
        if self.out_of_order == LOST:
            note("warning: The clock seems to have gone back. Rows are skipped until it catches up.")

    def _taken(self, columns: Columns) -> Iterator[list]:
        if self.out_of_order > LOST:
            note(f"The clock has caught up on line {columns.lines[0]}, after {self.out_of_order} rows.")
        self.live.before, self.is_trial_saved, self.out_of_order = None, False, 0
        self.changes += 1
        labels = [" ".join(parts) for parts in zip(*columns.labels, strict=True)] or [f"{t:.0f}" for t in columns.times]
        size = 1 if self.lag else len(labels)
        for start in range(0, len(labels), size):
            yield from self._updated(columns.part(slice(start, start + size)), labels[start : start + size])

    def _updated(self, columns: Columns, labels: list[str]) -> Iterator[list]:
        live, y = self.live, columns.values[:, 0]
        count, last = live.count, live.time
        estimate = live.update(columns.times, y)
        times = live.clock_for(columns.times)(columns.times)
        live.notes["cursor"] = _cursor(self.live).after(count, last, times, y, labels, self.lag + 1)._asdict()
        self._report_wild(columns, estimate.wild)
        lagged = self._lagged()
        for label, value, figures in zip(labels, y.tolist(), _figures(estimate, count), strict=True):
            yield [label, *map(finite, [value, *figures, *lagged])]

    def _report_wild(self, columns: Columns, is_wild: np.ndarray) -> None:
        y, is_robust = columns.values[:, 0], self.live.settings["robust"]
        is_marker = np.isin(y, [marker for marker in SENTINELS if abs(marker) > 9000])
        if (suspect := is_wild | is_marker * (not is_robust)).any() and not self.has_warned:
            self.has_warned, k = True, suspect.argmax()
            found = f"Line {columns.lines[k]} holds {y[k]:g}, far from the other values"
            missing = f", or --missing={y[k]:g}" if y[k] in SENTINELS else ""
            spoils = (
                f"warning: {found}, which spoils the estimate of the noise. To set such rows aside, start with --robust"
            )
            note(f"{found}. Such rows are set aside, with the status wild." if is_robust else spoils + missing)

    def _lagged(self) -> list:
        if not self.lag:
            return []
        (mean, std), labels = self.live.lagged, _cursor(self.live).labels
        return [labels[0] if len(labels) > self.lag else None, float(mean[0]), float(std[0])]


def _cursor(live: OnlineSpline) -> Cursor:
    return Cursor(**live.notes.get("cursor", {}))


def _reach(live: OnlineSpline) -> float:
    """The longest step that raises no suspicion."""
    steps = sorted(_cursor(live).steps)
    return FAR_AHEAD * steps[9 * (len(steps) - 1) // 10] if steps else 0.0


def _set_aside(row: str) -> None:
    note(f"{row} has a time far ahead of the rows after it. The row is set aside.")


def _figures(estimate: Estimate, count: int) -> Iterator[list]:
    """The cells of each result row from the fit to the status. `count` samples came before."""
    states = np.stack([estimate.mean, estimate.std], -1).reshape(len(estimate.gcv), -1)
    numbers = np.column_stack([states, estimate.params["gamma"], estimate.dof, estimate.gcv, estimate.noise_std])
    status = np.select([estimate.wild, ~estimate.ready, estimate.at_edge], ["wild", "waiting", "edge"], "ok")
    for sample, (row, word) in enumerate(zip(numbers.tolist(), status.tolist(), strict=True), count + 1):
        yield [*row, sample, word]
