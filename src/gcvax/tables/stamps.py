"""Cells as times: numbers, dates in any order, times of day."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from gcvax.tables.dialect import AmbiguousError, Dialect, note
from gcvax.tables.numerals import Numbers, Problems, is_absent, marks_of

CLOCK = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))?(?: ?(?P<half>[AP])M)?"
ZONE = r"(?: ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?"
TIME_OF_DAY = re.compile(CLOCK, re.IGNORECASE)
DATE = re.compile(rf"(\d{{1,4}})(?P<mark>[./-])(\d\d?)(?P=mark)(\d{{1,4}})(?:[ T,_]+{CLOCK}{ZONE})?", re.IGNORECASE)
MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
COMPACT = re.compile(r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(T?\d{4}(\d\d)?Z?)?")
NAMED = re.compile(
    r"(?=.*\d\d)(\w{3,9},? )?(\d\d?[ .-]+)?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ .,-][\w :.,+-]+",
    re.IGNORECASE,
)
ORDERS = ("dmy", "mdy", "ymd")
EPOCH, MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
Stamp = datetime | timedelta


def is_stamp(cell: str) -> bool:
    forms = DATE, TIME_OF_DAY, MONTH, NAMED, *[COMPACT] * ("T" in cell)
    return len(cell) < 60 and any(form.fullmatch(cell) for form in forms)


class Times:
    """Reads a column of times. What the first cells decide holds for those that follow."""

    def __init__(self, name: str, dialect: Dialect, hint: str | None) -> None:
        self.name, self.dialect, self.numbers = name, dialect, Numbers(name, dialect, hint)
        self.kind: str | None = "numbers" if dialect.time_format == "number" else None
        self.zoned: bool | None = None

    def __call__(self, cells: Sequence[str]) -> tuple[np.ndarray, Problems]:
        """Floats, durations, or dates (in UTC if they have offsets). NaN or NaT where there is none."""
        self.kind = self.kind or self._kind([cell for cell in cells if not is_absent(cell)])
        if self.kind in (None, "numbers"):
            if cells and all(cell.isascii() and cell.isdigit() and 15 < len(cell) < 20 for cell in cells):
                with suppress(OverflowError):
                    return np.array(cells, np.int64), {}  # nanoseconds since 1970 have more digits than a float
            return self.numbers(cells)
        parse, problems = self._parser(cells), {}
        ticks = np.full(len(cells), np.iinfo(np.int64).min)
        for i, cell in enumerate(cells):
            try:
                ticks[i] = ticks[i] if is_absent(cell) else self._ticks(parse(cell))
            except (ValueError, OverflowError) as error:
                problems[i] = f"{cell[:40]!r} is not a time like the others ({error})"
        return ticks.view("m8[us]" if self.kind == "durations" else "M8[us]"), problems

    def _ticks(self, stamp: Stamp) -> int:
        if isinstance(stamp, timedelta):
            return stamp // MICROSECOND
        zoned = stamp.tzinfo is not None
        self.zoned = zoned if self.zoned is None else self.zoned
        if zoned != self.zoned:
            raise ValueError("some have an offset from UTC and some do not")
        return (stamp - (EPOCH.replace(tzinfo=UTC) if zoned else EPOCH)) // MICROSECOND

    def _kind(self, cells: Sequence[str]) -> str | None:
        if self.dialect.time_format:
            return "dates"
        if cells and all(COMPACT.fullmatch(cell) for cell in cells):
            note(f"{self.name} is read as dates, like {cells[0]}. If they are plain numbers, give --time-format number")
            return "dates"
        kinds = [
            "durations" if TIME_OF_DAY.fullmatch(cell) else "dates" if is_stamp(cell) else "numbers"
            for cell in cells[:50]
            if is_stamp(cell) or marks_of(cell)
        ]
        return max(kinds, key=kinds.count) if kinds else None

    def _parser(self, cells: Sequence[str]) -> Callable[[str], Stamp]:
        if form := self.dialect.time_format:
            return lambda cell: datetime.strptime(cell, form)
        if self.kind == "durations":
            return lambda cell: _clock(TIME_OF_DAY.fullmatch(cell))
        order = self.dialect.date_order or self._order(cells)
        return lambda cell: _date(cell, order)

    def _order(self, cells: Sequence[str]) -> str:
        days = {cell.split()[0] for cell in cells if cell and not cell[:4].isdigit()}
        days = {day for day in (day.rstrip(",").split("T")[0] for day in days) if DATE.fullmatch(day)}
        if not days:
            return "ymd"
        valid = {order: sum(_is_date(day, order) for day in days) for order in ORDERS}
        orders, example = [order for order in ORDERS if valid[order] == max(valid.values())], min(days)
        if len(orders) > 1 and "." in example and "dmy" in orders:
            note(f"{example} is read with the day first, as dates with points are written. --date-order changes that.")
        elif len(orders) > 1 and max(valid.values()):
            raise AmbiguousError(
                f"In {self.name}, nothing shows whether {example} has the day or the month first. "
                f"Give {' or '.join(f'--date-order {order}' for order in orders)}."
            )
        self.dialect.date_order = orders[0] if max(valid.values()) else None
        return orders[0]


def _is_date(cell: str, order: str) -> bool:
    with suppress(ValueError):
        return bool(_date(cell, order))
    return False


def _clock(found: re.Match | None) -> timedelta:
    if not found:
        raise ValueError("it is no time of day")
    hours = int(found["h"] or 0)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] in "Pp")
    return timedelta(hours=hours, minutes=int(found["m"] or 0), seconds=float((found["s"] or "0").replace(",", ".")))


def _date(cell: str, order: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(f"{cell}-01" if len(cell) == 7 else cell)
    if found := DATE.fullmatch(cell):
        parts = dict(zip("ymd" if len(found[1]) > 2 else order, found.group(1, 3, 4), strict=True))
        if len(parts["y"]) not in (2, 4) or int(found["h"] or 0) > 24:
            raise ValueError("its year or hour is out of range")
        year = datetime.strptime(parts["y"], "%y").year if len(parts["y"]) == 2 else int(parts["y"])
        zone = (found["zone"] or "").upper()
        midnight = f"{year:04}-{parts['m']:0>2}-{parts['d']:0>2}T00:00{'Z' if zone.isalpha() else zone}"
        return datetime.fromisoformat(midnight) + _clock(found)
    if COMPACT.fullmatch(cell):
        return datetime.fromisoformat(f"{cell[:8]}T{cell[8:]}")
    if NAMED.fullmatch(cell):
        from dateutil import parser

        # The parser fills in what is absent from a default, so two defaults expose a missing year.
        with warnings.catch_warnings(action="error"), suppress(Warning):
            first, second = (parser.parse(cell, default=datetime(year, 1, 1), dayfirst=True) for year in (2000, 2004))
            if first == second:
                return first
    raise ValueError("--time-format takes a pattern such as %d.%m.%Y")
