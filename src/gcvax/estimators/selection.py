"""Choose a spline's γ, and say when the choice is doubtful."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gcvax.estimators import search
from gcvax.estimators.series import Curve, Series

NAMES = {"gcv": "GCV", "likelihood": "The likelihood", "loo": "Leave-one-out"}
REMEDIES = 'Try criterion="likelihood" or dof_factor=1.4, or set dof or gamma.'


class Selection(NamedTuple):
    gamma: float
    curve: Curve | None
    doubts: list[str]


def by_criterion(series: Series, criterion: str, dof_factor: float, magnitude: float) -> Selection:
    """`magnitude` is the size of the values before any shift, which sets their rounding error."""
    low, high = series.gamma_range()
    # Lost digits at the low end matter only if they could hide a minimum, or if it is found there.
    method = series.method(low, spare=11)
    selection = _minimised(series, criterion, dof_factor, magnitude, method, low, high)
    if series.method(selection.gamma) != "disturbance" == method:
        return _minimised(series, criterion, dof_factor, magnitude, "information", low, high)
    return selection


def by_dof(series: Series, dof: float) -> Selection:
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
    return Selection(search.with_dof(evaluate, grid, dof), None, [])


def _minimised(
    series: Series, criterion: str, dof_factor: float, magnitude: float, method: str, low: float, high: float
) -> Selection:
    def wants(curve: Curve) -> int:
        """Go on while the lowest score is at an end where the fit still changes."""
        best = curve.score.argmin()
        if best == 0 and curve.dof[0] < 0.99 * series.distinct and curve.dof[0] - curve.dof[1] > 1e-3:
            return -1
        return int(best == len(curve.score) - 1 and curve.dof[-2] - curve.dof[-1] > 1e-2)

    evaluate = partial(series.curve, criterion=criterion, dof_factor=dof_factor, method=method)
    grid, name, count = search.on_grid(evaluate, low, high, wants), NAMES[criterion], len(series.t)
    order = series.process._order
    limit = f"the least-squares polynomial of degree {order - 1}" if order else "the smoothest that the process allows"
    finite = grid.score[np.isfinite(grid.score)]
    if not finite.size:
        raise ValueError(
            f"{name} has no finite value on these {count} samples. They may be too few for this model or "
            "dof_factor, or so large that their squares overflow."
        )
    if grid.score[-1] <= (64 * np.finfo(float).eps * magnitude) ** 2 / series.noise.min():
        return Selection(grid.gamma[-1], grid, [f"The values hold no noise: to rounding, they are {limit}."])
    if count <= sum(series.process.diffuse) + 1 or np.ptp(finite) <= 1e-10 * finite.min():
        doubt = f"{name} cannot choose: on these {count} samples it is the same for every gamma. The fit is {limit}."
        return Selection(grid.gamma[-1], grid, [f"{doubt} Add samples, or set gamma."])

    (best, *others), curve = search.minima(evaluate, grid)
    doubts = []
    if best.end == "low" or best.dof > series.distinct - 1e-2:
        doubts.append(
            f"{name} is lowest at the low end of the range of gamma, so the fit interpolates. "
            f"The values may hold no noise, or correlated noise. {REMEDIES}"
        )
    elif best.end == "high" or best.dof < grid.dof[-1] + 1e-3:
        doubts.append(
            f"{name} is lowest at the high end of the range of gamma, so the fit is {limit}. "
            "If the signal has more shape than that, the noise hides it: add samples, or set dof."
        )
    # A difference of 2 / t in the logarithm of the score is one of 2 in Akaike's criterion.
    close = [m for m in others if m.score < best.score * (1 + 2 / count) and abs(np.log(m.dof / best.dof)) > 0.3]
    if close:
        doubts.append(
            f"{name} has a rival minimum nearly as low, at gamma={close[0].gamma:.4g} with {close[0].dof:.1f} degrees "
            f"of freedom against {best.dof:.1f}. Look at both fits. {REMEDIES}"
        )
    return Selection(best.gamma, curve, doubts)


def overfitting(dof: float, residuals: np.ndarray) -> list[str]:
    if dof <= len(residuals) / 2 or len(residuals) < 10:
        return []
    energy = residuals @ residuals
    correlation = residuals[1:] @ residuals[:-1] / energy if energy else 0.0
    return [
        f"The fit uses {dof:.0f} of {len(residuals)} degrees of freedom, and neighbouring residuals correlate at "
        f"{correlation:.2f}. Correlated noise does this: it is taken for signal. Add Process.autocorrelated to the "
        f"model, or thin the samples. {REMEDIES}"
    ]
