"""`gcvax stream`."""

import csv
import dataclasses
import json
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from time import monotonic
from typing import Annotated, Literal

import typer
from typer import Option

from gcvax.cli.feed import Feed
from gcvax.cli.intake import Intake
from gcvax.cli.options import Order, Settings, TextReading, Time, TimeUnit
from gcvax.cli.output import STANDARD, check_targets
from gcvax.cli.wording import note
from gcvax.estimators.streams.loading import load
from gcvax.estimators.streams.online import MOST_LAG
from gcvax.estimators.streams.online_spline import OnlineSpline
from gcvax.tables.dialect import Dialect
from gcvax.tables.layout import COMMENT, SAMPLE, delimiter_of, is_value, split
from gcvax.tables.reader import Table, rows_of


def stream(
    *,
    time: Time = None,
    value: Annotated[str | None, Option(help="The column to smooth.")] = None,
    order: Order = 2,
    criterion: Annotated[
        Literal["gcv", "likelihood"] | None, Option(help="By default gcv, or likelihood with --forgetting.")
    ] = None,
    forgetting: Annotated[float, Option(help="Discount the scores by this factor per sample, such as 0.998.")] = 1.0,
    lag: Annotated[int, Option(min=0, max=MOST_LAG, help="Also give the smoothed value this many rows back.")] = 0,
    time_unit: TimeUnit = "s",
    form: Annotated[Literal["csv", "jsonl"], Option("--format", help="The form of the result rows.")] = "csv",
    checkpoint: Annotated[Path | None, Option(help="Save the state here, and resume from it.")] = None,
    checkpoint_every: Annotated[float, Option(min=0, help="Seconds between saves.")] = 5.0,
    reading: TextReading,
    settings: Settings,
) -> None:
    """Smooth rows from standard input as they arrive, with one result row for each."""
    check_targets(STANDARD, settings, checkpoint=checkpoint)
    dialect, wanted = reading.dialect(), [*(time or []), *filter(None, [value])]
    feed = Feed(dialect, wanted)
    if checkpoint and checkpoint.exists():
        live = _resumed(checkpoint, settings)
    else:
        live = OnlineSpline(order, criterion=criterion, forgetting=forgetting, lag=lag, time_unit=time_unit)
    settings.save()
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


def _resumed(path: Path, settings: Settings) -> OnlineSpline:
    """The saved stream, if no option contradicts it. Its settings become those of this run."""
    live = load(path)
    if not isinstance(live, OnlineSpline):
        raise ValueError(f"{path} holds an {type(live).__name__}, and this command runs a spline. Name another file.")
    for name, saved in live.settings.items():
        key = name.replace("_", "-")
        if key in settings.given and settings.used[key] != saved:
            raise ValueError(
                f"{path} was saved with --{key} {saved}, not {settings.used[key]}. "
                "Leave the option out, or start a new checkpoint."
            )
        if key in settings.used:
            settings.used[key] = saved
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


def _writer(form: str, names: list[str]) -> Callable[[Iterable[list]], None]:
    table = csv.writer(sys.stdout, lineterminator="\n")
    if form == "csv":
        table.writerow(names)

    def write(rows: Iterable[list]) -> None:
        for row in rows:
            if form == "csv":
                table.writerow(row)
            else:
                print(json.dumps(dict(zip(names, row, strict=True))))
        sys.stdout.flush()

    return write
