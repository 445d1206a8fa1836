"""The bytes of a file, unpacked, and their text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from gcvax.tables.cells import COMMENT
from gcvax.tables.dialect import Dialect, note

MOST_BYTES = 512 * 2**20
MOST_COLUMNS = 16_384  # as many as a worksheet has
LONGEST_LINE = 2**20  # characters, which is 64 for each of those
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949"]
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FOREIGN = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"%PDF": "a PDF"}
PACKED: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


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
    if len(data := _unpacked(data, path)) > MOST_BYTES:
        raise ValueError(f"{path} unpacks to over {MOST_BYTES >> 20} MB. Split it, or unpack it into gcvax stream.")
    for magic, kind in FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"{path} is {kind}. Save it as plain CSV or xlsx.")
    return data


def _unpacked(data: bytes, path: Path) -> bytes:
    """No more than one byte over the limit is ever unpacked."""
    opener = next((opener for magic, opener in PACKED.items() if data.startswith(magic)), None)
    try:
        if opener is not None:
            return opener(io.BytesIO(data)).read(MOST_BYTES + 1)
        if not data.startswith(b"PK\x03\x04"):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in archive.namelist():  # a workbook
                return data
            if len(names := _tables_among(archive.namelist())) == 1:
                return archive.open(names[0]).read(MOST_BYTES + 1)
    except Exception as error:  # each format fails in its own ways
        raise ValueError(
            f"{path} is not a readable xlsx workbook or archive ({error}). Save or fetch it again."
        ) from None
    raise ValueError(
        f"{path} holds {len(names)} files: {', '.join(names[:8])}. Unpack it, or save it as CSV, and name one."
    )


def _tables_among(names: Sequence[str]) -> list[str]:
    files = [name for name in names if not name.endswith("/") and not re.search(r"(^|/)(\.|__MACOSX)", name)]
    beside = re.compile(r"(.*/)?(readme|licen[sc]e|metadata).*|.*\.(pdf|html?|md|json)", re.IGNORECASE)
    return [name for name in files if not beside.fullmatch(name)] or files


def encoding_of(data: bytes, dialect: Dialect, names: Sequence[str], *, quiet: bool = False) -> str:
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
    return _code_page(b"\n".join(line for line in data[: 2**16].splitlines() if not line.isascii()), names, quiet)


def _code_page(foreign: bytes, names: Sequence[str], quiet: bool) -> str:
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
    if not quiet:
        note(f"The file is not UTF-8, and is read as {page}. If names look wrong, give --encoding.")
    return page


def text_of(data: bytes, dialect: Dialect, names: Sequence[str]) -> str:
    text = data.decode(encoding_of(data, dialect, names), "replace").removeprefix("\ufeff")
    if "\0" in text[:4096]:
        raise ValueError("The file is not text. Save it as CSV or xlsx, or give its --encoding.")
    return text


def with_short_lines(text: str, first_lines: int) -> str:
    """An overlong line among the first is refused. A later one is cut short, and is then a bad row like any other."""
    pieces, kept = [], 0
    for probe in range(0, len(text), LONGEST_LINE):
        if probe < kept:
            continue
        start = max(text.rfind(mark, max(probe - LONGEST_LINE, 0), probe) for mark in "\r\n") + 1
        head = text[start : start + LONGEST_LINE + 1]
        if len(head) > LONGEST_LINE and not any(mark in head for mark in "\r\n"):
            if (number := max(text.count(mark, 0, start) for mark in "\r\n") + 1) <= first_lines:
                raise ValueError(
                    f"Line {number} has over a million characters. Give each sample a line of its own, with a column "
                    "for each series."
                )
            pieces.append(text[kept : start + LONGEST_LINE] + "…")
            kept = min((end for mark in "\r\n" if (end := text.find(mark, start)) >= 0), default=len(text))
    return "".join([*pieces, text[kept:]])


def require_few_columns(lines: Sequence[str]) -> None:
    """Before the delimiter is known, since finding it splits every line."""
    for number, line in enumerate(lines, 1):
        if len(line) > MOST_COLUMNS and not COMMENT.match(line):
            marks = max(map(line.count, ",;\t|"))
            if (count := 1 + marks if marks else len(line.split())) > MOST_COLUMNS:
                raise ValueError(
                    f"Line {number} has {count:,} columns, and a table may have {MOST_COLUMNS:,}. Split the file, or "
                    "give the series to gcvax.smoothing_spline as an array."
                )
