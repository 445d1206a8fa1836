"""Reading a whole table, and what only the whole of it shows."""

import numpy as np

from gcvax.column_names import folded
from gcvax.tables.dialect import AmbiguousError, detail, note
from gcvax.tables.margins import FOOTER
from gcvax.tables.numerals import NOT_A_NUMBER, warn_of_sentinels
from gcvax.tables.pooling import group_numbers, telling_apart
from gcvax.tables.reader import Columns, Table

MOST_SUMMARY_ROWS, MOST_LISTED = 20, 100
RARE = 1000  # rows for each turn of the time, from which it is a clock that was set and no shuffled table


def read_all(table: Table, *, skip_bad_rows: bool = False) -> Columns:
    """The whole table, or an error about its first bad row."""
    columns = _without_summary(table.read(table.cells))
    if columns.problems:
        if not skip_bad_rows or len(columns.problems) == len(columns.lines):
            raise ValueError(_refusal(columns))
        columns = _without_bad_rows(columns, has_time=bool(table.time))
    for column, values in zip(table.value, columns.values.T, strict=True):
        warn_of_sentinels(table.name(column), values)
    name = table.name(table.time[0]) if table.time else ""
    if folded(name).startswith("dat") and columns.times.dtype.kind == "f" and (abs(columns.times - 45e3) < 35e3).all():
        note(f"{name} holds plain numbers. If they are a spreadsheet's dates, their unit is a day.")
    return columns


def _refusal(columns: Columns) -> str:
    row, count = min(columns.problems), len(columns.problems)
    first, remedies = columns.problems[row], ["Mend or delete it"]
    if not np.isnan(columns.times[row]) and first.endswith(NOT_A_NUMBER):
        remedies.append("name a missing value with --missing")
    if count < len(columns.lines):
        remedies.append("leave such rows out with --skip-bad-rows")
    return f"{first}. {', or '.join(remedies)}." + f" {count - 1} more rows have faults." * (count > 1)


def _without_bad_rows(columns: Columns, *, has_time: bool) -> Columns:
    """Where the rows count the time, a bad one stays as a gap."""
    rows = sorted(columns.problems)
    count = "1 row that cannot be read is" if len(rows) == 1 else f"{len(rows):,} rows that cannot be read are"
    note(f"{count} left out. {columns.problems[rows[0]]}.")
    for row in rows[1:MOST_LISTED]:
        detail(f"{columns.problems[row]}.")
    is_good = ~np.isin(np.arange(len(columns.lines)), rows)
    if has_time:
        return columns.kept(is_good)
    return columns._replace(values=np.where(is_good[:, None], columns.values, np.nan), problems={})


def warn_of_the_order(table: Table, columns: Columns) -> None:
    """Times that repeat or turn back may be those of several series, or no times at all."""
    _, groups = group_numbers(columns.groups, len(columns.lines))
    order = np.argsort(groups, kind="stable")
    steps = np.sign(np.diff(columns.times[order]).astype(float))[np.diff(groups[order]) == 0]
    against = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))
    is_clock = columns.times.dtype.kind == "m"
    if splitting := telling_apart(table, columns):
        names = " and ".join(map(table.name, splitting))
        options = " ".join(f"--by {table.survey.option_for(i)}" for i in [*table.by, *splitting])
        note(
            f"warning: Each {names} seems to have a series of its own, and all are pooled. "
            f"For a curve each, give {options}"
        )
    elif against.size > 1 + len(steps) // RARE and not table.is_time_certain:
        note(
            f"warning: {table.name(table.time[0])} is not in order, yet is taken for the time. "
            "If the file has no time, give the samples per second with --rate. If another column is it, give --time."
        )
    elif against.size:
        line = columns.lines[order][1:][np.diff(groups[order]) == 0][against[0]]
        if is_clock and table.time_form != "durations":
            raise AmbiguousError(f"The time of day turns back on line {line}. Add a column of dates.")
        if against.size <= 1 + len(steps) // RARE:
            note(
                f"warning: The time turns back on line {line}, so the rows are sorted. "
                "If a clock was changed or reset, give the times in UTC or with offsets."
            )


def _without_summary(columns: Columns) -> Columns:
    """Lines below the last row that has a time, which begin with a word. A few of them may hold values."""
    timed = np.flatnonzero(~np.isnan(columns.times))
    end = timed[-1] + 1 if timed.size else len(columns.lines)
    if not 0 < end < len(columns.lines):
        return columns
    has_values = ~np.isnan(columns.values[end:]).all(1)
    may_be_data = np.array([cell[:1].isdigit() or not cell for cell in columns.labels[0][end:]])
    if may_be_data[0] or (may_be_data & has_values).any() or has_values.sum() > min(MOST_SUMMARY_ROWS, end):
        return columns
    note(FOOTER.format(columns.lines[end]))
    return columns.kept(np.arange(len(columns.lines)) < end)
