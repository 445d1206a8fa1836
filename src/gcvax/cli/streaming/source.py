"""The table that a stream's lines make, and what a checkpoint remembers of it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from gcvax.column_names import folded, part_named
from gcvax.tables.cells import COMMENT, Cells, rows_of, split
from gcvax.tables.dialect import Dialect
from gcvax.tables.header import Header
from gcvax.tables.layout import SAMPLE, delimiter_of, is_value
from gcvax.tables.live_time_parts import CALENDAR, Plan, named_time
from gcvax.tables.reader import Table, layout_of_lines
from gcvax.tables.sources import require_few_columns
from gcvax.tables.stamps import TIME_OF_DAY, is_span, is_stamp


class Source(NamedTuple):
    """It is saved with the stream, as JSON."""

    names: list[str]
    titles: list[str]
    time: list[int]
    value: int
    delimiter: str
    date_order: str | None
    unfinished: str  # a last line that had no line end,
    was_counted: bool  # and whether it is the stream's last sample
    plan: Sequence | None = None  # of a time in several columns, from version 4 on

    @classmethod
    def of(cls, table: Table, unfinished: str, was_counted: bool) -> "Source":
        header, dialect = table.header, table.dialect
        columns = header.names, header.titles, table.time, table.value[0]
        return cls(*columns, dialect.delimiter or ",", dialect.date_order, unfinished, was_counted, table.plan)

    def completed_by(self, line: str) -> bool:
        """Whether the first line of new input is the rest of the unfinished one."""
        alone, together = (len(split(text, self.delimiter)) for text in (line, self.unfinished + line))
        return bool(self.unfinished and line) and alone < len(self.names) == together


def table_of(
    lines: list[str], dialect: Dialect, time: Sequence[str], value: str | None, saved: Source | None
) -> Table | None:
    """The table, once a whole row of data has come, and enough of them to know its time."""
    sample, wanted = lines[:SAMPLE], [*time, *filter(None, [value])]
    require_few_columns(sample)
    dialect = dataclasses.replace(dialect, delimiter=dialect.delimiter or delimiter_of(sample))
    dialect.date_order = dialect.date_order or (saved.date_order if saved else None)
    rows = [cells for line in sample if not COMMENT.match(line) and any(cells := split(line, dialect.delimiter or ","))]
    if not any(sum(map(is_value, cells)) >= min(len(cells), 2) for cells in rows):
        if len(lines) > len(sample):
            raise ValueError(f"The first {len(sample)} lines hold no row of numbers. Check them, or give --delimiter.")
        return None
    if (layout := layout_of_lines(sample, dialect, wanted)) is None:
        return None
    width = len(layout.header.names)
    goes_on = saved is not None and not layout.header.lines and width == len(saved.names)
    if saved is not None and goes_on:
        layout = layout._replace(header=Header([], saved.names, saved.titles, []))
    below = rows_of(sample[layout.first - 1 :], dialect.delimiter or ",", layout.first)
    table = Table(layout, Cells.of_rows(below, width, dialect.delimiter), dialect, is_live=True)
    if saved is not None and (goes_on or table.header.names == saved.names):
        time, value = time or [_picks(saved, i) for i in saved.time], value or _picks(saved, saved.value)
    _choose(table, time, value)
    if table.has_parts:
        table.plan = Plan(*saved.plan) if saved and saved.plan and not columns_changed(table, saved) else None
        table.read(table.cells)
        if table.plan is None and len(lines) > len(sample):
            raise ValueError(f"{table.name(table.time[-1])} never starts again. Name it by its unit, such as ms.")
    return table if table.plan or not table.has_parts else None


def columns_changed(table: Table, saved: Source) -> str | None:
    """In words. Names decide where both have them, so that a logger may add a column."""
    for old, new in ((saved.time, table.time), ([saved.value], table.value)):
        before, now = [saved.names[i] for i in old], [table.header.names[i] for i in new]
        if list(map(folded, before)) != list(map(folded, now)) if all(before + now) else old != new:
            held = " and ".join(saved.names[i] or f"column {i + 1}" for i in old)
            return f"it follows {held}, and this input has {' and '.join(map(table.name, new))} in its place"
    return None


def _picks(saved: Source, column: int) -> str:
    name = saved.names[column]
    return name if name and saved.names.count(name) == 1 else str(column + 1)


def _choose(table: Table, time: Sequence[str], value: str | None) -> None:
    series = [table.find(value)] if value else []
    calendar = [column for column in named_time(table.header.names) if column not in series]
    is_only_named = 1 < len(calendar) < len(table.header.names) and not _has_whole_dates(table, calendar)
    table.choose_time(time or [str(column + 1) for column in calendar if is_only_named], series)
    if len(series := series or table.numeric()) > 1:
        raise ValueError(
            f"The rows have several values: {', '.join(map(table.name, series))}. Choose one with --value."
        )
    table.choose_values(series)


def _has_whole_dates(table: Table, calendar: Sequence[int]) -> bool:
    """Whether another column holds in one piece all that these parts of a time do."""
    survey = table.survey
    dates = [i for i in survey.columns if i not in calendar and survey.holds(i, _is_a_date)]
    has_a_clock = any(":" in survey.sample(i)[0] for i in dates)
    are_days = all(part_named(table.name(i)) in CALENDAR for i in calendar)
    return bool(dates) and (has_a_clock or are_days)


def _is_a_date(cell: str) -> bool:
    return is_stamp(cell) and not is_span(cell) and not TIME_OF_DAY.fullmatch(cell)
