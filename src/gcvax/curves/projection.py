"""The curve of a given shape that is nearest to a fit, by the fit's own measure of distance.

A spline's objective is quadratic about its minimum. So the best curve of a shape is the one whose change δ from the
free fit has the least Σ precision · δ² + ∫ stiffness · (δ⁽ᵒʳᵈᵉʳ⁾)². It is sought among B-splines, whose coefficients
hold the shape at every time: if they rise, or are positive, so does the curve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

from gcvax.curves.bridges import Bridges
from gcvax.curves.fit import Fit
from gcvax.curves.integrals import gauss_rule, subdivided
from gcvax.curves.interior_point import nearest_within

KNOTS_PER_BANDWIDTH = 12  # the curve is then within a few hundredths of a standard error of the exact one
MOST_PER_SAMPLE, FEWEST_KNOTS = 8, 64
MANY_KNOTS = 20_000  # beyond which there is at first only one for each sample
GRADE = 2.5  # above 2, so that halving a piece ends the matter
CLOSE, MOST_HALVINGS = 0.02, 6  # standard errors, within which the B-splines must follow the free fit


class Metric(NamedTuple):
    """The precision of each distinct time, and the stiffness of each step, in the cut time of `Bridges`."""

    order: int
    t: np.ndarray
    precision: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(cls, fit: Fit, term: int | None, std: np.ndarray, bridges: Bridges) -> "Metric":
        """A polynomial spline's own. For another fit, that of the spline with its local errors of value and slope."""
        posterior, times = fit.posterior, fit.times()
        t = bridges.cut(times)
        if fit.order is not None:
            rows = fit.samples.usable()
            weights = np.bincount(np.searchsorted(times, fit.samples.t[rows]), fit.samples.weights[rows])
            return cls(fit.order, t, weights, np.full(len(t) - 1, posterior.figures.gamma))
        order = sum(map(posterior.has_band, range(4)))
        # Far from its ends, a spline's derivative ν has the variance share[ν] / (density · bandwidth^(2ν + 1)).
        share = 1 / (2 * order * np.sin(np.array([1, 3]) * np.pi / (2 * order)))
        bandwidth = np.full(len(t), share[0] * np.ptp(t) / posterior.figures.dof)
        if order > 1:
            bandwidth = np.sqrt(share[1] / share[0]) * _floored(std) / _floored(posterior.std(times, 1, term))
        density = share[0] / (bandwidth * (_floored(std) / _floored(std).max()) ** 2)
        # The errors at the samples say nothing of a gap, so it holds no information and lets the curve bend.
        reach = np.maximum(bandwidth, np.median(np.diff(t)))
        stiffness = (density * bandwidth ** (2 * order))[1:] * (reach[1:] / np.diff(t)).clip(max=1) ** 2
        return cls(order, t, density * np.minimum(np.gradient(t), reach), stiffness)

    def knots(self) -> np.ndarray:
        steps = np.diff(self.t)
        bandwidths = (self.stiffness * steps / self.precision[1:]) ** (1 / (2 * self.order))
        wanted = (KNOTS_PER_BANDWIDTH * steps / bandwidths).clip(max=MOST_PER_SAMPLE)
        places = np.append(0, wanted.cumsum())
        count = int(np.clip(places[-1], FEWEST_KNOTS, max(MANY_KNOTS, len(steps))))
        return _graded(np.unique(np.interp(np.linspace(0, places[-1], count + 1), places, self.t)))


class Basis:
    """B-splines of degree 2 · order − 1, which may break at the jumps."""

    def __init__(self, edges: np.ndarray, jumps: np.ndarray, order: int) -> None:
        self.degree = 2 * order - 1
        after = np.searchsorted(edges, jumps)
        crowding = np.setdiff1d(np.append(after - 1, after), [0, len(edges) - 1])  # they could leave a sliver
        self.edges = np.union1d(np.delete(edges, crowding), jumps)
        self.knots = np.sort(np.append(self.edges, np.append(jumps, edges[[0, -1]]).repeat(self.degree)))
        self.rule = gauss_rule(self.edges, 2 * order)

    def at(self, t: np.ndarray, nu: int = 0) -> sparse.sparray:
        """What reads derivative `nu` off the coefficients."""
        knots, degree = self.knots, self.degree
        reader = sparse.eye_array(len(knots) - degree - 1)
        for _ in range(nu):
            spans = knots[degree + 1 : -1] - knots[1 : -degree - 1]
            rates = np.divide(degree, spans, np.zeros(len(spans)), where=spans > 0)
            reader = sparse.diags_array(rates) @ differences(len(spans) + 1) @ reader
            knots, degree = knots[1:-1], degree - 1
        return BSpline.design_matrix(t, knots, degree, extrapolate=True) @ reader

    def nearest_to(self, curve: Callable) -> BSpline:
        """By least squares. Short pieces weigh most, so that what is missed inside a gap does not spread from it."""
        t, values = self.rule.t, self.at(self.rule.t)
        lengths = _piece_lengths(self.edges, t)
        weights = self.rule.weights / lengths * (lengths.min() / lengths) ** 3
        moments = values.T @ (weights * curve(t))
        return BSpline(
            self.knots,
            solveh_banded(_lower_band(_gram(values, weights), self.degree), moments, lower=True),
            self.degree,
        )

    def hessian(self, metric: Metric) -> sparse.sparray:
        """Where the free fit needed finer pieces than its errors suggest, as at a kink, the change may be as sharp."""
        t = self.rule.t
        fineness = (_piece_lengths(self.edges, t) / _piece_lengths(metric.knots(), t)).clip(max=1)
        stiffness = self.rule.weights * metric.stiffness[_pieces(metric.t, t)] * fineness ** (2 * metric.order - 2)
        return _gram(self.at(metric.t), metric.precision) + _gram(self.at(t, metric.order), stiffness)


def following(curve: Callable, metric: Metric, jumps: np.ndarray, std: np.ndarray) -> tuple[Basis, BSpline]:
    """A basis that is fine enough for the curve, and the curve in it."""
    edges, values = metric.knots(), curve(metric.t)
    tolerance = CLOSE * std + 1e-9 * np.ptp(values) + 4 * np.spacing(abs(values).max())
    level = np.median(values)  # taken off to save the leading digits
    for _ in range(MOST_HALVINGS + 1):
        basis = Basis(edges, jumps, metric.order)
        spline = basis.nearest_to(lambda t: curve(t) - level)
        spline.c += level
        missed = metric.t[abs(spline(metric.t) - values) > tolerance]
        if not missed.size or len(edges) > max(MANY_KNOTS, 1.5 * len(values)):
            break
        is_coarse = np.histogram(missed, edges)[0] > 0
        edges = _graded(subdivided(edges, 1 + is_coarse))
    return basis, spline


def projected(spline: BSpline, hessian: sparse.sparray, direction: int) -> BSpline:
    """The nearest that rises (1), falls (−1) or is never negative (0)."""
    free = spline.c
    constraints = direction * differences(len(free)) if direction else sparse.eye_array(len(free))
    found = free + nearest_within(hessian, constraints, -(constraints @ free))
    held = direction * np.maximum.accumulate(direction * found) if direction else found.clip(0)  # against rounding
    return BSpline(spline.t, held, spline.k)


def _graded(edges: np.ndarray) -> np.ndarray:
    """No piece is left far longer than its neighbour. At the edge of a gap, the curve must be able to level off."""
    while True:
        steps = np.diff(edges)
        neighbours = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        neighbours = neighbours.clip(4 * np.spacing(abs(edges).max()))
        is_long = steps > GRADE * neighbours
        if not is_long.any():
            return edges
        edges = subdivided(edges, 1 + is_long)


def _pieces(edges: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], t)


def _piece_lengths(edges: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.diff(edges)[_pieces(edges, t)]


def differences(size: int) -> sparse.sparray:
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))


def _gram(rows: sparse.sparray, weights: np.ndarray) -> sparse.sparray:
    return rows.T @ sparse.diags_array(weights) @ rows


def _lower_band(matrix: sparse.sparray, reach: int) -> np.ndarray:
    return np.array([np.pad(matrix.diagonal(-k), (0, k)) for k in range(reach + 1)])


def _floored(std: np.ndarray) -> np.ndarray:
    """An error near zero, as a link gives where the curve is, would make the metric singular."""
    return std.clip(1e-4 * std.max() or 1)
