"""`gcvax identify`."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from typer import Option

from gcvax.cli.options import File, Reading, Settings, Time
from gcvax.cli.output import Results, write_plot
from gcvax.cli.systems.one_output import ArxOptions, FirOptions, Record, of_one_output
from gcvax.cli.systems.plant import PlantOptions
from gcvax.cli.systems.report import COUNT_OR_AUTO
from gcvax.cli.wording import note, option_for, warn_of
from gcvax.column_names import folded
from gcvax.display.spinner import progress
from gcvax.tables.dialect import AmbiguousError
from gcvax.tables.reader import Columns, Table, opened
from gcvax.tables.validation import read_all
from gcvax.tables.writer import Column, write_table

OF_ONE_OUTPUT = {"delay", "criterion", "length", "kernel", "at-rest", "na", "nb", "drift"}
UNEVEN = 0.4  # of a step: more than rounded times are off by, and less than an absent row


def identify(
    *,
    file: File,
    inputs: Annotated[
        list[str] | None, Option("--input", metavar="COLUMN", help="A column of the system's input.")
    ] = None,
    value: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="The column of its output. By default y, or the last. Several need state-space."),
    ] = None,
    time: Time = None,
    kind: Annotated[
        Literal["fir", "arx", "state-space", "auto"],
        Option(
            help="The kind of model. auto: whichever of fir and arx validates best, or state-space for several outputs."
        ),
    ] = "fir",
    validation: Annotated[float, Option(min=0, max=0.9, help="The share held out, at the end.")] = 0.3,
    delay: Annotated[str | None, Option(help="The input's first lag: 0 for fir, 1 for arx.", **COUNT_OR_AUTO)] = None,
    offset: Annotated[bool, Option(help="Estimate a constant too.")] = True,
    criterion: Annotated[Literal["gcv", "likelihood"], Option(help="What tunes the model.")] = "gcv",
    as_fir: FirOptions,
    as_arx: ArxOptions,
    as_plant: PlantOptions,
    results: Results,
    reading: Reading,
    settings: Settings,
) -> None:
    """Identify a system from an evenly sampled record of its input and output."""
    results.check(file, settings)
    outputs = value or []
    kind = "state-space" if kind == "auto" and len(outputs) > 1 else kind
    if kind != "state-space" and len(outputs) > 1:
        note(f"--kind {kind} has one output, and takes the last --value. For all of them, use --kind state-space.")
        outputs = outputs[-1:]
    if unused := settings.given & ({"order"} if kind != "state-space" else OF_ONE_OUTPUT):
        note(f"--kind {kind} has no use for {', '.join(map(option_for, sorted(unused)))}.")
    with progress() as stage:
        stage("Reading")
        table = opened(file, reading.dialect(), [*(time or []), *(inputs or []), *outputs])
        count = _choose(table, time or [], inputs or [], outputs, takes_several=kind == "state-space")
        u, y = _record(table, read_all(table, skip_bad_rows=reading.skip_bad_rows), count)
        note(table.described())
        names, split = list(map(table.name, table.value)), len(y) - round(validation * len(y))
        stage("Identifying")
        if kind == "state-space":
            found = as_plant.identified(u, y, split, names, offset)
        else:
            common: dict[str, Any] = {"delay": delay, "offset": offset, "criterion": criterion}
            orders = ("auto",) * 3 if kind == "auto" else (2, 2, 1)
            kinds = {
                "fir": partial(as_fir.identified, **common),
                "arx": partial(as_arx.identified, by_default=orders, **common),
            }
            found = of_one_output(kind, kinds, Record(u, y[:, 0], split), names)
        warn_of(found.doubts, settings.used)
        stage("Writing")
        if results.output:
            frame = found.frame().reset_index()
            write_table(results.output, [Column(str(name), column.to_numpy()) for name, column in frame.items()])
        if results.plot:
            write_plot(results.plot, found.figure)
    settings.save()
    results.report(found.summary, found.lines)


def _choose(
    table: Table, time: Sequence[str], inputs: Sequence[str], outputs: Sequence[str], *, takes_several: bool
) -> int:
    """The inputs and then the outputs become the table's values. Returns the number of inputs."""

    def named(pattern: str) -> list[int]:
        return [i for i in free if re.fullmatch(pattern + r" ?\d*" * takes_several, folded(table.name(i)))]

    sources, targets = ([table.find(name) for name in names] for names in (inputs, outputs))
    table.choose_time(time, sources + targets, optional=True)
    free = [i for i in table.numeric() if i not in sources + targets]
    targets = targets or named("(y|output)")[: None if takes_several else 1] or free[-1:]
    free = [i for i in free if i not in targets]
    sources = sources or named("(u|input)") or free * (len(free) == 1)
    if not sources or not targets:
        raise AmbiguousError("Name the columns of the system's input and output with --input and --value.")
    table.choose_values(sources + targets)
    return len(sources)


def _record(table: Table, columns: Columns, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(columns.times, kind="stable") if table.time else np.arange(len(columns.lines))
    steps, values = np.diff(columns.times[order]).astype(float), columns.values[order]
    if table.time and steps.size and (uneven := abs(steps - np.median(steps)) >= UNEVEN * np.median(steps)).any():
        raise ValueError(
            f"The time steps are not even: see line {columns.lines[order[uneven.argmax() + 1]]}. "
            "Resample the record, or add the absent rows with an empty output."
        )
    if (absent := np.isnan(values[:, :inputs]).any(1)).any():
        raise ValueError(f"Line {columns.lines[order[absent.argmax()]]} has no input. Only the output may be missing.")
    return values[:, :inputs], values[:, inputs:]
