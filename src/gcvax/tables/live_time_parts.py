"""A time that is spread over several columns, for rows that come one by one.

Later rows cannot be consulted, so each column's meaning follows from its name, or else from its place.
A fraction with no known unit, such as a subframe, must first go round once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gcvax.column_names import COUNTER, PLAINLY_TIME, is_like, part_named
from gcvax.tables.time_parts import SECONDS, Cycle, calendar, share

SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
NEXT = {
    "year": "month",
    "month": "day",
    "date": "hour",
    "day": "hour",
    "hour": "minute",
    "minute": "second",
    "hhmm": "second",
} | dict.fromkeys(["count", "moment", "clock", "second", "fraction"], "fraction")
DAYS = ("date", "day")
CALENDAR = ("year", "quarter", "month", "week", "day")
BEFORE = {"clock": "day", "hhmm": "day", "hour": "day", "minute": "hour", "second": "minute"}
BEFORE |= dict.fromkeys(["millisecond", "microsecond", "nanosecond"], "second")


class Plan(NamedTuple):
    """How the columns make a time. A checkpoint saves it, as JSON."""

    meanings: list[str]
    cycles: list[Cycle]  # of the last columns, which are fractions

    @classmethod
    def of(cls, names: Sequence[str], pieces: Sequence[np.ndarray]) -> "Plan | None":
        """From the first rows, or None if they do not yet show how far a fraction runs."""
        found = _meanings(names, pieces)
        fractions = pieces[len(found) - found.count("fraction") :]
        if not all(_has_gone_round(piece[~np.isnan(piece)]) for piece in fractions):
            return None
        return cls(found, [Cycle(*map(float, Cycle.of(piece))) for piece in fractions])

    def times(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        wholes = len(pieces) - len(self.cycles)
        fraction = share(pieces[wholes:], self.cycles) if self.cycles else np.zeros(len(pieces[0]))
        if self.meanings[0] == "count":
            return pieces[0] + fraction
        return _combined(self.meanings[:wholes], pieces[:wholes]) + fraction * SECONDS


def _has_gone_round(part: np.ndarray) -> bool:
    """Past the value that it began with, so that each of its values has come."""
    turns = np.flatnonzero(np.diff(part) < 0)
    return len(turns) > 1 or (len(turns) == 1 and part[-1] >= part[0])


def _meanings(names: Sequence[str], pieces: Sequence[np.ndarray]) -> list[str]:
    found = [_first_meaning(names, pieces)]
    for name, piece in zip(names[1:], pieces[1:], strict=True):
        meaning = _shown(name, piece) or ("hhmm" if is_like(PLAINLY_TIME, name) and found[-1] in DAYS else None)
        if meaning is None or meaning in found or (found[-1], name.lower()) == ("hour", "mm"):
            meaning = "hhmm" if found[-1] in DAYS and (piece > 24).any() else NEXT.get(found[-1])
        is_past_the_wholes = found[-1] in ("count", "fraction") and meaning != "fraction"
        if meaning is None or is_past_the_wholes or (meaning in found and meaning != "fraction"):
            raise ValueError(
                f"A stream cannot tell what part of the time {name} is. Name the columns in a header, such as year, "
                "month, day, hour, minute, second and ms, or give them to --time in that order."
            )
        found.append(meaning)
    if "year" not in found and {"month", "quarter"} & set(found):
        raise ValueError(f"{' and '.join(names)} make no time without a year. Give --time that column too.")
    return found


def _first_meaning(names: Sequence[str], pieces: Sequence[np.ndarray]) -> str:
    """If neither it nor the next column tells, it is a year, or else a plain count."""
    own, following = map(_shown, names[:2], pieces[:2])
    may_be_a_year = ((pieces[0] >= 1000) & (pieces[0] < 2300)).any() if own is None else False
    if own is None and may_be_a_year and not is_like(COUNTER, names[0]) and following in (None, *CALENDAR):
        return "year"
    return own or BEFORE.get(following or "", "count")


def _shown(name: str, piece: np.ndarray) -> str | None:
    if piece.dtype.kind == "M":
        return "date" if (piece == piece.astype("M8[D]"))[~np.isnat(piece)].all() else "moment"
    return "clock" if piece.dtype.kind == "m" else part_named(name)


def _combined(meanings: Sequence[str], pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Dates, or durations if there is no year. What does not exist is NaT."""
    parts = dict(zip(meanings, pieces, strict=True))
    if "hhmm" in parts:
        parts["hour"], parts["minute"] = divmod(parts["hhmm"], 100)
    seconds = [parts[name] * size for name, size in SECONDS_IN.items() if name in parts]
    clock = parts.get("clock", np.timedelta64(0, "us"))
    within = sum((np.round(part * 1e6).astype("m8[us]") for part in seconds), clock)
    if (date := parts.get("date", parts.get("moment"))) is not None:
        return date + within
    if "year" not in parts:
        return np.asarray((7 * parts.get("week", 0) + parts.get("day", 0)) * 86400 * SECONDS + within)
    year, *later = (parts[name] for name in CALENDAR if name in parts)
    second = next((name for name in CALENDAR[1:-1] if name in parts), "day of the year")
    year = np.where(year < 100, 1969 + (year - 69) % 100, year)
    return calendar(second, [year, *(later or [np.ones(len(year))])])[0] + within


def named_time(names: Sequence[str]) -> list[int]:
    """The columns that their names alone show to be a calendar, or none."""
    meanings = ("hhmm" if name.casefold() in ("time", "zeit") else part_named(name) for name in names)
    found = {column: meaning for column, meaning in enumerate(meanings) if meaning}
    first = next((column for column, meaning in found.items() if meaning == "year"), None)
    if first is None:
        return []
    low = min(column for column in range(first + 1) if all(k in found for k in range(column, first)))
    high = next(column for column in range(first, len(names) + 1) if column not in found)
    columns = list(range(low, high))
    days, months = ([k for k in columns if found[k] == part] for part in ("day", "month"))
    if months and len(days) == 2:  # one is the day of the year
        columns.remove(max(days, key=lambda k: (names[k].casefold() not in ("day", "dd", "d"), abs(k - months[0] - 1))))
    return columns if len(columns) > 1 else []
