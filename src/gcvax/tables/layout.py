"""Where in a file the table is: its delimiter, its header and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from gcvax.tables.dialect import AmbiguousError, Dialect
from gcvax.tables.numerals import is_absent, marks_of, shown_mark
from gcvax.tables.stamps import is_stamp

Row = tuple[int, list[str]]  # a line's number and its cells

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)")
UNIT = re.compile(
    r"[\[(].*[\])]|.{0,6}[/%°^²³].{0,6}|[yY]{2,4}\W.*|.*\W[yY]{2,4}|hh:mm.*|units?|TS|RN|Smp|Avg|Max|Min|Tot|Std|WVc"
    r"|[kmcµunMGh]?(s|m|g|V|A|W|Wh|Pa|Hz|N|J|L|l|bar|rad)|sec|seconds|min|h|days?|deg[CF]?|[CFK]|pp[mb]|rpm|dB|psi|ft"
)
SAMPLE = 400  # lines that the layout is judged by


class Layout(NamedTuple):
    names: list[str]  # empty where a column has none
    first: int  # the line of the first row of data
    sample: list[list[str]]
    mark: str | None  # the decimal mark that the sample shows


def is_value(cell: str) -> bool:
    return bool(marks_of(cell)) or is_stamp(cell)


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def delimiter_of(lines: Sequence[str]) -> str:
    """The first delimiter that splits most rows. A comma or a space may also stand inside a value."""
    if lines and (declared := re.match(r'"?sep=(.)', lines[0])):
        return declared[1]
    rows = [line for line in lines if not COMMENT.match(line) and any(map(str.isdigit, line))][-50:]

    def splits(delimiter: str) -> bool:
        return sum(len(split(row.strip(" "), delimiter)) > 1 for row in rows) > len(rows) / 2

    def clean(delimiter: str) -> int:
        return sum(all(is_value(cell) or is_absent(cell) for cell in split(row, delimiter)) for row in rows)

    found = next(filter(splits, "\t;|, "), ",")
    return " " if found in "\t," and splits(" ") and clean(" ") > max(2 * clean(found), len(rows) / 2) else found


def layout_of(rows: Sequence[Row], comments: Sequence[Row], dialect: Dialect, wanted: Sequence[str]) -> Layout | None:
    """None if no row holds data. `wanted` are the columns that the user asked for, by name or number."""
    rows = [(line, cells) for line, cells in rows if any(cells) and cells[0] != "TOA5"]
    late = [cells for _, cells in rows if any(map(is_value, cells))]
    late = late[len(late) // 2 :]
    if not late:
        return None
    width = Counter(map(len, late)).most_common(1)[0][0]
    counts = Counter(i for cells in late for i, cell in enumerate(cells) if is_value(cell))
    columns = sorted(i for i, count in counts.items() if count >= len(late) / 2 or count == max(counts.values()))

    def values_in(cells: list[str]) -> list[bool]:
        return [i < len(cells) and is_value(cells[i]) for i in columns]

    def fits(cells: list[str]) -> bool:
        found = values_in(cells)
        whole = all(flag or i >= len(cells) or is_absent(cells[i]) for i, flag in zip(columns, found, strict=True))
        return whole and any(found) and (len(cells) >= width or sum(found) > 1)

    start = next((k for k, (_, cells) in enumerate(rows) if fits(cells)), len(rows) - 1)
    names = [name for name in wanted if not name.strip().isdigit()]
    if dialect.header is None:
        header = _header(rows[:start], columns[0], width, names)
        if header is None and comments and (last := [c for c in comments if c[0] < rows[start][0]][-1:]):
            header = last[0] if len(last[0][1]) == width and not any(map(is_value, last[0][1])) else None
    else:
        header = next((row for row in [*rows, *comments] if row[0] == dialect.header), None)
        if header is None and dialect.header:
            raise ValueError(f"Line {dialect.header} holds no column names. Give --header their line, or 0 for none.")

    # A row below the header that holds a value is data, and is refused later if it is not clean.
    below = [row for row in rows if header is None or row[0] > header[0]]
    data = (
        k
        for k, (_, cells) in enumerate(below)
        if fits(cells) or (len(cells) >= width and any(values_in(cells)[: None if header else 1]))
    )
    if (start := next(data, -1)) < 0:
        return None
    first, sample = below[start][0], [cells for _, cells in below[start:]]
    used = max(
        len(cells) - next(k for k, cell in enumerate(reversed(cells)) if cell)
        for cells in sample
        if len(cells) <= width
    )
    if (
        header is None
        and dialect.header is None
        and start
        and below[start - 1][0] == first - 1
        and (names or not wanted)
    ):
        header = below[start - 1]  # a title, or a header that is too short: the user must say
    if header is not None and (len(header[1]) < used or (dialect.delimiter == " " and len(header[1]) != width)):
        if names or not wanted:
            raise AmbiguousError(
                f"The header on line {header[0]} has {len(header[1])} names, but the rows have {used} fields. Mend it, "
                "or give --header 0 and choose columns by number. If a comma is a decimal mark, give --delimiter ';'."
            )
        header = None
    labels = [*header[1], *[""] * width][: max(width, len(header[1]))] if header else [""] * width
    return Layout(labels, first, sample, shown_mark(cell for cells in sample[:50] for cell in cells))


def _header(above: Sequence[Row], leading: int, width: int, names: Sequence[str]) -> Row | None:
    for row in reversed(above):
        if names and set(map(folded, names)) <= set(map(folded, row[1])):
            return row
    texts = [row for row in above if sum(map(bool, row[1])) >= min(width, 2) or row[1][0] == ""]
    texts = [row for row in texts if not any(map(is_value, row[1]))]
    for row in reversed(texts):
        if (
            sum(is_absent(cell) or bool(UNIT.fullmatch(cell)) for cell in row[1] if cell)
            < sum(map(bool, row[1])) * 0.5 + 0.1
        ):
            return row
    if texts:
        return texts[0]
    # Names may be numbers, such as years, if the first is not.
    return next((row for row in above[-1:] if len(row[1]) >= width and not is_value(row[1][leading])), None)


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()
