"""The search for γ: a grid that spans all fits, then interpolation around each promising minimum.

Every term of a criterion changes over about two decades of γ and is analytic in log γ.
So a grid of one decade misses no minimum, and 32 Chebyshev points between its neighbours
give the criterion to rounding in a single pass over the data. Half as many give eight digits or more.

Several series are searched at once. Those that need the same values of γ get them in one call.

`best_gamma` must fix its passes before it is traced, and takes 2.3 times as long as a whole spline of 100,000 points.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from gcvax.splines.programs import LANES
from gcvax.splines.series import CriterionCurve

# Of the values of γ, and the numbers of some series.
Evaluate = Callable[[np.ndarray, np.ndarray], CriterionCurve]
Position = TypeVar("Position", float, np.ndarray)

FINE, STRIDE = np.linspace(-1, 1, 4001), 20
MOST_EXTENSIONS, MOST_RIVALS, MOST_ZOOMS = 4, 3, 3  # they bound the time
RESOLVED = 1e-5  # of the range of the scores. The last Chebyshev coefficients of a smooth criterion are far below it


class Nodes(NamedTuple):
    """Chebyshev points from −1 to 1."""

    at: np.ndarray
    to_coefficients: np.ndarray
    to_fine: np.ndarray

    @classmethod
    @cache
    def of(cls, count: int) -> "Nodes":
        at = chebyshev.chebpts2(count)
        return cls(at, np.linalg.inv(chebyshev.chebvander(at, count - 1)), chebyshev.chebvander(FINE, count - 1))


class Trace(NamedTuple):
    """The curves of some series, on one grid."""

    members: np.ndarray
    curve: CriterionCurve

    def of(self, rows: np.ndarray | np.integer) -> "Trace":
        gamma, score, dof = self.curve
        return Trace(self.members[rows], CriterionCurve(gamma, score[rows], dof[rows]))


class Minima(NamedTuple):
    """A row for each series, lowest first. The score is infinite where there are no more."""

    gamma: np.ndarray
    score: np.ndarray
    dof: np.ndarray
    end: np.ndarray  # −1 or +1 at the low or the high end of the range, and else 0


def on_grids(evaluate: Evaluate, count: int, low: float, high: float, wants: Callable) -> Iterator[Trace]:
    """From low to high, and on for as long as `wants(trace)` asks for lower (−1) or higher (+1) values for a series."""

    def extended(trace: Trace, times_left: int) -> Iterator[Trace]:
        if not times_left or not (sides := wants(trace)).any():
            yield trace
            return
        for side in np.unique(sides).tolist():
            members, curve = trace.of(sides == side)
            if side:
                end = curve.gamma[-1 if side > 0 else 0]
                curve = merged([curve, evaluate(end * 10.0 ** (side * np.arange(1, LANES + 1) / 4), members)])
            yield from extended(Trace(members, curve), times_left - 1 if side else 0)

    decades, everyone = np.log10(high / low) + 1, np.arange(count)
    gammas = np.geomspace(low, high, LANES * int(np.ceil(decades / LANES)))
    return extended(Trace(everyone, evaluate(gammas, everyone)), MOST_EXTENSIONS)


def merged(curves: Sequence[CriterionCurve]) -> CriterionCurve:
    gamma, score, dof = (np.concatenate(parts, -1) for parts in zip(*curves, strict=True))
    order = np.argsort(gamma)
    return CriterionCurve(gamma[order], score[..., order], dof[..., order])


def curve_of(member: int, traces: Sequence[Trace]) -> CriterionCurve:
    """Every point at which one series was evaluated."""
    return merged([trace.of(row).curve for trace in traces for row in np.flatnonzero(trace.members == member)])


def minima(evaluate: Evaluate, grid: Trace, traces: list[Trace], nodes: Nodes) -> Minima:
    """The lowest few local minima. What is evaluated on the way is added to `traces`."""
    gamma, score, dof = grid.curve
    rows, wall = np.arange(len(score))[:, None], np.full((len(score), 1), np.inf)
    before, after = np.hstack([wall, score[:, :-1]]), np.hstack([score[:, 1:], wall])
    dips = np.where((score < before) & (score <= after), score, np.inf)
    at = np.argsort(dips, 1, kind="stable")[:, :MOST_RIVALS]
    found = Minima(gamma[at], dips[rows, at], dof[rows, at], (at == len(gamma) - 1) * 1 - (at == 0))
    # A minimum lies below its grid point by less than the rise to a neighbour.
    may_win = 2 * found.score <= np.maximum(before, after)[rows, at] + found.score[:, :1]
    is_promising = may_win & (found.end == 0) & (found.score < np.inf)
    for i in np.unique(at[is_promising]):
        places = np.nonzero(is_promising & (at == i))
        refined = _refined(evaluate, grid.members[places[0]], gamma[[i - 1, i + 1]], traces, nodes, MOST_ZOOMS)
        found.gamma[places], found.score[places], found.dof[places] = refined
    order = np.argsort(found.score, 1, kind="stable")
    return Minima(*(column[rows, order] for column in found))


def with_dof(evaluate: Evaluate, grid: CriterionCurve, dof: float) -> float:
    """The γ that gives one series these degrees of freedom, which the grid must span."""
    i = int(np.argmax(grid.dof[0] <= dof))
    low, high = grid.gamma[max(i - 1, 0)], grid.gamma[i]
    nodes = Nodes.of(LANES)
    fine = nodes.to_fine @ (nodes.to_coefficients @ evaluate(_between(low, high, nodes.at), np.arange(1)).dof[0])
    return float(_between(low, high, float(np.interp(-dof, -fine, FINE))))


def _between(low: float, high: float, position: Position) -> Position:
    """The γ at a position from −1 to 1, evenly in the logarithm."""
    return low * (high / low) ** ((position + 1) / 2)


def _refined(
    evaluate: Evaluate, members: np.ndarray, bracket: np.ndarray, traces: list[Trace], nodes: Nodes, zooms_left: int
) -> np.ndarray:
    """γ, the score and δ at each one's minimum in this bracket, as three rows."""
    (low, high), count = bracket, len(nodes.at)
    traces.append(Trace(members, curve := evaluate(_between(low, high, nodes.at), members)))
    rows, best = np.arange(len(members)), curve.score.argmin(1)
    least, is_finite = curve.score[rows, best], np.isfinite(curve.score).all(1)
    heights = np.subtract(curve.score, least[:, None], np.zeros(curve.score.shape), where=is_finite[:, None])
    coefficients = heights @ nodes.to_coefficients.T
    is_smooth = is_finite & (abs(coefficients[:, -2:]).max(1) <= RESOLVED * heights.max(1))
    position, depth = _lowest(coefficients, nodes.to_fine)
    dof = np.vecdot(curve.dof @ nodes.to_coefficients.T, np.cos(np.arccos(position)[:, None] * np.arange(count)))
    at_nodes = curve.gamma[best], least, curve.dof[rows, best]
    found = np.where(is_smooth, [_between(low, high, position), least + depth, dof], at_nodes)
    # A pole or a failed filter in the bracket spoils the interpolation. Then close in and try again.
    for i in np.unique(best[~is_smooth]) if zooms_left else ():
        again, bracket = ~is_smooth & (best == i), curve.gamma[[max(i - 1, 0), min(i + 1, count - 1)]]
        found[:, again] = _refined(evaluate, members[again], bracket, traces, nodes, zooms_left - 1)
    return found


def _lowest(coefficients: np.ndarray, to_fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each Chebyshev series is lowest, and its value there: by a parabola on a coarse grid, then a fine one."""
    index = (coefficients @ to_fine[::STRIDE].T).argmin(1) * STRIDE
    for stride in (STRIDE, 1):
        index = np.rint(index).astype(int).clip(stride, len(FINE) - 1 - stride)
        a, b, c = (np.vecdot(to_fine[index + k], coefficients) for k in (-stride, 0, stride))
        shift = np.divide(a - c, 2 * (a - 2 * b + c), np.zeros(len(b)), where=a + c > 2 * b)
        index = index + stride * shift.clip(-1, 1)
    return (index * (FINE[1] - FINE[0]) - 1).clip(-1, 1), b
