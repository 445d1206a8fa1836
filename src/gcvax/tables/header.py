"""The names of the columns, from a header of one row or several."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from gcvax.column_names import PERIOD, TIME, UNIT, is_like
from gcvax.tables.cells import Row
from gcvax.tables.numerals import is_absent


class Header(NamedTuple):
    lines: list[int]
    names: list[str]  # empty where a column has none
    titles: list[str]  # all that stands above each column, units included
    cells: list[list[str]]  # of each row


def header_of(main: Row, block: Sequence[Row], columns: Sequence[int], width: int) -> Header:
    """`block` holds the rows of text around the main one, and `columns` are those with values.

    The main row names the columns if it tells them apart. If not, the rows are joined.
    """
    width = max(width, len(main[1]))
    rows = {line: (cells + [""] * width)[:width] for line, cells in [*block, main]}
    lines, own = sorted(rows), rows[main[0]]
    named = [line for line in lines if line == main[0] or not is_units(rows[line])]
    if len(named) == 1 or _tells_apart(own, columns):
        lines, names = [line for line in lines if line >= main[0]], own
    else:
        names = _joined([rows[line] for line in named], columns)
    titles = [" ".join(filter(None, parts)) for parts in zip(*(rows[line] for line in lines), strict=True)]
    return Header(lines, names, titles, [rows[line] for line in lines])


def main_row(texts: Sequence[Row], leading: int) -> Row:
    """The last row that holds no units, unless the one above it alone names the time, or has clearly fewer."""
    plain = [row for row in texts if not is_units(row[1])] or [texts[0]]
    last = plain[-1]
    if len(plain) > 1 and plain[-2][0] == last[0] - 1 and len(plain[-2][1]) == len(last[1]) > leading:
        above, own = plain[-2][1][leading], last[1][leading]
        if _names_what_is_below(plain[-2][1], last[1]):
            return plain[-2]
        if is_like(TIME, above) and not is_like(TIME, own) and all(plain[-2][1][leading : leading + 2]):
            return plain[-2]
    return last


def is_units(cells: Sequence[str]) -> bool:
    return _share_of_units(cells) > 1 / 2


def _share_of_units(cells: Sequence[str]) -> float:
    filled = [cell for cell in cells if cell]
    return sum(is_absent(cell) or bool(UNIT.fullmatch(cell)) for cell in filled) / max(len(filled), 1)


def _names_what_is_below(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """No list holds every unit. But units repeat, or some of them are known, under names that do neither."""
    has_units = _share_of_units(lower) >= _share_of_units(upper) + 1 / 3
    return has_units and _tells_apart(upper, range(len(upper)))


def _tells_apart(cells: Sequence[str], columns: Sequence[int]) -> bool:
    names = [cells[i] for i in columns if i < len(cells)]
    return all(names) and len(set(names)) == len(names)


def _joined(rows: list[list[str]], columns: Sequence[int]) -> list[str]:
    """A name spans the empty cells to its right that have something below them."""
    # A row that says the same of every series tells nothing.
    is_telling = [len({row[i] for i in columns[1:] if i < len(row)}) > 1 for row in rows]
    rows = [list(row) for row in rows]
    for upper, row in enumerate(rows[:-1]):
        for i in range(columns[0] + 2, len(row)):
            if not row[i] and any(lower[i] for lower in rows[upper + 1 :]):
                row[i] = row[i - 1]
    telling = list(compress(rows, is_telling)) or rows
    names = []
    for i in range(len(rows[0])):
        parts = [row[i] for row in (rows if i <= columns[0] else telling) if row[i]]
        timed = [part for part in parts if is_like(TIME, part) or is_like(PERIOD, part)] * (i <= columns[0])
        names.append(" ".join(dict.fromkeys(timed[-1:] or parts)))
    return names
