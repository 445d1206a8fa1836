"""`gcvax demo`."""

from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from gcvax.cli.curves import Selection, fit_file
from gcvax.cli.options import Reading, Settings
from gcvax.cli.output import Plot, Results
from gcvax.estimators.splines.single import Smoothing, fit_spline, polynomial


@dataclass(frozen=True)
class DemoResults(Results):
    plot: Plot = Path("gcvax-demo.png")


def demo(results: DemoResults, settings: Settings) -> None:
    """Smooth the weekly CO2 record of Mauna Loa, 1958 to 2001, and plot it."""
    smoothing = Smoothing(polynomial(2))
    with resources.as_file(resources.files("gcvax.cli") / "co2.csv") as path:
        fit_file(
            path,
            Selection(time_unit="year"),
            Reading(),
            lambda samples, _: fit_spline(samples, smoothing),
            1,
            results,
            settings,
        )
