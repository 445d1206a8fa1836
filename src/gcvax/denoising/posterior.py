"""The average of the decompositions that score alike, as a function of time in the caller's units."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves.fit import Figures
from gcvax.curves.functionals import Functionals
from gcvax.curves.integrals import subdivided
from gcvax.denoising.averaging import Pool
from gcvax.denoising.curve import curve_of
from gcvax.denoising.predictor import Predictor
from gcvax.denoising.record import Units
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.settings import on_host

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

DEGREE = 9  # of the SciPy form. It holds any spline exactly, and a tone of 4 samples a cycle to 8 digits
MOST_PIECES = 64  # of it, in one step


class AveragePosterior:
    """The `Posterior` of the signal. Term 0 is the trend, with all else that has no given period. Seasons follow."""

    def __init__(self, pool: Pool, units: Units, figures: Figures) -> None:
        self._curves, self._weights = [curve_of(trial) for trial in pool.trials], pool.weights()
        self._knots, self._units, self.figures = pool.best.record.t, units, figures

    @on_host
    def mean(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        level = self._units.level * (nu == 0 and not term)
        return level + self._unit(nu) * (self._weights @ self._means(self._curves, t, nu, term))

    def has_band(self, nu: int) -> bool:
        return any(nu < curve.banded for curve in self._curves)

    @on_host
    def std(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        curves, weights, offsets = self._with_bands(t, nu, term)
        variances = np.array([curve.variance(self._units.elapsed(t), nu, term) for curve in curves])
        return abs(self._unit(nu)) * np.sqrt(weights @ (variances + offsets**2))

    @on_host
    def stds(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        curves, weights, offsets = self._with_bands(functionals.t, nu, term)
        own = functionals._replace(t=self._units.elapsed(functionals.t))
        each = [
            curve.variances(own, nu, term) + own.of(offset) ** 2 for curve, offset in zip(curves, offsets, strict=True)
        ]
        return abs(self._unit(nu)) * np.sqrt(weights @ each)

    @on_host
    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        curves, weights, offsets = self._with_bands(t, nu, term)
        choice_key, *keys = jax.random.split(key, 1 + len(curves))
        chosen = np.asarray(
            jax.random.choice(choice_key, len(curves), (checked_count("num_samples", count, 1),), p=weights)
        )
        draws = offsets[chosen]
        for k in np.unique(chosen):
            draws[chosen == k] += curves[k].deviations(keys[k], self._units.elapsed(t), nu, term, count)[chosen == k]
        return self._unit(nu) * draws

    def to_scipy(self, origin: float) -> "PPoly":
        """Taylor's polynomial about the middle of each piece. Pieces end at samples, and halfway, where jumps are."""
        from scipy.interpolate import PPoly

        require(not self._curves[0].seasons, "A fit with a season has no SciPy form. Call it at the times you need.")
        knots = np.unique(self._knots)
        pieces = 2 * np.ceil(np.diff(knots) / 2).clip(max=MOST_PIECES // 2)
        inner = subdivided(knots, pieces)
        ends = np.sort(self._units.times(np.hstack([-1, inner, knots[-1] + 1])))
        half = np.diff(ends) / 2
        at_middles = [self.mean(ends[:-1] + half, nu) for nu in range(DEGREE + 1)]
        coefficients = [
            sum(value * (-half) ** k / math.factorial(k) for k, value in enumerate(at_middles[nu:]))
            / math.factorial(nu)
            for nu in range(DEGREE + 1)
        ]
        return PPoly(coefficients[::-1], ends + origin)

    def _unit(self, nu: int) -> float:
        return self._units.size / self._units.step**nu

    def _means(self, curves: Sequence[Predictor], t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        if term is not None:
            checked_count("term", term, 0, curves[0].seasons)
        return np.array([curve.mean(self._units.elapsed(t), nu, term) for curve in curves])

    def _with_bands(self, t: np.ndarray, nu: int, term: int | None) -> tuple[list[Predictor], np.ndarray, np.ndarray]:
        """The curves in which this derivative has a finite variance, their weights, and their offsets from the mean."""
        require(
            self.has_band(nu) or bool(term),
            f"This fit has no error band for derivative {nu}. Pass derivatives={nu} to denoise.",
        )
        kept = [k for k, curve in enumerate(self._curves) if nu < curve.banded or term]
        curves, weights = [self._curves[k] for k in kept], self._weights[kept] / self._weights[kept].sum()
        means = self._means(curves, t, nu, term)
        return curves, weights, means - weights @ means
