"""The one reader: from a file as someone saved it to times and values."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcvax.tables import sources
from gcvax.tables.dialect import AmbiguousError, Dialect, note
from gcvax.tables.layout import COMMENT, SAMPLE, Layout, Row, delimiter_of, folded, layout_of, split
from gcvax.tables.numerals import Numbers, is_absent, marks_of, warn_of_sentinels
from gcvax.tables.stamps import TIME_OF_DAY, Times, is_stamp

TIME_NAME = re.compile(r"(t|k|time|date|datetime|timestamp|year|day|seconds|sample|zeit|datum)([\W_].*)?")
OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"([^"]|"")+$')
LINE_END = re.compile(r"\r*\n|\r")


class Columns(NamedTuple):
    """Rows as read. Where `problems` names a row, it holds nothing to rely on."""

    lines: list[int]
    labels: list[list[str]]  # the text of each time column
    times: np.ndarray
    values: np.ndarray
    problems: dict[int, str]


class Table:
    """A layout, and the columns chosen from it."""

    def __init__(self, layout: Layout, dialect: Dialect) -> None:
        self.layout, self.dialect = layout, dialect
        self.time: list[int] = []
        self.value: list[int] = []

    @classmethod
    def of_lines(cls, lines: Sequence[str], dialect: Dialect, wanted: Sequence[str]) -> "Table | None":
        """From the first lines of a text, or None if they hold no data."""
        dialect.delimiter = delimiter = dialect.delimiter or delimiter_of(lines)
        comments = [
            (i, split(line.lstrip("#%/ "), delimiter)) for i, line in enumerate(lines, 1) if COMMENT.match(line)
        ]
        rows = [row for row in rows_of(lines, delimiter) if not row[1][0].startswith("sep=")]
        layout = layout_of(rows, comments, dialect, wanted)
        return None if layout is None else cls(layout, dialect)

    def name(self, column: int) -> str:
        return self.layout.names[column] or f"column {column + 1}"

    def find(self, name: str) -> int:
        """A column by its name in any case, or by its number from 1."""
        names = self.layout.names
        found = [i for i, n in enumerate(names) if n == name] or [
            i for i, n in enumerate(names) if folded(n) == folded(name)
        ]
        if len(found) > 1:
            raise AmbiguousError(f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Give a number.")
        if found:
            return found[0]
        if name.strip().isdecimal() and 1 <= int(name) <= len(names):
            return int(name) - 1
        listed = ", ".join(f"{i + 1} {n!r}" if n else str(i + 1) for i, n in enumerate(names[:60]))
        raise ValueError(f"There is no column {name!r}. The columns are {listed}.")

    def numeric(self) -> list[int]:
        """The columns, other than time, that hold mostly numbers."""
        missing = set(self.dialect.missing)
        cells = {
            i: [c for c in self._sample(i) if c not in missing]
            for i in range(len(self.layout.names))
            if i not in self.time
        }
        named = [i for i in cells if self.layout.names[i] or (cells[i] and not any(self.layout.names))]
        return [i for i in named if sum(bool(marks_of(cell)) for cell in cells[i]) >= len(cells[i]) / 2] or named[:1]

    def choose_time(self, names: Sequence[str], taken: Sequence[int], *, optional: bool = False) -> None:
        if len(names) > 2:
            raise ValueError("--time takes one column, or a date and a time of day.")
        self.time = [self.find(name) for name in names] or self._likely_time(taken, optional)
        self._times = Times(" ".join(map(self.name, self.time)), self.dialect, self.layout.mark)

    def choose_values(self, columns: Sequence[int]) -> None:
        if not columns:
            raise ValueError("The file has no column of values beside the time. Check --delimiter and --time.")
        if len({*columns, *self.time}) < len(columns) + len(self.time):
            raise ValueError("A column is chosen twice. Name each one once.")
        self.value = list(columns)
        self._numbers = [Numbers(self.name(i), self.dialect, self.layout.mark, self.dialect.missing) for i in columns]

    def read(self, rows: Iterable[Row]) -> Columns:
        chosen, width = [*self.time, *self.value], len(self.layout.names)
        lines, picked, problems = [], [[] for _ in chosen], {}  # type: ignore[var-annotated]
        for line, cells in rows:
            if line < self.layout.first:
                continue
            if len(cells) != width:
                # Between spaces an empty cell leaves no trace, and the cells after it would shift.
                if any(cells[width:]) or self.dialect.delimiter == " ":
                    problems[len(lines)] = f"Line {line} has {len(cells)} fields, where the table has {width}"
                cells = cells + [""] * (width - len(cells))
            lines.append(line)
            for column, i in zip(picked, chosen, strict=True):
                column.append(cells[i])

        def collect(column: int, result: tuple[np.ndarray, dict[int, str]]) -> np.ndarray:
            for k, problem in result[1].items():
                named = f" ({self.layout.names[column]})" if self.layout.names[column] else ""
                problems.setdefault(k, f"Line {lines[k]}, column {column + 1}{named}: {problem}")
            return result[0]

        labels, texts = picked[: len(self.time)], picked[len(self.time) :]
        if self.time:
            # A workbook gives a date a time of midnight.
            stamps = (
                labels[0]
                if len(labels) == 1
                else [f"{d.removesuffix(' 00:00:00')} {t}" if d and t else "" for d, t in zip(*labels, strict=True)]
            )
            times = collect(self.time[0], self._times(stamps))
        else:
            times = np.array(lines, float) - self.layout.first
        values = np.column_stack(
            [collect(i, read(x)) for i, read, x in zip(self.value, self._numbers, texts, strict=True)]
        )
        timeless = np.isnan(times)
        for k in np.flatnonzero(timeless & ~np.isnan(values).all(1)):
            problems.setdefault(int(k), f"Line {lines[k]} has a value but no time")
        return kept(
            Columns(lines, labels, times, values, problems), ~timeless | np.isin(np.arange(len(lines)), list(problems))
        )

    def _sample(self, column: int) -> list[str]:
        return [
            cells[column] for cells in self.layout.sample[:100] if column < len(cells) and not is_absent(cells[column])
        ]

    def _likely_time(self, taken: Sequence[int], optional: bool) -> list[int]:
        free = [i for i in range(len(self.layout.names)) if i not in taken and self._sample(i)]
        stamped = [i for i in free if sum(map(is_stamp, self._sample(i))) > len(self._sample(i)) / 2]
        clocks = [i for i in stamped if TIME_OF_DAY.fullmatch(self._sample(i)[0])]
        if dates := [i for i in stamped if i not in clocks]:
            whole_days = all(":" not in cell.removesuffix(" 00:00:00") for cell in self._sample(dates[0]))
            return dates[:1] + clocks[:whole_days]
        named = [i for i in free if TIME_NAME.fullmatch(folded(self.layout.names[i]))]
        if not free or (len(self.layout.names) == 1 and not named):
            return []
        if clocks or named:
            first = (clocks or named)[0]
            if not clocks and len(free) > 2 and len(set(self._sample(first))) < len(self._sample(first)) / 2:
                raise AmbiguousError(f"{self.name(first)} repeats, and may be only a part of the time. Give --time.")
            return [first]
        ordered = [i for i in free if self._is_ordered(i)]
        if optional:
            return ordered[:1] if len(free) + len(taken) > 2 and ordered[:1] == free[:1] else []
        if free[0] not in ordered and ordered:
            raise AmbiguousError(f"{self.name(free[0])} is not in order and {self.name(ordered[0])} is. Give --time.")
        return free[:1]

    def _is_ordered(self, column: int) -> bool:
        mark = self.dialect.decimal or self.layout.mark or "."
        steps = np.diff(Numbers("", Dialect(decimal=mark), mark)(self._sample(column))[0])
        return bool(((steps >= 0).all() or (steps <= 0).all()) and (steps.any() or not steps.size))


def rows_of(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    for number, line in enumerate(lines, first):
        if not COMMENT.match(line) and any(cells := split(line, delimiter)):
            yield number, cells


def kept(columns: Columns, keep: np.ndarray) -> Columns:
    if keep.all():
        return columns
    rows = np.flatnonzero(keep)
    problems = {new: columns.problems[old] for new, old in enumerate(rows.tolist()) if old in columns.problems}
    labels = [[label[k] for k in rows] for label in columns.labels]
    return Columns([columns.lines[k] for k in rows], labels, columns.times[rows], columns.values[rows], problems)


def opened(path: Path, dialect: Dialect, wanted: Sequence[str]) -> tuple[Table, Iterable[Row]]:
    data = sources.content(path)
    if sources.is_workbook(data):
        rows: Iterable[Row] = [
            row
            for row in enumerate(sources.sheet_rows(data, dialect.sheet), 1)
            if any(row[1]) and not COMMENT.match(row[1][0])
        ]
        width = max((len(cells) for _, cells in rows), default=0)
        rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
        layout = layout_of(rows[:SAMPLE], [], dialect, wanted)
        table = None if layout is None else Table(layout, dialect)
    else:
        lines = LINE_END.split(sources.text_of(data, dialect, wanted).rstrip("\x1a\0"))
        _join_quoted(lines)
        content = (i for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line))
        table = Table.of_lines(lines[: next(islice(content, SAMPLE, None), len(lines))], dialect, wanted)
        rows = rows_of(lines, dialect.delimiter or ",")
    if table is None:
        raise ValueError(f"{path} holds no rows of numbers. Check the file, or give --delimiter or --encoding.")
    return table, rows


def _join_quoted(lines: list[str]) -> None:
    """Put a row whose quoted cell holds line breaks on its first line, and leave the others blank."""
    for start in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        if OPEN_QUOTE.search(lines[start]) and not COMMENT.match(lines[start]):
            later = range(start + 1, min(start + 100, len(lines)))
            if (end := next((i for i in later if lines[i].count('"') % 2), 0)) and not OPEN_QUOTE.search(lines[end]):
                lines[start : end + 1] = [" ".join(lines[start : end + 1]), *[""] * (end - start)]


def read_all(table: Table, rows: Iterable[Row]) -> Columns:
    """The whole table, or an error about its first bad row."""
    columns = table.read(rows)
    if problems := columns.problems:
        more = f" {len(problems) - 1} more rows have faults." if len(problems) > 1 else ""
        raise ValueError(f"{problems[min(problems)]}. Mend or delete it, or name a missing value with --missing.{more}")
    for column, values in zip(table.value, columns.values.T, strict=True):
        warn_of_sentinels(table.name(column), values)
    name = table.name(table.time[0]) if table.time else ""
    if folded(name).startswith("dat") and columns.times.dtype.kind == "f" and (abs(columns.times - 45e3) < 35e3).all():
        note(f"{name} holds plain numbers. If they are a spreadsheet's dates, their unit is a day.")
    steps = np.sign(np.diff(columns.times).astype(float))
    against = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))
    if against.size and columns.times.dtype.kind == "m":
        raise AmbiguousError(
            f"The time of day turns back on line {columns.lines[against[0] + 1]}. Add a column of dates."
        )
    if 0 < against.size <= 1 + len(steps) // 1000:
        note(
            f"warning: The time turns back on line {columns.lines[against[0] + 1]}, so the rows are sorted. "
            "If a clock was changed or reset, give the times in UTC or with offsets."
        )
    return columns
