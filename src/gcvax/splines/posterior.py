"""A smoothed series as a function of time: its value, its standard error and random draws."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.compilation.padding import padded, size_class
from gcvax.curves.fit import Figures
from gcvax.curves.functionals import Functionals
from gcvax.curves.piecewise import Piecewise
from gcvax.models.process import Process
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import replaced
from gcvax.smoothers.interpolation import between
from gcvax.smoothers.simulation import sample, simulate
from gcvax.splines.series import SPARE_DIGITS, Series

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class ProcessPosterior:
    """The `Posterior` of a series for one γ. `level` is a constant state that was taken off its values."""

    def __init__(
        self,
        series: Series,
        level: np.ndarray,
        gamma: float,
        smoothed: tuple,
        noise_std: float | None = None,
        unit: float = 1.0,
    ) -> None:
        """`smoothed` is what `series.smoothed(gamma)` gives, in this `unit`. `noise_std` is estimated unless known."""
        self.series, self.level, self.gamma = series, level, gamma
        (dof, gcv, noise_var), *moments = smoothed
        self.states, self.adjoints = moments if unit == 1 else (unit * moment for moment in moments)
        self.estimated_noise = unit * math.sqrt(max(noise_var, 0))
        self.figures = Figures(float(gamma), dof, gcv * unit * unit, noise_std or self.estimated_noise, len(series.t))

    def mean(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        process = self._process(term)
        values = self._mean_less_level(t, nu, process)
        return values + process.observation @ self.level if nu == 0 else values

    @on_host
    def has_band(self, nu: int) -> bool:
        return 2 * nu <= self.series.process.continuous_derivatives()

    @on_host
    def std(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        process, first = self._process(term), self.series.t[0]
        readers = _readers(process, t, nu)
        series, rows = self.series.with_times(t.clip(first))
        cov = (self._covariances if len(series.t) == len(self.series.t) else series.covariances(self.gamma))[rows]
        if (early := t < first).any():
            A, Q = map(np.asarray, process.reversed_in_time().discretise(-first, first - t[early]))
            cov[early] = A @ cov[early] @ A.mT + Q
        variance = np.einsum("ti,tij,tj->t", readers, cov, readers).clip(0)
        return self.figures.noise_std * np.sqrt(variance / self.gamma)

    @on_host
    def stds(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        own, readers = self.series, _readers(self._process(term), functionals.t, nu)
        series, rows = own.with_times(functionals.t)
        gap = max(own.steps.max(), own.t[0] - series.t[0])
        digits_lost = own.digits_lost(self.gamma, in_variance=True, gap=gap)
        method = "disturbance" if digits_lost <= SPARE_DIGITS else "square_root"
        model, zeros = series.padded_model(size_class(len(series.t) + 1))
        variances = functionals.variances(model, zeros, self.gamma, rows, readers, method)
        return self.figures.noise_std * np.sqrt(variances / self.gamma)

    @on_host
    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        process, first = self._process(term), self.series.t[0]
        readers = _readers(process, t, nu)
        series, rows = self.series.with_times(t.clip(first))
        inside, before = jax.random.split(key)
        model, zeros = series.padded_model(size_class(len(series.t)))
        states = np.asarray(sample(inside, model, zeros, self.gamma, count, method=series.method(self.gamma)))[:, rows]
        if (early := t < first).any():
            states[:, early] = _drawn_backwards(before, process, first, states[:, early.argmax()], t[early])
        return self.figures.noise_std / math.sqrt(self.gamma) * np.einsum("sti,ti->st", states, readers)

    def to_scipy(self, origin: float) -> "PPoly":
        raise ValueError("Only a plain polynomial spline has a SciPy form. Call the fit at the times you need.")

    def _process(self, term: int | None) -> Process:
        return self.series.process if term is None else self.series.process.seen_through(term)

    @on_host
    def _mean_less_level(self, t: np.ndarray, nu: int, process: Process) -> np.ndarray:
        knots, values = self.series.t, np.empty(len(t))
        early = t < knots[0]
        inside = t[~early]
        left = np.searchsorted(knots, inside, side="right") - 1
        since, until = inside - knots[left], (knots[(left + 1).clip(max=len(knots) - 1)] - inside).clip(0)
        values[~early] = _between(process, inside, nu, since, self.states[left], until, self._adjoint_after(left))
        if count := int(early.sum()):
            first = np.tile(self.states[0], (count, 1))
            sides = knots[0] - t[early], first, np.zeros(count), np.zeros_like(first)
            values[early] = (-1) ** nu * _between(process.reversed_in_time(), -t[early], nu, *sides)
        return values

    @cached_property
    def _covariances(self) -> np.ndarray:
        return self.series.covariances(self.gamma)

    def _adjoint_after(self, index: np.ndarray) -> np.ndarray:
        """At the sample after each of these; zero past the last."""
        last = len(self.adjoints) - 1
        return self.adjoints[(index + 1).clip(max=last)] * (index < last)[:, None]


class PolynomialPosterior(ProcessPosterior):
    """A piecewise polynomial, whose values need NumPy alone."""

    def to_scipy(self, origin: float) -> "PPoly":
        return self._piecewise().to_scipy(origin, self.level[0])

    def _mean_less_level(self, t: np.ndarray, nu: int, process: Process) -> np.ndarray:
        return self._piecewise()(t, nu)

    def _piecewise(self) -> Piecewise:
        return Piecewise(self.series.t, self.states, self.adjoints[1:])


def _between(process: Process, t: np.ndarray, nu: int, *sides: np.ndarray) -> np.ndarray:
    if not len(t):
        return t
    times, since, state, until, adjoint = (jnp.asarray(padded(x, size_class(len(t)))) for x in (t, *sides))
    return np.asarray(between(process, times, nu, (since, state), (until, adjoint)))[: len(t)]


def _drawn_backwards(
    key: PRNGKeyArray, process: Process, first: float, starts: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """For each draw of the state at the first sample, a path back from it to the earlier times t."""
    times, places = np.unique(np.append(-t, -first), return_inverse=True)
    model = replaced(process.reversed_in_time().model(times), diffuse=(True,) * starts.shape[1])
    paths = jax.vmap(lambda key, start: simulate(key, replaced(model, initial_mean=start), 1.0)[0])
    return np.asarray(paths(jax.random.split(key, len(starts)), starts))[:, places[:-1]]


def _readers(process: Process, t: np.ndarray, nu: int) -> np.ndarray:
    """The rows that read derivative `nu` off the state at each time, if its variance is finite."""
    highest = process.continuous_derivatives() / 2
    if nu > highest:
        raise ValueError(
            f"Under this model derivative {nu} has infinite variance; the highest with an error band is {highest:.0f}. "
            "Fit a higher order."
        )
    return process.state_rows(nu, t)
