"""From a file to the series that a command fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.options import Reading, Time, TimeUnit
from gcvax.cli.typed_times import between
from gcvax.cli.wording import note
from gcvax.column_names import SOURCE, is_like
from gcvax.inputs.arrays import positive
from gcvax.inputs.clock import SECONDS_IN, Clock
from gcvax.inputs.samples import Samples, series_in
from gcvax.tables import conditions
from gcvax.tables.dialect import AmbiguousError
from gcvax.tables.numerals import Numbers, is_absent, marks_of
from gcvax.tables.pooling import group_numbers
from gcvax.tables.reader import Columns, Table, opened
from gcvax.tables.roles import errors_among
from gcvax.tables.validation import read_all, warn_of_the_order
from gcvax.tables.writer import Column

MOST_COLUMNS, MOST_SERIES, MOST_HINTS = 200, 10_000, 6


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
    clock: Clock  # of the file's times
    scale: float  # the file's times over those of the series, which --rate makes differ

    @property
    def zone(self) -> tzinfo | str | None:
        return self.table.zone(self.columns)

    def time_column(self, labels: list[str] | np.ndarray, times: np.ndarray) -> Column:
        """Offsets may change within a text, so its dates are stored in UTC."""
        zone = self.zone
        return Column(self.time_name, labels, times, zone if zone is None or isinstance(zone, str) else "UTC")

    def elapsed(self, series: Series, times: np.ndarray) -> np.ndarray:
        """Times like the file's, as the fit of this series takes them."""
        return series.samples.clock(times if self.scale == 1 else times / self.scale)

    def key_columns(self) -> list[Column]:
        """The times and the groups, as they were written."""
        table, columns = self.table, self.columns
        if len(table.time) == 1 and self.time_name == table.name(table.time[0]):
            keys = [self.time_column(columns.labels[0], columns.times)]
        else:
            keys = [
                Column(table.name(i), cells, table.typed(cells))
                for i, cells in zip(table.time, columns.labels, strict=True)
            ]
            if not table.time or self.time_name == "time (s)":
                keys.append(Column(self.time_name, columns.times))
        return keys + self.group_columns(columns.groups)

    def group_columns(self, labels: list[list[str]]) -> list[Column]:
        return [
            Column(self.table.name(i), own, is_free_text=True) for i, own in zip(self.table.by, labels, strict=True)
        ]


@dataclass(frozen=True)
class Selection:
    """The options that say which columns mean what."""

    time: Time = None
    value: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column to smooth. By default every column of measurements.")
    ] = None
    weights: Annotated[str | None, Option(metavar="COLUMN", help="A column of weights.")] = None
    sigma: Annotated[
        str | None, Option(metavar="COLUMN", help="A column of known standard errors, or one for all, such as 0.1.")
    ] = None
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
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Take only the rows that have this value there.")
    ] = None
    between: Annotated[
        tuple[str, str] | None, Option(metavar="FROM TO", help="Take only the rows from one time to another.")
    ] = None

    def read(self, file: Path, reading: Reading, covariates: Sequence[str] = ()) -> Selected:
        if self.weights and self.sigma:
            raise ValueError("--weights and --sigma each say how exact the samples are. Give only one.")
        table, rate = self._table(file, reading, covariates)
        columns = read_all(table, skip_bad_rows=reading.skip_bad_rows)
        groups, members = _groups_of(columns)
        names = list(map(table.name, table.value[:-1] if self._errors_column else table.value))
        if len(groups) * len(names) > MOST_SERIES:
            raise ValueError(
                f"One run takes {MOST_SERIES:,} series, and --by makes {len(groups) * len(names):,}. Split the file."
            )
        source = f", as line {table.stated.line} states" if table.stated and self.rate is None else ""
        note(table.described("" if rate is None else f", at {rate:g} per second{source}", values=len(names)))
        warn_of_the_order(table, columns)
        self._require_errors(table, columns)
        time_name = " ".join(map(table.name, table.time)) or "row"
        unit, scale = self.time_unit if columns.is_dated else time_name, 1.0
        if rate is not None:
            columns, time_name = _at_rate(rate, table, columns, members), "time (s)"
            unit, scale = self.time_unit, SECONDS_IN[self.time_unit]
        if self.between:
            groups, members = _groups_of(columns := between(table, columns, self.between))
        known = {table.name(i): _covariate(table, columns, i) for i in map(table.find, covariates)}
        series = [
            self._series(columns, known, scale, column, name, group if self.by else None, rows)
            for group, rows in zip(groups, members, strict=True)
            for column, name in enumerate(names)
        ]
        clock = Clock.of(columns.times, self.time_unit)
        return Selected(table, columns, names, series, time_name, unit, self.wrap is not None, clock, scale)

    @property
    def _common_sigma(self) -> float | None:
        """A whole number is that of a column."""
        if self.sigma is None or self.sigma.isdecimal() or "." not in marks_of(self.sigma):
            return None
        return positive("--sigma", float(self.sigma))

    @property
    def _errors_column(self) -> str | None:
        return self.weights or (self.sigma if self._common_sigma is None else None)

    def _table(self, file: Path, reading: Reading, covariates: Sequence[str]) -> tuple[Table, float | None]:
        """With the rate that the user or the file gives, if the rows are to be timed by one."""
        times, values, by, errors = (
            self.time or [],
            self.value or [],
            self.by or [],
            [*filter(None, [self._errors_column])],
        )
        aside = [*covariates, *(conditions.split(condition)[0] for condition in self.where or ())]
        table = opened(file, reading.dialect(), [*times, *values, *by, *errors, *aside])
        table = conditions.where(table, self.where) if self.where else table
        table.aside = list(map(table.find, aside))
        table.by, series, extra = (list(map(table.find, names)) for names in (by, values, errors))
        if self.sigma and self.sigma.isdecimal() and (name := table.name(extra[0])) != self.sigma:
            note(f"warning: --sigma {self.sigma} is the column {name}. For an error of that size, give {self.sigma}.0")
        rate = self.rate if self.rate is not None or times else _stated_rate(table, series + extra)
        if times or rate is None:
            table.choose_time(times, series + extra, remedy=", or --rate if the file has no time")
        series = series or _measurements(table, extra)
        if len(series) > MOST_COLUMNS:
            raise ValueError(
                f"One run takes {MOST_COLUMNS} series, and the file has {len(series)}. Choose with --value."
            )
        table.choose_values(series and series + extra)
        return table, rate

    def _require_errors(self, table: Table, columns: Columns) -> None:
        if not self.sigma or not self._errors_column:
            return
        lacks_one = ~(columns.values[:, -1] > 0) & ~np.isnan(columns.values[:, :-1]).all(1)
        if lacks_one.any():
            raise ValueError(
                f"Line {columns.lines[lacks_one.argmax()]} has a value, but {table.name(table.value[-1])} is not "
                "positive there. Give each value an error, or delete that line."
            )

    def _series(
        self,
        columns: Columns,
        covariates: dict[str, np.ndarray],
        scale: float,
        column: int,
        name: str,
        group: str | None,
        rows: np.ndarray,
    ) -> Series:
        times, values = columns.times[rows], columns.values[rows, column]
        errors = columns.values[rows, -1] if self._errors_column else self._common_sigma
        weights, sigma = (None, errors) if self.sigma else (errors, None)
        times, own = times if scale == 1 else times / scale, {name: x[rows] for name, x in covariates.items()}
        data = series_in(times, values, weights, self.time_unit, sigma=sigma, covariates=own or None)
        samples = data.unwrapped(self.wrap).samples(0)
        return Series(column, name, group, rows, samples._replace(name=name if group is None else f"{name} ({group})"))


def _groups_of(columns: Columns) -> tuple[list[str], list[np.ndarray]]:
    """The name and the rows of each."""
    groups, numbers = group_numbers(columns.groups, len(columns.lines))
    return groups, np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])


def _measurements(table: Table, taken: list[int]) -> list[int]:
    """The columns of numbers, but for those that hold the errors of others."""
    numeric = [column for column in table.numeric() if column not in taken]
    errors, option = errors_among(table.survey, numeric), table.survey.option_for
    for column, owner in list(errors.items())[:MOST_HINTS]:
        note(
            f"{table.name(column)} seems to be the error of {table.name(owner)}, and gets no curve. "
            f"To use it, give --value {option(owner)} --sigma {option(column)}"
        )
    return [column for column in numeric if column not in errors]


def _covariate(table: Table, columns: Columns, column: int) -> np.ndarray:
    """Numbers, unless some cell is none or the column is named like a source, whose numbers are labels."""
    cells, name = table.cells_at(column, columns.lines), table.name(column)
    values, problems = Numbers(name, table.dialect, table.layout.mark, table.dialect.missing)(cells)
    is_labelled = not table.survey.is_numeric(column) or is_like(SOURCE, name)
    if problems and not is_labelled:
        raise ValueError(f"Line {columns.lines[min(problems)]}, covariate {name}: {problems[min(problems)]}. Mend it.")
    is_missing = np.array(list(map(is_absent, cells))) if is_labelled else np.isnan(values)
    if (lacks_one := is_missing & ~np.isnan(columns.values[:, 0])).any():
        raise ValueError(
            f"Line {columns.lines[lacks_one.argmax()]} has a value, but no {name}. Fill it in, or delete it."
        )
    return np.where(is_missing, "", cells) if is_labelled else values


def _stated_rate(table: Table, taken: list[int]) -> float | None:
    """The rate that the file states, if it has no column of times. Where that is in doubt, the user is told of it."""
    if table.stated is None:
        return None
    try:
        table.choose_time([], taken)
    except AmbiguousError:
        return None
    time, survey, (line, rate, has_unit) = table.time, table.survey, table.stated
    is_counted = len(time) == 1 and survey.is_counter(time[0])
    if time and not is_counted and (table.is_time_certain or survey.is_clockwork(time[0])):
        return None
    if has_unit and (not time or not survey.is_ordered(time[0])):
        table.time = []
        return rate
    counter = f"--time {survey.option_for(time[0])} " if is_counted else ""
    note(
        f"warning: Line {line} states a sample interval or rate, which is not used. "
        f"For seconds, give {counter}--rate {rate:g}"
    )
    return None


def _at_rate(rate: float, table: Table, columns: Columns, members: list[np.ndarray]) -> Columns:
    """With times in seconds."""
    if columns.times.dtype.kind not in "fi":
        raise ValueError("--rate is for rows or a counter, and --time names real times. Give only one of them.")
    counts = columns.times.astype(float)
    for rows in members if table.by and not table.time else ():
        counts[rows] = np.arange(len(rows))
    return columns._replace(times=counts / positive("--rate", rate))
