"""Columns as a file of text, JSON, xlsx or Parquet."""

import gzip
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain, groupby
from pathlib import Path
from typing import BinaryIO, NamedTuple, TextIO, TypeVar

import numpy as np
import orjson

from gcvax.files import atomically
from gcvax.tables import parquet, workbook
from gcvax.tables.numerals import marks_of
from gcvax.tables.sources import MOST_COLUMNS

Cell = TypeVar("Cell")
# A name that ends otherwise gets CSV, but these would promise another format.
FOREIGN = ".xls .xlsm .ods .zip .bz2 .xz .h5 .hdf5 .nc .mat .npy .npz .pkl .feather .xml .html .png .svg .pdf".split()  # noqa: SIM905
JSON = (".json", ".jsonl", ".ndjson")
BLOCK = 2**16  # rows


class Column(NamedTuple):
    name: str
    cells: list[str] | np.ndarray
    typed: np.ndarray | None = None  # what text stands for, for the formats that have types
    zone: str | None = None  # of typed dates, which are in UTC
    is_free_text: bool = False  # which a spreadsheet must not take for formulas


def require_writable(path: Path) -> None:
    suffix = _format_of(path)
    if suffix in FOREIGN or (path.suffix.lower() == ".gz" and suffix in (".xlsx", ".parquet")):
        raise ValueError(f"{path} cannot be written. End it in .csv, .tsv, .json, .jsonl, .xlsx or .parquet.")
    if suffix == ".parquet":
        parquet.library()


def require_room(path: Path, rows: int, columns: int) -> None:
    if _format_of(path) == ".xlsx" and (rows > workbook.MOST_ROWS or columns > MOST_COLUMNS):
        raise ValueError(
            f"A worksheet holds {workbook.MOST_ROWS:,} rows of data and {MOST_COLUMNS:,} columns. Write a .csv file."
        )


def standard_output() -> TextIO:
    """For a table. On a pipe or in a file it is UTF-8, whatever the system's code page."""
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    return sys.stdout


def write_table(path: Path, columns: Sequence[Column]) -> None:
    """In the format that the name ends in. The name - is standard output."""
    suffix = _format_of(path)
    if suffix not in (".parquet", *JSON):
        columns = list(map(_guarded, columns))
    if str(path) == "-":
        standard_output().writelines(_delimited(columns, ","))
        return
    require_room(path, len(columns[0].cells), len(columns))
    with atomically(path) as file:
        if suffix == ".xlsx":
            cells = [_for_a_sheet(column) for column in columns]
            workbook.write(file, chain([[inert(column.name) for column in columns]], rows_of(cells)))
        elif suffix == ".parquet":
            named = _distinct(columns)
            values = {column.name: column.cells if column.typed is None else column.typed for column in named}
            parquet.write(file, values, {column.name: column.zone for column in named if column.zone})
        else:
            with gzip.open(file, "wb", 4) if path.suffix.lower() == ".gz" else nullcontext(file) as target:
                _write_text(target, columns, suffix)  # type: ignore[arg-type]


def inert(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    visible = "".join(filter(str.isprintable, text))
    return f"'{text}" if visible.lstrip().startswith(("=", "+", "-", "@")) else text


def finite(value: Cell) -> Cell | None:
    """None for NaN and infinity, which neither JSON nor a spreadsheet has."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _guarded(column: Column) -> Column:
    if not column.is_free_text:
        return column
    safe = {cell: cell if marks_of(cell) else inert(cell) for cell in set(column.cells)}
    return column._replace(cells=[safe[cell] for cell in column.cells])


def _format_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _write_text(file: BinaryIO, columns: Sequence[Column], suffix: str) -> None:
    if suffix in JSON:
        file.writelines(map(str.encode, _records(_distinct(columns), as_list=suffix == ".json")))
        return
    # Excel takes a file for UTF-8 only by its mark, which other programs need not see for plain names.
    mark = "" if all(column.name.isascii() for column in columns) else "\ufeff"
    file.writelines(map(str.encode, chain([mark], _delimited(columns, "\t" if suffix == ".tsv" else ","))))


def _delimited(columns: Sequence[Column], delimiter: str) -> Iterator[str]:
    yield delimiter.join(_quoted([inert(column.name) for column in columns], delimiter)) + "\n"
    yield from delimited_rows(columns, delimiter)


def delimited_rows(columns: Sequence[Column], delimiter: str) -> Iterator[str]:
    """Without a header, in blocks of lines."""
    for start in range(0, len(columns[0].cells), BLOCK):
        pieces: list[Iterable[str]] = []
        blocks = (column.cells[start : start + BLOCK] for column in columns)
        for kind, run in groupby(blocks, lambda block: block.dtype.kind if isinstance(block, np.ndarray) else None):
            alike: list = list(run)
            pieces += [_numbers(np.column_stack(alike), delimiter)] if kind else [_quoted(x, delimiter) for x in alike]
        yield "\n".join(map(delimiter.join, zip(*pieces, strict=True))) + "\n"


def _numbers(block: np.ndarray, delimiter: str) -> list[str]:
    """Each row as text. orjson finds the shortest digits of a float ten times faster than Python."""
    text = orjson.dumps(np.ascontiguousarray(block), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[2:-2].replace("null", "").replace(",", delimiter).split(f"]{delimiter}[")


def _quoted(cells: list[str], delimiter: str) -> list[str]:
    special = re.compile(f'[{delimiter}"\r\n]')
    if not any(mark in "".join(cells) for mark in (delimiter, '"', "\r", "\n")):
        return cells
    return ['"' + cell.replace('"', '""') + '"' if special.search(cell) else cell for cell in cells]


def _records(columns: Sequence[Column], *, as_list: bool) -> Iterator[str]:
    names = [column.name for column in columns]
    cells = [typed if typed is not None and typed.dtype.kind in "fi" else cells for _, cells, typed, *_ in columns]
    for number, row in enumerate(rows_of(cells)):
        record = json.dumps(dict(zip(names, row, strict=True)), ensure_ascii=False)
        yield f"{',' if number else '['}\n{record}" if as_list else f"{record}\n"
    yield "\n]\n" * as_list


def rows_of(columns: Sequence[list[str] | np.ndarray]) -> Iterator[Iterable]:
    for start in range(0, len(columns[0]), BLOCK):
        parts = (values[start : start + BLOCK] for values in columns)
        yield from zip(*(map(finite, x.tolist()) if isinstance(x, np.ndarray) else x for x in parts), strict=True)


def _for_a_sheet(column: Column) -> list[str] | np.ndarray:
    """A sheet has no dates before 1900, no negative durations, and no more than 15 digits."""
    cells, typed = column.cells, column.typed
    if typed is None or typed.dtype.kind == "i" or (typed.dtype.kind == "M" and typed.min() < np.datetime64("1900-03")):
        return cells
    if typed.dtype.kind == "m" and (typed < np.timedelta64(0, "s")).any():
        return cells
    return typed.astype(f"{typed.dtype.kind}8[us]") if typed.dtype.kind in "mM" else typed


def _distinct(columns: Sequence[Column]) -> list[Column]:
    """For the formats that know a column only by its name."""
    names = [column.name for column in columns]
    return [x._replace(name=f"{x.name}_{i + 1}") if x.name in names[:i] else x for i, x in enumerate(columns)]
