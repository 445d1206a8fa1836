"""What the commands that fit curves share: from a file to fits, and from fits to a table, a plot and a summary."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

from gcvax.cli.options import Reading, Settings
from gcvax.cli.output import Results, write_plot
from gcvax.cli.rows import Fitted, Rows, table_of
from gcvax.cli.selection import Selected, Selection
from gcvax.cli.summary import Questions, described, on_units
from gcvax.cli.wording import note, warn_of
from gcvax.curves.blank import TooFewError
from gcvax.curves.fit import Fit
from gcvax.curves.marks import Marks
from gcvax.curves.shapes import with_shape
from gcvax.display.spinner import Stage, progress
from gcvax.inputs.samples import Samples
from gcvax.splines.programs import fitting_job
from gcvax.tables.writer import require_room, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Derivatives = Annotated[int, Option(min=0, max=7, help="How many derivatives to write and plot.")]
Fitter = Callable[[Samples, Stage], Fit]  # of one series, and of where to report progress
MOST_OF_A_KIND = 3  # doubts, without --verbose


def fit_file(
    file: Path,
    selection: Selection,
    reading: Reading,
    fitter: Fitter,
    derivatives: int,
    questions: Questions,
    rows: Rows,
    results: Results,
    settings: Settings,
    covariates: Sequence[str] = (),
) -> None:
    """Fit each chosen column, and write what was asked for."""
    for source in filter(None, (file, rows.at)):
        results.check(source, settings)
    rows.check(results.output)
    with progress() as stage, ExitStack() as until_written:
        stage("Reading")
        data = selection.read(file, reading, covariates)
        plan, limits = rows.planned(data), questions.limits(data)
        if results.output:  # before the work. Each series has at least its value, the fit, its error and derivatives
            require_room(results.output, 0, sum(one.group is None for one in data.series) * (3 + derivatives))
        until_written.enter_context(fitting_job(fitter, [len(series.rows) for series in data.series]))
        found = _all_fitted(data, fitter, questions.shape, stage, are_named=bool(selection.value))
        doubts = (doubt.about(fit.samples.name) for _, fit in found for doubt in fit.doubts)
        warn_of(doubts, settings.used, None if results.verbose else MOST_OF_A_KIND)
        summaries = [questions.summary(data, one, derivatives, limits) for one in found]
        stage("Writing")
        if results.output:
            write_table(results.output, table_of(data, found, derivatives, plan))
        if results.plot:
            marks = [questions.marks(data, series, limits) for series, _ in found]
            write_plot(results.plot, lambda: _figure(found, derivatives, data.time_name, marks))
    settings.save()
    lines = described(data, found, summaries, verbose=results.verbose)
    shows_derivatives = derivatives and (results.output or results.plot or questions.peaks or questions.troughs)
    if shows_derivatives or results.verbose:
        lines.append(on_units(data, found[0].fit, may_suggest="time-unit" not in settings.given))
    results.report({"series": summaries}, lines)


def _all_fitted(data: Selected, fitter: Fitter, shape: str | None, stage: Stage, *, are_named: bool) -> list[Fitted]:
    """A series with too few values is left out, unless the user asked for it alone or there is no other."""
    found, faults = [], []
    for number, series in enumerate(data.series, 1):
        name = series.samples.name
        stage(f"Fitting {name} ({number} of {len(data.series)})")
        try:
            found.append(Fitted(series, with_shape(fitter(series.samples, stage), shape)))
        except ValueError as error:
            count = np.count_nonzero(~np.isnan(series.samples.y))
            faults.append(f"{name}: {error}" if count else f"{name} has no values.")
            if not isinstance(error, TooFewError) or (are_named and series.group is None):
                raise ValueError(faults[-1]) from None
    if not found:
        raise ValueError(faults[0])
    for fault in faults:
        note(f"{fault} It is left out.")
    return found


def _figure(found: Sequence[Fitted], derivatives: int, time_name: str, marks: Sequence[Marks]) -> "Figure":
    from gcvax.curves.plots import spline_figure

    fits = [fit for _, fit in found]
    return spline_figure(fits, [fit.samples.name for fit in fits], derivatives, marks, time_name)
