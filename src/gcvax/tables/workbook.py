"""xlsx workbooks, in and out."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np

from gcvax.tables.cells import COMMENT, FORMULA, Row
from gcvax.tables.dialect import note
from gcvax.tables.sources import MOST_BYTES
from gcvax.tables.stamps import DAY, spelled_duration

MOST_ROWS = 1_048_575
TIMES = datetime.datetime, datetime.time, datetime.timedelta
LONGEST_DURATION = datetime.datetime(1930, 1, 1)  # as a date. A later time is a date whose format shows only its clock
NOTICEABLE = 0.01  # of a step: what moves a slope by as much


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
                cells = _cells(page, formulas.get(title)) if is_chosen else []
                if any(_text(cell) for row in cells for cell in row):
                    if sheet is None and len(values) > 1:
                        note(f"Reading the sheet {title!r} of {list(values)}. --sheet picks another.")
                    return [list(map(_text, row)) for row in _with_exact_times(cells, page, archive)]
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


def _cells(page: Any, formulas: Any) -> list[list]:
    if formulas is None:
        return list(map(list, page.iter_rows(values_only=True)))

    def value(cell: Any, formula: Any) -> object:
        is_unsaved = formula.data_type == "f" and cell.value is None and cell.data_type == "n"
        return FORMULA if is_unsaved else cell.value

    return [list(map(value, *rows)) for rows in zip(page.iter_rows(), formulas.iter_rows(), strict=True)]


def _with_exact_times(cells: list[list], page: Any, archive: zipfile.ZipFile) -> list[list]:
    """openpyxl rounds a time to a millisecond, and takes one of over a day for a date in 1900 whatever its format."""
    columns = {k for row in cells for k, cell in enumerate(row) if _may_be_inexact(cell)}
    if not columns:
        return cells
    serials = list(_pages(_without_formats(archive), stored=True)[page.title].iter_rows(values_only=True))
    for k in columns:
        rows = [i for i, row in enumerate(cells) if k < len(row) and isinstance(row[k], TIMES)]
        rows = [i for i in rows if isinstance(serials[i][k], int | float)]
        if rows:
            form = re.sub(r'"[^"]*"|\[[^\]]{3,}\]', "", page.cell(rows[-1] + 1, k + 1).number_format)
            days = np.array([serials[i][k] for i in rows], float)
            for i, time in zip(rows, _times(days, [cells[i][k] for i in rows], form), strict=True):
                cells[i][k] = time
    return cells


def _may_be_inexact(cell: object) -> bool:
    if isinstance(cell, datetime.datetime):
        return bool(cell.microsecond) or cell < LONGEST_DURATION
    return isinstance(cell, TIMES)


def _times(days: np.ndarray, rounded: list, form: str) -> list:
    """From the numbers that the sheet holds. They stay rounded unless that would move them by 1% of a step."""
    ticks = days * DAY
    lost, steps = ticks - np.round(ticks, -6), abs(np.diff(ticks))
    is_fine = steps.any() and abs(lost).max() > NOTICEABLE * np.median(steps[steps > 0])
    is_dated = [isinstance(time, datetime.datetime) for time in rounded]
    if all(is_dated) and (re.search("[dy]", form, re.IGNORECASE) or max(rounded) >= LONGEST_DURATION):
        return list(map(_unrounded, rounded, days)) if is_fine else rounded
    return [spelled_duration(round(tick)).zfill(8) for tick in (ticks if is_fine else ticks - lost)]


def _unrounded(moment: datetime.datetime, days: float) -> datetime.datetime:
    """To 10 µs, which is as far as the 15 digits of a date reach."""
    clock = datetime.timedelta(seconds=round(days % 1 * 86400, 5))
    midnight = (moment - clock + datetime.timedelta(hours=12)).replace(hour=0, minute=0, second=0, microsecond=0)
    return midnight + clock


def _without_formats(archive: zipfile.ZipFile) -> bytes:
    """The same workbook, in which every number is plain."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as plain:
        for name in archive.namelist():
            content = archive.read(name)
            is_styles = name.endswith("styles.xml")
            plain.writestr(name, re.sub(rb'(xf\b[^>]*numFmtId=")\d+', rb"\g<1>0", content) if is_styles else content)
    return copy.getvalue()


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return spelled_duration(cell // datetime.timedelta(microseconds=1) * 1000)
    return "" if cell is None else str(cell).strip()
