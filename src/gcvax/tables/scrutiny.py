"""Reading a whole table, and what only the whole of it shows."""

from collections.abc import Sequence

import numpy as np

from gcvax.column_names import folded
from gcvax.tables.dialect import AmbiguousError, note
from gcvax.tables.numerals import NOT_A_NUMBER, warn_of_sentinels
from gcvax.tables.reader import Columns, Table

MOST_FOOTER_ROWS = 20


def read_all(table: Table) -> Columns:
    """The whole table, or an error about its first bad row."""
    columns = _without_footer(table.read(table.cells))
    if problems := columns.problems:
        first, more = problems[min(problems)], f" {len(problems) - 1} more rows have faults." * (len(problems) > 1)
        is_a_value = not np.isnan(columns.times[min(problems)])
        remedy = ", or name a missing value with --missing" if is_a_value and first.endswith(NOT_A_NUMBER) else ""
        raise ValueError(f"{first}. Mend or delete it{remedy}.{more}")
    for column, values in zip(table.value, columns.values.T, strict=True):
        warn_of_sentinels(table.name(column), values)
    name = table.name(table.time[0]) if table.time else ""
    if folded(name).startswith("dat") and columns.times.dtype.kind == "f" and (abs(columns.times - 45e3) < 35e3).all():
        note(f"{name} holds plain numbers. If they are a spreadsheet's dates, their unit is a day.")
    return columns


def group_numbers(groups: Sequence[Sequence[str]], count: int) -> tuple[list[str], np.ndarray]:
    """The name of each group, in order of appearance, and the number of each row's. With no columns there is one."""
    if not groups:
        return [""], np.zeros(count, int)
    numbers: dict[tuple[str, ...], int] = {}
    rows = np.array([numbers.setdefault(key, len(numbers)) for key in zip(*groups, strict=True)], int)
    return [", ".join(key) for key in numbers], rows


def warn_of_the_order(table: Table, columns: Columns) -> None:
    """Times that repeat or turn back may be those of several series, or no times at all."""
    _, groups = group_numbers(columns.groups, len(columns.lines))
    order = np.argsort(groups, kind="stable")
    steps = np.sign(np.diff(columns.times[order]).astype(float))[np.diff(groups[order]) == 0]
    against = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))
    is_clock = columns.times.dtype.kind == "m"
    if (against.size or not steps.all() or is_clock) and (splitting := _splitting(table, columns)):
        names, options = (
            list(map(table.name, splitting)),
            " ".join(f"--by {table.survey.option_for(i)}" for i in splitting),
        )
        note(
            f"warning: The times repeat for each {' and '.join(names)}, and all are pooled into one curve. "
            f"For a curve each, give {options}"
        )
    elif against.size > 1 + len(steps) // 1000 and not table.is_time_certain:
        note(
            f"warning: {table.name(table.time[0])} is not in order, yet is taken for the time. "
            "If the file has no time, give the samples per second with --rate. If another column is it, give --time."
        )
    elif against.size:
        line = columns.lines[order][1:][np.diff(groups[order]) == 0][against[0]]
        if is_clock and table.time_form != "durations":
            raise AmbiguousError(f"The time of day turns back on line {line}. Add a column of dates.")
        if against.size <= 1 + len(steps) // 1000:
            note(
                f"warning: The time turns back on line {line}, so the rows are sorted. "
                "If a clock was changed or reset, give the times in UTC or with offsets."
            )


def _splitting(table: Table, columns: Columns) -> list[int]:
    """One or two columns of labels that tell most of the repeated times apart."""
    rows = np.searchsorted(table.cells.lines, columns.lines[:200_000]).tolist()
    keys = [column[: len(rows)] for column in (*columns.labels, *columns.groups)]

    def cells(column: int) -> list[str]:
        return [table.cells.columns[column][k] for k in rows]

    def repeats(*more: list[str]) -> int:
        return len(rows) - len(set(zip(*keys, *more, strict=True)))

    if not table.time or (at_first := repeats()) < len(rows) / 5:
        return []
    survey = table.survey
    chosen: list[int] = []
    free = [i for i in survey.columns if i not in table.time + table.by]
    labels = {
        i: cells(i)
        for i in free
        if not survey.is_numeric(i) or (survey.is_whole(i) and len(table.value) > (i in table.value))
    }
    labels = {i: own for i, own in labels.items() if 1 < len(set(own)) <= len(own) / 4}
    while labels and len(chosen) < 2:
        chosen.append(
            best := min(labels, key=lambda i: (repeats(labels[i]), survey.is_numeric(i), len(set(labels[i]))))
        )
        keys.append(labels.pop(best))
        if repeats() <= at_first / 50:
            return chosen
    return [i for i in chosen if not survey.is_numeric(i)] if repeats() <= at_first / 2 else []


def _without_footer(columns: Columns) -> Columns:
    """Lines of text below the last row that has a time."""
    timed = np.flatnonzero(~np.isnan(columns.times))
    end = timed[-1] + 1 if timed.size else len(columns.lines)
    if not 0 < len(columns.lines) - end <= min(MOST_FOOTER_ROWS, end):
        return columns
    if any(cell[:1].isdigit() or not cell for cell in columns.labels[0][end:]):
        return columns
    note(f"The text from line {columns.lines[end]} on is no part of the table, and is left out.")
    return columns.kept(np.arange(len(columns.lines)) < end)
