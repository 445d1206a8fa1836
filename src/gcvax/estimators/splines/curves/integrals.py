"""The area under a fitted curve, with a standard error that counts the correlation along it."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from gcvax.estimators.splines.curves.fit import Fit
from gcvax.estimators.splines.curves.functionals import Functionals

NODES = 4  # in a panel. Gauss's rule is then exact up to degree 7, that of a spline of order 4
MOST_IN_A_GAP = 4096  # panels
FEWEST_PANELS, PANELS_PER_DOF = 2000, 8  # that the error needs. It is far smoother than the samples are dense


def integral(fit: Fit, start: float, stop: float, term: int | None = None) -> tuple[float, float]:
    if start == stop:
        return 0.0, 0.0
    edges = _edges(fit, min(start, stop), max(start, stop))
    rule, figures = gauss_rule(edges, NODES), fit.posterior.figures
    (value,) = rule.of(fit.posterior.mean(rule.t, 0, term))
    stride = max(1, min(len(edges) // FEWEST_PANELS, int(figures.samples / (PANELS_PER_DOF * figures.dof))))
    coarse = gauss_rule(np.append(edges[:-1:stride], edges[-1]), NODES)
    (variance,) = fit.posterior.variances(coarse, 0, term)
    return float(np.sign(stop - start) * value), float(np.sqrt(variance))


def gauss_rule(edges: np.ndarray, nodes: int) -> Functionals:
    """Gauss and Legendre's, with so many nodes between each edge and the next."""
    (places, weights), half = leggauss(nodes), np.diff(edges)[:, None] / 2
    t = (edges[:-1, None] + half * (1 + places)).ravel()
    return Functionals(t, (half * weights).ravel(), np.zeros(len(t), int))


def subdivided(edges: np.ndarray, pieces: np.ndarray | int) -> np.ndarray:
    """With each step cut into so many equal pieces."""
    places = np.append(0, np.broadcast_to(pieces, len(edges) - 1).cumsum())
    return np.interp(np.arange(places[-1] + 1), places, edges)


def _edges(fit: Fit, low: float, high: float) -> np.ndarray:
    """The curve is smooth between samples and jumps. Across a gap, and beyond the data, it may still swing."""
    times = fit.times()
    breaks = np.append(times, fit.jumps)
    edges = np.unique(np.append(breaks[(breaks > low) & (breaks < high)], [low, high]))
    spacing = np.median(np.diff(times)) if len(times) > 1 else np.inf
    return subdivided(edges, np.rint(np.diff(edges) / spacing).clip(1, MOST_IN_A_GAP).astype(int))
