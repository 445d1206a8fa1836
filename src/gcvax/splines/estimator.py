"""`smoothing_spline`: from a caller's data to fitted curves."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gcvax.curves.blank import or_blank
from gcvax.curves.collection import Fits
from gcvax.curves.fit import Fit
from gcvax.curves.groups import Groups, by_group
from gcvax.curves.results import Spline
from gcvax.curves.several import Splines
from gcvax.curves.shapes import Shape, checked_shape, with_shape
from gcvax.doubts import raise_doubts
from gcvax.inputs.clock import Times
from gcvax.inputs.samples import Collection, series_in
from gcvax.models.process import HIGHEST_ORDER, Process
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.settings import on_host
from gcvax.splines.batch_fit import fit_batches
from gcvax.splines.programs import fitting_job
from gcvax.splines.single_fit import Smoothing, fit_spline, polynomial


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
    axis: int = 0,
    wrap: float | None = None,
    sigma: ArrayLike | None = None,
    shape: Shape | None = None,
    dim: Hashable = None,
    by: Any = None,
) -> Spline | Splines | Groups:
    """The f that minimises Σ w (y − f(t))² + γ ∫ f⁽ᵒʳᵈᵉʳ⁾(t)² dt, with γ chosen from the data.

    Args:
        t: Numbers or dates, in any order, with ties. Or, without y, the values: an array at the times 0, 1, 2…, an
            xarray `DataArray`, a frame with one column of dates, or a pandas series or frame indexed by time.
        y: `(T,)`, or any array of series that has time along `axis`. NaN is missing.
        order: 1 to 4; the spline has degree 2 · order − 1. For derivative d, take order d + 1 or more.
        gamma: A fixed γ, or one per series.
        weights: The reciprocals of the noise variances up to a factor, `(T,)` or like y. Zero drops a sample.
            Weights, errors and groups from pandas or xarray are matched to the values by their labels.
        criterion: "gcv", "likelihood" or "loo" (leave one out).
        dof: Choose the γ that gives these degrees of freedom.
        dof_factor: Count each degree of freedom this many times in GCV. 1.4 guards against overfitting.
        process: Fit this generalised spline in place of a polynomial one.
        time_unit: The unit of dates in γ and derivatives: "ms", "s", "min", "h", "day", "week", "year" or the like.
        axis: The axis of time in y, and in what the result returns.
        wrap: The period of an angle, such as 360. The values are unwrapped, and the curve runs on past the period.
        sigma: The known standard error of the samples, in place of `weights`: one for all, `(T,)`, like y, or the name
            of a frame's column. It sets the error band, and Mallows' Cp stands in for GCV.
        shape: "increasing", "decreasing" or "nonnegative". It holds at all times. γ and the band are the free fit's.
        dim: Without y, the name of the time: a dimension of a `DataArray`, or a column of a frame.
        by: Fit each group of rows apart. The name of a frame's column, a list of names, or a label for each row.

    Returns:
        A `Spline`, or `Splines` if y has more than one axis. With `by`, `Groups` of them.

    Warns:
        DoubtfulFitWarning: If the choice of γ is doubtful, or one of several series is too short and gives NaN.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> spline = gcvax.smoothing_spline(t, y)
        >>> print(np.round([spline(1.5), spline.derivative(3.0), spline.noise_std], 2))
        [ 1.05 -1.09  0.09]

    References:
        Craven and Wahba (1979) for GCV, Wecker and Ansley (1983) for the spline as a state-space model.
    """
    require(process is None or order == 2, "process and order each name the model. Give only one.")
    if process is None:
        process = polynomial(checked_count("order", order, 1, HIGHEST_ORDER))
    require(isinstance(process, Process), "process must be a gcvax.Process.")
    require(gamma is None or dof is None, "gamma and dof each fix the amount of smoothing. Give only one.")
    checked_shape(shape)
    data = series_in(t, y, weights, time_unit, axis, sigma=sigma, dim=dim, by=by)
    gamma = data.for_each_series(gamma)
    if gamma is not None and np.shape(gamma) not in ((), data.shape, (len(data.y),)):
        raise ValueError(f"gamma must be one number, or one for each of the {len(data.y)} series.")
    gammas = None if gamma is None else np.broadcast_to(np.ravel(gamma), len(data.y))
    smoothing = Smoothing(process, None, dof, criterion, dof_factor)

    def smoothed(data: Collection) -> Spline | Splines:
        fits = _fit_all(data, smoothing, gammas)
        if shape is not None:
            fits = Fits(data, {k: with_shape(fit, shape) for k, fit in enumerate(fits)})
        return Splines(fits) if data.shape else Spline(fits[0])

    result = by_group(smoothed, data, wrap)
    raise_doubts(result.doubts)
    return result


@on_host
def _fit_all(data: Collection, smoothing: Smoothing, gammas: np.ndarray | None = None) -> Fits:
    """`gammas` fixes one for each series."""
    batches = fit_batches(data, smoothing, gammas)
    done = {member for batch in batches for member in batch.members[batch.is_sound].tolist()}
    rest = [member for member in range(len(data.y)) if member not in done]

    def alone(member: int) -> Fit:
        own = smoothing if gammas is None else replace(smoothing, gamma=gammas[member].item())
        return or_blank(partial(fit_spline, smoothing=own), data.samples(member), len(own.process.diffuse))

    with fitting_job((type(smoothing.process), smoothing.process.diffuse), [len(data.t)] * len(rest)):
        return Fits(data, {member: alone(member) for member in rest}, batches)
