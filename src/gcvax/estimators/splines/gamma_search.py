"""The search for γ: a grid that spans all fits, then interpolation around each promising minimum.

Every term of a criterion changes over about two decades of γ and is analytic in log γ.
So a grid of one decade misses no minimum, and 32 Chebyshev points between its neighbours
give the criterion to rounding in a single pass over the data.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from gcvax.estimators.splines.series import LANES, Curve

Evaluate = Callable[[np.ndarray], Curve]
Position = TypeVar("Position", float, np.ndarray)

NODES, FINE = chebyshev.chebpts2(LANES), np.linspace(-1, 1, 4001)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, LANES - 1))
TO_FINE = chebyshev.chebvander(FINE, LANES - 1)
MOST_EXTENSIONS, MOST_RIVALS = 4, 3


class Minimum(NamedTuple):
    gamma: float
    score: float
    dof: float
    end: str | None  # "low" or "high" at an end of the range


def on_grid(evaluate: Evaluate, low: float, high: float, wants: Callable[[Curve], int]) -> Curve:
    """The curve from low to high, extended for as long as `wants` asks for lower (−1) or higher (+1) values."""
    decades = np.log10(high / low) + 1
    curve = evaluate(np.geomspace(low, high, LANES * int(np.ceil(decades / LANES))))
    for _ in range(MOST_EXTENSIONS):
        if not (side := wants(curve)):
            break
        end = curve.gamma[-1 if side > 0 else 0]
        curve = merged(curve, evaluate(end * 10.0 ** (side * np.arange(1, LANES + 1) / 4)))
    return curve


def merged(*curves: Curve) -> Curve:
    columns = np.concatenate(curves, 1)
    return Curve(*columns[:, np.argsort(columns[0])])


def minima(evaluate: Evaluate, grid: Curve) -> tuple[list[Minimum], Curve]:
    """The local minima, lowest first, and every point evaluated on the way."""
    score = grid.score
    before, after = np.append(np.inf, score[:-1]), np.append(score[1:], np.inf)
    found, curves = [], [grid]
    dips = np.flatnonzero((score < before) & (score <= after))
    for i in sorted(dips, key=score.__getitem__)[:MOST_RIVALS]:
        end = "low" if i == 0 else "high" if i == len(score) - 1 else None
        # A minimum lies below its grid point by less than the rise to a neighbour.
        if end or 2 * score[i] - max(before[i], after[i]) > score.min():
            found.append(Minimum(grid.gamma[i], score[i], grid.dof[i], end))
        else:
            found.append(_refined(evaluate, grid.gamma[i - 1], grid.gamma[i + 1], curves))
    return sorted(found, key=lambda minimum: minimum.score), merged(*curves)


def with_dof(evaluate: Evaluate, grid: Curve, dof: float) -> float:
    """The γ that gives these degrees of freedom, which the grid must span."""
    i = int(np.argmax(grid.dof <= dof))
    low, high = grid.gamma[max(i - 1, 0)], grid.gamma[i]
    fine = TO_FINE @ (TO_COEFFICIENTS @ evaluate(_between(low, high, NODES)).dof)
    return float(_between(low, high, float(np.interp(-dof, -fine, FINE))))


def _between(low: float, high: float, position: Position) -> Position:
    """The γ at a position from −1 to 1, evenly in the logarithm."""
    return low * (high / low) ** ((position + 1) / 2)


def _refined(evaluate: Evaluate, low: float, high: float, curves: list[Curve]) -> Minimum:
    # A pole or a failed filter in the bracket spoils the interpolation. Then close in and try again.
    for _ in range(4):
        curves.append(curve := evaluate(_between(low, high, NODES)))
        best = int(curve.score.argmin())
        if np.isfinite(curve.score).all():
            coefficients = TO_COEFFICIENTS @ (curve.score - curve.score[best])
            if abs(coefficients[-2:]).max() <= 1e-5 * np.ptp(curve.score):
                fine = TO_FINE @ coefficients
                i = int(np.clip(fine.argmin(), 1, len(FINE) - 2))
                a, b, c = fine[i - 1 : i + 2]
                shift = np.clip((a - c) / (2 * (a - 2 * b + c)), -1, 1) if a + c > 2 * b else 0
                position = FINE[i] + shift * (FINE[1] - FINE[0])
                dof = np.interp(position, NODES, curve.dof)
                return Minimum(float(_between(low, high, position)), curve.score[best] + b, float(dof), None)
        low, high = curve.gamma[max(best - 1, 0)], curve.gamma[min(best + 1, LANES - 1)]
    return Minimum(curve.gamma[best], curve.score[best], curve.dof[best], None)
