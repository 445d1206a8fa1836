"""The table of results: a row for each of the file's, for each round time, or for each time in another file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.selection import Selected, Series
from gcvax.cli.typed_times import comparable
from gcvax.column_names import folded
from gcvax.curves.fit import Fit
from gcvax.inputs.clock import Clock
from gcvax.inputs.grids import Grid, in_zone
from gcvax.tables.dialect import Dialect
from gcvax.tables.reader import opened
from gcvax.tables.stamps import spelled_duration
from gcvax.tables.validation import read_all
from gcvax.tables.writer import Column

_rows = partial(Option, rich_help_panel="The rows of the output")


class Fitted(NamedTuple):
    series: Series
    fit: Fit


class Plan(NamedTuple):
    """The times of each group's rows, if they are not the file's own."""

    times: dict[str | None, np.ndarray] | None
    labels: list[str] | None  # as another file wrote them
    max_gap: float | None  # in the unit of the fits


@dataclass(frozen=True)
class Rows:
    """The options that say at which times to give the curve."""

    every: Annotated[str | None, _rows(metavar="STEP", help="Round times at this step, such as 0.5 or 10min.")] = None
    at: Annotated[Path | None, _rows(metavar="FILE", help="The times in this other table.")] = None
    max_gap: Annotated[str | None, _rows(metavar="SPAN", help="Leave the curve empty in a gap longer than this.")] = (
        None
    )

    def check(self, output: Path | None) -> None:
        if self.every and self.at:
            raise ValueError("--every and --at each give the times. Give only one.")
        if output is None and (self.every or self.at or self.max_gap):
            raise ValueError(
                "--every, --at and --max-gap shape the table. Give --output FILE, or --output - to see it."
            )

    def planned(self, data: Selected) -> Plan:
        """Before any fit, so that a mistake is refused at once."""
        max_gap = None if self.max_gap is None else _span(data, "--max-gap", self.max_gap) / data.scale
        if self.every:
            return Plan(_round_times(data, self.every), None, max_gap)
        if self.at:
            labels, times = _times_in(self.at, data)
            return Plan({series.group: times for series in data.series}, labels, max_gap)
        return Plan(None, None, max_gap)


def table_of(data: Selected, found: Sequence[Fitted], derivatives: int, plan: Plan) -> list[Column]:
    if plan.times is None:
        places = {series.group: series.rows for series in data.series}
        return data.key_columns() + _results(data, found, derivatives, plan, places)
    firsts = {series.group: series.rows[0] for series, _ in found if series.group in plan.times}
    counts = [len(plan.times[group]) for group in firsts]
    times = np.concatenate([plan.times[group] for group in firsts])
    labels = plan.labels * len(firsts) if plan.labels else _spelled(times, data)
    groups = [np.repeat([column[row] for row in firsts.values()], counts).tolist() for column in data.columns.groups]
    places = dict(zip(firsts, np.split(np.arange(len(times)), np.cumsum(counts)[:-1]), strict=True))
    keys = [data.time_column(labels, times), *data.group_columns(groups)]
    return keys + _results(data, [one for one in found if one.series.group in firsts], derivatives, plan, places)


def _results(
    data: Selected, found: Sequence[Fitted], derivatives: int, plan: Plan, places: dict[str | None, np.ndarray]
) -> list[Column]:
    """The groups of a column share its columns of results, each in its own rows."""
    units = {f"d{nu}": f"_per_{data.unit}" + (f"^{nu}" if nu > 1 else "") for nu in range(1, derivatives + 1)}
    units["trend_d1"] = f"_per_{data.unit}"
    length, columns = sum(map(len, places.values())), dict[tuple[int, str], Column]()
    for series, fit in found:
        name = data.names[series.column]
        if plan.times is None:
            columns.setdefault((series.column, ""), Column(name, data.columns.values[:, series.column]))
        for label, values in _results_of(data, series, fit, derivatives, plan).items():
            if (series.column, label) not in columns:
                blank = np.full(length, 0 if values.dtype.kind == "i" else np.nan)
                columns[series.column, label] = Column(f"{name}_{label}{units.get(label, '')}", blank)
            np.asarray(columns[series.column, label].cells)[places[series.group]] = values
    # Programs may read the file's own rows by position, so the columns that a later release added come last.
    order = sorted(columns, key=lambda key: (plan.times is None and key[1] == "reading_std", key[0]))
    return [columns[key] for key in order]


def _results_of(data: Selected, series: Series, fit: Fit, derivatives: int, plan: Plan) -> dict[str, np.ndarray]:
    t = fit.samples.t if plan.times is None else data.elapsed(series, plan.times[series.group])
    results = fit.columns(t, derivatives, readings=True, max_gap=plan.max_gap)
    if plan.times is None:
        results |= {label: 1 * column for label, column in fit.of_samples().items()}
        return results | ({"unwrapped": fit.samples.y} if data.wraps else {})
    if plan.labels is None:  # the grid spans all columns, and one may end sooner
        first, last = fit.times()[[0, -1]]
        is_beyond = abs(t - t.clip(first, last)) > 1e-9 * (last - first)
        results = {label: np.where(is_beyond, np.nan, values) for label, values in results.items()}
    return results


def _span(data: Selected, option: str, text: str) -> float:
    """With a rate, the times are plain numbers of seconds."""
    clock = Clock("durations", 0, "s") if data.time_name == "time (s)" and not data.columns.is_dated else data.clock
    return clock.span(option, text)


def _round_times(data: Selected, step: str) -> dict[str | None, np.ndarray]:
    grid = Grid(data.clock, _span(data, "--every", step), f"--every {step}", data.zone)
    spans = {}
    for group, members in groupby(data.series, lambda series: series.group):
        rows = np.concatenate([series.rows[series.samples.usable()] for series in members])
        if rows.size:
            times = data.columns.times[rows]
            spans[group] = data.clock(np.array([times.min(), times.max()]))
    grid.require_few(sum(last - first for first, last in spans.values()))
    grids = {group: times for group, span in spans.items() if len(times := grid.between(*span))}
    if spans and not grids:
        raise ValueError(f"--every {step} has no round time within the data. Give a shorter step.")
    return grids


def _times_in(file: Path, data: Selected) -> tuple[list[str], np.ndarray]:
    """Its column with the name of the data's time, or its only one, or else the one that looks like a time."""
    try:
        table = opened(file, Dialect(date_order=data.table.dialect.date_order), [])
        names = [data.table.name(i) for i in data.table.time]
        if not names or not set(map(folded, names)) <= set(map(folded, table.header.names)):
            names = ["1"] * (len(table.header.names) == 1)
        elif table.survey.is_numeric(table.find(names[0])):
            table.dialect.time_format = data.table.dialect.time_format
        table.choose_time(names, [])
        columns = read_all(table)
    except ValueError as error:
        raise ValueError(f"--at {file}: {error}") from None
    labels = [" ".join(parts) for parts in zip(*columns.labels, strict=True)]
    return labels, comparable(data.table, data.columns, f"--at {file}", columns.times, table.zone(columns) is not None)


def _spelled(times: np.ndarray, data: Selected) -> list[str] | np.ndarray:
    if times.dtype.kind == "m":
        return list(map(spelled_duration, times.astype("m8[ns]").astype(np.int64).tolist()))
    if times.dtype.kind != "M":
        return times
    if data.zone:
        return in_zone(times, data.zone).astype(str).tolist()
    unit = next(unit for unit in ("D", "s", "ms", "us") if (times.astype(f"M8[{unit}]") == times).all())
    return [text.replace("T", " ") for text in times.astype(f"M8[{unit}]").astype(str).tolist()]
