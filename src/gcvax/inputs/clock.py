"""A caller's times, be they numbers, dates or durations, as floats."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcvax.inputs.arrays import is_pandas, numbers, positive
from gcvax.numerics.checks import checked_choice, shown, warn_caller

PAUSE = 30  # short steps, from which one parts two bursts of samples. Random times seldom have such a step
SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}
SECONDS_IN |= {"week": 7 * 86400.0, "month": 365.25 * 86400 / 12, "year": 365.25 * 86400}
# Numbers, dates, durations or ISO 8601 text: one, or any container of them.
Times = Any
# A length of time: a number, a duration, or text such as "1 year".
Span = float | datetime.timedelta | np.timedelta64 | str
SPAN = re.compile(r"([\d.]+(?:e[+-]?\d+)?)? *([a-zµμ]*)")
COMPACT_DATE = re.compile(r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
# The other spellings of each unit. An m could be a minute or a month, and is neither.
SPELLINGS = {
    "ns": "nsec nanosecond",
    "us": "µs μs usec microsecond",
    "ms": "msec millisecond",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "day": "d",
    "week": "w wk",
    "month": "mo mon",
    "year": "y yr a",
}
UNITS = {word: unit for unit, words in SPELLINGS.items() for word in (unit, *words.split())}
FEWEST_GRAINS = 8  # in a step between times. Rounding then moves it by up to an eighth


@dataclass(frozen=True)
class Clock:
    """Turns a caller's times into floats. Dates and very large integers count from `origin`."""

    kind: str  # "numbers", "dates", "dates with a time zone" or "durations"
    origin: int  # for dates and durations, in microseconds
    unit: str

    @classmethod
    def of(cls, times: Times, unit: str = "s") -> "Clock":
        unit = checked_unit(unit)
        kind, values = _classified(times)
        if kind == "numbers":
            _warn_of_coarse_floats(values)
            huge = values.dtype.kind in "iu" and values.size and abs(float(values.max())) > 2**53
            return cls(kind, int(values.min()) if huge else 0, unit)
        known = values[~np.isnat(values)].astype(f"{values.dtype.kind}8[us]")
        return cls(kind, int(known.min().astype(np.int64)) if known.size else 0, unit)

    def __call__(self, times: Times) -> np.ndarray:
        kind, values = _classified(times)
        if kind == "numbers" and self.kind.startswith("dates") and _is_text(times):  # such as the year "2024"
            kind, values = "dates", _parsed(np.asarray(times))[1]
        if kind != self.kind:
            raise ValueError(f"The times were {self.kind} so far, but these are {kind}. Give them in the same form.")
        if kind != "numbers":
            elapsed = (values - self._start()) / np.timedelta64(1, "s") / SECONDS_IN[self.unit]
        elif not self.origin:
            elapsed = numbers("t", values)
        elif values.dtype.kind in "iu":
            elapsed = numbers("t", values.astype(np.int64) - self.origin)
        else:
            elapsed = numbers("t", values) - self.origin
        if (unknown := np.isnan(elapsed)).any():
            raise ValueError(f"The time at position {np.flatnonzero(unknown)[0]} is missing. Leave that sample out.")
        return np.asarray(elapsed)

    def times(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse, to a microsecond, for the axis of a plot. Dates with a time zone come back in UTC."""
        if self.kind.startswith("dates"):
            return self.moments(elapsed)
        return elapsed + (self.origin if self.kind == "numbers" else self.origin / 1e6 / SECONDS_IN[self.unit])

    def moments(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse for dates, in UTC, and for durations."""
        return self._start() + self._microseconds(elapsed)

    def spelled(self, elapsed: float, step: float) -> str:
        """One time as text. A number gets a digit more than this step needs."""
        time = self.times(np.asarray(elapsed))
        if time.dtype.kind == "M":
            return str(np.datetime_as_string((time + np.timedelta64(500, "us")).astype("M8[ms]"), "auto"))
        return np.format_float_positional(float(time), max(0, 1 - int(np.log10(step))), trim="-")

    def given(self, elapsed: np.ndarray) -> Times:
        """The inverse, as the kind of times that this clock takes."""
        if self.kind == "durations":
            return self.moments(elapsed)
        if self.kind.endswith("zone"):
            import pandas as pd

            return pd.DatetimeIndex(self.times(elapsed), tz="UTC")
        return self.times(elapsed)

    def span(self, name: str, value: Span) -> float:
        """A length of time in this clock's unit."""
        if isinstance(value, str):
            value = _spoken(name, value)
        if not isinstance(value, datetime.timedelta | np.timedelta64):
            return positive(name, value)
        if self.kind == "numbers":
            raise ValueError(
                f"{name} is a duration, but the times are plain numbers. Give it as a number in their unit."
            )
        return positive(name, np.timedelta64(value).astype("m8[us]").astype(float) / 1e6 / SECONDS_IN[self.unit])

    def _microseconds(self, elapsed: np.ndarray) -> np.ndarray:
        return np.round(elapsed * SECONDS_IN[self.unit] * 1e6).astype("m8[us]")

    def _start(self) -> np.ndarray:
        return np.array(self.origin, "m8[us]" if self.kind == "durations" else "M8[us]")


def checked_unit(unit: object, name: str = "time_unit") -> str:
    """Its key in `SECONDS_IN`, from any usual spelling."""
    return checked_choice(name, (isinstance(unit, str) and _unit_spelled(unit)) or unit, SECONDS_IN)


def _unit_spelled(word: str) -> str | None:
    word = word.strip().lower()
    return UNITS.get(word) or (UNITS.get(word.removesuffix("s")) if len(word) > 2 else None)


def holds_times(values: Times) -> bool:
    """Whether these are dates or durations, and not numbers or other text."""
    with suppress(ValueError):
        return _classified(values)[0] != "numbers"
    return False


def with_its_zone(times: Times) -> Any:
    """As a pandas index, if their type has a time zone, as one of pandas, polars, Arrow or xarray may. Else None."""
    kind = getattr(times, "dtype", getattr(times, "type", None))
    kind = getattr(kind, "pyarrow_dtype", kind)
    if (zone := getattr(kind, "tz", None) or getattr(kind, "time_zone", None)) is None:
        return None
    import pandas as pd

    if isinstance(kind, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(times if is_pandas(times) else getattr(times, "data", times))
    in_utc = np.asarray(times, f"M8[{getattr(kind, 'unit', None) or kind.time_unit}]")  # type: ignore[union-attr]
    return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(zone)


def _is_text(times: Times) -> bool:
    return all(isinstance(time, str) for time in np.ravel(times)[:1])


def _warn_of_coarse_floats(times: np.ndarray) -> None:
    if times.dtype.kind != "f" or times.dtype.itemsize >= 8 or times.size < 3 or not np.isfinite(times).all():
        return
    grain, distinct = np.spacing(abs(times).max()), np.unique(times)
    if len(distinct) == 1 or np.median(np.diff(distinct)) < FEWEST_GRAINS * grain:
        warn_caller(
            f"t is {times.dtype}, which rounds times this large to steps of {grain:.3g}, so their spacing is lost. "
            "Keep them in float64, or count them from the first before converting."
        )


def _numbers_in(text: np.ndarray) -> np.ndarray:
    """Whole numbers keep all their digits. Text such as 20240131 is left for a date."""
    cells = [str(cell).strip() for cell in text.flat]
    if all(map(COMPACT_DATE.fullmatch, cells)):
        raise ValueError("These are dates.")
    with suppress(ValueError, OverflowError):
        return np.array(cells, np.int64).reshape(text.shape)
    return np.array(cells, float).reshape(text.shape)


def _classified(times: Times) -> tuple[str, np.ndarray]:
    """The kind of these times, and them as a NumPy array."""
    zoned = (index := with_its_zone(times)) is not None
    values = np.asanyarray(index.tz_convert(None) if zoned else times)
    values = values.reshape(getattr(times, "shape", -1)) if zoned else values
    if values.dtype.kind in "OUT" and values.size:
        first = values.flat[0]
        if isinstance(first, str):
            with suppress(ValueError):
                return "numbers", _numbers_in(values)
        if isinstance(first, str | datetime.date | datetime.timedelta) or hasattr(first, "to_timestamp"):
            zoned, values = _parsed(values)
    if values.dtype.kind == "M":
        coarse = np.datetime_data(values.dtype)[0] in "YM"
        return "dates with a time zone" if zoned else "dates", values.astype("M8[D]") if coarse else values
    return "durations" if values.dtype.kind == "m" else "numbers", values


def _parsed(values: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether these objects have a time zone, and them as NumPy dates or durations."""
    import pandas as pd

    flat = values.ravel().astype(object)
    first = flat[0]
    try:
        if isinstance(first, datetime.timedelta):
            return False, pd.to_timedelta(flat).to_numpy().reshape(values.shape)
        flat = pd.PeriodIndex(flat).to_timestamp() if isinstance(first, pd.Period) else flat
        stamps = pd.to_datetime(flat, utc=True, format="ISO8601").tz_localize(None)
        return pd.Timestamp(flat[0]).tz is not None, stamps.to_numpy().reshape(values.shape)
    except (TypeError, ValueError):
        raise ValueError(f"Times must be numbers, dates or ISO 8601 text, but begin with {shown(first)}.") from None


def _spoken(name: str, text: str) -> float | datetime.timedelta:
    """Text such as "24", "90 min" or "year"."""
    count, unit = found.groups() if (found := SPAN.fullmatch(text.strip().lower())) else (None, "")
    if count and not unit:
        return float(count)
    if known := _unit_spelled(unit):
        return datetime.timedelta(seconds=float(count or 1) * SECONDS_IN[known])
    raise ValueError(f'{name} must be a number or a duration such as "12 h", "7 days" or "1 year", but is {text!r}.')
