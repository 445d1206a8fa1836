"""`gcvax demo`."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from gcvax.cli.curves import fit_file
from gcvax.cli.options import Reading, Settings
from gcvax.cli.output import Plot, Results
from gcvax.cli.rows import Rows
from gcvax.cli.selection import Selection
from gcvax.cli.smooth import fitter
from gcvax.cli.summary import Questions
from gcvax.splines.single_fit import Smoothing, polynomial


@dataclass(frozen=True)
class DemoResults(Results):
    plot: Plot = Path("gcvax-demo.png")


def demo(results: DemoResults, settings: Settings) -> None:
    """Smooth the weekly CO2 record of Mauna Loa, 1958 to 2001, and plot it."""
    smoothing = Smoothing(polynomial(2))
    with resources.as_file(resources.files("gcvax.cli") / "co2.csv") as path:
        selection = Selection(time_unit="year")
        fit_file(path, selection, Reading(), fitter(smoothing), 1, Questions(), Rows(), results, settings)
