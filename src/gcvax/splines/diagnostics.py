"""The doubts that finished splines show. Arrays have a row for each series, in order of time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gcvax.doubts import Argument, Call, Doubt, Remedy
from gcvax.numerics.correlation import autocorrelation
from gcvax.splines.series import Series
from gcvax.splines.smoothing_parameter import SMOOTH_MORE

DENOISE = Remedy("use {}, which allows for that", Call("denoise", "denoise"))
FEWEST, MOST_EXAMINED = 30, 8192  # samples
SIGMA_SLACK = 1.3  # a factor in the errors that still leaves 87% of the truth inside a 95% band
CORRELATED = Doubt.of(
    "correlated_noise",
    "The noise looks correlated. The fit then takes it for signal, which spoils its derivatives.",
    [DENOISE],
)
SIGNIFICANT = 3.3  # standard errors, which chance passes on one side in 1 series of 2,000
HALF_THE_DIGITS = 8  # of float64
BUSY = 15  # samples for each degree of freedom, below which a fit may be following noise (judged)
EVENLY = 0.5  # the bends' median over their root mean square. It is 0.67 for noise, and less for events
ACROSS_A_STEP = -0.4  # a neighbour's residual over an outlier's. It is near 0 beside a spike, and near −1 at a step
UPPER_OCTAVE = 2  # times the power of the highest, on a plateau. This and the next two are judged
LOWER_OCTAVE = 3  # likewise, for the octave below it
LEVEL = 5  # the ratio of those two, up to which they are a plateau


class Outcome(NamedTuple):
    y: np.ndarray
    fitted: np.ndarray
    noise: np.ndarray  # the variances, up to a factor
    dof: np.ndarray


def doubts(outcome: Outcome, earlier: Mapping[int, Sequence[Doubt]], *, is_polynomial: bool) -> dict[int, list[Doubt]]:
    """By row: `earlier`, from the choice of γ, and those of the fit. Only a plain spline judges noise."""

    def add(row: int, doubt: Doubt, unless: str) -> None:
        if not any(other.kind == unless for other in earlier.get(row, ())):
            found.setdefault(row, []).append(doubt)

    found = {row: list(own) for row, own in earlier.items()}
    residuals, samples = outcome.y - outcome.fitted, outcome.y.shape[1]
    for row in np.flatnonzero((outcome.dof > samples / 2) & (samples >= 10)).tolist():
        add(row, _overfitting(residuals[row], outcome.dof[row]), unless="interpolates")
    if is_polynomial and samples >= FEWEST:
        residuals /= np.sqrt(outcome.noise)
        for row in np.flatnonzero(_is_correlated(outcome, residuals)).tolist():
            add(row, CORRELATED, unless="no_noise")
        counts = _outliers(residuals, outcome.dof)
        for row in np.flatnonzero(counts).tolist():
            finding = "Outliers pull the fit: {count} of the {samples} samples lie far from it."
            add(row, Doubt.of("outliers", finding, [DENOISE], count=int(counts[row]), samples=samples), "no_noise")
    return found


def of_known_errors(known: float | None, found: float, residual_dof: float) -> list[Doubt]:
    """If the residuals are of another size than the caller's `sigma`, by far and beyond chance."""
    if known is None or residual_dof <= 0:
        return []
    ratio = found / known
    # The cube root of χ² over its degrees of freedom is close to normal (Wilson and Hilferty 1931).
    variance = 2 / (9 * residual_dof)
    is_significant = abs(ratio ** (2 / 3) - 1 + variance) > SIGNIFICANT * np.sqrt(variance)
    if not is_significant or 1 / SIGMA_SLACK < ratio < SIGMA_SLACK:
        return []
    finding = "The samples scatter {ratio:.2g} times as much as their stated errors, from which the band is made."
    return [
        Doubt.of("sigma_contradicted", finding, [Remedy("check {}, or leave it out", Argument("sigma"))], ratio=ratio)
    ]


def lost_digits(series: Series, gamma: float, criterion: str | None) -> list[Doubt]:
    # Leave-one-out has only the covariance form.
    is_exact = series.ACROSS_GAPS == "information" and criterion != "loo"
    if is_exact or (lost := float(series.digits_lost(gamma))) <= HALF_THE_DIGITS:
        return []
    finding = "A long gap, or the spread of the weights, may have cost {digits:.0f} of 16 digits."
    remedies = (
        Remedy("fit the two sides apart"),
        Remedy("use a polynomial spline with {}", Argument("criterion", "gcv")),
    )
    return [Doubt.of("digits_lost", finding, remedies, digits=min(lost, 16))]


def _overfitting(residuals: np.ndarray, dof: float) -> Doubt:
    finding = (
        "The fit uses {dof:.0f} of {samples} degrees of freedom, and neighbouring residuals correlate at "
        "{correlation:.2f}. Correlated noise does this: it is taken for signal."
    )
    remedies = Remedy("add {} to the model", Call("Process.autocorrelated")), Remedy("thin the samples"), *SMOOTH_MORE
    (correlation,) = autocorrelation(residuals, [1])
    return Doubt.of("overfitted", finding, remedies, dof=dof, samples=len(residuals), correlation=correlation)


def _is_correlated(outcome: Outcome, residuals: np.ndarray) -> np.ndarray:
    """Slightly correlated noise shows in the residuals. Strongly correlated noise goes into the fit."""
    (neighbours,), samples = autocorrelation(residuals, [1]), residuals.shape[1]
    found = neighbours * np.sqrt(samples) > SIGNIFICANT
    if (rows := np.flatnonzero(~found & (outcome.dof > samples / BUSY))).size:
        found[rows] = _follows_noise(outcome.y[rows, :MOST_EXAMINED], outcome.fitted[rows, :MOST_EXAMINED])
    return found


def _follows_noise(y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Whether the fit wiggles evenly throughout, and the spectrum has a plateau above its floor. A signal's falls."""
    bends = abs(np.diff(fitted, 2))
    is_even = _median(bends) >= EVENLY * np.sqrt(np.mean(bends**2, 1))
    power, octaves = abs(np.fft.rfft((y - y.mean(1, keepdims=True)) * np.hanning(y.shape[1]))) ** 2, []
    while power.shape[1] >= 24:
        power, highest = np.hsplit(power, [power.shape[1] // 2])
        octaves.append(_median(highest))
    levels = np.reshape(octaves, (len(octaves), len(y)))
    if len(levels) < 3:
        return np.zeros(len(y), bool)
    floor, upper, lower = levels[0], levels[1:-1], levels[2:]
    return is_even & ((upper > UPPER_OCTAVE * floor) & (lower > LOWER_OCTAVE * floor) & (lower < LEVEL * upper)).any(0)


def _outliers(residuals: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """How many each series has."""
    count, sizes = residuals.shape[1], abs(residuals)
    spread, left = _median(sizes[:, :: 1 + count // MOST_EXAMINED]) / 0.6745, count - dof.clip(max=count / 2)
    # Normal noise passes this in one series of several hundred, the error of the spread allowed for.
    limit = spread * np.sqrt(2 * np.log(500 * count)) * (1 + 15 / left) * count / left
    rows, wild = np.nonzero(sizes > np.where(dof > count / 2, np.inf, limit)[:, None])
    # Either side of a step the residuals are large too, but of opposite signs.
    neighbours = residuals[rows, np.clip([wild - 1, wild + 1], 0, count - 1)] / residuals[rows, wild]
    return np.bincount(rows[neighbours.min(0, initial=0) > ACROSS_A_STEP], minlength=len(residuals))


def _median(rows: np.ndarray) -> np.ndarray:
    """NumPy sorts short rows several times faster than it takes their medians."""
    ordered = np.sort(rows)
    return (ordered[:, (rows.shape[1] - 1) // 2] + ordered[:, rows.shape[1] // 2]) / 2
