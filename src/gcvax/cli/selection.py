"""From a file to the series that a command fits."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.options import Reading, Time, TimeUnit
from gcvax.cli.wording import note
from gcvax.estimators.arrays import positive
from gcvax.estimators.clock import SECONDS_IN
from gcvax.estimators.splines.samples import Samples, series_in
from gcvax.tables.numerals import marks_of
from gcvax.tables.reader import Columns, Table, opened
from gcvax.tables.scrutiny import group_numbers, read_all, warn_of_the_order
from gcvax.tables.writer import Column, inert

MOST_COLUMNS, MOST_SERIES = 200, 10_000


class Series(NamedTuple):
    """One column of values, in the rows of one group."""

    column: int
    name: str
    group: str | None
    rows: np.ndarray
    samples: Samples


class Selected(NamedTuple):
    table: Table
    columns: Columns
    names: list[str]  # of the columns of values
    series: list[Series]
    time_name: str
    unit: str  # that derivatives are per
    wraps: bool

    def key_columns(self) -> list[Column]:
        """The times and the groups, as they were written."""
        table, columns = self.table, self.columns
        if len(table.time) == 1 and self.time_name == table.name(table.time[0]):
            keys = [Column(self.time_name, columns.labels[0], columns.times)]
        else:
            keys = [
                Column(table.name(i), cells, table.typed(cells))
                for i, cells in zip(table.time, columns.labels, strict=True)
            ]
            if not table.time or self.time_name == "time (s)":
                keys.append(Column(self.time_name, columns.times))
        for i, cells in zip(table.by, columns.groups, strict=True):
            safe = {cell: cell if marks_of(cell) else inert(cell) for cell in set(cells)}
            keys.append(Column(table.name(i), [safe[cell] for cell in cells]))
        return keys


@dataclass(frozen=True)
class Selection:
    """The options that say which columns mean what."""

    time: Time = None
    value: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column to smooth. By default every column of measurements.")
    ] = None
    weights: Annotated[str | None, Option(metavar="COLUMN", help="A column of weights.")] = None
    time_unit: TimeUnit = "s"
    rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Rows per second, if the file has no time. With --time, its counts per second."),
    ] = None
    by: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Fit a curve for each site, well or other label in this column."),
    ] = None
    wrap: Annotated[
        float | None,
        Option(metavar="PERIOD", help="The values are angles that wrap, such as at 360."),
    ] = None

    def read(self, file: Path, reading: Reading) -> Selected:
        table = self._table(file, reading)
        columns = read_all(table)
        groups, numbers = group_numbers(columns.groups, len(columns.lines))
        members = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
        names = list(map(table.name, table.value[:-1] if self.weights else table.value))
        if len(groups) * len(names) > MOST_SERIES:
            raise ValueError(
                f"One run takes {MOST_SERIES:,} series, and --by makes {len(groups) * len(names):,}. Split the file."
            )
        note(table.described("" if self.rate is None else f", at {self.rate:g} per second", values=len(names)))
        warn_of_the_order(table, columns)
        time_name = " ".join(map(table.name, table.time)) or "row"
        unit = self.time_unit if columns.is_dated else time_name
        if self.rate is not None:
            columns, time_name, unit = self._at_rate(table, columns, members), "time (s)", self.time_unit
        series = [
            self._series(columns, column, name, group if self.by else None, rows)
            for group, rows in zip(groups, members, strict=True)
            for column, name in enumerate(names)
        ]
        return Selected(table, columns, names, series, time_name, unit, self.wrap is not None)

    def _table(self, file: Path, reading: Reading) -> Table:
        times, values, by, weights = self.time or [], self.value or [], self.by or [], [*filter(None, [self.weights])]
        table = opened(file, reading.dialect(), [*times, *values, *by, *weights])
        table.by, series, extra = (list(map(table.find, names)) for names in (by, values, weights))
        if times or self.rate is None:
            table.choose_time(times, series + extra, remedy=", or --rate if the file has no time")
        series = series or [column for column in table.numeric() if column not in extra]
        if len(series) > MOST_COLUMNS:
            raise ValueError(
                f"One run takes {MOST_COLUMNS} series, and the file has {len(series)}. Choose with --value."
            )
        table.choose_values(series and series + extra)
        return table

    def _at_rate(self, table: Table, columns: Columns, members: list[np.ndarray]) -> Columns:
        """With times in seconds."""
        if columns.times.dtype.kind not in "fi":
            raise ValueError("--rate is for rows or a counter, and --time names real times. Give only one of them.")
        counts = columns.times.astype(float)
        for rows in members if table.by and not table.time else ():
            counts[rows] = np.arange(len(rows))
        return columns._replace(times=counts / positive("--rate", self.rate))  # type: ignore[arg-type]

    def _series(self, columns: Columns, column: int, name: str, group: str | None, rows: np.ndarray) -> Series:
        times, weights = columns.times[rows], columns.values[rows, -1] if self.weights else None
        times = times if self.rate is None else times / SECONDS_IN[self.time_unit]
        samples = (
            series_in(times, columns.values[rows, column], weights, self.time_unit).unwrapped(self.wrap).samples(0)
        )
        return Series(column, name, group, rows, samples._replace(name=name if group is None else f"{name} ({group})"))
