"""The search for a scalar: the dips of a criterion on a grid, then interpolation around each that may be the lowest.

Every term of a criterion changes over about two decades of a variance, and is analytic in its logarithm. So a grid of
one decade misses no minimum, and 32 Chebyshev points between its neighbours give the criterion to rounding in one pass
over the data. Half as many give eight digits or more.

Several problems are searched at once, a row for each. The code runs in NumPy, or is traced.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from gcvax.numerics.control_flow import Either, library, while_loop

RIVALS, MOST_PASSES = 3, 4  # they bound the time
NODES = 16
FINE = np.linspace(-1, 1, 201)  # from the lowest of these, each of Newton's steps doubles two digits
NEWTON_STEPS = 3


class Values(NamedTuple):
    score: Either  # infinite where it fails
    dof: Either = None  # if they are wanted at the minima too


# Of points (problems, rivals, nodes), and of flags (problems, rivals) on those whose values will be read.
Evaluate = Callable[[Either, Either], Values]


class Minima(NamedTuple):
    """`RIVALS` for each problem, lowest first. The score is infinite where there are no more."""

    at: Either
    values: Values
    curvature: Either  # zero if it is not known
    end: Either  # −1 or +1 at the low or the high end of the grid, and else 0


class _Brackets(NamedTuple):
    low: Either
    high: Either
    is_open: Either  # whether it needs another pass


def minima(evaluate: Evaluate, grid: Either, on_grid: Values, nodes: int = NODES) -> Minima:
    """The lowest few local minima of each problem, from its values on an ascending grid."""

    def goes_on(state: tuple) -> Either:
        passes, _, brackets = state
        return (passes < MOST_PASSES) & brackets.is_open.any()

    def one_more_pass(state: tuple) -> tuple:
        passes, found, brackets = state
        return passes + 1, *_refined(evaluate, found, brackets, nodes)

    xp = library(on_grid)
    _, found, _ = while_loop(goes_on, one_more_pass, (0, *_dips(grid, on_grid)), like=on_grid)
    order = xp.argsort(found.values.score, 1, stable=True)
    return jax.tree.map(partial(xp.take_along_axis, indices=order, axis=1), found)


def _dips(grid: Either, on_grid: Values) -> tuple[Minima, _Brackets]:
    xp, score, last = library(on_grid), on_grid.score, len(grid) - 1
    wall = xp.full_like(score[:, :1], xp.inf)
    before, after = xp.hstack([wall, score[:, :-1]]), xp.hstack([score[:, 1:], wall])
    dips = xp.where((score < before) & (score <= after), score, xp.inf)
    places = xp.argsort(dips, 1, stable=True)[:, :RIVALS]
    at_dips = partial(xp.take_along_axis, indices=places, axis=1)
    values, end = jax.tree.map(at_dips, on_grid._replace(score=dips)), (places == last) * 1 - (places == 0)
    # A minimum lies below its grid point by less than the rise to a neighbour.
    may_win = 2 * values.score <= at_dips(xp.maximum(before, after)) + values.score[:, :1]
    is_open = may_win & (end == 0) & (values.score < xp.inf)
    brackets = _Brackets(grid[xp.maximum(places - 1, 0)], grid[xp.minimum(places + 1, last)], is_open)
    return Minima(grid[places], values, xp.zeros_like(values.score), end), brackets


def _refined(evaluate: Evaluate, found: Minima, brackets: _Brackets, count: int) -> tuple[Minima, _Brackets]:
    """A pole or a failed filter in a bracket spoils the interpolation. Then it closes in on the best of its nodes."""
    xp, dtype = library(found), found.values.score.dtype
    nodes, middle, radius = (
        _Nodes.of(count, dtype),
        (brackets.low + brackets.high) / 2,
        (brackets.high - brackets.low) / 2,
    )
    points = middle[..., None] + radius[..., None] * nodes.at
    values = evaluate(points, brackets.is_open)
    best = values.score.argmin(-1, keepdims=True)

    def at_best(rows: Either, shift: int = 0) -> Either:
        return xp.take_along_axis(rows, (best + shift).clip(0, count - 1), -1)[..., 0]

    def series_of(rows: Either) -> Either:
        """Chebyshev's, of the heights above the best node."""
        rows = xp.where(is_finite[..., None], rows, 0)
        return (rows - at_best(rows)[..., None]) @ nodes.to_series

    def at_minimum(rows: Either) -> Either:
        return at_best(rows) + xp.where(is_smooth, xp.vecdot(series_of(rows), _basis(position, count)), 0)

    is_finite = xp.isfinite(values.score).all(-1)
    series = series_of(values.score)
    is_resolved = abs(series[..., -2:]).max(-1) <= np.finfo(dtype).eps ** (1 / 3) * abs(series).sum(-1)
    is_smooth = is_finite & is_resolved
    position, bend = _lowest(series, nodes)
    # Rounding spoils it too, and hides the curvature the more, the closer the nodes are.
    curvature = xp.where(is_smooth | (found.curvature == 0), bend / radius**2, found.curvature)
    at = xp.where(is_smooth, middle + radius * position, at_best(points))
    better = Minima(at, jax.tree.map(at_minimum, values), curvature, found.end)
    is_open = brackets.is_open & ~is_smooth
    low, high = (
        xp.where(is_open, at_best(points, -1), brackets.low),
        xp.where(is_open, at_best(points, 1), brackets.high),
    )
    return jax.tree.map(partial(xp.where, brackets.is_open), better, found), _Brackets(low, high, is_open)


class _Nodes(NamedTuple):
    """Chebyshev points from −1 to 1, and matrices for rows of values there, or of the coefficients of a series."""

    at: np.ndarray
    to_series: np.ndarray
    to_fine: np.ndarray
    to_derivative: np.ndarray

    @classmethod
    @cache
    def of(cls, count: int, dtype: np.dtype) -> "_Nodes":
        at = chebyshev.chebpts2(count)
        to_series, to_fine = np.linalg.inv(chebyshev.chebvander(at, count - 1)), chebyshev.chebvander(FINE, count - 1)
        to_derivative = np.vstack([chebyshev.chebder(np.eye(count)), np.zeros(count)])
        return cls(*(matrix.T.astype(dtype) for matrix in (at, to_series, to_fine, to_derivative)))


def _basis(position: Either, count: int) -> Either:
    xp = library(position)
    return xp.cos(xp.arccos(position)[..., None] * xp.arange(count, dtype=position.dtype))


def _lowest(series: Either, nodes: _Nodes) -> tuple[Either, Either]:
    """Where each series is lowest, and its second derivative there."""
    xp, spacing = library(series), float(FINE[1] - FINE[0])
    position = xp.asarray(FINE, series.dtype)[(series @ nodes.to_fine).argmin(-1)]
    slopes = series @ nodes.to_derivative
    bends = slopes @ nodes.to_derivative
    for _ in range(NEWTON_STEPS):
        basis = _basis(position, len(nodes.at))
        slope, bend = xp.vecdot(slopes, basis), xp.maximum(xp.vecdot(bends, basis), 0)
        step = slope / xp.where(bend > 0, bend, xp.inf)
        position = (position - step.clip(-spacing, spacing)).clip(-1, 1)
    return position, bend
