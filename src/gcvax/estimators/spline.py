"""`smoothing_spline`: from a caller's data to a fitted curve."""

from functools import cache
from typing import Any

import numpy as np

from gcvax.estimators import selection
from gcvax.estimators.evaluation import Path
from gcvax.estimators.fit import Spline, Splines
from gcvax.estimators.inputs import Clock, DoubtfulFitWarning, numbers, positive
from gcvax.estimators.series import Series
from gcvax.models.process import HIGHEST_ORDER, Process
from gcvax.numerics.checks import checked_choice, checked_count, require, warn_caller
from gcvax.numerics.settings import on_host

_polynomial = cache(Process.polynomial)


@on_host
def smoothing_spline(
    t: Any,
    y: Any = None,
    order: int = 2,
    gamma: Any = None,
    weights: Any = None,
    criterion: str = "gcv",
    *,
    dof: float | None = None,
    dof_factor: float = 1.0,
    process: Process | None = None,
    time_unit: str = "s",
) -> Any:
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
    if y is None:
        require(hasattr(t, "isna") and hasattr(t, "index"), "y is missing. Pass t and y, or a pandas series.")
        t, y = t.index, t
    checked_choice("criterion", criterion, selection.NAMES)
    require(gamma is None or dof is None, "gamma and dof each fix the amount of smoothing. Give only one.")
    require(
        positive("dof_factor", dof_factor) == 1 or criterion == "gcv", 'dof_factor applies only to criterion="gcv".'
    )
    require(process is None or order == 2, "process and order each name the model. Give only one.")
    process = _polynomial(checked_count("order", order, 1, HIGHEST_ORDER)) if process is None else process
    require(isinstance(process, Process), "process must be a gcvax.Process.")

    clock = Clock.of(t, time_unit)
    times, values = clock(t), numbers("y", y)
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times) or not values.size:
        raise ValueError(
            f"t must have shape (T,) and y (T,) or (T, k), but they have {times.shape} and {values.shape}."
        )
    columns = values.reshape(len(times), -1)
    count, weights = columns.shape[1], _checked_weights(weights, columns)
    require(np.shape(gamma) in ((), (count,)), f"gamma must be one number, or one for each of the {count} series.")
    given = getattr(y, "columns", range(count)) if values.ndim == 2 else [getattr(y, "name", None) or "y"]
    kept = t.copy() if hasattr(t, "isna") else np.array(t)

    fits = []
    for name, column, weight, fixed in zip(
        map(str, given), columns.T, weights.T, np.broadcast_to(gamma, count), strict=True
    ):
        series, level = _series(process, times, column, weight, name)
        if fixed is not None:
            chosen = selection.Selection(positive("gamma", fixed), None, [])
        elif dof is not None:
            chosen = selection.by_dof(series, dof)
        else:
            magnitude = abs(series.y).max() + abs(process.observation @ level)
            chosen = selection.by_criterion(series, criterion, dof_factor, magnitude)
        fit = Spline(Path(series, chosen.gamma), level, clock, (kept, column), name, criterion)
        fit._curve, fit.doubts = chosen.curve, _doubts(fit, chosen)
        fits.append(fit)
    result = Splines(fits) if values.ndim == 2 else fits[0]
    for doubt in result.doubts:
        warn_caller(doubt, DoubtfulFitWarning)
    return result


def _checked_weights(weights: Any, columns: np.ndarray) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(1.0, columns.shape)
    weights = numbers("weights", weights)
    if weights.shape not in (columns.shape, columns.shape[:1]):
        raise ValueError(f"weights must have shape {columns.shape[:1]} or that of y, but has shape {weights.shape}.")
    weights = np.broadcast_to(weights.reshape(len(columns), -1), columns.shape)
    if (bad := (weights < 0) | (np.isnan(weights) & ~np.isnan(columns))).any():
        raise ValueError(f"The weight at position {np.argwhere(bad)[0, 0]} is negative or NaN. Zero drops a sample.")
    return weights


def _series(
    process: Process, t: np.ndarray, y: np.ndarray, weights: np.ndarray, name: str
) -> tuple[Series, np.ndarray]:
    """The usable samples in order of time, and the constant state that was taken off their values."""
    if not (used := ~np.isnan(y) & (weights > 0)).all():
        t, y, weights = t[used], y[used], weights[used]
    if (t[1:] < t[:-1]).any():
        order = np.argsort(t, kind="stable")
        t, y, weights = t[order], y[order], weights[order]
    unknowns, level = sum(process.diffuse), np.zeros(len(process.diffuse))
    distinct = min(len(t), 1) + np.count_nonzero(t[1:] != t[:-1])
    if len(t) <= unknowns or distinct < unknowns:
        raise ValueError(
            f"Too few points: this model needs {unknowns + 1} values at {unknowns} or more distinct times, and {name} "
            f"has {len(t)} at {distinct}. Add samples, or lower the order."
        )
    # Where the model has a free constant, taking one off the values saves their leading digits.
    if not callable(process.drift):
        free = np.flatnonzero(np.array(process.diffuse) & ~np.any(process.drift, 0) & (process.observation != 0))[:1]
        level[free] = np.median(y[:: 1 + len(y) // 64]) / process.observation[free]
    return Series(process, t, y - process.observation @ level, 1 / weights), level


def _doubts(fit: Spline, chosen: selection.Selection) -> tuple[str, ...]:
    path, doubts = fit._path, list(chosen.doubts)
    series = path.series
    if not (np.isfinite(path.states).all() and np.isfinite(fit.dof)):
        raise ValueError(
            f"The fit of {fit.name} overflowed at gamma={fit.gamma:.3g}. Rescale t and y, or change gamma."
        )
    if chosen.curve is not None and not any("interpolates" in doubt for doubt in doubts) and fit.dof > fit.samples / 2:
        doubts += selection.overfitting(fit.dof, series.y - path.states @ series.process.observation)
    exact = series.process._order and (chosen.curve is None or fit._criterion != "loo")
    if not exact and (lost := series.digits_lost(fit.gamma)) > 8:
        doubts.append(
            f"A long gap, or the spread of the weights, may have cost {min(lost, 16):.0f} of 16 digits. "
            'Fit the two sides apart, or use a polynomial spline with criterion="gcv".'
        )
    return tuple(doubts)
