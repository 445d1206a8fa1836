"""One run of a stream: from lines to result rows, with saves on the way."""

import json
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gcvax.cli.output import silence_standard_output
from gcvax.cli.streaming.checkpoint import Saver
from gcvax.cli.streaming.cursor import OtherDataError, turns_behind
from gcvax.cli.streaming.feed import Feed
from gcvax.cli.streaming.intake import Intake
from gcvax.cli.streaming.results import names_of
from gcvax.cli.streaming.source import Source, columns_changed
from gcvax.cli.wording import note
from gcvax.files import is_a_closed_pipe
from gcvax.tables.cells import COMMENT, split
from gcvax.tables.reader import Columns, Table
from gcvax.tables.writer import Column, delimited_rows, rows_of, standard_output


class Run:
    def __init__(self, feed: Feed, intake: Intake, saver: Saver, form: str) -> None:
        self.feed, self.intake, self.saver, self.form = feed, intake, saver, form
        notes = intake.live.notes
        self.saved = Source(**notes["source"]) if "source" in notes else None
        self.counted_cut = self.saved.unfinished if self.saved and self.saved.was_counted else ""
        self.is_flushed = True
        self.days_passed: np.timedelta64 | None = None  # what a clock without a date has lost by a restart

    def until_it_ends(self, table_of: Callable) -> None:
        """Results are flushed before the state is saved, so a crash may repeat a row but never drops one."""
        try:
            self._take_all(table_of)
            if not self.feed.signal:
                self.intake.end_replay()
        except OSError as error:
            if not is_a_closed_pipe(error):
                raise
            silence_standard_output()
        finally:
            if self.is_flushed and self.intake.replay is None:
                self.saver.now(self.intake.live, self.intake.changes)

    def _take_all(self, table_of: Callable) -> None:
        table, line = None, 1
        waiting: list[str] = []
        for lines in self.feed:
            if table is None and lines:
                if not waiting and self.saved and self.saved.completed_by(lines[0]):
                    lines[0] = self.saved.unfinished + lines[0]
                waiting += lines
                if (table := table_of(waiting, saved=self.saved)) is not None:
                    self._check(table)
                    lines, write = waiting, _writer(self.form, names_of(self.intake.live))
            if table is not None and lines:
                self.is_flushed = False
                write(self._results(table, lines, line))
                line, self.is_flushed = line + len(lines), True
            if self.intake.replay is None:
                self.saver.if_due(self.intake.live, self.intake.changes)
        if table is None and any(map(str.strip, waiting)):
            note("The input held no row of numbers, or too few to tell how the parts of its time add up.")

    def _check(self, table: Table) -> None:
        if self.saver.path and not table.time:
            raise ValueError("A checkpoint needs a time column, to know which rows it holds. Add one.")
        if self.saved and (change := columns_changed(table, self.saved)):
            raise OtherDataError(change)

    def _results(self, table: Table, lines: list[str], first: int) -> list[list[Column]]:
        intake, unfinished = self.intake, self.feed.unfinished
        is_cut = bool(unfinished) and _is_plainly_cut(unfinished, table)
        whole = [] if is_cut else [_unless_cut(line, number, table) for number, line in enumerate(lines, first)]
        columns = self._dated(table.read(table.cells_of(whole, first)), table.turn)
        if first == 1:
            note(table.described() + _unit_hint(columns, intake.live.settings["time_unit"]))
        if self.counted_cut and self._is_finished_among(lines, columns):
            intake.take_back()  # and count the line with its finished value
            self.counted_cut = ""
        if is_cut:
            note(f"Line {first} is half written, and is left for the next run.")
            results = []
        else:
            results = intake.results(columns, is_unfinished=bool(unfinished))
        if results or (unfinished and not self.counted_cut):
            intake.live.notes["source"] = Source.of(table, unfinished, bool(results))._asdict()
            self.counted_cut, intake.changes = "", intake.changes + 1
        return results

    def _dated(self, columns: Columns, turn: np.timedelta64 | None) -> Columns:
        live, known = self.intake.live, ~np.isnan(columns.times)
        if turn is None or not known.any():
            return columns
        if self.days_passed is None:
            clock, y = live.clock_for(columns.times[known]), columns.values[known, 0]
            turns = turns_behind(live, clock(columns.times[known]), y, clock.span("turn", turn)) if live.count else 0
            self.days_passed = turns * turn
        return columns._replace(times=columns.times + self.days_passed)

    def _is_finished_among(self, lines: list[str], columns: Columns) -> bool:
        """Whether a longer line begins as the cut one did, or a replay has another line at its time."""
        live, cut = self.intake.live, self.counted_cut
        if cut in lines:
            return False
        known = columns.times[~np.isnan(columns.times)]
        times = live.clock_for(known)(known) if known.size else np.zeros(0)
        is_replay = bool((times < live.time).any() or (self.intake.replay and self.intake.replay.passed))
        return any(line.startswith(cut) for line in lines) or (is_replay and live.time in times)


def _unit_hint(columns: Columns, unit: str) -> str:
    """A stream cannot wait to see its steps, so all dates in the default unit get it."""
    return " Slopes are per s; --time-unit changes that." if columns.is_dated and unit == "s" else ""


def _is_plainly_cut(line: str, table: Table) -> bool:
    """Whether a line stops short of the others, before its time and value are certain to be whole."""
    fields = len(split(line, table.dialect.delimiter or ","))
    return fields < len(table.header.names) and fields <= max(*table.time, *table.value, 0) + 1


def _unless_cut(line: str, number: int, table: Table) -> str:
    """A line that ends inside its time or just after it has a time that cannot be trusted, and no value."""
    delimiter, last = table.dialect.delimiter or ",", max(table.time, default=-1)
    if line.count(delimiter) > last or last > table.value[0] or number < table.layout.first or COMMENT.match(line):
        return line
    if not line.strip() or len(split(line, delimiter)) > last + 1:
        return line
    note(f"Line {number} ends at its time, which may be cut short. The row is skipped.")
    return "#"


def _writer(form: str, names: list[str]) -> Callable[[Iterable[list[Column]]], None]:
    output = standard_output()
    if form == "csv":
        print(*names, sep=",", file=output)

    def write(blocks: Iterable[list[Column]]) -> None:
        for columns in blocks:
            output.writelines(delimited_rows(columns, ",") if form == "csv" else _json_lines(columns))
        output.flush()

    return write


def _json_lines(columns: list[Column]) -> Iterator[str]:
    for row in rows_of([column.cells for column in columns]):
        record = {column.name: None if cell == "" else cell for column, cell in zip(columns, row, strict=True)}
        yield json.dumps(record) + "\n"
