"""The values of a criterion that the search for γ gathers, for several series at once.

Series that need the same values of γ get them in one call.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from gcvax.splines.programs import LANES
from gcvax.splines.series import CriterionCurve
from gcvax.tuning import scalar_search
from gcvax.tuning.scalar_search import Values

# Of the values of γ, and the numbers of some series.
Evaluate = Callable[[np.ndarray, np.ndarray], CriterionCurve]

MOST_EXTENSIONS = 4  # which bounds the time
FINE = 4001  # points between two of the grid, among which the degrees of freedom are linear to seven digits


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


def minima(evaluate: Evaluate, grid: Trace, traces: list[Trace], nodes: int) -> Minima:
    """The lowest few local minima. What is evaluated on the way is added to `traces`."""

    def in_groups(points: np.ndarray, is_wanted: np.ndarray) -> Values:
        values = Values(np.zeros(points.shape), np.zeros(points.shape))
        brackets = points[..., 0] + 1j * points[..., -1]  # as numbers, which sort far sooner than pairs
        for bracket in np.unique(brackets[is_wanted]):
            rows, rivals = np.nonzero(is_wanted & (brackets == bracket))
            curve = evaluate(np.exp(points[rows[0], rivals[0]]), grid.members[rows])
            traces.append(Trace(grid.members[rows], curve))
            values.score[rows, rivals], values.dof[rows, rivals] = curve.score, curve.dof
        return values

    found = scalar_search.minima(in_groups, np.log(grid.curve.gamma), Values(grid.curve.score, grid.curve.dof), nodes)
    return Minima(np.exp(found.at), found.values.score, found.values.dof, found.end)


def with_dof(evaluate: Evaluate, grid: CriterionCurve, dof: float) -> float:
    """The γ that gives one series these degrees of freedom, which the grid must span."""
    after = max(int(np.argmax(grid.dof[0] <= dof)), 1)
    bracket = np.log(grid.gamma[[after - 1, after]])
    interpolant = Chebyshev.interpolate(lambda x: evaluate(np.exp(x), np.arange(1)).dof[0], LANES - 1, bracket)
    log_gammas, dofs = interpolant.linspace(FINE)
    return float(np.exp(np.interp(-dof, -dofs.real, log_gammas.real)))
