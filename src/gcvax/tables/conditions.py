"""The rows of a table that have a given value in some column."""

from collections.abc import Sequence

import numpy as np

from gcvax.column_names import folded
from gcvax.tables.dialect import Dialect
from gcvax.tables.numerals import Numbers
from gcvax.tables.reader import MOST_NAMED, Table


def split(condition: str) -> tuple[str, str]:
    name, equals, value = condition.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--where takes COLUMN=VALUE, such as step=7, but has {condition!r}.")
    return name.strip(), value.strip()


def where(table: Table, conditions: Sequence[str]) -> Table:
    """A row needs one of the values that are given for each column. Numbers match however they are written."""
    wanted: dict[int, list[str]] = {}
    for name, value in map(split, conditions):
        wanted.setdefault(table.find(name), []).append(value)
    keep = np.ones(len(table.cells.lines), bool)
    for column, values in wanted.items():
        cells = table.cells.columns[column]
        has_one = np.any([_matches(table, cells, value) for value in values], 0)
        if not (keep & has_one).any():
            known = list(dict.fromkeys(cell for cell, is_kept in zip(cells, keep, strict=True) if is_kept))
            shown = ", ".join(known[:MOST_NAMED]) + " and more" * (len(known) > MOST_NAMED)
            raise ValueError(f"--where leaves no row: {table.name(column)} is never {values[0]} there, but {shown}.")
        keep &= has_one
    return table.with_rows(keep)


def _matches(table: Table, cells: list[str], value: str) -> np.ndarray:
    """In the same letter case, if some cell has that."""
    distinct = list(set(cells))
    mark = table.survey.mark
    numbers, (number,) = Numbers("", Dialect(decimal=mark), mark)(distinct)[0], Numbers("", Dialect(), ".")([value])[0]
    equal = {cell for cell, own in zip(distinct, numbers, strict=True) if cell == value or own == number}
    equal = equal or {cell for cell in distinct if folded(cell) == folded(value)}
    return np.array([cell in equal for cell in cells], bool)
