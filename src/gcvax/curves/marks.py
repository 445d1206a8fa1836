"""The questions that a summary answers and a plot marks. Beside a season they are of the trend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gcvax.curves.crossings import Crossings, crossings
from gcvax.curves.fit import Fit
from gcvax.curves.integrals import changes
from gcvax.curves.peaks import Peaks, peaks
from gcvax.inputs.clock import Times


class Marks(NamedTuple):
    peaks: bool = False
    troughs: bool = False
    level: float | None = None  # whose crossings are wanted
    span: np.ndarray | None = None  # two times on the clock, between which the change is wanted

    def with_change(self, times: tuple[Times, Times] | None, fit: Fit) -> "Marks":
        """Between two of the caller's times."""
        return self if times is None else self._replace(span=np.array([fit.samples.clock(end) for end in times]))

    def turns(self, fit: Fit, nu: int) -> Iterator[tuple[str, Peaks]]:
        """Those that are wanted of this derivative, by the name of their kind."""
        for name, sign, is_wanted in (("peak", 1, self.peaks), ("trough", -1, self.troughs)):
            if is_wanted and fit.posterior.has_band(nu):
                yield name, peaks(fit, nu, fit.trend, sign)

    def crossings(self, fit: Fit) -> Crossings | None:
        return None if self.level is None else crossings(fit, self.level, 0, fit.trend)

    def change(self, fit: Fit) -> tuple[float, float] | None:
        """With its error."""
        if self.span is None:
            return None
        (change,), (std,) = changes(fit, self.span[:1], self.span[1:], 0, fit.trend)
        return float(change), float(std)
