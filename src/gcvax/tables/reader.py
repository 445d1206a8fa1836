"""The one reader: from a file as someone saved it to times and values."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcvax.column_names import folded
from gcvax.tables import live_time_parts, margins, parquet, roles, sources, stamps, time_parts, workbook
from gcvax.tables.cells import COMMENT, LINE_END, Cells, Row, lines_of, rows_of, split
from gcvax.tables.dialect import AmbiguousError, Dialect, note
from gcvax.tables.layout import SAMPLE, Layout, delimiter_of, layout_of
from gcvax.tables.numerals import Numbers, Problems, is_absent
from gcvax.tables.times import Times

MOST_ABOVE = 50_000  # lines, comments included, among which the table must begin
MOST_NAMED = 8  # columns in a message


class Columns(NamedTuple):
    """Rows as read. Where `problems` names a row, it holds nothing to rely on."""

    lines: np.ndarray
    labels: list[list[str]]  # the text of each time column
    groups: list[list[str]]  # and of each column that groups the rows
    times: np.ndarray
    values: np.ndarray
    problems: Problems

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates or durations, and not plain numbers."""
        return self.times.dtype.kind in "mM"

    def part(self, rows: slice) -> "Columns":
        """Of rows without problems."""
        labels, groups = ([column[rows] for column in texts] for texts in (self.labels, self.groups))
        return Columns(self.lines[rows], labels, groups, self.times[rows], self.values[rows], {})

    def kept(self, keep: np.ndarray) -> "Columns":
        if keep.all():
            return self
        rows = np.flatnonzero(keep).tolist()
        problems = {new: self.problems[old] for new, old in enumerate(rows) if old in self.problems}
        labels, groups = ([[column[k] for k in rows] for column in texts] for texts in (self.labels, self.groups))
        return Columns(self.lines[rows], labels, groups, self.times[rows], self.values[rows], problems)


class Table:
    """A layout with its cells, which for a stream are the first few, and the columns chosen from it."""

    def __init__(self, layout: Layout, cells: Cells, dialect: Dialect, *, is_live: bool = False) -> None:
        self.is_live = is_live
        self.plan: live_time_parts.Plan | None = None  # of a live time in several columns
        self.layout, self.header, self.cells, self.dialect = layout, layout.header, cells, dialect
        self.survey = roles.Survey(layout.header, cells, dialect, layout.mark)
        self.name = self.survey.name
        self.time: list[int] = []
        self.value: list[int] = []
        self.by: list[int] = []
        self.aside: list[int] = []  # columns that have another use than as values or to group them
        self._numbers: list[Numbers] = []
        self.is_time_certain, self.time_form = True, ""
        self.stated: margins.StatedRate | None = None  # above the table
        self.zones: dict[str, str] = {}  # of a typed file's columns, by name
        self._rows_read = 0

    def with_rows(self, keep: np.ndarray) -> "Table":
        """Before any column is chosen."""
        table = Table(self.layout, self.cells.kept(keep), self.dialect)
        table.stated, table.zones = self.stated, self.zones
        return table

    def cells_at(self, column: int, lines: np.ndarray) -> list[str]:
        return [self.cells.columns[column][k] for k in np.searchsorted(self.cells.lines, lines).tolist()]

    def find(self, name: str) -> int:
        """A column by its name, by any row of its header, in any case, or by its number from 1."""
        names = self.header.names
        spellings = [(names, name), *((list(map(folded, row)), folded(name)) for row in (names, self.header.titles))]
        for row, wanted in spellings + [(list(map(folded, row)), folded(name)) for row in self.header.cells]:
            if len(found := [i for i, cell in enumerate(row) if cell == wanted]) > 1:
                choices = " or ".join(repr(names[i]) if names.count(names[i]) == 1 else str(i + 1) for i in found[:4])
                raise AmbiguousError(
                    f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Give {choices}."
                )
            if found:
                return found[0]
        if name.strip().isdecimal() and 1 <= int(name) <= len(names):
            return int(name) - 1
        listed = ", ".join(f"{i + 1} {n!r}" if n else str(i + 1) for i, n in enumerate(names[:60]))
        raise ValueError(f"There is no column {name!r}. The columns are {listed}.")

    def numeric(self) -> list[int]:
        """The columns that are values unless the user says otherwise."""
        return roles.likely_values(self.survey, [*self.time, *self.by, *self.aside], self.time)

    def choose_time(
        self, names: Sequence[str], taken: Sequence[int], *, optional: bool = False, remedy: str = ""
    ) -> None:
        """With `optional`, the table may well have no time. `remedy` is what else than --time would settle a doubt."""
        if len(names) > roles.MOST_PARTS:
            raise ValueError(f"--time takes one column, or up to {roles.MOST_PARTS} parts such as year, month and day.")
        self.time = list(map(self.find, names))
        if not names:
            found = roles.likely_time(
                self.survey, [*taken, *self.by, *self.aside], optional=optional, other_remedy=remedy
            )
            self.time, self.is_time_certain = found
        self._is_date_and_clock = len(self.time) == 2 and not any(map(self._is_part, self.time))
        readers = [self.time] if self._is_date_and_clock else [[i] for i in self.time]
        titles = [(" ".join(map(self.name, own)), self.header.titles[own[0]]) for own in readers]
        dialect = self.dialect if len(readers) < 2 else replace(self.dialect, time_format=None)
        self._times = [
            Times(name, title, dialect, self.layout.mark, is_part=len(readers) > 1) for name, title in titles
        ]

    def choose_values(self, columns: Sequence[int]) -> None:
        if not columns:
            remedy = "Give --delimiter if its rows have more" if self.dialect.delimiter else "Add one"
            raise ValueError(f"The file has no column of values beside the time. {remedy}.")
        if len({*columns, *self.time, *self.by}) < len(columns) + len(self.time) + len(self.by):
            raise ValueError("A column is chosen twice. Name each one once.")
        self.value = list(columns)
        self._numbers = [Numbers(self.name(i), self.dialect, self.layout.mark, self.dialect.missing) for i in columns]

    @property
    def has_parts(self) -> bool:
        """Whether the time is spread over columns, other than as a date and a time of day."""
        return len(self.time) > 1 and not self._is_date_and_clock

    @property
    def turn(self) -> np.timedelta64 | None:
        """After which a clock without a date starts again."""
        return self._times[0].turn if len(self.time) == 1 else None

    def zone(self, columns: Columns) -> tzinfo | str | None:
        """The time zone that the file names, or else the offset of its first time if that has one."""
        if len(self.time) == 1 and self.name(self.time[0]) in self.zones:
            return self.zones[self.name(self.time[0])]
        if not self.time or not self._times[0].is_zoned:
            return None
        clock = stamps.CLOCK_IN_TEXT.search(" ".join(labels[0] for labels in columns.labels))
        return timezone(timedelta(seconds=((clock and stamps.offset_of(clock)) or 0) // stamps.SECOND))

    def cells_of(self, lines: Iterable[str], first: int) -> Cells:
        """Of more lines, the first of which has this number."""
        rows = rows_of(lines, self.dialect.delimiter or ",", first)
        below = (row for row in rows if row[0] >= self.layout.first)
        return Cells.of_rows(below, len(self.header.names), self.dialect.delimiter)

    def read(self, cells: Cells) -> Columns:
        def collect(column: int, result: tuple[np.ndarray, Problems]) -> np.ndarray:
            for k, problem in result[1].items():
                named = f" ({self.header.names[column]})" if self.header.names[column] else ""
                problems.setdefault(k, f"Line {cells.lines[k]}, column {column + 1}{named}: {problem}")
            return result[0]

        problems, labels = dict(cells.problems), [cells.columns[i] for i in self.time]
        if self.time:
            pieces = [collect(i, result) for i, result in zip(self.time, self._time_pieces(labels), strict=False)]
            times, self.time_form = self._combined(pieces) if self.has_parts else (pieces[0], self._times[0].form)
        else:
            # In a single column, a blank line is a missing value.
            counted = self._rows_read + np.arange(len(cells.lines), dtype=float)
            times = cells.lines - float(self.layout.first) if len(cells.columns) == 1 else counted
        self._rows_read += len(cells.lines)
        each = [collect(i, read(cells.columns[i])) for i, read in zip(self.value, self._numbers, strict=True)]
        values = np.column_stack(each) if each else np.zeros((len(cells.lines), 0))
        timeless = np.isnan(times)
        for k in np.flatnonzero(timeless & ~np.isnan(values).all(1)).tolist():
            problems.setdefault(k, f"Line {cells.lines[k]} has a value but no time")
        timeless[list(problems)] = False
        return Columns(cells.lines, labels, [cells.columns[i] for i in self.by], times, values, problems).kept(
            ~timeless
        )

    def typed(self, labels: list[str]) -> np.ndarray | None:
        """One part of the time by itself, if it can be read so."""
        with suppress(ValueError):
            times, problems = Times("", "", replace(self.dialect, time_format=None), self.layout.mark, is_part=True)(
                labels
            )
            return None if problems else times
        return None

    def described(self, time: str = "", values: int | None = None) -> str:
        """What was taken for the header, the time and the first so many values, in one line."""
        lines, names = self.header.lines, list(map(self.name, self.value[:values]))
        header = f"lines {lines[0]} to {lines[-1]}" if len(lines) > 1 else f"line {lines[0]}" if lines else "none"
        own = f"{' and '.join(map(self.name, self.time))}, as {self.time_form}" if self.time else "the row number"
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        by = f", by {' and '.join(map(self.name, self.by))}" if self.by else ""
        return f"Header: {header}. Time: {own}{time}. Values: {', '.join(names[:MOST_NAMED])}{more}{by}."

    def _combined(self, pieces: list[np.ndarray]) -> tuple[np.ndarray, str]:
        names = list(map(self.name, self.time))
        if not self.is_live:
            return time_parts.combined(names, pieces)
        self.plan = self.plan or (live_time_parts.Plan.of(names, pieces) if len(pieces[0]) else None)
        if self.plan is None:
            return np.full(len(pieces[0]), np.nan), self.time_form
        return self.plan.times(pieces), ", ".join(self.plan.meanings)

    def _is_part(self, column: int) -> bool:
        sample = self.survey.sample(column)
        is_short = self.survey.is_numeric(column) and len(sample[0]) < 8
        return not self.dialect.time_format and (is_short or time_parts.as_numbers(sample) is not None)

    def _dates_with_clocks(self, days: list[str], clocks: list[str]) -> list[str]:
        """A date with no clock stands for its midnight, if no other row has that date."""
        days = [day.removesuffix(" 00:00:00") for day in days]  # a workbook gives a date a time of midnight
        joined = [
            f"{day} {clock}" if day and not is_absent(clock) else "" for day, clock in zip(days, clocks, strict=True)
        ]
        if self.is_live or all(joined) or self.dialect.time_format:
            return joined
        rows_on = Counter(days)
        alone = [k for k, day in enumerate(days) if day and not joined[k] and rows_on[day] == 1 and day[0].isdigit()]
        for k in alone:
            joined[k] = days[k]
        if alone:
            note(f"{self.name(self.time[1])} is empty in {len(alone)} of the rows, which are placed at midnight.")
        return joined

    def _time_pieces(self, labels: list[list[str]]) -> list[tuple[np.ndarray, Problems]]:
        if self._is_date_and_clock:
            return [self._times[0](self._dates_with_clocks(*labels))]
        months = [time_parts.as_numbers(cells) if self.has_parts else None for cells in labels]
        return [
            read(cells) if own is None else (own, {})
            for read, cells, own in zip(self._times, labels, months, strict=True)
        ]


def opened(path: Path, dialect: Dialect, wanted: Sequence[str]) -> Table:
    """`wanted` are the columns that the user asked for."""
    data = sources.content(path)
    if workbook.is_workbook(data):
        table = _of_rows(workbook.rows_of(data, dialect.sheet), dialect, wanted)
        remedy = "Check the sheet"
    else:
        zones: dict[str, str] = {}
        if parquet.is_parquet(data):
            data, zones = parquet.as_csv(data)
            dialect = replace(dialect, encoding="utf-8", delimiter=",", decimal=".", header=1)
        text = sources.with_short_lines(sources.text_of(data, dialect, wanted).rstrip("\x1a\0"), SAMPLE)
        if table := _of_text(text, dialect, wanted):
            table.zones = zones
        remedy = "Give --delimiter" if any(map(str.isdigit, text.partition("\n")[2][:10_000])) else "Check the file"
    if table is None:
        raise ValueError(f"{path} holds no rows of numbers. {remedy}.")
    return table


def layout_of_lines(lines: Sequence[str], dialect: Dialect, wanted: Sequence[str]) -> Layout | None:
    """From the first lines of a text, or None if they hold no data. It settles the dialect's delimiter."""
    sources.require_few_columns(lines)
    dialect.delimiter = delimiter = dialect.delimiter or delimiter_of(lines)
    comments = [(i, split(line.lstrip("#%/ "), delimiter)) for i, line in enumerate(lines, 1) if COMMENT.match(line)]
    rows = [row for row in rows_of(lines, delimiter) if not row[1][0].startswith("sep=")]
    return layout_of(rows, comments, dialect, wanted)


def _of_text(text: str, dialect: Dialect, wanted: Sequence[str]) -> Table | None:
    starts = [0, *(end.end() for end in islice(LINE_END.finditer(text), MOST_ABOVE))]
    lines = lines_of(text[: starts[-1]] if len(starts) > MOST_ABOVE else text)
    content = (i for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line))
    if (layout := layout_of_lines(lines[: next(islice(content, SAMPLE, None), None)], dialect, wanted)) is None:
        return None
    body, width = text[starts[layout.first - 1] :], len(layout.header.names)
    cells = Cells.of_text(body, layout.first, width, dialect.delimiter or ",")
    return _within_margins(layout, cells, list(enumerate(lines[: layout.first - 1], 1)), dialect)


def _of_rows(rows: Sequence[Row], dialect: Dialect, wanted: Sequence[str]) -> Table | None:
    if (layout := layout_of(rows[:SAMPLE], [], dialect, wanted)) is None:
        return None
    below = (row for row in rows if row[0] >= layout.first)
    above = [(line, "\t".join(cells)) for line, cells in rows if line < layout.first]
    return _within_margins(layout, Cells.of_rows(below, len(layout.header.names), None), above, dialect)


def _within_margins(layout: Layout, cells: Cells, above: Sequence[tuple[int, str]], dialect: Dialect) -> Table:
    if not layout.header.lines and dialect.header is None:
        cells = margins.without_codes(cells, dialect, layout.mark)
    table = Table(layout, margins.without_footer(cells), dialect)
    table.stated = margins.stated_rate(above, dialect.delimiter)
    return table
