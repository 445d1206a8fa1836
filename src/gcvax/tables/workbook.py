"""xlsx workbooks, in and out."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, BinaryIO

from gcvax.tables.cells import COMMENT, FORMULA, Row
from gcvax.tables.dialect import note
from gcvax.tables.sources import MOST_BYTES

MOST_ROWS = 1_048_575


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def rows_of(data: bytes, sheet: str | None) -> list[Row]:
    """Of this sheet or the first that holds anything, as text and all of one width."""
    rows = [row for row in enumerate(_sheet(data, sheet), 1) if any(row[1]) and not COMMENT.match(row[1][0])]
    width = max((len(cells) for _, cells in rows), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def write(file: BinaryIO, rows: Iterable[Iterable]) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.column_dimensions["A"].width = 20  # a date that does not fit shows as ####
    for row in rows:
        sheet.append(["".join(filter(str.isprintable, cell)) if isinstance(cell, str) else cell for cell in row])
    book.save(file)


def _sheet(data: bytes, sheet: str | None) -> list[list[str]]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise ValueError(f"it unpacks to over {MOST_BYTES >> 20} MB")
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", text) for text in sheets)
        with warnings.catch_warnings(action="ignore"):
            values = _pages(data, stored=True)
            formulas = _pages(data, stored=False) if has_formulas else {}
            for title, page in values.items():
                is_chosen = sheet is None or title.casefold() == sheet.casefold()
                if is_chosen and any(map(any, rows := _texts(page, formulas.get(title)))):
                    if sheet is None and len(values) > 1:
                        note(f"Reading the sheet {title!r} of {list(values)}. --sheet picks another.")
                    return rows
    except Exception as error:  # a damaged workbook fails in many ways
        raise ValueError(f"The file is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    raise ValueError(f"No sheet {f'named {sheet!r} ' if sheet else ''}holds data. The sheets are {list(values)}.")


def _pages(data: bytes, *, stored: bool) -> dict[str, Any]:
    """With the values that were stored for formulas, or with the formulas themselves."""
    import openpyxl

    pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored).worksheets
    for page in pages:
        page.reset_dimensions()  # some programs record the wrong ones
    return {page.title: page for page in pages}


def _texts(page: Any, formulas: Any) -> list[list[str]]:
    if formulas is None:
        return [list(map(_text, row)) for row in page.iter_rows(values_only=True)]

    def text(cell: Any, formula: Any) -> str:
        is_unsaved = formula.data_type == "f" and cell.value is None and cell.data_type == "n"
        return FORMULA if is_unsaved else _text(cell.value)

    return [list(map(text, *rows)) for rows in zip(page.iter_rows(), formulas.iter_rows(), strict=True)]


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell).strip()
