"""Rows into a live spline, each counted once though the input is replayed.

Rows that later ones may prove wrong are taken on trial, with the stream before them kept: those after a time far
ahead, and a last line that may be half written.
"""

import numpy as np

from gcvax.cli.streaming import provisional
from gcvax.cli.streaming.cursor import RECENT, Replay, cursor_of
from gcvax.cli.streaming.results import Remarks, columns_of, lagged_cells
from gcvax.cli.wording import note
from gcvax.streams.online import LARGEST_VALUE
from gcvax.streams.online_spline import OnlineSpline
from gcvax.tables.reader import Columns
from gcvax.tables.writer import Column, finite

LOOK_AHEAD = 4096  # rows
LOST = 10  # rows in a row out of order, which no stray row explains


class Intake:
    def __init__(self, live: OnlineSpline) -> None:
        self.live, self.lag = live, live.settings["lag"]
        self.is_trial_saved = live.before is not None and live.count == live.before.count + 1
        settled = live.before if live.before and self.is_trial_saved else live
        self.replay = Replay(cursor_of(settled), settled.time) if settled.count else None
        self.trial = "The checkpoint's last row"
        self.out_of_order, self.remarks = 0, Remarks(live)
        self.changes = 0  # of the stream

    def results(self, columns: Columns, *, is_unfinished: bool = False) -> list[list[Column]]:
        """Take the rows, and give the results of those that are accepted, in blocks."""
        results: list[list[Column]] = []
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

    def take_back(self, before: OnlineSpline | None = None) -> None:
        """Undo the rows since `before`, by default those of the newest trial."""
        before = before or self.live.before
        assert before is not None
        self.live, self.is_trial_saved, self.changes = before, False, self.changes + 1

    def end_replay(self, reached: float | None = None) -> None:
        if self.replay is not None:
            self.replay.check(reached=self.replay.latest if reached is None else reached)
            if self.replay.passed:
                note(f"Passed over {self.replay.passed} rows from before the checkpoint's last sample.")
            self.replay = None

    def _ordinary(self, times: np.ndarray, y: np.ndarray) -> int:
        """How many of the next rows need no judgement. A long step needs none if enough rows bear it out."""
        if (known := len(cursor_of(self.live).steps)) < RECENT:  # too few to say which later steps are long
            times, y = times[: 3 + known], y[: 3 + known]
        steps, reach = np.diff(times, prepend=self.live.time), provisional.reach(self.live)
        is_earliest = times <= np.minimum.accumulate(times[::-1])[::-1]
        is_confirmed = is_earliest & (np.arange(len(times))[::-1] >= provisional.patience(steps, reach))
        is_ordinary = (steps >= 0) & (is_confirmed | (steps <= reach))
        is_ordinary &= ~(np.maximum(abs(times), abs(y)) > LARGEST_VALUE / 2)
        return len(times) if is_ordinary.all() else int(is_ordinary.argmin())

    def _step(self, columns: Columns, results: list[list[Column]], is_unfinished: bool) -> int:
        """Deal with the next row, or with a stretch of like rows. Returns how many that was."""
        times, y = self.live.clock_for(columns.times)(columns.times), columns.values[:, 0]
        refuted, until = self._first_refutation(times)
        if self.replay is not None and (count := self.replay.count_held(times[:until], y[:until])):
            return count
        if not (is_unfinished or self.replay or self.is_trial_saved) and (count := self._ordinary(times, y)):
            results.append(self._taken(columns.part(slice(count))))
            return count
        line = f"Line {columns.lines[0]}"
        if max(abs(times[0]), abs(y[0])) > LARGEST_VALUE / 2:
            note(f"{line} holds a number too large to square. The row is skipped.")
        elif refuted is not None and until == 0:
            self._refute(refuted)
            return 0
        elif times[0] < self.live.time:
            self._report_disorder(line)
        elif self._is_a_stray(times):
            _set_aside(line)
        elif times[0] == self.live.time and self.is_trial_saved and finite(y[0]) in cursor_of(self.live).values:
            self.is_trial_saved, self.trial = False, line  # replayed, and still on trial
        else:
            self.end_replay(times[0])
            is_in_doubt = is_unfinished or not times[0] - self.live.time <= provisional.reach(self.live)
            before = provisional.opened(self.live, float(times[0])) if is_in_doubt else None
            results.append(self._taken(columns.part(slice(1))))
            self.live.before, self.trial = before or self.live.before, line
        return 1

    def _first_refutation(self, times: np.ndarray) -> tuple[OnlineSpline | None, int]:
        """The stream that one of these rows goes on from, if any, and the place of that row."""
        found: list[tuple[OnlineSpline | None, int]] = [(None, len(times))]
        if self.live.count >= 3 or (times[:2] < self.live.time).all():
            for before in provisional.kept(self.live):
                goes_on = provisional.going_on_from(self.live, before, times)
                goes_on &= (times != before.time) | (self.replay is None)
                found += [(before, int(k)) for k in np.flatnonzero(goes_on)[:1]]
        return min(found, key=lambda one: one[1])

    def _refute(self, before: OnlineSpline) -> None:
        if (count := self.live.count - before.count) > 1:
            note(f"The last {count} rows have times far ahead of the rows after them. They are set aside.")
        else:
            _set_aside(self.trial)
        if self.replay and before.time < self.replay.last:
            self.replay = None
        self.take_back(before)

    def _is_a_stray(self, times: np.ndarray) -> bool:
        """Whether the first time lies far ahead, and the next go on from before it, or a replay does."""
        if times[0] - self.live.time <= provisional.reach(self.live):
            return False
        if self.replay and self.replay.is_under_way and (times[1:] <= self.live.time).any():
            return True
        later = times[1:3] if self.live.count < 2 else times[1:2]
        return bool(later.size and (later < times[0]).all() and not later[0] < self.live.time)

    def _report_disorder(self, line: str) -> None:
        self.out_of_order += 1
        if self.out_of_order <= LOST:
            note(f"{line} is out of order: its time comes before an earlier row's. The row is skipped.")
        if self.out_of_order == LOST:
            note("warning: The clock seems to have gone back. Rows are skipped until it catches up.")

    def _taken(self, columns: Columns) -> list[Column]:
        if self.out_of_order > LOST:
            note(f"The clock has caught up on line {columns.lines[0]}, after {self.out_of_order} rows.")
        live, y = self.live, columns.values[:, 0]
        live.before, self.is_trial_saved, self.out_of_order = provisional.still_open(live, len(y)), False, 0
        self.changes += 1
        labels = [" ".join(parts) for parts in zip(*columns.labels, strict=True)] or [f"{t:.0f}" for t in columns.times]
        count, last, cursor = live.count, live.time, cursor_of(live)
        if self.lag:
            estimate, moments = live.update_with_lags(columns.times, y)
            lagged = lagged_cells([*cursor.labels, *labels], self.lag, moments)
        else:
            estimate, lagged = live.update(columns.times, y), []
        times = live.clock_for(columns.times)(columns.times)
        live.notes["cursor"] = cursor.after(count, last, times, y, labels, self.lag + 1)._asdict()
        self.remarks.on(columns, estimate)
        return columns_of(live, labels, y, estimate, lagged)


def _set_aside(row: str) -> None:
    note(f"{row} has a time far ahead of the rows after it. The row is set aside.")
