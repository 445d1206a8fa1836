"""What stands above and below a table's rows: a stated sample rate, a line of codes, and a footer."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gcvax.tables import stamps
from gcvax.tables.cells import Cells
from gcvax.tables.dialect import Dialect, note
from gcvax.tables.layout import MOST_SETTINGS, is_value
from gcvax.tables.numerals import Numbers, is_absent

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "msec": 1e-3, "s": 1, "sec": 1, "second": 1}
SECONDS_IN |= {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
HERTZ_IN = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "sps": 1, "fps": 1, "s/s": 1, "sa/s": 1, "samples/s": 1}
HERTZ_IN |= {"ks/s": 1e3, "ms/s": 1e6, "gs/s": 1e9, "ksa/s": 1e3, "msa/s": 1e6, "gsa/s": 1e9, "samples/sec": 1}
_OF_SAMPLES = r"(?:sampl\w*?|acquisition|scan|log(?:ging)?|record(?:ing)?|data|frame|time|abtast)[ _-]?"
_INTERVAL = rf"(?P<interval>{_OF_SAMPLES}(?:intervall?|period|step|increment|time)|interval|dt|delta[ _]?[xt]|xinc\w*)"
_RATE = rf"{_OF_SAMPLES}(?:rate|freq\w*)|fs"
_UNIT = r"[a-zµμ/]+"
STATEMENT = re.compile(
    rf"(?<![^\W_])(?:{_INTERVAL}|{_RATE})[ _]*(?:[\[(](?P<before>{_UNIT})[\])])?[\s:=,;\"]+"
    rf"(?P<number>\d+:\d\d:\d\d(?:\.\d+)?|(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d+)?)[\s,;\"\[(]*(?P<after>{_UNIT})?",
    re.IGNORECASE,
)
TIME_UNITS = re.compile(rf"(?:horizontal|time|x)[ _]?units?[\s:=,;\"]+({_UNIT})", re.IGNORECASE)
FEWEST_ROWS, EXAMINED = 8, 2000  # that show what is usual in each column
FOOTER = "The text from line {} on is no part of the table, and is left out."
FAR = 3  # times a column's range


class StatedRate(NamedTuple):
    line: int
    rate: float  # per second
    has_unit: bool  # or an interval was taken to be in seconds


def stated_rate(above: Sequence[tuple[int, str]], delimiter: str | None) -> StatedRate | None:
    """From the numbered lines above a table."""
    units = (found[1] for _, text in above if (found := TIME_UNITS.search(text)))
    general = next(units, "")
    for line, text in above:
        found = STATEMENT.search(text.replace(",", ", ") if delimiter == "," else text)
        if found and (stated := _stated(line, found, general)):
            return stated
    return None


def _stated(line: int, found: re.Match, general_unit: str) -> StatedRate | None:
    unit = (found["before"] or found["after"] or "").casefold()
    if ":" in found["number"]:
        number, unit = stamps.duration(found["number"]).ticks / stamps.SECOND, "s"
    else:
        number = float(found["number"].replace(",", "."))
    if not 0 < number < np.inf:
        return None
    unit = unit or (general_unit.casefold() if found["interval"] else "hz")
    if unit in HERTZ_IN:
        return StatedRate(line, number * HERTZ_IN[unit], True)
    seconds = SECONDS_IN.get(unit) or SECONDS_IN.get(unit.removesuffix("s"))
    if seconds or found["interval"]:
        return StatedRate(line, 1 / (number * (seconds or 1)), bool(seconds))
    return StatedRate(line, number, False)


def without_codes(cells: Cells, dialect: Dialect, mark: str | None) -> Cells:
    """Of a table with no names. Instruments begin a file with their codes or settings, which are numbers too."""
    if len(cells.lines) <= FEWEST_ROWS or len(cells.columns) < 2:
        return cells
    mark = dialect.decimal or mark or "."
    is_unlike = [_begins_unlike(column[:EXAMINED], mark) for column in cells.columns]
    are_codes = (is_unlike[0] or not cells.columns[-1][0]) and sum(is_unlike) >= max(2, len(is_unlike) / 2)
    if not (count := _out_of_order(cells.columns[0][:EXAMINED], mark) or int(are_codes)):
        return cells
    for line in cells.lines[:count]:
        note(f"Line {line} is unlike the rows below it, and is left out. If it is data, give --header 0")
    return cells.part(count, len(cells.lines))


def _out_of_order(column: list[str], mark: str) -> int:
    """How many of the first few cells stand before a column that rises all the way."""
    numbers = Numbers("", Dialect(decimal=mark), mark)(column)[0]
    falls = np.flatnonzero(np.diff(numbers) < 0)
    count = falls[-1] + 1 if falls.size else 0
    rises = len(numbers) - count >= FEWEST_ROWS and (np.diff(numbers[count:]) > 0).all()
    return int(count) if rises and count <= MOST_SETTINGS else 0


def _begins_unlike(column: list[str], mark: str) -> bool:
    (first, *_), rest = (Numbers("", Dialect(decimal=mark), mark)(part)[0] for part in (column[:1], column[1:]))
    if np.isnan(rest).all():
        return not np.isnan(first)
    if np.isnan(first):
        return not np.isnan(rest).any()
    low, high = np.nanmin(rest), np.nanmax(rest)
    return not low - FAR * (high - low) <= first <= high + FAR * (high - low)


def without_footer(cells: Cells) -> Cells:
    """The lines below the last one that holds any value, however many."""
    end = count = len(cells.lines)
    while end > 1 and not any(is_value(column[end - 1]) for column in cells.columns):
        end -= 1
    while end < count and _is_blank(column[end] for column in cells.columns):
        end += 1
    if end == count or cells.columns[0][end][:1].isdigit():  # the latter is a row that was cut short
        return cells
    note(FOOTER.format(cells.lines[end]))
    return cells.part(0, end)


def _is_blank(cells: Iterable[str]) -> bool:
    return all(map(is_absent, cells))
