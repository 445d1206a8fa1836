"""The text of a file, or the cells of a workbook."""

import codecs
import datetime
import io
import sys
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gcvax.tables.dialect import Dialect, note

MOST_BYTES = 512 * 2**20
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949"]
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FOREIGN = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"\x1f\x8b": "compressed", b"%PDF": "a PDF"}


def content(path: Path) -> bytes:
    too_large = ValueError(f"{path} is over {MOST_BYTES >> 20} MB. Split it, or feed it to gcvax stream.")
    if str(path) == "-":
        data = sys.stdin.buffer.read(MOST_BYTES + 1)
    elif path.stat().st_size > MOST_BYTES:
        raise too_large
    else:
        with path.open("rb") as file:
            data = file.read(path.stat().st_size if path.is_file() else MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise too_large
    for magic, kind in FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"{path} is {kind}. Save it as plain CSV or xlsx.")
    return data


def encoding_of(data: bytes, dialect: Dialect, names: Sequence[str]) -> str:
    """`names` are columns that the user asked for. A code page that spells them is the right one."""
    if dialect.encoding:
        try:
            "".encode(dialect.encoding)
        except LookupError:
            raise ValueError(f"--encoding {dialect.encoding} is unknown. Try utf-8, utf-16 or cp1252.") from None
        return dialect.encoding
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    with suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(data)
        return "utf-8"
    return _code_page(b"\n".join(line for line in data[: 2**16].splitlines() if not line.isascii()), names)


def _code_page(foreign: bytes, names: Sequence[str]) -> str:
    readings = {page: foreign.decode(page, "replace").casefold() for page in ["utf-8", *CODE_PAGES]}
    wanted = [name.strip().casefold() for name in names if not name.isascii()]
    for page, reading in readings.items():
        if wanted and all(name in reading for name in wanted):
            return page
    # A few accents among Latin letters are too little for a detector to go by.
    page = "cp1252"
    if any(min(foreign[i : i + 4]) > 127 for i in range(len(foreign) - 3)):
        import charset_normalizer

        best = charset_normalizer.from_bytes(foreign, cp_isolation=CODE_PAGES).best()
        page = best.encoding if best else page
    note(f"The file is not UTF-8, and is read as {page}. If names look wrong, give --encoding.")
    return page


def text_of(data: bytes, dialect: Dialect, names: Sequence[str]) -> str:
    text = data.decode(encoding_of(data, dialect, names), "replace").removeprefix("\ufeff")
    if "\0" in text[:4096]:
        raise ValueError("The file is not text. Save it as CSV or xlsx, or give its --encoding.")
    return text


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def sheet_rows(data: bytes, sheet: str | None) -> list[list[str]]:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MOST_BYTES:
            raise ValueError(f"it unpacks to over {MOST_BYTES >> 20} MB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            chosen = [page for page in book.worksheets if sheet is None or page.title.casefold() == sheet.casefold()]
            for page in chosen:
                page.reset_dimensions()  # some programs record the wrong ones
                if any(map(any, rows := [list(map(_text, row)) for row in page.iter_rows(values_only=True)])):
                    if sheet is None and len(titles) > 1:
                        note(f"Reading the sheet {page.title!r} of {titles}. --sheet picks another.")
                    return rows
    except Exception as error:  # a damaged workbook fails in many ways
        raise ValueError(f"The file is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    raise ValueError(f"No sheet {f'named {sheet!r} ' if sheet else ''}holds data. The sheets are {titles}.")


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell).strip()
