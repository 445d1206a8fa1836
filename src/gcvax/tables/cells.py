"""The rows of a table as columns of text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Row = tuple[int, list[str]]  # a line's number and its cells

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)")
LINE_END = re.compile(r"\r*\n|\r")
OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"([^"]|"")+$')
# What a workbook's formula reads as if its value was never stored.
FORMULA = "=\0"


class Cells(NamedTuple):
    lines: np.ndarray
    columns: list[list[str]]
    problems: dict[int, str]  # of the rows that do not fit, by position

    def part(self, start: int, stop: int) -> "Cells":
        problems = {k - start: problem for k, problem in self.problems.items() if start <= k < stop}
        return Cells(self.lines[start:stop], [column[start:stop] for column in self.columns], problems)

    def kept(self, keep: np.ndarray) -> "Cells":
        rows = np.flatnonzero(keep).tolist()
        problems = {new: self.problems[old] for new, old in enumerate(rows) if old in self.problems}
        return Cells(self.lines[rows], [[column[k] for k in rows] for column in self.columns], problems)

    @classmethod
    def of_rows(cls, rows: Iterable[Row], width: int, delimiter: str | None) -> "Cells":
        lines: list[int] = []
        flat, problems = [], {}
        for line, cells in rows:
            if len(cells) != width:
                # Between spaces an empty cell leaves no trace, and the cells after it would shift.
                if any(cells[width:]) or delimiter == " ":
                    problems[len(lines)] = f"Line {line} has {len(cells)} fields, where the table has {width}"
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            flat += cells
        return cls(np.array(lines, int), [flat[i::width] for i in range(width)], problems)

    @classmethod
    def of_text(cls, text: str, first: int, width: int, delimiter: str) -> "Cells":
        """From the text that begins at line `first`. A regular one is split in one go, several times faster."""
        plain = text.replace("\r\n", "\n").rstrip("\n")
        if delimiter != " " and width > 1 and not any(mark in plain for mark in ('"', "#", "%", "//", "`", "\r")):
            flat, count = plain.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter), plain.count("\n") + 1
            if len(flat) == count * (width + 1) - 1 and flat[width :: width + 1].count("\n") == count - 1:
                columns = [list(map(str.strip, flat[i :: width + 1])) for i in range(width)]
                return cls(first + np.arange(count), columns, {})
        return cls.of_rows(rows_of(lines_of(text), delimiter, first), width, delimiter)


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def rows_of(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    for number, line in enumerate(lines, first):
        if not COMMENT.match(line) and any(cells := split(line, delimiter)):
            yield number, cells


def lines_of(text: str) -> list[str]:
    """A row whose quoted cell holds line breaks stands on its first line, and the others are left blank."""
    lines = LINE_END.split(text)
    for start in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        if OPEN_QUOTE.search(lines[start]) and not COMMENT.match(lines[start]):
            later = range(start + 1, min(start + 100, len(lines)))
            if (end := next((i for i in later if lines[i].count('"') % 2), 0)) and not OPEN_QUOTE.search(lines[end]):
                lines[start : end + 1] = [" ".join(lines[start : end + 1]), *[""] * (end - start)]
    return lines


def filled_width(cells: Sequence[str]) -> int:
    """Without the empty cells at the end."""
    return next((len(cells) - k for k, cell in enumerate(reversed(cells)) if cell), 0)
