"""What the commands that fit curves share: from a file to fits, and from fits to a table, a plot and a summary."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.options import Reading, Settings
from gcvax.cli.output import Results, write_plot
from gcvax.cli.selection import Selected, Selection, Series
from gcvax.cli.wording import note, warn_of
from gcvax.estimators.progress import Stage, progress
from gcvax.estimators.splines.fit import Fit
from gcvax.estimators.splines.samples import Samples
from gcvax.estimators.splines.single import TooFewError
from gcvax.tables.writer import Column, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Derivatives = Annotated[int, Option(min=0, max=7, help="How many derivatives to write and plot.")]
# Of one series, the size of the whole job in samples, and where to report progress.
Fitter = Callable[[Samples, int, Stage], Fit]
# A unit for dates, and the least step in seconds that suggests it.
LONGER_UNITS = {"year": 28 * 86400, "day": 86400, "h": 3600}


class Fitted(NamedTuple):
    series: Series
    fit: Fit


def fit_file(
    file: Path,
    selection: Selection,
    reading: Reading,
    fitter: Fitter,
    derivatives: int,
    results: Results,
    settings: Settings,
) -> None:
    """Fit each chosen column, and write what was asked for."""
    results.check(file, settings)
    with progress() as stage:
        stage("Reading")
        data = selection.read(file, reading)
        found = _all_fitted(data, fitter, stage, settings, are_named=bool(selection.value))
        stage("Writing")
        if results.output:
            write_table(results.output, data.key_columns() + _fit_columns(data, found, derivatives))
        if results.plot:
            write_plot(results.plot, lambda: _figure([fit for _, fit in found], derivatives, data.time_name))
    settings.save()
    per = f"unit of {data.unit}" if data.unit == data.time_name else data.unit
    hint = "" if "time-unit" in settings.given or not derivatives else _longer_unit(data, found[0].fit)
    results.report(
        {"series": list(map(_summary, found))},
        [*(_described(fit) for _, fit in found), f"Time is {data.time_name}. Derivatives are per {per}.{hint}"],
    )


def _all_fitted(data: Selected, fitter: Fitter, stage: Stage, settings: Settings, *, are_named: bool) -> list[Fitted]:
    """A series with too few values is left out, unless the user asked for it alone or there is no other."""
    found, faults = [], []
    size = sum(max(len(series.rows), 512) for series in data.series)
    for number, series in enumerate(data.series, 1):
        name = series.samples.name
        stage(f"Fitting {name} ({number} of {len(data.series)})")
        try:
            found.append(Fitted(series, fit := fitter(series.samples, size, stage)))
        except ValueError as error:
            count = np.count_nonzero(~np.isnan(series.samples.y))
            faults.append(f"{name}: {error}" if count else f"{name} has no values.")
            if not isinstance(error, TooFewError) or (are_named and series.group is None):
                raise ValueError(faults[-1]) from None
        else:
            warn_of((doubt.about(name) for doubt in fit.doubts), settings.used)
    if not found:
        raise ValueError(faults[0])
    for fault in faults:
        note(f"{fault} It is left out.")
    return found


def _fit_columns(data: Selected, found: Sequence[Fitted], derivatives: int) -> list[Column]:
    """The groups of a column share its columns of results, each in its own rows."""
    units = {f"d{nu}": f"_per_{data.unit}" + (f"^{nu}" if nu > 1 else "") for nu in range(1, derivatives + 1)}
    units["trend_d1"] = f"_per_{data.unit}"
    columns: dict[tuple[int, str], Column] = {}
    for series, fit in found:
        results = fit.columns(fit.samples.t, derivatives) | {label: 1 * flags for label, flags in fit.flags().items()}
        results |= {"unwrapped": fit.samples.y} if data.wraps else {}
        name = data.names[series.column]
        columns.setdefault((series.column, ""), Column(name, data.columns.values[:, series.column]))
        for label, values in results.items():
            if (series.column, label) not in columns:
                blank = np.full(len(data.columns.lines), 0 if values.dtype.kind == "i" else np.nan)
                columns[series.column, label] = Column(f"{name}_{label}{units.get(label, '')}", blank)
            np.asarray(columns[series.column, label].cells)[series.rows] = values
    return [columns[key] for key in sorted(columns, key=lambda key: key[0])]


def _longer_unit(data: Selected, fit: Fit) -> str:
    if data.unit != "s" or not data.columns.is_dated:
        return ""
    step = np.median(np.diff(np.unique(fit.samples.t[:1000])))
    unit = next((unit for unit, least in LONGER_UNITS.items() if step >= least), None)
    return f" For derivatives per {unit}, give --time-unit {unit}" if unit else ""


def _figure(fits: Sequence[Fit], derivatives: int, time_name: str) -> "Figure":
    from gcvax.estimators.splines.plots import spline_figure

    return spline_figure(fits, [fit.samples.name for fit in fits], derivatives, time_name)


def _summary(found: Fitted) -> dict:
    series, fit = found
    summary = {"name": series.name, **fit.posterior.figures._asdict()}
    if series.group is not None:
        summary["group"] = series.group
    if fit.findings is not None:
        outliers, times = int(fit.findings.outliers.sum()), fit.samples.clock.times(fit.findings.jumps)
        jumps = (times.astype(str) if times.dtype.kind == "M" else times).tolist()
        summary |= {**fit.findings.parts, "outliers": outliers, "jumps": jumps, "explanation": fit.findings.lines}
    return summary


def _described(fit: Fit) -> str:
    if fit.findings is not None:
        return "\n  ".join([fit.samples.name, *fit.findings.lines])
    gamma, dof, gcv, noise_std, samples = fit.posterior.figures
    return (
        f"{fit.samples.name}: {samples} samples, gamma {gamma:.6g}, {dof:.2f} degrees of freedom, "
        f"GCV {gcv:.6g}, noise {noise_std:.4g}"
    )
