"""`gcvax stream`."""

import csv
import dataclasses
import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import monotonic
from typing import Annotated, Any, Literal

import numpy as np
import typer
from typer import Option

from gcvax.cli import options as shared
from gcvax.cli.dialect import Dialect, note
from gcvax.cli.feed import Feed
from gcvax.cli.layout import COMMENT, SAMPLE, delimiter_of, is_value, split
from gcvax.cli.output import check_targets, finite
from gcvax.cli.table import Columns, Table, kept, rows_of
from gcvax.estimators.inputs import Clock
from gcvax.estimators.loading import load
from gcvax.estimators.online import LARGEST_VALUE, MOST_LAG, Estimate
from gcvax.estimators.online_spline import OnlineSpline


def stream(
    context: typer.Context,
    time: shared.Time = None,
    value: Annotated[str | None, Option(help="The column to smooth.")] = None,
    order: shared.Order = 2,
    criterion: Annotated[
        Literal["gcv", "likelihood"] | None, Option(help="By default gcv, or likelihood with --forgetting.")
    ] = None,
    forgetting: Annotated[float, Option(help="Discount the scores by this factor per sample, such as 0.998.")] = 1.0,
    lag: Annotated[int, Option(min=0, max=MOST_LAG, help="Also give the smoothed value this many rows back.")] = 0,
    time_unit: shared.TimeUnit = "s",
    form: Annotated[Literal["csv", "jsonl"], Option("--format", help="The form of the result rows.")] = "csv",
    checkpoint: Annotated[Path | None, Option(help="Save the state here, and resume from it.")] = None,
    checkpoint_every: Annotated[float, Option(min=0, help="Seconds between saves.")] = 5.0,
    missing: shared.Missing = None,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    header: shared.Header = None,
    date_order: shared.DateOrder = None,
    time_format: shared.TimeFormat = None,
    config: shared.Config = None,
    save_config: shared.SaveConfig = None,
) -> None:
    """Smooth rows from standard input as they arrive, with one result row for each."""
    check_targets(context)
    dialect, wanted = shared.dialect_of(context), [*(time or []), *filter(None, [value])]
    feed = Feed(dialect, wanted)
    settings = {"order": order, "criterion": criterion, "forgetting": forgetting, "lag": lag, "time_unit": time_unit}
    live = _resumed(context, checkpoint, settings) if checkpoint and checkpoint.exists() else OnlineSpline(**settings)  # type: ignore[arg-type]
    shared.save_settings(context)
    intake, table = Intake(live), None
    waiting: list[str] = []
    line, saved_count, saved_at = 1, live.count, monotonic()

    def save() -> None:
        nonlocal saved_count, saved_at
        if checkpoint and live.count > saved_count:
            live.save(checkpoint)
            saved_count, saved_at = live.count, monotonic()

    unwritten = False
    try:
        for lines in feed:
            if table is None and lines:
                waiting += lines
                if (table := _table(waiting, dialect, wanted, time or [], value)) is not None:
                    if checkpoint and not table.time:
                        raise ValueError("A checkpoint needs a time column, to know which rows it holds. Add one.")
                    lines, write = waiting, _writer(form, intake.names())
            if table is not None and lines:
                columns, unwritten = table.read(rows_of(lines, table.dialect.delimiter or ",", line)), True
                write(intake.results(columns))
                line, unwritten = line + len(lines), False
            # Results are flushed before the state is saved, so a crash may repeat a row but never drops one.
            if monotonic() - saved_at >= checkpoint_every:
                save()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python would complain of the pipe again at exit
    finally:
        intake.report_replay()
        if not unwritten:
            save()
    if feed.signal:
        raise typer.Exit(128 + feed.signal)
    if table is None and any(map(str.strip, waiting)):
        note("The input held no row of numbers.")


class Intake:
    """Takes rows into a live spline, passing over those that a checkpoint already holds.

    Those are the rows before its last time, and the ones at that time whose values it has noted.
    """

    def __init__(self, live: OnlineSpline) -> None:
        self.live, self.replaying, self.replayed = live, live.count > 0, 0
        self.cursor = live._notes.setdefault("cursor", {"values": [], "labels": []})
        self.unmatched = list(self.cursor["values"])

    def names(self) -> list[str]:
        settings = self.live._settings
        states = ["fit", "fit_std", *(f"d{nu}{part}" for nu in range(1, settings["order"]) for part in ("", "_std"))]
        lagged = ["lagged_time", "lagged_fit", "lagged_std"] if settings["lag"] else []
        return ["time", "value", *states, "gamma", "dof", "gcv", "noise_std", "samples", "status", *lagged]

    def results(self, columns: Columns) -> Iterator[list]:
        columns = kept(columns, self._accepted(columns))
        labels = [" ".join(parts) for parts in zip(*columns.labels, strict=True)] or [f"{t:.0f}" for t in columns.times]
        lag, y = self.live._settings["lag"], columns.values[:, 0]
        size = 1 if lag else max(len(y), 1)
        for start in range(0, len(y), size):
            part, count = slice(start, start + size), self.live.count
            last = self.live._progress.memory[0]
            estimate = self.live.update(columns.times[part], y[part])
            tied = y[part][columns.times[part] == columns.times[part][-1]].tolist()
            self.cursor["values"] = self.cursor["values"] * bool(last == self.live._progress.memory[0]) + list(
                map(finite, tied)
            )
            self.cursor["labels"] = (self.cursor["labels"] + labels[part][-lag - 1 :])[-lag - 1 :]
            lagged = []
            if lag:
                known = len(self.cursor["labels"]) > lag
                lagged = [self.cursor["labels"][0] if known else None, *(float(x[0]) for x in self.live.lagged)]
            for label, number, row in zip(labels[part], y[part].tolist(), _figures(estimate, count), strict=True):
                yield [label, *map(finite, [number, *row, *lagged])]

    def report_replay(self) -> None:
        if self.replayed:
            note(f"Passed over {self.replayed} rows from before the checkpoint's last sample.")
        self.replayed = 0

    def _accepted(self, columns: Columns) -> np.ndarray:
        good = np.ones(len(columns.lines), bool)
        good[list(columns.problems)] = False
        times, live = np.full(len(good), np.nan), self.live
        if good.any():
            unit = live._settings["time_unit"]
            clock = Clock(**live._notes["clock"]) if live.count else Clock.of(columns.times[good][:1], unit)
            times[good] = clock(columns.times[good])
        last = live._progress.memory[0] if live.count else -np.inf
        for k, (t, y) in enumerate(zip(times.tolist(), columns.values[:, 0].tolist(), strict=True)):
            problem = columns.problems.get(k)
            if not problem and self.replaying and (t < last or (t == last and finite(y) in self.unmatched)):
                if t == last:
                    self.unmatched.remove(finite(y))
                self.replayed, good[k] = self.replayed + 1, False
                continue
            if not problem and t < last:
                problem = f"Line {columns.lines[k]} is out of order: its time comes before an earlier row's"
            elif not problem and max(abs(t), abs(y)) > LARGEST_VALUE / 2:
                problem = f"Line {columns.lines[k]} holds a number too large to square"
            if problem:
                note(f"{problem}. The row is skipped.")
                good[k] = False
            else:
                last, self.replaying = t, False
                self.report_replay()
        return good


def _figures(estimate: Estimate, count: int) -> Iterator[list]:
    states = np.stack([estimate.mean, estimate.std], -1).reshape(len(estimate.gcv), -1)
    numbers = np.column_stack([states, estimate.params["gamma"], estimate.dof, estimate.gcv, estimate.noise_std])
    status = np.where(estimate.ready, np.where(estimate.at_edge, "edge", "ok"), "waiting")
    return (
        [*row, count + k, word] for k, (row, word) in enumerate(zip(numbers.tolist(), status.tolist(), strict=True), 1)
    )


def _resumed(context: typer.Context, path: Path, settings: dict[str, Any]) -> OnlineSpline:
    live = load(path)
    if not isinstance(live, OnlineSpline):
        raise ValueError(f"{path} holds an {type(live).__name__}, and this command runs a spline. Name another file.")
    for name, value in settings.items():
        source = context.get_parameter_source(name)
        if source is not None and source.name != "DEFAULT" and value != live._settings[name]:
            raise ValueError(
                f"{path} was saved with --{name.replace('_', '-')} {live._settings[name]}, not {value}. "
                "Leave the option out, or start a new checkpoint."
            )
    context.params |= {name: live._settings[name] for name in settings}
    note(f"Resuming {path} after {live.count} samples.")
    return live


def _table(lines: list[str], dialect: Dialect, wanted: list[str], time: list[str], value: str | None) -> Table | None:
    """The table, once a whole row of data has come."""
    sample = lines[: 4 * SAMPLE]
    delimiter = dialect.delimiter or delimiter_of(sample)
    rows = [split(line, delimiter) for line in sample if not COMMENT.match(line)]
    if not any(sum(map(is_value, cells)) >= min(max(len(cells), 1), 2) for cells in rows):
        if len(lines) > len(sample):
            raise ValueError(f"The first {len(sample)} lines hold no row of numbers. Give --delimiter or --encoding.")
        return None
    if table := Table.of_lines(sample, dataclasses.replace(dialect, delimiter=delimiter), wanted):
        series = [table.find(value)] if value else []
        table.choose_time(time, series)
        if len(series := series or table.numeric()) > 1:
            raise ValueError(
                f"The rows have several values: {', '.join(map(table.name, series))}. Choose one with --value."
            )
        table.choose_values(series)
    return table


def _writer(form: str, names: list[str]) -> Any:
    table = csv.writer(sys.stdout, lineterminator="\n")
    if form == "csv":
        table.writerow(names)

    def write(rows: Iterable[list]) -> None:
        for row in rows:
            table.writerow(row) if form == "csv" else print(json.dumps(dict(zip(names, row, strict=True))))
        sys.stdout.flush()

    return write
