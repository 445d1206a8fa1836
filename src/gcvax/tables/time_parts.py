"""A time that is spread over several columns: year and month, date and hour, frame and subframe."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gcvax.column_names import COUNTER, DAY, MONTH, WEEK, is_like, part_named
from gcvax.tables.stamps import month_of

SECONDS = np.timedelta64(10**6, "us")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
STARTS_AGAIN = 0.7  # the share of the changes of a longer unit at which a shorter one must turn back (judged)
OUT_OF_ORDER = 0.05  # the share of the rows that may be (judged)
NEARLY_ALL = 0.9  # of the rows, as a logger may count 24:00 to the day before


def as_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The months that names of months or quarters stand for; None for other cells."""

    def month(cell: str) -> float | None:
        quarter = re.fullmatch(r"[QKT]([1-4])", cell, re.IGNORECASE)
        return np.nan if not cell else 3 * int(quarter[1]) - 2 if quarter else month_of(cell)

    if not cells or month(cells[0]) is None:
        return None
    months = {cell: month(cell) for cell in set(cells)}
    return None if None in months.values() else np.array([months[cell] for cell in cells], float)


def by_rank(names: Sequence[str], parts: Sequence[np.ndarray]) -> list[int]:
    """Their positions, from the longest unit: by their names, or else from the part that changes least often."""
    units = [part_named(name) if part.dtype.kind == "f" else None for name, part in zip(names, parts, strict=True)]
    if set(units) == set(CALENDAR[: len(units)]) and len(units) <= len(CALENDAR):
        return [units.index(unit) for unit in CALENDAR[: len(units)]]

    def rank(k: int) -> tuple[int, bool, int]:
        part = parts[k]
        kind = {"M": 0, "m": 2}.get(part.dtype.kind, 1)
        return kind, kind == 1 and not _are_years(part), int(np.count_nonzero(part[1:] != part[:-1]))

    return sorted(range(len(parts)), key=rank)


def nest(parts: Sequence[np.ndarray]) -> bool:
    """Whether, in this order, each part counts up within those before it and starts again when they move on."""
    direction = np.zeros(len(parts[0]) - 1)
    for part in parts:
        steps = np.sign(np.diff(part))
        starts_again = (steps * direction)[direction != 0] <= 0
        if direction.any() and steps.any() and starts_again.mean() < STARTS_AGAIN:
            return False
        direction = np.where(direction == 0, steps, direction)
    return bool(min(np.mean(direction < 0), np.mean(direction > 0)) <= OUT_OF_ORDER)


def second_part(names: Sequence[str], parts: Sequence[np.ndarray]) -> str | None:
    """What follows the year in a calendar: "month", "quarter", "week" or "day of the year". None if it is none."""
    if not _are_years(parts[0]) or is_like(COUNTER, names[0]) or parts[1].dtype.kind != "f":
        return None
    least, most = np.nanmin(parts[1]), np.nanmax(parts[1])
    if least < 1 or most > 366:
        return None
    if most <= 53 and is_like(WEEK, names[1]):
        return "week"
    if most <= 12 and not is_like(DAY, names[1]):
        is_quarter = most == 4 and len(parts) == 2 and not is_like(MONTH, names[1])
        return "quarter" if is_quarter else "month"
    return "week" if most in (52, 53) and not is_like(DAY, names[1]) else "day of the year"


def combined(names: Sequence[str], parts: Sequence[np.ndarray]) -> tuple[np.ndarray, str]:
    """The times, and how they were put together. A date that does not exist is NaT."""
    if (spare := day_of_the_year_among(dict(enumerate(parts)))) is not None:
        names, parts = ([one for k, one in enumerate(own) if k != spare] for own in (names, parts))  # type: ignore[assignment]
    order = by_rank(names, parts)
    names, parts = [names[k] for k in order], [parts[k] for k in order]
    if parts[0].dtype.kind == "M":
        return _within(parts[0], parts[1:]), "dates and times of day"
    if second := second_part(names, parts):
        days, used = (_week_starts(*parts[:2]), 2) if second == "week" else calendar(second, parts)
        return _within(days, parts[used:]), f"a calendar of year and {second}"
    if parts[-1].dtype.kind == "m":
        if len(parts) > 2 or parts[0].dtype.kind == "m":
            raise ValueError(f"{' and '.join(names)} make no time together. Give --time a year, or only one of them.")
        return parts[0] * 86400 * SECONDS + parts[1], "days and times of day"
    return parts[0] + _share(parts[1:]), f"{names[0]} and its fractions"


def day_of_the_year_among(parts: Mapping[int, np.ndarray]) -> int | None:
    """The part that only says again what a year, a month and a day among the others say."""
    numbers = {k: part for k, part in parts.items() if part.dtype.kind == "f" and not np.isnan(part).all()}
    if len(numbers) < 4 or (year := next(filter(_are_years, numbers.values()), None)) is None:
        return None
    new_years, _ = calendar("day of the year", [year, np.ones_like(year)])
    for first, second in pairwise(numbers):
        for month, day in ((first, second), (second, first)):
            if np.nanmax(numbers[month]) <= 12 and np.nanmax(numbers[day]) <= 31 and np.nanmin(numbers[month]) >= 1:
                days, _ = calendar("month", [year, numbers[month], numbers[day]])
                count = (days - new_years) / np.timedelta64(1, "D") + 1
                for k in numbers.keys() - {month, day}:
                    if np.mean(numbers[k] == count) > NEARLY_ALL:
                        return k
    return None


def _week_starts(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Week 1 holds the 4th of January, as in ISO 8601. Health records number their weeks from that week's Sunday."""

    def first_days(years: np.ndarray, weekday: int) -> np.ndarray:
        fourths, _ = calendar("day of the year", [years, np.full_like(years, 4)])
        return fourths - (fourths - np.datetime64("1970-01-04") - np.timedelta64(weekday, "D")) % np.timedelta64(7, "D")

    into_the_year = (7 * (weeks - 1)).astype("m8[D]")
    spills_over = (first_days(years, 1) + into_the_year >= first_days(years + 1, 1)).any()
    return first_days(years, 0 if spills_over else 1) + into_the_year


def _are_years(part: np.ndarray) -> bool:
    known = part[~np.isnan(part)]
    return part.dtype.kind == "f" and bool(known.size and ((known >= 1000) & (known < 2300) & (known % 1 == 0)).all())


def calendar(second: str, parts: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """The days, and how many of the parts that took."""
    years, count = (parts[0] - 1970).astype("m8[Y]") + np.datetime64("1970"), parts[1] - 1
    if second in ("week", "day of the year"):
        return years.astype("M8[D]") + (count * (7 if second == "week" else 1)).astype("m8[D]"), 2
    months = years.astype("M8[M]") + (count * (3 if second == "quarter" else 1)).astype("m8[M]")
    if len(parts) == 2 or parts[2].dtype.kind != "f":
        return months.astype("M8[D]"), 2
    days = months.astype("M8[D]") + (parts[2] - 1).astype("m8[D]")
    return np.where(days.astype("M8[M]") == months, days, np.datetime64("NaT", "D")), 3


def _within(moments: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Whole days take hours, minutes and seconds, or hhmm. Other times take fractions of a second."""
    moments, parts = moments.astype("M8[us]") if moments.dtype == "M8[D]" else moments, list(parts)
    if parts and parts[0].dtype.kind == "m":
        moments = moments + parts.pop(0)
    elif parts and not (moments != moments.astype("M8[D]"))[~np.isnat(moments)].any():
        if np.nanmax(parts[0]) > 24:
            is_packed = np.nanmax(parts[0] % 100) < 60 and np.nanmax(parts[0]) <= 2400
            parts[:1] = divmod(parts[0], 100) if is_packed else [24 * _share(parts[:1])]
        for unit in (3600, 60, 1)[: len(parts)]:
            moments = moments + parts.pop(0) * unit * SECONDS
    return moments + _share(parts) * SECONDS if parts else moments


def _share(parts: Sequence[np.ndarray]) -> np.ndarray:
    return share(parts, list(map(Cycle.of, parts)))


class Cycle(NamedTuple):
    """Through which a part runs within the one before it."""

    first: float
    step: float
    whole: float

    @classmethod
    def of(cls, part: np.ndarray) -> "Cycle":
        """Even steps fill their whole; others count sixtieths or less."""
        values = np.unique(part[~np.isnan(part)])
        steps = np.diff(values)
        if steps.size and np.allclose(steps, steps[0]):
            first = values[0] if values[0] == steps[0] else 0  # counted from one
            return cls(first, steps[0], values[-1] - first + steps[0])
        return cls(0, 1, next(whole for whole in (60, 1e3, 1e6, 1e9, np.inf) if whole > values.max(initial=0)))


def share(parts: Sequence[np.ndarray], cycles: Sequence[Sequence[float]]) -> np.ndarray:
    """The fraction that nested parts count."""
    (first, step, whole), inner = cycles[0], share(parts[1:], cycles[1:]) if len(parts) > 1 else 0
    return (parts[0] - first + inner * step) / whole
