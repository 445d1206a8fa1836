"""One cell as a date, a time of day or a duration, in whole nanoseconds."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
EPOCH = datetime(1970, 1, 1)
ORDERS = ("dmy", "mdy", "ymd")
# Hours east of UTC. CST is the North American one.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2}
ZONES |= {"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7}
ZONES |= {"MDT": -6, "PST": -8, "PDT": -7}
# How the months begin in English, German, Dutch and the Romance languages.
MONTHS = (
    "jan|jän|ene|gen", "feb|f[eé]v", "mar|mär|maa|mrt|mrz", "apr|a[bv]r", "may|ma[ig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ago|ao[uû]", "sep|set", "o[ckut]t", "nov", "d[eé][cz]|dic",
)  # fmt: skip


def _form(pattern: str) -> re.Pattern:
    return re.compile(pattern, re.IGNORECASE)


CLOCK = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d))?(?:[.,:](?P<part>\d+))?(?: ?(?P<half>[AP])\.?M\.?)?"
ZONE = rf"(?: ?(?P<zone>{'|'.join(ZONES)})? ?(?:(?P<sign>[+-])(?P<east>\d\d?):?(?P<past>\d\d)?)?(?: \(.*\))?)"
MONTH_NAME = rf"(?:{'|'.join(MONTHS)})[^\W\d]{{0,7}}\.?"
TIME_OF_DAY = _form(rf"(?!\d{{8}}:)(?P<minus>-)?(?:(?P<days>\d+)(?:(?P<spelled> ?days?,? \+?)|d ?|\.))?{CLOCK}")
DATE = _form(rf"(\d{{1,4}})(?P<mark>[./-])(\d\d?)(?P=mark)(\d{{1,4}})(?:[ T,_]+{CLOCK}{ZONE})?")
COMPACT_CLOCK = r"(?:[T _:-]?\d\d:?\d\d(?::?\d\d)?|[T _:-]\d\d:?\d\d:?\d\d[.,]\d+|[T _:-]\d\d)(?:Z|[+-]\d\d:?\d\d)?"
COMPACT = _form(rf"(18|19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])({COMPACT_CLOCK})?")
NAMED = _form(
    rf"(?=.*\d\d)([^\W\d]{{2,10}}\.?,? )?(?P<before>\d{{1,4}}(st|nd|rd|th)?[ ./-]*)?"
    rf"(?P<name>{MONTH_NAME})(?P<after>[ ./,'-]*\d[\w :./,+()-]*)"
)
CLOCK_IN_TEXT = _form(rf"(?<!\d)(?=\d\d?:){CLOCK}{ZONE}(?![\w:])")
PERIODS = [
    _form(r"(?P<year>\d{4})(?:[/-]|[ -]?M)(?P<month>0?[1-9]|1[0-2])"),
    _form(r"(?P<month>0?[1-9]|1[0-2])[/-](?P<year>\d{4})"),
    _form(rf"(?P<name>{MONTH_NAME})[ ,/'-]*(?P<year>\d{{4}}|\d\d)"),
    _form(rf"(?P<year>\d{{4}})[ /-]?(?P<name>{MONTH_NAME})"),
    _form(r"(?P<year>\d{4})[ /:-]?[QKT](?P<quarter>[1-4])"),
    _form(r"[QKT](?P<quarter>[1-4])[ /'-]*(?P<year>\d{4}|\d\d)"),
    _form(r"(?P<quarter>[1-4])[QT][ /'-]*(?P<year>\d{4}|\d\d)"),
    _form(r"(?P<year>\d{4})[ -]?W(?P<week>\d\d?)"),
]
SPAN_UNITS = {
    "d|days?": DAY,
    "h|hrs?|hours?": HOUR,
    "m|mins?|minutes?": MINUTE,
    "s|secs?|seconds?": SECOND,
    "ms": 10**6,
}
SPAN = _form(
    r"(?=.*\d)(?![\d.,]+ ?m$)P?" + "T?".join(rf"(?:(\d+(?:[.,]\d+)?) ?(?:{unit}),? ?)?" for unit in SPAN_UNITS)
)


class Stamp(NamedTuple):
    ticks: int  # since 1970, in UTC if there is a zone
    is_zoned: bool = False


def is_stamp(cell: str) -> bool:
    if not 3 < len(cell) < 100 or cell.isdigit():
        return False
    forms = DATE, TIME_OF_DAY, *PERIODS, NAMED, COMPACT
    return any(form.fullmatch(cell) for form in forms) or is_span(cell)


def is_span(cell: str) -> bool:
    """A duration with its units, such as 1h 30min or PT5S."""
    return bool(SPAN.fullmatch(cell.removeprefix("-")))


def month_of(name: str) -> int | None:
    if not re.fullmatch(MONTH_NAME, name, re.IGNORECASE):
        return None
    return next(number for number, start in enumerate(MONTHS, 1) if re.match(start, name, re.IGNORECASE))


def duration(cell: str, *, minutes_first: bool = False) -> Stamp:
    sign = -1 if cell.startswith("-") else 1
    if found := SPAN.fullmatch(cell.removeprefix("-")):
        parts = zip(found.groups(), SPAN_UNITS.values(), strict=True)
        return Stamp(sign * sum(round(float(count.replace(",", ".")) * unit) for count, unit in parts if count))
    if not (found := TIME_OF_DAY.fullmatch(cell)):
        raise ValueError("it is no time of day and no duration")
    days, clock = int(found["days"] or 0) * DAY, _clock(found, minutes_first)
    # Python and pandas write ten seconds before zero as -1 day, 23:59:50.
    return Stamp(sign * days + (clock if found["spelled"] else sign * clock))


def spelled_duration(ticks: int) -> str:
    """As hours, minutes and seconds, which `duration` reads back."""
    minutes, rest = divmod(abs(ticks), MINUTE)
    seconds = f"{rest // SECOND:02}.{rest % SECOND:09}".rstrip("0").rstrip(".")
    return f"{'-' * (ticks < 0)}{minutes // 60}:{minutes % 60:02}:{seconds}"


def dated(cell: str, order: str, century: Callable[[int], int]) -> Stamp:
    """`century` gives the year that two digits stand for."""

    def year(digits: str) -> int:
        if len(digits) not in (2, 4):
            raise ValueError("its year is out of range")
        return century(int(digits)) if len(digits) == 2 else int(digits)

    if found := DATE.fullmatch(cell):
        parts = dict(zip("ymd" if len(found[1]) > 2 else order, found.group(1, 3, 4), strict=True))
        if int(found["h"] or 0) > 24:
            raise ValueError("its hour is out of range")
        day, offset = datetime(year(parts["y"]), int(parts["m"]), int(parts["d"])), offset_of(found)
        return Stamp(stamp_of(day).ticks + _clock(found, False) - (offset or 0), offset is not None)
    for form in PERIODS:
        if found := form.fullmatch(cell):
            return stamp_of(_start_of(year(found["year"]), found.groupdict()))
    with suppress(ValueError):
        compact = COMPACT.fullmatch(cell) and f"{cell[:8]}T{cell[8:].lstrip('tT _:-').upper() or '00'}"
        return stamp_of(datetime.fromisoformat(compact or cell))
    if found := NAMED.fullmatch(cell):
        return _named(found, year, order)
    raise ValueError("--time-format takes a pattern such as %d.%m.%Y")


def stamp_of(moment: datetime) -> Stamp:
    is_zoned = moment.tzinfo is not None
    return Stamp(
        (moment - (EPOCH.replace(tzinfo=UTC) if is_zoned else EPOCH)) // timedelta(microseconds=1) * 1000, is_zoned
    )


def offset_of(found: re.Match) -> int | None:
    """East of UTC. GMT+0100 is an hour east, as JavaScript and loggers write it."""
    if found["sign"]:
        return int(f"{found['sign']}1") * (int(found["east"]) * HOUR + int(found["past"] or 0) * MINUTE)
    return ZONES[found["zone"].upper()] * HOUR if found["zone"] else None


def _clock(found: re.Match, minutes_first: bool) -> int:
    first, second, part = int(found["h"] or 0), int(found["m"] or 0), int((found["part"] or "").ljust(9, "0")[:9])
    if found["s"] is None and not found["half"] and (minutes_first or found["part"]):
        return first * MINUTE + second * SECOND + part
    hours = first % 12 + 12 * (found["half"] in "Pp") if found["half"] else first
    return hours * HOUR + second * MINUTE + int(found["s"] or 0) * SECOND + part


def _start_of(year: int, parts: dict[str, str]) -> datetime:
    if "week" in parts:
        return datetime.combine(date.fromisocalendar(year, int(parts["week"]), 1), datetime.min.time())
    if "quarter" in parts:
        return datetime(year, 3 * int(parts["quarter"]) - 2, 1)
    return datetime(year, int(parts.get("month") or month_of(parts["name"]) or 0), 1)


def _named(found: re.Match, year: Callable[[str], int], order: str) -> Stamp:
    """A date with the name of its month. Beside the clock, it has a day and a year."""
    text = f"{found['before'] or ''} {found['after']}"
    ticks, offset = 0, None
    if clock := CLOCK_IN_TEXT.search(text):
        ticks, offset, text = _clock(clock, False), offset_of(clock), text.replace(clock[0], " ")
    if len(numbers := re.findall(r"\d+", text)) != 2 or re.search(r"[A-Z]{3}", text):
        raise ValueError("it lacks a year or has an unknown zone. --time-format takes a pattern such as '%d %b %H:%M'")
    digits, day = numbers if len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4) else numbers[::-1]
    midnight = stamp_of(datetime(year(digits), month_of(found["name"]) or 0, int(day)))
    return Stamp(midnight.ticks + ticks - (offset or 0), offset is not None)
