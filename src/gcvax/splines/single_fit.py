"""The spline of one series."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gcvax.curves.blank import TooFewError
from gcvax.curves.fit import Fit
from gcvax.inputs import angles
from gcvax.inputs.arrays import positive
from gcvax.inputs.samples import Samples
from gcvax.models.process import Polynomial, Process
from gcvax.numerics.checks import checked_choice, require
from gcvax.numerics.settings import on_host
from gcvax.splines import diagnostics, smoothing_parameter
from gcvax.splines.criteria import TITLES, Criterion
from gcvax.splines.posterior import PolynomialPosterior, ProcessPosterior
from gcvax.splines.series import PolynomialSeries, Series

polynomial = cache(Process.polynomial)
SAFE_EXPONENT = 200  # of 2, for values whose squares and their sums are then far from the ends of float64


@dataclass(frozen=True)
class Smoothing:
    """The process to fit, and what fixes or chooses its γ."""

    process: Process
    gamma: float | None = None
    dof: float | None = None
    criterion: str = "gcv"
    dof_factor: float = 1.0

    def __post_init__(self) -> None:
        checked_choice("criterion", self.criterion, TITLES)
        require(
            self.gamma is None or self.dof is None, "gamma and dof each fix the amount of smoothing. Give only one."
        )
        counts_once = positive("dof_factor", self.dof_factor) == 1
        require(counts_once or self.criterion == "gcv", 'dof_factor applies only to criterion="gcv".')

    def criterion_for(self, noise_std: float | None = None) -> Criterion:
        return Criterion(self.criterion, float(self.dof_factor), noise_std and noise_std**2)


@on_host
def fit_spline(samples: Samples, smoothing: Smoothing) -> Fit:
    process, rows = smoothing.process, samples.usable()
    t, y, weights = samples.t[rows], samples.y[rows], samples.weights[rows]
    _require_enough(t, sum(process.diffuse), samples.name)
    # Taking a constant off the values saves their leading digits.
    level = process.constant_state(float(np.median(y[:: 1 + len(y) // 64])))
    shift = process.observation @ level

    unit = float(unit_for(abs(y - shift).max()))
    is_polynomial = isinstance(process, Polynomial)
    series = (PolynomialSeries if is_polynomial else Series)(process, t, (y - shift) / unit, 1 / weights)
    criterion = smoothing.criterion_for(samples.noise_std and samples.noise_std / unit)
    gamma, choices = _chosen(series, smoothing, criterion, magnitude=abs(series.y).max() + abs(shift) / unit)
    kind = PolynomialPosterior if is_polynomial else ProcessPosterior
    posterior = kind(series, level, gamma, series.smoothed(gamma), samples.noise_std, unit)
    if not (np.isfinite(posterior.states).all() and np.isfinite(posterior.figures.dof)):
        raise ValueError(
            f"The fit of {samples.name} overflowed at gamma={gamma:.3g}. Rescale t and y, or change gamma."
        )

    doubts, search = angles.doubts(y[None]).get(0, []), None
    if choices is not None:
        fitted, dof = posterior.states @ process.observation / unit, np.array([posterior.figures.dof])
        outcome = diagnostics.Outcome(series.y[None], fitted[None], series.noise, dof)
        doubts += diagnostics.doubts(outcome, choices.doubts, is_polynomial=is_polynomial).get(0, [])
        doubts += diagnostics.of_known_errors(samples.noise_std, posterior.estimated_noise, len(t) - dof[0])
        search = smoothing_parameter.Search(criterion, choices.traces)
    doubts += diagnostics.lost_digits(series, gamma, criterion.name if search else None)
    return Fit(samples, posterior, search, tuple(doubts), order=len(level) if is_polynomial else None)


def unit_for(size: np.ndarray) -> np.ndarray:
    """What to divide values of this size by: 1, or if their squares could overflow or vanish, a power of 2."""
    _, exponent = np.frexp(size)
    return np.where(abs(exponent) > SAFE_EXPONENT, np.ldexp(1.0, exponent - 1), 1.0)


def _chosen(
    series: Series, smoothing: Smoothing, criterion: Criterion, magnitude: float
) -> tuple[float, smoothing_parameter.Choices | None]:
    if smoothing.gamma is not None:
        return positive("gamma", smoothing.gamma), None
    if smoothing.dof is not None:
        return smoothing_parameter.by_dof(series, smoothing.dof), None
    choices = smoothing_parameter.by_criterion(series, criterion, magnitude)
    return float(choices.gamma[0]), choices


def _require_enough(t: np.ndarray, unknowns: int, name: str) -> None:
    distinct = min(len(t), 1) + np.count_nonzero(t[1:] != t[:-1])
    if len(t) <= unknowns or distinct < unknowns:
        raise TooFewError(
            f"Too few points: this model needs {unknowns + 1} values at {unknowns} or more distinct times, and {name} "
            f"has {len(t)} at {distinct}. Add samples, or lower the order."
        )
