"""Times from elsewhere than the file, made like its own."""

import re
from collections.abc import Sequence

import numpy as np

from gcvax.inputs.clock import Clock
from gcvax.inputs.grids import from_wall_clock
from gcvax.tables.dialect import Dialect
from gcvax.tables.reader import Columns, Table
from gcvax.tables.times import Times


def times_like(table: Table, columns: Columns, option: str, cells: Sequence[str]) -> np.ndarray:
    """Times that the user typed, as the file writes its own or in ISO 8601."""
    reader = Times(option, "hh:mm", Dialect(date_order=table.dialect.date_order), ".")
    if not columns.is_dated:
        reader = Times(option, "", Dialect(time_format="number"), ".")
    elif table.time_form == "mm:ss":
        reader = Times(option, "mm:ss", Dialect(), ".")
    times, problems = reader(cells)
    if problems or np.isnan(times).any():
        raise ValueError(f"{option} takes times like the file's, but has {' '.join(cells)}.")
    return comparable(table, columns, option, times, bool(reader.is_zoned))


def comparable(table: Table, columns: Columns, source: str, times: np.ndarray, is_zoned: bool) -> np.ndarray:
    """Dates without an offset are on the wall clock of the data's zone."""
    zone = table.zone(columns)
    own, other = (Clock.of(one[:1]).kind for one in (columns.times, times))
    if own != other:
        raise ValueError(f"The times of the data are {own}, but {source} has {other}. Write them alike.")
    if is_zoned and zone is None:
        raise ValueError(f"The times of {source} have an offset from UTC, and those of the data have none. Remove it.")
    return from_wall_clock(times, zone) if zone and not is_zoned else times


def between(table: Table, columns: Columns, ends: tuple[str, str]) -> Columns:
    """The rows from one time to another, both included. A day, a month or a year at the end stands for all of it."""
    first, last = times_like(table, columns, "--between", ends)
    is_before_the_end = columns.times <= last
    if columns.times.dtype.kind == "M" and re.fullmatch(r"\d{4}(-\d\d){0,2}", ends[1]):
        end = np.datetime64(ends[1])
        following = (end + np.timedelta64(1, np.datetime_data(end.dtype))).astype("M8[D]")  # type: ignore[arg-type]
        is_before_the_end = columns.times < times_like(table, columns, "--between", [str(following)])[0]
    elif columns.times.dtype.kind == "M" and ":" not in ends[1]:
        is_before_the_end = columns.times < last + np.timedelta64(1, "D")
    is_within = (columns.times >= first) & is_before_the_end
    if not is_within.any():
        span = f"from {columns.times.min()} to {columns.times.max()}"
        raise ValueError(f"--between {' '.join(ends)} leaves no row. The times run {span}.")
    return columns.kept(is_within)
