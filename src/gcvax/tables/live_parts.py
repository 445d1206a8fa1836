"""A time that is spread over several columns, for rows that come one by one.

Later rows cannot be consulted, so each column's meaning follows from its name, or else from its place.
"""

import re
from collections.abc import Sequence

import numpy as np

from gcvax.tables.names import DAY, MONTH, is_like
from gcvax.tables.parts import SECONDS, calendar

# In the order that names are tried.
NAMES = {
    "hhmm": r"hh?mm?|hr?[\W_]?mi?n|hour[\W_]?min(ute)?|time|zeit",
    "nanosecond": r"ns|nsecs?|nanos(ec.*)?",
    "microsecond": r"[uµ]s|[uµ]secs?|micros(ec.*)?",
    "millisecond": r"ms|msecs?|millis(ec.*)?",
    "second": r"ss?|se[ck].*|seg.*",
    "minute": r"mi|mn|min.*",
    "hour": r"hh?|hrs?|hours?|stunde|heure|hora|ora|uur",
    "week": r"wk|week.*|woche|kw|sem(aine|ana)",
    "quarter": r"q|qtr|quart.*|trim.*",
    "year": r"#?(yy(yy)?|yr|year|jahr|année|annee|año|ano|anno|jaar|rok|год)",
    "day": r"dd?|dy|da",
}
SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
NEXT = {
    "year": "month",
    "month": "day",
    "date": "hour",
    "day": "hour",
    "hour": "minute",
    "minute": "second",
    "hhmm": "second",
}
CALENDAR = ("year", "quarter", "month", "week", "day")


def meanings(names: Sequence[str], pieces: Sequence[np.ndarray]) -> list[str]:
    """Of each column, from the first rows."""
    found: list[str] = []
    for name, piece in zip(names, pieces, strict=True):
        meaning = {"M": "date", "m": "clock"}.get(piece.dtype.kind) or _named(name)
        if meaning is None and not found and ((piece >= 1000) & (piece < 2300)).any():
            meaning = "year"
        if found and (meaning is None or meaning in found or (found[-1], name.lower()) == ("hour", "mm")):
            meaning = NEXT.get(found[-1])
        if meaning is None or meaning in found:
            raise ValueError(
                f"A stream cannot tell what part of the time {name} is. Name the columns in a header, such as year, "
                "month, day, hour, minute, second and ms, or give them to --time in that order."
            )
        found.append(meaning)
    if "year" not in found and {"month", "quarter"} & set(found):
        raise ValueError(f"{' and '.join(names)} make no time without a year. Give --time that column too.")
    return found


def combined(meanings: Sequence[str], pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Dates, or durations if there is no year. What does not exist is NaT."""
    parts = dict(zip(meanings, pieces, strict=True))
    if "hhmm" in parts:
        parts["hour"], parts["minute"] = divmod(parts["hhmm"], 100)
    seconds = [parts[name] * size for name, size in SECONDS_IN.items() if name in parts]
    within = sum(np.round(part * 1e6).astype("m8[us]") for part in seconds) + parts.get("clock", 0 * SECONDS)
    if "date" in parts:
        return parts["date"] + within
    if "year" not in parts:
        return np.asarray((7 * parts.get("week", 0) + parts.get("day", 0)) * 86400 * SECONDS + within)
    year, *later = (parts[name] for name in CALENDAR if name in parts)
    second = next((name for name in CALENDAR[1:-1] if name in parts), "day of the year")
    year = np.where(year < 100, 1969 + (year - 69) % 100, year)
    return calendar(second, [year, *(later or [np.ones(len(year))])])[0] + within


def _named(name: str) -> str | None:
    bare = re.sub(r"\s*[\[(].*", "", name)
    found = (meaning for meaning, pattern in NAMES.items() if is_like(re.compile(pattern), bare))
    return next(found, "month" if is_like(MONTH, bare) else "day" if is_like(DAY, bare) else None)


def named_time(names: Sequence[str]) -> list[int]:
    """The columns that their names alone show to be a calendar, or none."""
    found = {column: meaning for column, name in enumerate(names) if (meaning := _named(name))}
    first = next((column for column, meaning in found.items() if meaning == "year"), None)
    if first is None:
        return []
    low = min(column for column in range(first + 1) if all(k in found for k in range(column, first)))
    high = next(column for column in range(first, len(names) + 1) if column not in found)
    return list(range(low, high)) if high - low > 1 else []
