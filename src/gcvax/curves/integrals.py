"""The area under a fitted curve, with a standard error that counts the correlation along it."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from gcvax.curves import hidden_noise
from gcvax.curves.fit import Fit
from gcvax.curves.functionals import Functionals

NODES = 4  # in a panel. Gauss's rule is then exact up to degree 7, that of a spline of order 4
MOST_IN_GAPS = 4096  # panels in all of them together, beside one for each sample
IN_A_POLYNOMIAL_GAP = 8  # panels. One is exact for the area, and these few for three digits of its error
FEWEST_PANELS, PANELS_PER_DOF = 2000, 8  # that the error needs. It is far smoother than the samples are dense


def integral(fit: Fit, start: float, stop: float, term: int | None = None) -> tuple[float, float]:
    """Holding a curve above zero lifts its dips and keeps its bumps, so the area is that of the curve before."""
    if fit.is_blank or start == stop:
        return (np.nan, np.nan) if fit.is_blank else (0.0, 0.0)
    posterior, edges = fit.unclipped or fit.posterior, _edges(fit, min(start, stop), max(start, stop))
    rule, figures = gauss_rule(edges, NODES), posterior.figures
    values = posterior.mean(rule.t, 0, term)
    level = np.median(values)  # taken off to save the leading digits
    area = level * abs(stop - start) + rule.weights @ (values - level)
    area = max(area, 0) if fit.unclipped and term is None else area
    stride = max(1, min(len(edges) // FEWEST_PANELS, int(figures.samples / (PANELS_PER_DOF * figures.dof))))
    coarse = gauss_rule(np.append(edges[:-1:stride], edges[-1]), NODES)
    (std,) = posterior.stds(coarse.times(hidden_noise.widening(fit)(coarse.t)), 0, term)
    return float(np.sign(stop - start) * area), float(std)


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
    more = (np.rint(np.diff(edges) / spacing) - 1).clip(0, MOST_IN_GAPS if fit.order is None else IN_A_POLYNOMIAL_GAP)
    affordable = (MOST_IN_GAPS + len(times)) / max(more.sum(), 1)
    return subdivided(edges, 1 + (more * min(affordable, 1)).astype(int))
