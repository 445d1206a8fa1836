"""The area under a fitted curve, with a standard error that counts the correlation along it."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from gcvax.curves import hidden_noise
from gcvax.curves.fit import Fit
from gcvax.curves.functionals import Functionals

NODES = 4  # in a panel. Gauss's rule is then exact up to degree 7, that of a spline of order 4
MOST_IN_GAPS = 4096  # panels in all of them together, beside one for each sample
IN_A_POLYNOMIAL_GAP = 8  # panels. One is exact for the area, and these few for three digits of its error
FINEST_MESH = 2**18  # points or panels that a quick season may take
HAIR = 1e-6  # of a step, on either side of a jump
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


def changes(
    fit: Fit, starts: np.ndarray, stops: np.ndarray, nu: int, term: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of derivative `nu` from each start to its stop, jumps included, and their errors. No two spans may overlap."""
    if fit.is_blank or not len(starts):
        return np.full(len(starts), np.nan), np.full(len(starts), np.nan)
    ends = Functionals(
        np.ravel([starts, stops], "F"), np.tile([-1.0, 1.0], len(starts)), np.arange(len(starts)).repeat(2)
    )
    stds = fit.posterior.stds(ends.times(hidden_noise.widening(fit)(ends.t)), nu, term)
    return ends.of(fit.posterior.mean(ends.t, nu, term)), stds


def jump_sizes(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    times = fit.times()
    hair = HAIR * np.diff(times)[np.searchsorted(times, fit.jumps) - 1]
    return changes(fit, fit.jumps - hair, fit.jumps + hair, 0, None)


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
    most = FINEST_MESH if fit.finest_period < 2 * spacing else MOST_IN_GAPS
    spacing = min(spacing, fit.finest_period / 2)
    more = (np.rint(np.diff(edges) / spacing) - 1).clip(0, most if fit.order is None else IN_A_POLYNOMIAL_GAP)
    affordable = (most + len(times)) / max(more.sum(), 1)
    return subdivided(edges, 1 + (more * min(affordable, 1)).astype(int))
