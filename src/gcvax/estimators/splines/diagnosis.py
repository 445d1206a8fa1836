"""The doubts that a finished spline shows."""

from collections.abc import Sequence

import numpy as np

from gcvax.estimators.doubts import Argument, Call, Doubt, Remedy
from gcvax.estimators.splines.fit import Search
from gcvax.estimators.splines.gamma_choice import SMOOTH_MORE
from gcvax.estimators.splines.posterior import ProcessPosterior


def doubts(posterior: ProcessPosterior, search: Search | None, earlier: Sequence[Doubt]) -> tuple[Doubt, ...]:
    """`earlier`, which came with the choice of γ, and those of the fit."""
    found = list(earlier)
    if search is not None and not any(doubt.kind == "interpolates" for doubt in earlier):
        found += _overfitting(posterior)
    return *found, *_lost_digits(posterior, search)


def _overfitting(posterior: ProcessPosterior) -> list[Doubt]:
    dof, samples = posterior.figures.dof, posterior.figures.samples
    if dof <= samples / 2 or samples < 10:
        return []
    finding = (
        "The fit uses {dof:.0f} of {samples} degrees of freedom, and neighbouring residuals correlate at "
        "{correlation:.2f}. Correlated noise does this: it is taken for signal."
    )
    remedies = Remedy("add {} to the model", Call("Process.autocorrelated")), Remedy("thin the samples"), *SMOOTH_MORE
    correlation = _neighbour_correlation(posterior.residuals())
    return [Doubt.of("overfitted", finding, remedies, dof=dof, samples=samples, correlation=correlation)]


def _neighbour_correlation(residuals: np.ndarray) -> float:
    energy = residuals @ residuals
    return float(residuals[1:] @ residuals[:-1] / energy) if energy else 0.0


def _lost_digits(posterior: ProcessPosterior, search: Search | None) -> list[Doubt]:
    # Leave-one-out has only the covariance form.
    is_exact = posterior.series.ACROSS_GAPS == "information" and (search is None or search.criterion != "loo")
    if is_exact or (lost := posterior.series.digits_lost(posterior.gamma)) <= 8:
        return []
    finding = "A long gap, or the spread of the weights, may have cost {digits:.0f} of 16 digits."
    remedies = (
        Remedy("fit the two sides apart"),
        Remedy("use a polynomial spline with {}", Argument("criterion", "gcv")),
    )
    return [Doubt.of("digits_lost", finding, remedies, digits=min(lost, 16))]
