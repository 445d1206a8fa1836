"""`gcvax smooth` and `gcvax demo`."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer
from typer import Option

from gcvax.cli import options as shared
from gcvax.cli.dialect import note
from gcvax.cli.output import Column, check_targets, progress, report, write_plot, write_table
from gcvax.cli.table import Columns, Table, opened, read_all
from gcvax.estimators.fit import Spline
from gcvax.estimators.spline import smoothing_spline

MOST_SERIES = 200
FIGURES = ("name", "samples", "gamma", "dof", "gcv", "noise_std")


def smooth(
    context: typer.Context,
    file: shared.File,
    time: shared.Time = None,
    value: Annotated[list[str] | None, Option(help="A column to smooth. By default every column of numbers.")] = None,
    order: shared.Order = 2,
    derivatives: Annotated[int, Option(min=0, max=7, help="How many derivatives to write and plot.")] = 1,
    gamma: Annotated[float | None, Option(help="Fix the smoothing parameter.")] = None,
    dof: Annotated[float | None, Option(help="Fix the degrees of freedom.")] = None,
    criterion: Annotated[Literal["gcv", "likelihood", "loo"], Option(help="What chooses gamma.")] = "gcv",
    dof_factor: Annotated[float, Option(help="1.4 guards GCV against overfitting.")] = 1.0,
    weights: Annotated[str | None, Option(help="A column of weights.")] = None,
    time_unit: shared.TimeUnit = "s",
    output: shared.Output = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    missing: shared.Missing = None,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    header: shared.Header = None,
    sheet: shared.Sheet = None,
    date_order: shared.DateOrder = None,
    time_format: shared.TimeFormat = None,
    config: shared.Config = None,
    save_config: shared.SaveConfig = None,
) -> None:
    """Smooth and differentiate noisy series. A file of two columns needs no options."""
    if derivatives >= 2 * order:
        raise ValueError(f"A spline of order {order} has {2 * order - 1} derivatives. Raise --order.")
    if derivatives >= max(order, 2):
        note(f"Derivative {derivatives} is rough and has no error band below --order {derivatives + 1}.")
    fitting = {"order": order, "gamma": gamma, "dof": dof, "criterion": criterion, "dof_factor": dof_factor}
    _run(context, file, time or [], value or [], weights, derivatives, fitting | {"time_unit": time_unit})


def demo(
    context: typer.Context,
    output: shared.Output = None,
    plot: shared.Plot = Path("gcvax-demo.png"),
    as_json: shared.Json = False,
    config: shared.Config = None,
    save_config: shared.SaveConfig = None,
) -> None:
    """Smooth the weekly CO2 record of Mauna Loa, 1958 to 2001, and plot it."""
    with resources.as_file(resources.files("gcvax.cli") / "co2.csv") as path:
        _run(context, path, [], [], None, 1, {"time_unit": "year"})


def _run(
    context: typer.Context,
    file: Path,
    time: list[str],
    value: list[str],
    weights: str | None,
    derivatives: int,
    fitting: dict[str, Any],
) -> None:
    check_targets(context)
    output, plot = (context.params[name] and Path(context.params[name]) for name in ("output", "plot"))
    with progress() as stage:
        table, rows = opened(file, shared.dialect_of(context), [*time, *value, *filter(None, [weights])])
        series, extra = [table.find(name) for name in value], [table.find(weights)] if weights else []
        table.choose_time(time, series + extra)
        series = series or [i for i in table.numeric() if i not in extra]
        if len(series) > MOST_SERIES:
            raise ValueError(
                f"One run takes {MOST_SERIES} series, and the file has {len(series)}. Choose with --value."
            )
        table.choose_values(series and series + extra)
        columns, fits = read_all(table, rows), []
        for k, i in enumerate(series):
            y = columns.values[:, k]
            if np.isnan(y).all():
                if value or len(series) == 1:
                    raise ValueError(f"{table.name(i)} has no values. Choose another column with --value.")
                note(f"{table.name(i)} has no values, and is left out.")
                continue
            stage(f"Fitting {table.name(i)} ({k + 1} of {len(series)})")
            try:
                fits.append(
                    fit := smoothing_spline(
                        columns.times, y, weights=columns.values[:, -1] if extra else None, **fitting
                    )
                )
            except ValueError as error:
                raise ValueError(f"{table.name(i)}: {error}") from None
            fit.name = table.name(i)
            for doubt in fit.doubts:
                note(f"warning: {fit.name}: {as_options(doubt)}")
        if not fits:
            raise ValueError("No column has values. Check the file.")
        time_name = " ".join(map(table.name, table.time)) or "row"
        unit = fitting["time_unit"] if columns.times.dtype.kind in "mM" else time_name
        stage("Writing")
        if output:
            write_table(output, _table(table, columns, fits, derivatives, unit))
        if plot:
            write_plot(plot, lambda plots: plots.spline_figure(fits, derivatives, time_name))
    shared.save_settings(context)
    text = [
        f"{fit.name}: {fit.samples} samples, gamma {fit.gamma:.6g}, {fit.dof:.2f} degrees of freedom, "
        f"GCV {fit.gcv:.6g}, noise {fit.noise_std:.4g}"
        for fit in fits
    ]
    text.append(f"Time is {time_name}. Derivatives are per {'unit of ' * (unit == time_name)}{unit}.")
    report(context, {"series": [{name: getattr(fit, name) for name in FIGURES} for fit in fits]}, text)


def as_options(advice: str) -> str:
    """The library's advice, in the words of the command line."""
    words = {
        'criterion="likelihood"': "--criterion likelihood",
        'criterion="gcv"': "--criterion gcv",
        "dof_factor=": "--dof-factor ",
        "set dof or gamma": "set --dof or --gamma",
        "set dof": "set --dof",
        "set gamma": "set --gamma",
        "Raise length": "Raise --length",
        "Add Process.autocorrelated to the model, or thin": "Thin",
    }
    for library, command in words.items():
        advice = advice.replace(library, command)
    return advice


def _table(table: Table, columns: Columns, fits: Sequence[Spline], derivatives: int, unit: str) -> list[Column]:
    result: list[Column] = list(zip(map(table.name, table.time), columns.labels, strict=True)) or [
        ("row", columns.times)
    ]
    for fit in fits:
        result.append((fit.name, fit._data[1]))
        for nu in range(derivatives + 1):
            mean, std = fit._moments(fit._clock(columns.times), nu)
            label, per = (f"d{nu}", f"_per_{unit}" + (f"^{nu}" if nu > 1 else "")) if nu else ("fit", "")
            result += [(f"{fit.name}_{label}{per}", mean)] + ([] if std is None else [(f"{fit.name}_{label}_std", std)])
    return result
