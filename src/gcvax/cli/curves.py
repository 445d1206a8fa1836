"""What the commands that fit curves share: from a file to fits, and from fits to a table, a plot and a summary."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

from gcvax.cli.options import Reading, Settings, Time, TimeUnit
from gcvax.cli.output import Results, write_plot
from gcvax.cli.wording import note, warn_of
from gcvax.estimators.progress import Stage, progress
from gcvax.estimators.splines.fit import Fit
from gcvax.estimators.splines.samples import Samples, series_in
from gcvax.tables.reader import Columns, Table, opened, read_all
from gcvax.tables.writer import Column, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SERIES = 200
Derivatives = Annotated[int, Option(min=0, max=7, help="How many derivatives to write and plot.")]


@dataclass(frozen=True)
class Selection:
    """The options that say which columns mean what."""

    time: Time = None
    value: Annotated[list[str] | None, Option(help="A column to smooth. By default every column of numbers.")] = None
    weights: Annotated[str | None, Option(help="A column of weights.")] = None
    time_unit: TimeUnit = "s"


def fit_file(
    file: Path,
    selection: Selection,
    reading: Reading,
    fit: Callable[[Samples, Stage], Fit],
    derivatives: int,
    results: Results,
    settings: Settings,
) -> None:
    """Fit each chosen column, and write what was asked for."""
    results.check(file, settings)
    with progress() as stage:
        stage("Reading")
        table, columns = _read(file, selection, reading)
        series, fits = _series(table, columns, selection), []
        for number, samples in enumerate(series, 1):
            stage(f"Fitting {samples.name} ({number} of {len(series)})")
            fits.append(_fitted(fit, samples, stage))
        time_name = " ".join(map(table.name, table.time)) or "row"
        unit = selection.time_unit if columns.times.dtype.kind in "mM" else time_name
        stage("Writing")
        if results.output:
            write_table(results.output, _time_columns(table, columns) + _fit_columns(fits, derivatives, unit))
        if results.plot:
            write_plot(results.plot, lambda: _figure(fits, derivatives, time_name))
    settings.save()
    per = f"unit of {unit}" if unit == time_name else unit
    results.report(
        {"series": list(map(_summary, fits))},
        [*map(_described, fits), f"Time is {time_name}. Derivatives are per {per}."],
    )


def _read(file: Path, selection: Selection, reading: Reading) -> tuple[Table, Columns]:
    times, values, weights = (
        selection.time or [],
        selection.value or [],
        [selection.weights] if selection.weights else [],
    )
    table, rows = opened(file, reading.dialect(), [*times, *values, *weights])
    series, extra = list(map(table.find, values)), list(map(table.find, weights))
    table.choose_time(times, series + extra)
    series = series or [column for column in table.numeric() if column not in extra]
    if len(series) > MOST_SERIES:
        raise ValueError(f"One run takes {MOST_SERIES} series, and the file has {len(series)}. Choose with --value.")
    table.choose_values(series and series + extra)
    return table, read_all(table, rows)


def _series(table: Table, columns: Columns, selection: Selection) -> list[Samples]:
    """One for each chosen column that has values."""
    weights = columns.values[:, -1] if selection.weights else None
    names, series = list(map(table.name, table.value[:-1] if selection.weights else table.value)), []
    for name, y in zip(names, columns.values.T, strict=False):
        if not np.isnan(y).all():
            samples = series_in(columns.times, y, weights, selection.time_unit).samples(0)
            series.append(samples._replace(name=name))
        elif selection.value or len(names) == 1:
            raise ValueError(f"{name} has no values. Choose another column with --value.")
        else:
            note(f"{name} has no values, and is left out.")
    if not series:
        raise ValueError("No column has values. Check the file.")
    return series


def _fitted(fit: Callable[[Samples, Stage], Fit], samples: Samples, stage: Stage) -> Fit:
    try:
        result = fit(samples, stage)
    except ValueError as error:
        raise ValueError(f"{samples.name}: {error}") from None
    warn_of(doubt.about(samples.name) for doubt in result.doubts)
    return result


def _time_columns(table: Table, columns: Columns) -> list[Column]:
    return list(zip(map(table.name, table.time), columns.labels, strict=True)) or [("row", columns.times)]


def _fit_columns(fits: Iterable[Fit], derivatives: int, unit: str) -> list[Column]:
    units = {f"d{nu}": f"_per_{unit}" + (f"^{nu}" if nu > 1 else "") for nu in range(1, derivatives + 1)}
    units["trend_d1"] = f"_per_{unit}"
    columns: list[Column] = []
    for fit in fits:
        name, found = fit.samples.name, fit.columns(fit.samples.t, derivatives)
        columns.append((name, fit.samples.y))
        columns += [(f"{name}_{label}{units.get(label, '')}", values) for label, values in found.items()]
        columns += [(f"{name}_{label}", flags.astype(int)) for label, flags in fit.flags().items()]
    return columns


def _figure(fits: Sequence[Fit], derivatives: int, time_name: str) -> "Figure":
    from gcvax.estimators.splines.plots import spline_figure

    return spline_figure(fits, [fit.samples.name for fit in fits], derivatives, time_name)


def _summary(fit: Fit) -> dict:
    summary = {"name": fit.samples.name, **fit.posterior.figures._asdict()}
    if fit.findings is not None:
        summary |= {
            **fit.findings.parts,
            "outliers": int(fit.findings.outliers.sum()),
            "explanation": fit.findings.lines,
        }
    return summary


def _described(fit: Fit) -> str:
    if fit.findings is not None:
        return "\n  ".join([fit.samples.name, *fit.findings.lines])
    gamma, dof, gcv, noise_std, samples = fit.posterior.figures
    return (
        f"{fit.samples.name}: {samples} samples, gamma {gamma:.6g}, {dof:.2f} degrees of freedom, "
        f"GCV {gcv:.6g}, noise {noise_std:.4g}"
    )
