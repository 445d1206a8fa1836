"""A caller's times, be they numbers, dates or durations, as floats."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcvax.estimators.arrays import numbers
from gcvax.numerics.checks import checked_choice

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0, "year": 365.25 * 86400}
# Numbers, dates, durations or ISO 8601 text: one, or any container of them.
Times = Any


@dataclass(frozen=True)
class Clock:
    """Turns a caller's times into floats. Dates and very large integers count from `origin`."""

    kind: str  # "numbers", "dates", "dates with a time zone" or "durations"
    origin: int  # for dates and durations, in microseconds
    unit: str

    @classmethod
    def of(cls, times: Times, unit: str = "s") -> "Clock":
        checked_choice("time_unit", unit, SECONDS_IN)
        kind, values = _classified(times)
        if kind == "numbers":
            huge = values.dtype.kind in "iu" and values.size and abs(float(values.max())) > 2**53
            return cls(kind, int(values.min()) if huge else 0, unit)
        known = values[~np.isnat(values)].astype(f"{values.dtype.kind}8[us]")
        return cls(kind, int(known.min().astype(np.int64)) if known.size else 0, unit)

    def __call__(self, times: Times) -> np.ndarray:
        kind, values = _classified(times)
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
            return self._start() + np.round(elapsed * SECONDS_IN[self.unit] * 1e6).astype("m8[us]")
        return elapsed + (self.origin if self.kind == "numbers" else self.origin / 1e6 / SECONDS_IN[self.unit])

    def _start(self) -> np.ndarray:
        return np.array(self.origin, "m8[us]" if self.kind == "durations" else "M8[us]")


def _classified(times: Times) -> tuple[str, np.ndarray]:
    """The kind of these times, and them as a NumPy array."""
    zoned = getattr(getattr(times, "dtype", None), "tz", None) is not None
    if zoned:
        times = (times.array if hasattr(times, "array") else times).tz_convert(None)
    values = np.asanyarray(times)
    if values.dtype.kind in "OU" and values.size:
        first = values.flat[0]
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
        raise ValueError(f"Times must be numbers, dates or ISO 8601 text, but begin with {first!r}.") from None
