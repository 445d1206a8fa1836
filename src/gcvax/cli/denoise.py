"""`gcvax denoise`."""

from functools import partial
from typing import Annotated

from typer import Option

from gcvax.cli.curves import fit_file
from gcvax.cli.options import File, Reading, Settings
from gcvax.cli.output import Results
from gcvax.cli.rows import Rows
from gcvax.cli.selection import Selection
from gcvax.cli.summary import Questions
from gcvax.curves.fit import Fit
from gcvax.denoising.estimator import fit_denoised
from gcvax.denoising.options import MOST_HARMONICS, Denoising
from gcvax.display.spinner import Stage
from gcvax.inputs.samples import Samples

_part = partial(Option, rich_help_panel="Found from the data unless you say", show_default=False)


def denoise(
    *,
    file: File,
    selection: Selection,
    derivatives: Annotated[int, Option(min=0, max=3, help="How many derivatives to write and plot.")] = 1,
    period: Annotated[
        list[str] | None, Option(metavar="PERIOD", help="Split off a season of this period, such as 12, 24h or 1year.")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Fit its effect too: a coefficient for numbers, and an offset for each label."),
    ] = None,
    order: Annotated[int | None, _part(min=1, max=4, help="The order of the spline.")] = None,
    correlation: Annotated[bool | None, _part(help="Whether the noise is correlated.")] = None,
    correlation_order: Annotated[int | None, _part(min=1, max=4, help="It is, and of this order: 1, 2 or 4.")] = None,
    outliers: Annotated[bool | None, _part(help="Whether to set samples aside.")] = None,
    varying_noise: Annotated[bool | None, _part(help="Whether the level of the noise changes.")] = None,
    varying_smoothness: Annotated[bool | None, _part(help="Whether the signal is smoother in some places.")] = None,
    jumps: Annotated[bool | None, _part(help="Whether to look for sudden changes of level.")] = None,
    jump_at: Annotated[list[str] | None, _part(metavar="TIME", help="A jump is here, and only at such times.")] = None,
    tones: Annotated[bool | None, _part(help="Whether to look for sinusoids of a fixed period.")] = None,
    harmonics: Annotated[int | None, _part(min=1, max=MOST_HARMONICS, help="How many each season has.")] = None,
    questions: Questions,
    rows: Rows,
    results: Results,
    reading: Reading,
    settings: Settings,
) -> None:
    """Find the signal under correlated noise, outliers and sudden changes, with nothing to set."""
    if correlation_order and correlation is False:
        raise ValueError("--correlation-order and --no-correlation contradict each other. Give only one.")
    if jump_at and jumps is False:
        raise ValueError("--jump-at and --no-jumps contradict each other. Give only one.")
    denoising = Denoising(
        derivatives,
        period or [],
        harmonics,
        order,
        correlation_order or correlation,
        outliers,
        varying_noise,
        varying_smoothness,
        jump_at or jumps,
        tones,
    )

    def fitter(samples: Samples, stage: Stage) -> Fit:
        return fit_denoised(samples, denoising, stage)

    fit_file(file, selection, reading, fitter, derivatives, questions, rows, results, settings, covariate or ())
