"""A curve that only rises, only falls, or is never negative. The smoothing and the errors are the free fit's."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves import hidden_noise
from gcvax.curves.fit import Fit, Posterior
from gcvax.curves.functionals import Functionals
from gcvax.doubts import Argument, Doubt, Remedy
from gcvax.numerics.checks import checked_choice
from gcvax.numerics.cores import library_threads_for

if TYPE_CHECKING:
    from scipy.interpolate import BSpline, PPoly

Shape = Literal["increasing", "decreasing", "nonnegative"]
DIRECTIONS = {"increasing": 1, "decreasing": -1, "nonnegative": 0}
FALSE_ALARM = 1e-3  # the chance of a doubt for a record that has the shape
CONTRADICTED = (
    "The data contradict a curve that is {shape}: near {time}, that moves it by {errors:.0f} standard errors."
)


def checked_shape(shape: str | None) -> str | None:
    return None if shape is None else checked_choice("shape", shape, DIRECTIONS)


def with_shape(fit: Fit, shape: str | None) -> Fit:
    """Beside a season, it is the trend that rises or falls."""
    if shape is None or fit.is_blank or len(t := fit.times()) < 2:
        return fit
    from gcvax.curves import projection
    from gcvax.curves.bridges import Bridges

    free, direction = fit.posterior, DIRECTIONS[shape]
    term = 0 if direction and fit.is_seasonal else None
    curve, std = partial(free.mean, term=term), free.std(t, 0, term)
    bridges = Bridges.of(curve, t, std, direction)
    metric, held = projection.Metric.of(fit, term, std, bridges), None
    with library_threads_for(metric.order):
        jumps = bridges.jumps_among(fit.jumps)
        basis, spline = projection.following(partial(bridges.in_cut_time, curve), metric, jumps, std)
        places = bridges.uncut(np.union1d(basis.rule.t, basis.edges))
        if bridges.starts.size or not _holds(free, places, direction, term):
            held = bridges.put_back(projection.projected(spline, basis.hessian(metric), direction))
    posterior = ShapedPosterior(free, held, t[[0, -1]], direction, term)
    shaped = replace(fit, posterior=posterior, unclipped=None if direction else free)
    return replace(shaped, doubts=(*_doubts(fit, shaped, shape, std), *fit.doubts))


class ShapedPosterior:
    """`held` stands in for the free fit's `term` within the `span` of the data, unless that has the shape already."""

    def __init__(
        self, free: Posterior, held: "BSpline | None", span: np.ndarray, direction: int, term: int | None
    ) -> None:
        self._free, self._held, self._span, self._direction, self._term = free, held, span, direction, term
        self.figures = free.figures

    def mean(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        if term:
            return self._free.mean(t, nu, term)
        shaped = self._shaped(t, nu)
        if term == self._term:
            return shaped
        return shaped + self._free.mean(t, nu, term) - self._free.mean(t, nu, self._term)

    def has_band(self, nu: int) -> bool:
        return self._free.has_band(nu)

    def std(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        return self._free.std(t, nu, term)

    def stds(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        return self._free.stds(functionals, nu, term)

    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        return self._free.deviations(key, t, nu, term, count)

    def to_scipy(self, origin: float) -> "PPoly":
        from scipy.interpolate import PPoly

        if self._held is None or self._term is not None:
            return self._free.to_scipy(origin)
        edges, powers = np.unique(self._held.t), range(self._held.k + 1)
        # A piece at each end goes on straight. The first has no width, to keep its origin.
        starts = np.append(edges[0], edges)
        coefficients = np.array([self._held(starts, nu) / math.factorial(nu) for nu in powers])
        coefficients[2:, [0, -1]] = 0
        return PPoly(coefficients[::-1], np.append(starts, 2 * edges[-1] - edges[-2]) + origin)

    def _within(self, t: np.ndarray, nu: int) -> np.ndarray:
        if self._held is None:
            return self._free.mean(t, nu, self._term)
        return self._held(t, nu) if nu <= self._held.k else np.zeros(len(t))

    def _shaped(self, t: np.ndarray, nu: int) -> np.ndarray:
        nearest = t.clip(*self._span)
        values = self._within(nearest, nu)
        if (outside := t != nearest).any():
            values[outside] = self._beyond(t[outside], nearest[outside], nu)
        return values

    def _beyond(self, t: np.ndarray, ends: np.ndarray, nu: int) -> np.ndarray:
        """A curve that rises or falls goes on straight. One that is never negative goes on freely, down to zero."""
        if self._direction:
            slope = self._direction * (self._direction * self._within(ends, 1)).clip(0)
            return self._within(ends, 0) + slope * (t - ends) if nu == 0 else slope * (nu == 1)
        values = self._free.mean(t, 0) + self._within(ends, 0) - self._free.mean(ends, 0)
        return np.where(values > 0, self._free.mean(t, nu) if nu else values, 0)


def _holds(posterior: Posterior, t: np.ndarray, direction: int, term: int | None) -> bool:
    values = posterior.mean(t, 0, term)
    if not direction:
        return bool(values.min() >= 0)
    return bool((direction * np.append(np.diff(values), posterior.mean(t, 1, term))).min() >= 0)


def _doubts(free: Fit, shaped: Fit, shape: str, std: np.ndarray) -> list[Doubt]:
    """If the curve leaves a band that holds all along it, and fits the samples clearly worse.

    The first alone also happens where the free fit rings, as it does beside a step.
    """
    t, figures = free.times(), free.posterior.figures
    squared_limit = 2 * np.log(max(figures.dof, 1) / FALSE_ALARM)
    before, after = free.posterior.mean(t, 0), shaped.posterior.mean(t, 0)
    rounding = 1e-6 * np.ptp(before) + 16 * np.spacing(abs(before).max() or 1)
    widening = hidden_noise.widening(free)
    errors = abs(after - before) / np.maximum(std * widening(t), rounding)
    rows = free.kept()
    noise = np.maximum(free.noise_std(free.samples.t[rows]) * widening(free.samples.t[rows]), rounding)
    worsening = ((shaped.residuals[rows] / noise) ** 2 - (free.residuals[rows] / noise) ** 2).sum()
    if errors.max() <= np.sqrt(squared_limit) or worsening <= squared_limit:
        return []
    time = free.samples.clock.spelled(t[errors.argmax()], np.median(np.diff(t)))
    remedies = [Remedy("look at the fit without {}", Argument("shape"))]
    return [Doubt.of("shape_contradicted", CONTRADICTED, remedies, shape=shape, time=time, errors=errors.max())]
