"""`gcvax smooth`."""

from typing import Annotated, Literal

from typer import Option

from gcvax.cli.curves import Derivatives, Fitter, fit_file
from gcvax.cli.options import File, Order, Reading, Settings
from gcvax.cli.output import Results
from gcvax.cli.rows import Rows
from gcvax.cli.selection import Selection
from gcvax.cli.summary import Questions
from gcvax.cli.wording import note
from gcvax.splines.single_fit import Smoothing, fit_spline, polynomial


def smooth(
    *,
    file: File,
    selection: Selection,
    order: Order = 2,
    derivatives: Derivatives = 1,
    gamma: Annotated[float | None, Option(help="Fix the smoothing parameter.")] = None,
    dof: Annotated[float | None, Option(help="Fix the degrees of freedom.")] = None,
    criterion: Annotated[Literal["gcv", "likelihood", "loo"], Option(help="What chooses gamma.")] = "gcv",
    dof_factor: Annotated[float, Option(help="1.4 guards GCV against overfitting.")] = 1.0,
    questions: Questions,
    rows: Rows,
    results: Results,
    reading: Reading,
    settings: Settings,
) -> None:
    """Smooth and differentiate noisy series. A file of two columns needs no options."""
    if derivatives >= 2 * order:
        raise ValueError(f"A spline of order {order} has {2 * order - 1} derivatives. Raise --order.")
    if derivatives >= max(order, 2):
        note(f"Derivative {derivatives} is rough and has no error band below --order {derivatives + 1}.")
    smoothing = Smoothing(polynomial(order), gamma, dof, criterion, dof_factor)
    fit_file(file, selection, reading, fitter(smoothing), derivatives, questions, rows, results, settings)


def fitter(smoothing: Smoothing) -> Fitter:
    return lambda samples, _: fit_spline(samples, smoothing)
