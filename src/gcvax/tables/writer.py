"""Columns as a CSV, TSV or xlsx file."""

import csv
import io
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from gcvax.files import atomically

MOST_SHEET_ROWS = 1_048_575
Column = tuple[str, Sequence | np.ndarray]
Cell = TypeVar("Cell")


def write_table(path: Path, columns: Sequence[Column]) -> None:
    """In the format that the name ends in. The name - is standard output."""
    names, suffix = [inert(name) for name, _ in columns], path.suffix.lower()
    rows = chain([names], _rows(columns))
    if str(path) == "-":
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
        return
    if suffix == ".xlsx" and len(columns[0][1]) > MOST_SHEET_ROWS:
        raise ValueError(f"A worksheet holds {MOST_SHEET_ROWS:,} rows of data. Write a .csv file.")
    with atomically(path) as file:
        if suffix == ".xlsx":
            _write_workbook(file, rows)
        else:
            # Excel takes a file for UTF-8 only by its mark, which other programs need not see for plain names.
            encoding = "utf-8" if all(map(str.isascii, names)) else "utf-8-sig"
            _write_text(file, rows, encoding, "\t" if suffix == ".tsv" else ",")


def inert(name: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def finite(value: Cell) -> Cell | None:
    """None for NaN and infinity, which neither JSON nor a spreadsheet has."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(columns: Sequence[Column]) -> Iterator[Iterable]:
    for start in range(0, len(columns[0][1]), 2**16):
        parts = (values[start : start + 2**16] for _, values in columns)
        cells = (map(finite, part.tolist()) if isinstance(part, np.ndarray) else part for part in parts)
        yield from zip(*cells, strict=True)


def _write_text(file: BinaryIO, rows: Iterable[Iterable], encoding: str, delimiter: str) -> None:
    text = io.TextIOWrapper(file, encoding, newline="")
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    text.detach()


def _write_workbook(file: BinaryIO, rows: Iterable[Iterable]) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in rows:
        sheet.append(["".join(filter(str.isprintable, cell)) if isinstance(cell, str) else cell for cell in row])
    book.save(file)
