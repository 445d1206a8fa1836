"""Round times at which to give a curve, and the gaps in which to give none."""

from datetime import tzinfo
from decimal import Decimal

import numpy as np

from gcvax.inputs.clock import SECONDS_IN, Clock, Times

MOST_ROWS = 10_000_000
MONTH, DAY = SECONDS_IN["month"], SECONDS_IN["day"]
A_MONDAY = np.datetime64("1970-01-05")  # from which steps are counted, so that weeks begin as in ISO 8601


class Grid:
    """The multiples of a step. Dates count from midnight, Monday or New Year, on the wall clock of their `zone`."""

    def __init__(self, clock: Clock, step: float, asked: str, zone: tzinfo | str | None = None) -> None:
        """`asked` is how the user gave the step."""
        self.clock, self.step, self.asked, self.zone = clock, step, asked, zone

    def require_few(self, span: float) -> None:
        """`span` is all the time that grids will cover."""
        if (rows := span / self.step + 1) > MOST_ROWS:
            unit = "" if self.clock.kind == "numbers" else f" {self.clock.unit}"
            raise ValueError(
                f"{self.asked} would make {rows:,.0f} rows, and a grid may have {MOST_ROWS:,}: "
                f"the step is {self.step:.6g}{unit}, and the data span {span:.6g}{unit}. Give a longer step."
            )

    def between(self, first: float, last: float) -> Times:
        """Its times from one elapsed time to another, as numbers, durations or dates in UTC."""
        self.require_few(last - first)
        if self.clock.kind == "numbers":
            return self._numbers(first, last)
        return self._moments(*(self.clock.moments(np.array(end)) for end in (first, last)))

    def _numbers(self, first: float, last: float) -> np.ndarray:
        if origin := self.clock.origin:  # whole numbers that a float cannot hold
            step = max(round(self.step), 1)
            return step * np.arange(-((-origin - int(first)) // step), (origin + int(last)) // step + 1)
        slack = 1e-9
        counts = np.arange(np.ceil(first / self.step - slack), np.floor(last / self.step + slack) + 1)
        decimals = -int(Decimal(repr(self.step)).as_tuple().exponent)
        return np.round(counts * self.step, decimals) + 0.0  # 0.3, and not 0.30000000000000004

    def _moments(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        seconds = self.step * SECONDS_IN[self.clock.unit]
        if seconds < 1e-6:
            raise ValueError(f"{self.asked} is finer than a microsecond. Give the times as numbers.")
        step = np.timedelta64(round(seconds * 1e6), "us")
        if self.clock.kind == "durations":
            return _multiples(step, first, last)
        early, late = first + self._offset(first), last + self._offset(last)
        if _is_whole(seconds / MONTH):
            months = np.arange(early.astype("M8[M]"), late.astype("M8[M]") + np.timedelta64(1, "M"))
            is_round = (months - np.datetime64("2000-01")).astype(int) % round(seconds / MONTH) == 0
            times = self._in_utc(months[is_round].astype("M8[us]"))
        elif _is_whole(seconds / DAY):
            times = self._in_utc(A_MONDAY + _multiples(step, early - A_MONDAY, late - A_MONDAY))
        else:  # shorter steps stay even across a change to summer time
            start = first.astype("M8[D]") - self._offset(first)
            times = start + _multiples(step, first - start, last - start)
        return times[(times >= first) & (times <= last)]

    def _offset(self, moment: np.ndarray) -> np.timedelta64:
        if self.zone is None:
            return np.timedelta64(0, "us")
        return np.timedelta64(in_zone(np.atleast_1d(moment), self.zone)[0].utcoffset(), "us")

    def _in_utc(self, wall: np.ndarray) -> np.ndarray:
        if self.zone is None:
            return wall
        return from_wall_clock(wall, self.zone)


def in_zone(utc: np.ndarray, zone: tzinfo | str | None) -> Times:
    if zone is None:
        return utc
    import pandas as pd

    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)


def from_wall_clock(wall: np.ndarray, zone: tzinfo | str) -> np.ndarray:
    """In UTC. Of an hour that comes twice, the first is meant."""
    import pandas as pd

    local = pd.DatetimeIndex(wall).tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return local.tz_convert(None).to_numpy()


def zone_of(times: Times) -> tzinfo | None:
    return getattr(getattr(times, "dtype", None), "tz", None)


def in_long_gaps(t: np.ndarray, known: np.ndarray, longest: float) -> np.ndarray:
    """Which times lie between two of the sorted known ones that are further apart than that, or as far beyond all."""
    before = known[(np.searchsorted(known, t, "right") - 1).clip(0)]
    after = known[np.searchsorted(known, t).clip(max=len(known) - 1)]
    rounding = 8 * np.spacing(abs(known).max())
    is_at_a_sample = np.minimum(abs(t - before), abs(after - t)) <= rounding
    return (np.maximum(after, t) - np.minimum(before, t) > longest + rounding) & ~is_at_a_sample


def _multiples(step: np.timedelta64, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return step * np.arange(-(-first // step), last // step + 1)


def _is_whole(count: float) -> bool:
    return count > 0.5 and abs(count - round(count)) < 1e-9
