"""`smoothing_spline`: from a caller's data to a fitted curve."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import raise_doubts
from gcvax.estimators.arrays import positive
from gcvax.estimators.clock import Times
from gcvax.estimators.splines import diagnosis, gamma_choice
from gcvax.estimators.splines.fit import Fit, Search
from gcvax.estimators.splines.posterior import PolynomialPosterior, ProcessPosterior
from gcvax.estimators.splines.results import Spline, Splines
from gcvax.estimators.splines.samples import Samples, series_in
from gcvax.estimators.splines.series import PolynomialSeries, Series
from gcvax.models.process import HIGHEST_ORDER, Polynomial, Process
from gcvax.numerics.checks import checked_choice, checked_count, require
from gcvax.numerics.settings import on_host

polynomial = cache(Process.polynomial)


@dataclass(frozen=True)
class Smoothing:
    """The process to fit, and what fixes or chooses its γ."""

    process: Process
    gamma: float | None = None
    dof: float | None = None
    criterion: str = "gcv"
    dof_factor: float = 1.0

    def __post_init__(self) -> None:
        checked_choice("criterion", self.criterion, gamma_choice.NAMES)
        require(
            self.gamma is None or self.dof is None, "gamma and dof each fix the amount of smoothing. Give only one."
        )
        counts_once = positive("dof_factor", self.dof_factor) == 1
        require(counts_once or self.criterion == "gcv", 'dof_factor applies only to criterion="gcv".')


def smoothing_spline(
    t: Times,
    y: ArrayLike | None = None,
    order: int = 2,
    gamma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    criterion: str = "gcv",
    *,
    dof: float | None = None,
    dof_factor: float = 1.0,
    process: Process | None = None,
    time_unit: str = "s",
) -> Spline | Splines:
    """The f that minimises Σ w (y − f(t))² + γ ∫ f⁽ᵒʳᵈᵉʳ⁾(t)² dt, with γ chosen from the data.

    Args:
        t: Numbers or dates, in any order, with ties. Or, without y, a pandas series or frame indexed by time.
        y: `(T,)`, or `(T, k)` for k series. NaN is missing.
        order: 1 to 4; the spline has degree 2 · order − 1. For derivative d, take order d + 1 or more.
        gamma: A fixed γ, or one per series.
        weights: The reciprocals of the noise variances up to a factor, `(T,)` or like y. Zero drops a sample.
        criterion: "gcv", "likelihood" or "loo" (leave one out).
        dof: Choose the γ that gives these degrees of freedom.
        dof_factor: Count each degree of freedom this many times in GCV. 1.4 guards against overfitting.
        process: Fit this generalised spline in place of a polynomial one.
        time_unit: The unit of dates in γ and derivatives: "ms", "s", "min", "h", "day" or "year".

    Returns:
        A `Spline`, or `Splines` if y has two axes.

    Warns:
        DoubtfulFitWarning: If the choice of γ is doubtful.
    """
    require(process is None or order == 2, "process and order each name the model. Give only one.")
    if process is None:
        process = polynomial(checked_count("order", order, 1, HIGHEST_ORDER))
    require(isinstance(process, Process), "process must be a gcvax.Process.")
    series, several = series_in(t, y, weights, time_unit)
    gammas = np.asarray(gamma)
    require(
        gammas.shape in ((), (len(series),)), f"gamma must be one number, or one for each of the {len(series)} series."
    )

    fits = [
        fit_spline(samples, Smoothing(process, fixed, dof, criterion, dof_factor))
        for samples, fixed in zip(series, np.broadcast_to(gammas, len(series)).tolist(), strict=True)
    ]
    result = Splines(fits) if several else Spline(fits[0])
    raise_doubts(result.doubts)
    return result


@on_host
def fit_spline(samples: Samples, smoothing: Smoothing) -> Fit:
    process, rows = smoothing.process, samples.usable()
    t, y, weights = samples.t[rows], samples.y[rows], samples.weights[rows]
    _require_enough(t, sum(process.diffuse), samples.name)
    # Taking a constant off the values saves their leading digits.
    level = process.constant_state(float(np.median(y[:: 1 + len(y) // 64])))
    shift = process.observation @ level

    in_closed_form = isinstance(process, Polynomial)
    series = (PolynomialSeries if in_closed_form else Series)(process, t, y - shift, 1 / weights)
    choice = _chosen(series, smoothing, magnitude=abs(series.y).max() + abs(shift))
    posterior = (PolynomialPosterior if in_closed_form else ProcessPosterior)(series, level, choice.gamma)
    if not (np.isfinite(posterior.states).all() and np.isfinite(posterior.figures.dof)):
        raise ValueError(
            f"The fit of {samples.name} overflowed at gamma={choice.gamma:.3g}. Rescale t and y, or change gamma."
        )
    search = None if choice.curve is None else Search(smoothing.criterion, choice.curve)
    return Fit(samples, posterior, search, diagnosis.doubts(posterior, search, choice.doubts))


def _chosen(series: Series, smoothing: Smoothing, magnitude: float) -> gamma_choice.Choice:
    if smoothing.gamma is not None:
        return gamma_choice.Choice(positive("gamma", smoothing.gamma), None, [])
    if smoothing.dof is not None:
        return gamma_choice.by_dof(series, smoothing.dof)
    return gamma_choice.by_criterion(series, smoothing.criterion, smoothing.dof_factor, magnitude)


def _require_enough(t: np.ndarray, unknowns: int, name: str) -> None:
    distinct = min(len(t), 1) + np.count_nonzero(t[1:] != t[:-1])
    if len(t) <= unknowns or distinct < unknowns:
        raise ValueError(
            f"Too few points: this model needs {unknowns + 1} values at {unknowns} or more distinct times, and {name} "
            f"has {len(t)} at {distinct}. Add samples, or lower the order."
        )
