"""The doubts that a finished spline shows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gcvax.doubts import Argument, Call, Doubt, Remedy
from gcvax.estimators.correlation import autocorrelation
from gcvax.estimators.splines.fit import Search
from gcvax.estimators.splines.gamma_choice import SMOOTH_MORE
from gcvax.estimators.splines.posterior import PolynomialPosterior, ProcessPosterior

DENOISE = Remedy("use {}, which allows for that", Call("denoise", "denoise"))
FEWEST, MOST_EXAMINED = 30, 8192  # samples


def doubts(posterior: ProcessPosterior, search: Search | None, earlier: Sequence[Doubt]) -> tuple[Doubt, ...]:
    """`earlier`, which came with the choice of γ, and those of the fit."""
    found = list(earlier)
    if search is not None and not any(doubt.kind == "interpolates" for doubt in earlier):
        found += _overfitting(posterior)
    is_plain = isinstance(posterior, PolynomialPosterior) and posterior.figures.samples >= FEWEST
    if search is not None and is_plain and not any(doubt.kind == "no_noise" for doubt in earlier):
        residuals = posterior.residuals() / np.sqrt(posterior.series.noise)
        found += _correlated(posterior, residuals) + _outliers(residuals, posterior.figures.dof)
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
    (correlation,) = autocorrelation(posterior.residuals(), [1])
    return [Doubt.of("overfitted", finding, remedies, dof=dof, samples=samples, correlation=correlation)]


def _correlated(posterior: ProcessPosterior, residuals: np.ndarray) -> list[Doubt]:
    """Slightly correlated noise shows in the residuals. Strongly correlated noise goes into the fit."""
    (neighbours,) = autocorrelation(residuals, [1])
    is_left_over = neighbours * np.sqrt(len(residuals)) > 3.3
    is_followed = posterior.figures.dof > len(residuals) / 15 and _follows_noise(posterior)
    if not (is_left_over or is_followed):
        return []
    finding = "The noise looks correlated. The fit then takes it for signal, which spoils its derivatives."
    return [Doubt.of("correlated_noise", finding, [DENOISE])]


def _follows_noise(posterior: ProcessPosterior) -> bool:
    """Whether the fit wiggles evenly throughout, and the spectrum has a plateau above its floor. A signal's falls."""
    bends = abs(np.diff(posterior.states[:MOST_EXAMINED, 0], 2))
    if np.median(bends) < 0.5 * np.sqrt(np.mean(bends**2)):
        return False
    y = posterior.series.y[:MOST_EXAMINED]
    power, octaves = abs(np.fft.rfft((y - y.mean()) * np.hanning(len(y)))) ** 2, []
    while len(power) >= 24:
        power, highest = np.split(power, [len(power) // 2])
        octaves.append(np.median(highest))
    return any(upper > 2 * octaves[0] and 3 * octaves[0] < lower < 5 * upper for upper, lower in pairwise(octaves[1:]))


def _outliers(residuals: np.ndarray, dof: float) -> list[Doubt]:
    count, sizes = len(residuals), abs(residuals)
    if dof > count / 2:
        return []
    spread = np.median(sizes[:: 1 + count // MOST_EXAMINED]) / 0.6745
    # Normal noise passes this in one series of several hundred, the error of the spread allowed for.
    limit = spread * np.sqrt(2 * np.log(500 * count)) * (1 + 15 / (count - dof)) / (1 - dof / count)
    wild = np.flatnonzero(sizes > limit)
    # Either side of a step the residuals are large too, but of opposite signs.
    neighbours = residuals[np.clip([wild - 1, wild + 1], 0, count - 1)] / residuals[wild]
    if not (found := int(np.count_nonzero(neighbours.min(0, initial=0) > -0.4))):
        return []
    finding = "Outliers pull the fit: {count} of the {samples} samples lie far from it."
    return [Doubt.of("outliers", finding, [DENOISE], count=found, samples=count)]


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
