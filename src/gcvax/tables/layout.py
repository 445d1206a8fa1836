"""Where in a file the table is: its delimiter, its header and its first row of data."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, takewhile
from typing import NamedTuple

from gcvax.column_names import FIELD_WIDTH, PLAINLY_TIME, folded, is_like
from gcvax.tables.cells import COMMENT, FORMULA, Row, filled_width, split
from gcvax.tables.dialect import AmbiguousError, Dialect, note
from gcvax.tables.header import Header, header_of, main_row
from gcvax.tables.numerals import is_absent, marks_of, shown_mark
from gcvax.tables.stamps import is_stamp

SAMPLE = 2000  # lines that the layout is judged by
MOST_HEADER_ROWS = 6
MOST_SETTINGS = 3  # lines of numbers, right above a table, that may be no part of it (judged)
FEW_STEPS = 10  # that a bad row may stand for (judged)


class Layout(NamedTuple):
    header: Header
    first: int  # the line of the first row of data
    mark: str | None  # the decimal mark that the first rows show


@lru_cache(2**14)
def is_value(cell: str) -> bool:
    return bool(marks_of(cell)) or is_stamp(cell) or cell.startswith(FORMULA)


def delimiter_of(lines: Sequence[str]) -> str:
    """The first delimiter that splits most rows. A comma or a space may also stand inside a value."""
    if lines and (declared := re.match(r'"?sep=(.)', lines[0])):
        return declared[1]
    rows = [line for line in lines if not COMMENT.match(line) and re.search(r"\d", line)]
    rows = [row for row in rows if any(map(is_value, re.split(r'[\t;|, "]', row)))] or rows
    rows = ([row for row in rows if not row.lstrip('" ')[0].isalpha()] or rows)[-50:]

    def splits(delimiter: str) -> bool:
        return sum(len(split(row.strip(" "), delimiter)) > 1 for row in rows) > len(rows) / 2

    def clean(delimiter: str) -> int:
        return sum(all(is_value(cell) or is_absent(cell) for cell in split(row, delimiter)) for row in rows)

    found = next(filter(splits, "\t;|, "), ",")
    return " " if found in "\t," and splits(" ") and clean(" ") > max(2 * clean(found), len(rows) / 2) else found


class _Shape(NamedTuple):
    """What the rows of data look like."""

    width: int
    columns: list[int]  # those that hold values

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "_Shape | None":
        """A setting has one value, and a row of data mostly more."""
        counted = [(cells, sum(map(is_value, cells[:12])) or sum(map(is_value, cells))) for _, cells in rows]
        valued, rich = ([cells for cells, count in counted if count >= least] for least in (1, 2))
        if not valued:
            return None
        is_below_settings = len(rich) >= 3 and sum(count >= 2 for _, count in counted[-len(rich) :]) > len(rich) / 2
        late = rich if is_below_settings else valued
        late = late[len(late) // 2 :][-200:]
        counts = Counter(i for cells in late for i, cell in enumerate(cells) if is_value(cell))
        columns = sorted(i for i, count in counts.items() if count >= len(late) / 2 or count == max(counts.values()))
        return cls(Counter(map(len, late)).most_common(1)[0][0], columns)

    def values_in(self, cells: list[str]) -> list[bool]:
        return [i < len(cells) and is_value(cells[i]) for i in self.columns]

    def fits(self, cells: list[str]) -> bool:
        found = self.values_in(cells)
        whole = all(flag or i >= len(cells) or is_absent(cells[i]) for i, flag in zip(self.columns, found, strict=True))
        return whole and any(found) and (len(cells) >= self.width or sum(found) > 1)

    def may_name(self, cells: list[str]) -> bool:
        is_wide = sum(map(bool, cells)) >= min(self.width, 2) or cells[0] == "" or len(cells) == self.width
        return is_wide and not any(self.values_in(cells))


def layout_of(rows: Sequence[Row], comments: Sequence[Row], dialect: Dialect, wanted: Sequence[str]) -> Layout | None:
    """None if no row holds data. `wanted` are the columns that the user asked for, by name or number."""
    rows = [(line, cells) for line, cells in rows if any(cells) and cells[0] != "TOA5" and not _is_a_rule(cells)]
    if (shape := _Shape.of(rows)) is None:
        return None
    names = [name for name in wanted if not name.strip().isdigit()]
    if dialect.header is None:
        start = _first_row(rows, shape)
        main = _main_row(rows[:start], shape, names)
        commented = _in_comments(comments, rows[start][0], shape)
        if commented and (main is None or (main[0] < commented[0][0] and len(main[1]) != shape.width)):
            main, rows = main_row(commented, shape.columns[0]), sorted([*rows, *commented])
            rows = [row for row in rows if row[0] >= main[0] or row not in commented]
    else:
        main = next((row for row in [*rows, *comments] if row[0] == dialect.header), None)
        if main is None and dialect.header:
            raise ValueError(f"Line {dialect.header} holds no column names. Give --header their line, or 0 for none.")

    # A row below the header that holds a value is data, and is refused later if it is not clean.
    def is_data(cells: list[str]) -> bool:
        return shape.fits(cells) or (len(cells) >= shape.width and any(shape.values_in(cells)[: None if main else 1]))

    below = [row for row in rows if main is None or row[0] > main[0]]
    if (start := next((k for k, (_, cells) in enumerate(below) if is_data(cells)), -1)) < 0:
        return None
    first, sample = below[start][0], [cells for _, cells in below[start:]]
    needs_names = bool(names or not wanted)
    if main is None and dialect.header is None and start and below[start - 1][0] == first - 1 and needs_names:
        main = below[start - 1]  # a title, or a header that is too short: the user must say
    header = Header([], [""] * shape.width, [""] * shape.width, [])
    if main is not None:
        block = _block(rows, main, first, shape, upwards=dialect.header is None)
        if fault := _misfit(main, block, sample, shape.width, dialect):
            if needs_names:
                raise AmbiguousError(fault)
        else:
            header = header_of(main, block, shape.columns, shape.width)
    return Layout(header, first, shown_mark(cell for cells in sample[:50] for cell in cells))


def _first_row(rows: Sequence[Row], shape: _Shape) -> int:
    """The first that fits, unless it is among settings: unlike the data, and with a header further down."""
    fitting = [k for k, (_, cells) in enumerate(rows[: SAMPLE // 2]) if shape.fits(cells)]
    fitting = fitting or [k for k, (_, cells) in enumerate(rows) if shape.fits(cells)] or [len(rows) - 1]
    start = fitting[0]
    for before, (earlier, later) in enumerate(pairwise(fitting), 1):
        if later == earlier + 1 or 2 * before > len(fitting):
            continue
        between = [row for row in rows[earlier + 1 : later] if shape.may_name(row[1])]
        names = [row for row in between if len(set(filter(None, row[1]))) > 1 and row[1] not in _cells(rows[:earlier])]
        if names:
            is_set_apart = names[0][0] > rows[earlier][0] + 1 and 2 * before <= earlier + 1
            may_be_a_header = not fitting[0] or any(is_like(PLAINLY_TIME, name) for name in names[0][1])
            is_foreign = before <= MOST_SETTINGS and not _may_lead_to(rows[earlier], rows[later : later + 2], shape)
            if is_set_apart or filled_width(rows[earlier][1]) != filled_width(rows[later][1]):
                start = later
            elif is_foreign and may_be_a_header:
                note(f"The numbers above line {names[0][0]} are taken for settings. --header names another line.")
                start = later
    return start


def _may_lead_to(row: Row, following: Sequence[Row], shape: _Shape) -> bool:
    """Whether its first value may come a few steps before theirs, as it does if the text between is only a bad row."""
    column = shape.columns[0]
    cells = [own[column] if column < len(own) else "" for _, own in (row, *following)]
    if is_stamp(cells[0]) or is_stamp(cells[1]):
        return is_stamp(cells[0]) and is_stamp(cells[1])
    try:
        own, first, second = (float(cell.replace(",", ".")) for cell in cells)
    except ValueError:
        return True
    return len(shape.columns) < 2 or first == second or 0 <= (first - own) / (second - first) <= FEW_STEPS


def _cells(rows: Sequence[Row]) -> list[list[str]]:
    return [cells for _, cells in rows]


def _main_row(above: Sequence[Row], shape: _Shape, names: Sequence[str]) -> Row | None:
    for row in reversed(above):
        if names and set(map(folded, names)) <= set(map(folded, row[1])):
            return row
    # Names may be numbers, such as years, if the first is not.
    leading = shape.columns[0]
    numbered = [row for row in above[-1:] if len(row[1]) >= shape.width and not is_value(row[1][leading])]
    if numbered and len(shape.columns) > 2 and all(shape.values_in(numbered[0][1])[1:]):
        return numbered[0]
    valued = [k for k, (_, cells) in enumerate(above[:-1]) if shape.fits(cells)]
    texts = [row for row in above[max(valued, default=-1) + 1 :] if shape.may_name(row[1])]
    return main_row(texts, leading) if texts else next(iter(numbered), None)


def _in_comments(comments: Sequence[Row], first: int, shape: _Shape) -> list[Row]:
    """The last two comments above the data, as far as they are as wide as it and hold no values."""
    above = [row for row in comments if row[0] < first and any(row[1]) and not _is_a_rule(row[1])]
    fitting = takewhile(lambda row: len(row[1]) == shape.width and not any(map(is_value, row[1])), reversed(above[-2:]))
    return sorted(fitting)


def _is_a_rule(cells: Sequence[str]) -> bool:
    filled = list(filter(None, cells))
    is_ruled = all(map(FIELD_WIDTH.fullmatch, filled))
    return is_ruled and (len(filled) > 1 or filled[0][0] in "-=") and not all(map(is_absent, filled))


def _block(rows: Sequence[Row], main: Row, first: int, shape: _Shape, *, upwards: bool) -> list[Row]:
    """The rows of text between the main row and the data, and those that stand right on top of it."""
    block = [row for row in rows if main[0] < row[0] < first]
    by_line, line = dict(rows), main[0] - 1
    while upwards and main[0] - line < MOST_HEADER_ROWS and line in by_line:
        cells = by_line[line]
        if not shape.may_name(cells) or not any(cells[1:]) or 2 * len(cells) <= shape.width:
            break
        block.append((line, cells))
        line -= 1
    return sorted(block)


def _misfit(main: Row, block: Sequence[Row], sample: Sequence[list[str]], width: int, dialect: Dialect) -> str | None:
    used = max(filled_width(cells) for cells in sample if len(cells) <= width)
    count = max(len(cells) for line, cells in [main, *block] if line >= main[0])
    if count >= used and (dialect.delimiter != " " or len(main[1]) == width):
        return None
    hint = " If a comma is a decimal mark, give --delimiter ';'." if dialect.delimiter == "," else ""
    return (
        f"The header on line {main[0]} has {len(main[1])} names, but the rows have {used} fields. Mend it, "
        f"or give --header 0 and choose columns by number.{hint}"
    )
