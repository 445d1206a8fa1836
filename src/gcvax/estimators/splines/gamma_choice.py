"""Choose a spline's γ, and say when the choice is doubtful."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gcvax.doubts import Argument, Doubt, Remedy
from gcvax.estimators.splines import gamma_search as search
from gcvax.estimators.splines.series import Curve, Series

NAMES = {"gcv": "GCV", "likelihood": "The likelihood", "loo": "Leave-one-out"}
SET_GAMMA, SET_DOF = Remedy("set {}", Argument("gamma")), Remedy("set {}", Argument("dof"))
SMOOTH_MORE = (
    Remedy("try {}", Argument("criterion", "likelihood")),
    Remedy("try {}", Argument("dof_factor", 1.4)),
    SET_DOF,
)


class Choice(NamedTuple):
    gamma: float
    curve: Curve | None
    doubts: list[Doubt]


def by_criterion(series: Series, criterion: str, dof_factor: float, magnitude: float) -> Choice:
    """`magnitude` is the size of the values before any shift, which sets their rounding error."""
    low, high = series.gamma_range()
    # Lost digits at the low end matter only if they could hide a minimum, or if it is found there.
    method = series.method(low, spare=11)
    choice = _minimised(series, criterion, dof_factor, magnitude, method, low, high)
    if series.method(choice.gamma) != "disturbance" == method:
        return _minimised(series, criterion, dof_factor, magnitude, "information", low, high)
    return choice


def by_dof(series: Series, dof: float) -> Choice:
    least = sum(series.process.diffuse)
    if not least < dof < series.distinct:
        raise ValueError(
            f"dof must lie strictly between {least} and the {series.distinct} distinct times, but is {dof}."
        )
    low, high = series.gamma_range()
    evaluate = partial(series.curve, criterion="gcv", dof_factor=1.0, method=series.method(low, spare=10))
    grid = search.on_grid(evaluate, low, high, lambda curve: int(curve.dof[-1] > dof) - int(curve.dof[0] < dof))
    if not grid.dof[-1] <= dof <= grid.dof[0]:
        raise ValueError(f"No gamma gives dof={dof}. These times allow {grid.dof[-1]:.6g} to {grid.dof[0]:.6g}.")
    return Choice(search.with_dof(evaluate, grid, dof), None, [])


def _minimised(
    series: Series, criterion: str, dof_factor: float, magnitude: float, method: str, low: float, high: float
) -> Choice:
    def wants(curve: Curve) -> int:
        """Go on while the lowest score is at an end where the fit still changes."""
        best = curve.score.argmin()
        if best == 0 and curve.dof[0] < 0.99 * series.distinct and curve.dof[0] - curve.dof[1] > 1e-3:
            return -1
        return int(best == len(curve.score) - 1 and curve.dof[-2] - curve.dof[-1] > 1e-2)

    evaluate = partial(series.curve, criterion=criterion, dof_factor=dof_factor, method=method)
    grid, name, count = search.on_grid(evaluate, low, high, wants), NAMES[criterion], len(series.t)
    finite = grid.score[np.isfinite(grid.score)]
    if not finite.size:
        raise ValueError(
            f"{name} has no finite value on these {count} samples. They may be too few for this model or "
            "dof_factor, or so large that their squares overflow."
        )
    figures: dict = {"criterion": name, "samples": count, "limit": series.smoothest}
    rounding = (64 * np.finfo(float).eps * magnitude) ** 2 / series.noise.min()
    if grid.score[-1] <= rounding:
        finding = "The values hold no noise: to rounding, they are {limit}."
        return Choice(grid.gamma[-1], grid, [Doubt.of("no_noise", finding, (), **figures)])
    if count <= sum(series.process.diffuse) + 1 or np.ptp(finite) <= 1e-10 * finite.min():
        finding = "{criterion} cannot choose: on these {samples} samples it is the same for every gamma. "
        finding += "The fit is {limit}."
        doubt = Doubt.of("cannot_choose", finding, (Remedy("add samples"), SET_GAMMA), **figures)
        return Choice(grid.gamma[-1], grid, [doubt])

    (best, *others), curve = search.minima(evaluate, grid)
    doubts = _at_an_end(best, series.distinct, grid.dof[-1], figures) + _rival(best, others, count, figures)
    return Choice(best.gamma, curve, doubts)


def _at_an_end(best: search.Minimum, most_dof: float, least_dof: float, figures: dict) -> list[Doubt]:
    if best.end == "low" or best.dof > most_dof - 1e-2:
        finding = (
            "{criterion} is lowest at the low end of the range of gamma, so the fit interpolates. "
            "The values may hold no noise, or correlated noise."
        )
        return [Doubt.of("interpolates", finding, SMOOTH_MORE, **figures)]
    if best.end == "high" or best.dof < least_dof + 1e-3:
        finding = (
            "{criterion} is lowest at the high end of the range of gamma, so the fit is {limit}. "
            "If the signal has more shape than that, the noise hides it."
        )
        return [Doubt.of("smoothest", finding, (Remedy("add samples"), SET_DOF), **figures)]
    return []


def _rival(best: search.Minimum, others: list[search.Minimum], count: int, figures: dict) -> list[Doubt]:
    for other in others:
        # A difference of 2 / t in the logarithm of the score is one of 2 in Akaike's criterion.
        if other.score < best.score * (1 + 2 / count) and abs(np.log(other.dof / best.dof)) > 0.3:
            finding = (
                "{criterion} has a rival minimum nearly as low, at gamma={gamma:.4g} with {rival_dof:.1f} degrees "
                "of freedom against {dof:.1f}."
            )
            remedies = Remedy("look at both fits by setting {}", Argument("gamma")), *SMOOTH_MORE
            both = {"gamma": other.gamma, "rival_dof": other.dof, "dof": best.dof}
            return [Doubt.of("rival_minimum", finding, remedies, **figures, **both)]
    return []
