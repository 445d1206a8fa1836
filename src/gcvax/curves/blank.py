"""A series that is too short for a curve, among others that are not."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves.fit import Figures, Findings, Fit
from gcvax.curves.functionals import Functionals
from gcvax.doubts import Doubt
from gcvax.inputs.samples import Samples

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class TooFewError(ValueError):
    """A series has too few values for its model."""


class BlankPosterior:
    """Its every answer is NaN."""

    figures = Figures(np.nan, np.nan, np.nan, np.nan, 0)

    def __init__(self, bands: int) -> None:
        """So many derivatives, from the 0th, have a column for their errors."""
        self._bands = bands

    def mean(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        return np.full(len(t), np.nan)

    def has_band(self, nu: int) -> bool:
        return nu < self._bands

    std = mean

    def stds(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        return functionals.of(self.mean(functionals.t, nu))

    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        return np.full((count, len(t)), np.nan)

    def to_scipy(self, origin: float) -> "PPoly":
        from scipy.interpolate import PPoly

        return PPoly([[np.nan]], [0, 1])


def or_blank(fit: Callable[[Samples], Fit], samples: Samples, bands: int, findings: Findings | None = None) -> Fit:
    """`fit(samples)`, or if they are too few, a fit that says so."""
    try:
        return fit(samples)
    except TooFewError as error:
        doubt = Doubt.of("no_fit", "{reason} Its results are NaN.", reason=str(error))
        return Fit(samples, BlankPosterior(bands), None, (doubt,), findings)
