"""A column of cells as times: numbers, dates in any order, times of day or durations."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import filterfalse, groupby, islice

import numpy as np

from gcvax.column_names import MINUTES_FIRST, is_like
from gcvax.tables import packed_times, stamps
from gcvax.tables.dialect import AmbiguousError, Dialect, detail, note
from gcvax.tables.fixed_width_dates import read_alike
from gcvax.tables.numerals import Numbers, Problems, is_absent, marks_of
from gcvax.tables.stamps import (
    CLOCK_IN_TEXT,
    COMPACT,
    DATE,
    NAMED,
    ORDERS,
    SECOND,
    TIME_OF_DAY,
    Stamp,
    is_span,
    is_stamp,
)

PIVOT = 1969  # the earliest year that two digits stand for, unless the record reaches back across it
MINUTES_AND_SECONDS = ("mm:ss", "%M:%S", "%M:%S.%f")
MANY = 200  # cells, from which reading them a column at a time pays


class Times:
    """Reads a column of times. What the first cells decide holds for those that follow."""

    def __init__(self, name: str, title: str, dialect: Dialect, hint: str | None, *, is_part: bool = False) -> None:
        """`title` is all that the header says of the column, and `hint` the file's decimal mark."""
        self.is_part = is_part
        self.name, self.dialect, self.numbers = name, dialect, Numbers(name, dialect, hint)
        self.pattern = dialect.time_format
        self.minutes_first = self.pattern in MINUTES_AND_SECONDS or (not self.pattern and is_like(MINUTES_FIRST, title))
        self.names_hours = "h" in title.casefold().partition(":")[0][-2:] and ":" in title
        self.names_the_year_first = bool(re.search("yy.*mm.*dd", title, re.IGNORECASE))
        self.kind: str | None = None
        if self.pattern:
            is_clock = self.pattern in (*MINUTES_AND_SECONDS, "hh:mm")
            self.kind = "numbers" if self.pattern == "number" else "durations" if is_clock else "dates"
            self.pattern = self.pattern if self.kind == "dates" else None
        self.is_zoned: bool | None = None
        self.first_year: int | None = None
        self.form = self.kind or "numbers"  # in words
        self.turn: np.timedelta64 | None = None  # after which the clock starts again
        self.latest: np.timedelta64 | None = None

    def __call__(self, cells: Sequence[str]) -> tuple[np.ndarray, Problems]:
        """Floats, durations, or dates (in UTC if they have offsets). NaN or NaT where there is none."""
        self.kind = self.kind or self._kind(cells)
        if self.kind in (None, "numbers"):
            if cells and all(cell.isascii() and cell.isdigit() and 15 < len(cell) < 20 for cell in cells):
                with suppress(OverflowError):
                    return np.array(cells, np.int64), {}  # nanoseconds since 1970 have more digits than a float
            return self.numbers(cells)
        if self.kind == "durations":
            times, problems = self._read(cells, self._duration_parser(cells), "m")
            return self._past_midnight(times), problems
        order, self.form = self.dialect.date_order or self._order(cells), f"dates like {_first(cells)[0]}"
        times, problems = self._read(cells, self._date_parser(cells, order), "M", None if self.pattern else order)
        if self.pattern and not re.search("%[dyYmbBjcxG]", self.pattern):
            self.turn, self.form = np.timedelta64(1, "D"), f"a clock like {_first(cells)[0]}"
            return self._past_midnight(times - np.datetime64("1900")), problems
        return times, problems

    def _read(self, cells: Sequence[str], parse: Callable, kind: str, order: str | None = None) -> tuple:
        ticks, is_read, problems = np.zeros((2, len(cells)), np.int64), np.zeros(len(cells), bool), {}
        is_zoned = is_read.copy()
        if order is not None and len(cells) >= MANY:
            ticks, is_read, is_zoned = read_alike(cells, order)
        for i in np.flatnonzero(~is_read).tolist():
            try:
                if not is_absent(cells[i]):
                    stamp = parse(cells[i])
                    ticks[:, i], is_zoned[i], is_read[i] = divmod(stamp.ticks, SECOND), stamp.is_zoned, True
            except (ValueError, OverflowError) as error:
                problems[i] = f"{cells[i][:40]!r} is not a time like the others ({error})"
        if self.is_zoned is None and is_read.any():
            self.is_zoned = bool(is_zoned[is_read.argmax()])
        for i in np.flatnonzero(is_read & (is_zoned != self.is_zoned)).tolist():
            problems[i] = f"{cells[i][:40]!r} is not a time like the others (only some have an offset from UTC)"
        return _as_times(ticks[0], ticks[1], is_read, kind), problems

    def _kind(self, cells: Sequence[str]) -> str | None:
        if not (first := _first(cells, 50)):
            return None
        if all(map(COMPACT.fullmatch, filterfalse(is_absent, cells))):
            if first[0].isdigit():
                detail(f"{self.name} is read as dates, like {first[0]}. For plain numbers, give --time-format number")
            return "dates"
        kinds = [
            "durations" if TIME_OF_DAY.fullmatch(cell) or is_span(cell) else "dates" if is_stamp(cell) else "numbers"
            for cell in first
            if is_stamp(cell) or marks_of(cell)
        ]
        kind = max(kinds, key=kinds.count) if kinds else None
        if kind == "numbers" and not self.is_part:
            self.pattern = packed_times.pattern_of(self.name, cells)
        return "dates" if self.pattern else kind

    def _duration_parser(self, cells: Sequence[str]) -> Callable[[str], Stamp]:
        found = TIME_OF_DAY.fullmatch(_first(cells)[0])
        if self.turn is None and found and not found["days"]:
            self.minutes_first = not (found["s"] or found["half"]) and (self.minutes_first or bool(found["part"]))
            self.form = "mm:ss" if self.minutes_first else "hh:mm:ss" if found["s"] else "hh:mm"
            self.turn = np.timedelta64(1, "h" if self.minutes_first else "D")
            is_told = self.names_hours or self.is_part or self.dialect.time_format
            if self.form == "hh:mm" and int(found["h"]) == 0 and not is_told:
                note(f"{self.name} is read as hours and minutes. For minutes and seconds, give --time-format mm:ss")
        self.form = self.form if self.turn is not None else "durations"
        return lambda cell: stamps.duration(cell, minutes_first=self.minutes_first)

    def _past_midnight(self, times: np.ndarray) -> np.ndarray:
        """A clock that falls by over half a turn has gone round. In a record that runs backwards, it rises."""
        rows = np.flatnonzero(~np.isnat(times))
        if self.turn is None or self.is_part or not rows.size or times[rows].max() > self.turn:
            return times
        known = np.append(times[rows[0]] if self.latest is None else self.latest, times[rows])
        steps = np.diff(known % self.turn) / self.turn
        turns = (steps < -0.5).cumsum() if np.sign(steps).sum() >= 0 or len(steps) < 3 else -(steps > 0.5).cumsum()
        times[rows] = known[1:] % self.turn + (known[0] // self.turn + turns) * self.turn
        self.latest = times[rows[-1]]
        return times

    def _date_parser(self, cells: Sequence[str], order: str) -> Callable[[str], Stamp]:
        def parse(cell: str, century: Callable[[int], int]) -> Stamp:
            if self.pattern is None:
                return stamps.dated(cell, order, century)
            moment = packed_times.parsed(cell, self.pattern)
            return stamps.stamp_of(moment.replace(year=century(moment.year % 100)) if "%y" in self.pattern else moment)

        def seen(digits: int) -> int:
            years.append(digits)
            return 2000 + digits

        if self.first_year is None:
            years: list[int] = []
            for cell in [*cells[:: 1 + len(cells) // 2000], cells[-1]]:
                with suppress(ValueError, OverflowError):
                    parse(cell, seen)
            self.first_year = _first_year(years)
            _require_years(self.name, _first(cells, 50) if years and not self.pattern else [])
        first = self.first_year
        return lambda cell: parse(cell, lambda digits: first + (digits - first) % 100)

    def _order(self, cells: Sequence[str]) -> str:
        starts = {cell[:10] for cell in cells}
        days = {re.split("[ T,_]", start)[0] for start in starts if not start[:4].isdigit()}
        if self.pattern:
            return "dmy"
        if not (days := set(filter(DATE.fullmatch, days))):
            return self._order_beside_a_name(cells)
        valid = {order: sum(_is_date(day, order) for day in days) for order in ORDERS}
        orders, example = [order for order in ORDERS if valid[order] == max(valid.values())], min(days)
        if len(orders) > 1 and "." in example and "dmy" in orders:
            if "ymd" in orders and _only_the_year_first_is_in_order(cells):
                orders = ["ymd"]
            else:
                note(
                    f"{example} is read with the day first, as dates with points are written. "
                    f"--date-order changes that."
                )
        elif len(orders) > 1 and max(valid.values()):
            raise AmbiguousError(
                f"In {self.name}, nothing shows whether {example} has the day or the month first. "
                f"Give {' or '.join(f'--date-order {order}' for order in orders)}."
            )
        self.dialect.date_order = orders[0] if max(valid.values()) else None
        return orders[0]

    def _order_beside_a_name(self, cells: Sequence[str]) -> str:
        """Of dates such as 10JAN02, which mostly have the day first."""
        example = _first(cells)[0]
        if not (found := NAMED.fullmatch(example)) or not found["before"] or re.search(r"\d{4}", example):
            return "dmy"
        is_year_first = self.names_the_year_first or _only_the_year_first_is_in_order(cells)
        self.dialect.date_order = order = "ymd" if is_year_first else "dmy"
        starts = {cell[: found.end("name")] for cell in _first(cells, MANY)}
        if is_year_first:
            detail(f"{example} is read with the year first. --date-order changes that.")
        elif len(starts) == 1 and len(set(_days(cells, order))) > 1:
            note(f"{example} is read with the day first, so each row is another year. --date-order ymd changes that.")
        return order


def _first(cells: Sequence[str], count: int = 1) -> list[str]:
    return list(islice(filterfalse(is_absent, cells), count)) or [""] * (count == 1)


def _as_times(seconds: np.ndarray, nanoseconds: np.ndarray, is_read: np.ndarray, kind: str) -> np.ndarray:
    """In microseconds, which reach any year, unless there are finer digits."""
    is_fine = (nanoseconds[is_read] % 1000).any() and abs(seconds[is_read]).max() < 9e9
    unit, size = ("ns", 1) if is_fine else ("us", 1000)
    ticks = np.where(is_read, seconds * (SECOND // size) + nanoseconds // size, np.iinfo(np.int64).min)
    return ticks.view(f"{kind}8[{unit}]")


def _first_year(years: Sequence[int]) -> int:
    """The start of the century that holds two-digit years in one piece. It lies in the longest gap among them."""
    if not years:
        return PIVOT
    known = np.unique(years)
    gaps = np.diff(known, append=known[0] + 100)
    last = years[-1] if gaps.max() == 1 else int(known[gaps.argmax()])
    return PIVOT + (last - PIVOT) % 100 + int(gaps.max() + 1) // 2 - 100


def _require_years(name: str, cells: Sequence[str]) -> None:
    """Jan-05 is a month of 2005 only if the months move on."""
    months = [found["name"] for cell in dict.fromkeys(cells) if (found := stamps.PERIODS[2].fullmatch(cell))]
    if len(months) > 3 and len(set(months)) <= len(months) / 10 + 1 and all(int(cell[-2:]) <= 31 for cell in cells):
        raise AmbiguousError(
            f"In {name}, {cells[0]} may end in a day or a year. Give --time-format, such as %b-%d or %b-%y"
        )


def _is_date(cell: str, order: str) -> bool:
    with suppress(ValueError):
        return bool(stamps.dated(cell, order, lambda digits: 2000 + digits))
    return False


def _days(cells: Sequence[str], order: str) -> list[int | None]:
    """Of the first few different cells. None where there is no such date."""

    def day(cell: str) -> int | None:
        with suppress(ValueError):
            return stamps.dated(cell, order, lambda digits: 2000 + digits).ticks // stamps.DAY
        return None

    dates = (
        cell
        for cell, _ in groupby(CLOCK_IN_TEXT.sub("", cell).rstrip(" T,_:") for cell in cells if not is_absent(cell))
    )
    return list(map(day, islice(dates, 10 * MANY)))


def _only_the_year_first_is_in_order(cells: Sequence[str]) -> bool:
    """Or nearly so, as the time starts again for each series of a long table."""

    def faults(order: str) -> int:
        days = _days(cells, order)
        steps = np.diff([day for day in days if day is not None])
        return days.count(None) + min((steps < 0).sum(), (steps > 0).sum())

    return 2 * faults("ymd") < faults("dmy")
