"""`gcvax stream`."""

import os
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from gcvax.cli.options import Order, Settings, TextReading, Time, TimeUnit
from gcvax.cli.output import STANDARD, check_targets
from gcvax.cli.streaming.checkpoint import Saver, held, resumed
from gcvax.cli.streaming.cursor import OtherDataError
from gcvax.cli.streaming.feed import Feed
from gcvax.cli.streaming.intake import LOST, Intake
from gcvax.cli.streaming.run import Run
from gcvax.cli.streaming.source import table_of
from gcvax.cli.wording import note
from gcvax.streams.online import MOST_LAG
from gcvax.streams.online_spline import OnlineSpline
from gcvax.tables.sources import PACKED


def stream(
    *,
    file: Annotated[
        Path, typer.Argument(help="A text table. By default, standard input.", show_default=False)
    ] = STANDARD,
    time: Time = None,
    value: Annotated[str | None, Option(metavar="COLUMN", help="The column to smooth.")] = None,
    order: Order = 2,
    criterion: Annotated[
        Literal["gcv", "likelihood"] | None, Option(help="By default gcv, or likelihood with --forgetting.")
    ] = None,
    forgetting: Annotated[float, Option(help="Discount the scores by this factor per sample, such as 0.998.")] = 1.0,
    lag: Annotated[int, Option(min=0, max=MOST_LAG, help="Also give the smoothed value this many rows back.")] = 0,
    robust: Annotated[bool, Option(help="Set wild samples aside, and still follow a real step.")] = False,
    correlation: Annotated[
        bool | None, Option(help="Whether the noise is correlated. By default the data decide.", show_default=False)
    ] = None,
    period: Annotated[
        str | None, Option(metavar="SPAN", help="Split off a season of this period, such as 12, 24h or 1year.")
    ] = None,
    harmonics: Annotated[int | None, Option(help="How many that season has. By default 6.")] = None,
    time_unit: TimeUnit = "s",
    form: Annotated[Literal["csv", "jsonl"], Option("--format", help="The form of the result rows.")] = "csv",
    checkpoint: Annotated[Path | None, Option(help="Save the state here, and resume from it.")] = None,
    checkpoint_every: Annotated[float, Option(min=0, help="Seconds between saves.")] = 5.0,
    reading: TextReading,
    settings: Settings,
) -> None:
    """Smooth rows as they arrive, with one result row for each."""
    check_targets(file, settings, checkpoint=checkpoint)
    if file == STANDARD and os.isatty(0):
        note("Waiting for rows. Pipe them in, as in: tail -n +1 -f data.csv | gcvax stream")
    dialect = reading.dialect()
    feed = Feed(0 if file == STANDARD else _descriptor(file), dialect, [*(time or []), *filter(None, [value])])
    with held(checkpoint):
        if checkpoint and checkpoint.exists():
            live = resumed(checkpoint, settings)
        else:
            options: dict = {"criterion": criterion, "forgetting": forgetting, "lag": lag, "time_unit": time_unit}
            live = OnlineSpline(
                order, robust=robust, correlation=correlation, period=period, harmonics=harmonics, **options
            )
        settings.save()
        run = Run(feed, Intake(live), Saver(checkpoint, checkpoint_every), form)
        try:
            run.until_it_ends(partial(table_of, dialect=dialect, time=time or [], value=value))
        except OtherDataError as error:
            cause = str(error) or "rows at its times have other values or are absent, as when a clock starts again"
            raise ValueError(
                f"{checkpoint} holds other data: {cause}. It is unchanged. Name another checkpoint."
            ) from None
    if feed.signal:
        raise typer.Exit(128 + feed.signal)
    if run.intake.out_of_order >= LOST:
        raise ValueError(f"The last {run.intake.out_of_order} rows were out of order. Feed them to a new stream.")


def _descriptor(file: Path) -> int:
    with file.open("rb") if file.is_file() else nullcontext() as start:
        if start is not None and start.read(4).startswith((b"PK\x03\x04", b"PAR1", *PACKED)):
            raise ValueError(
                f"A stream reads plain text, which {file} is not. Unpack it into a pipe, or use gcvax smooth."
            )
    return os.open(file, os.O_RDONLY | getattr(os, "O_BINARY", 0))
