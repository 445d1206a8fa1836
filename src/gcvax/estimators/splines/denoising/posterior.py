"""The signal of a chosen reading as a function of time, in the caller's units."""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.estimators.padding import size_class
from gcvax.estimators.splines.denoising.passes import Fixed, Pass, Rows, initial_cov, samples_of
from gcvax.estimators.splines.denoising.reading import Trial, model_of
from gcvax.estimators.splines.fit import Figures
from gcvax.estimators.splines.piecewise import Piecewise
from gcvax.models.composite import NOISE_STATES, composite
from gcvax.models.discretisation import integrator
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import replaced, take
from gcvax.smoothers.simulation import sample

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class Units(NamedTuple):
    """A record's times are (t − origin) / step, its values (y − level) / size, and its weights w / weight."""

    origin: float
    step: float
    level: float
    size: float
    weight: float

    def elapsed(self, t: np.ndarray) -> np.ndarray:
        return (t - self.origin) / self.step


class CompositePosterior:
    """The `Posterior` of the trend and the seasons, which are its terms. The correlated noise is no part of it."""

    def __init__(self, trial: Trial, knots: np.ndarray, units: Units, tail_degrees: float) -> None:
        self.record, self.reading, self.units = trial.record, trial.reading, units
        # Weights that follow from Student's noise overstate what a sample tells, by this much.
        self.scale = trial.scale * (1 + 2 / (tail_degrees + 1))
        self.figures = _figures(trial, units)
        states, adjoints, self._variances = (
            part[1:] for part in Pass(trial.fixed, trial.rows).moments(self._reader(0, None))
        )
        self._trend = _trend(trial, knots, units, states, adjoints)
        first = self.record.slots + NOISE_STATES
        self._harmonics = states[:, first::2] + 1j * states[:, first + 1 :: 2]
        self._harmonic_pulls = (adjoints[:, first::2] + 1j * adjoints[:, first + 1 :: 2]) * trial.fixed.drifts

    def mean(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        has_trend, harmonics = self._shown(term)
        trend = self._trend(t, nu) + self.units.level * (nu == 0) if has_trend else 0
        return trend + self._season(self.units.elapsed(t), nu, harmonics) * self._unit(nu)

    def has_band(self, nu: int) -> bool:
        return nu < self.reading.order

    @on_host
    def std(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray:
        reader, times = self._reader(nu, term), self.units.elapsed(t)
        nearest = np.searchsorted(self.record.t, times).clip(max=len(self.record.t) - 1)
        if nu == 0 and term is None and (self.record.t[nearest] == times).all():
            variances = self._variances[nearest]
        else:
            variances = np.empty(len(t))
            # A start long before the data would cost the variances inside it their digits.
            for part in filter(np.any, (times < 0, times >= 0)):
                fixed, rows, places = self._with_times(times[part])
                variances[part] = Pass(fixed, rows).moments(reader).variance[places]
            variances += self._across_gaps(times, nu) * self._shown(term)[0]
        return self._unit(nu) * np.sqrt(self.scale * variances.clip(0))

    @on_host
    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        order, slots = self.reading.order, self.record.slots
        fixed, rows, places = self._with_times(self.units.elapsed(t))
        fixed, rows = fixed._replace(order=fixed.order[:order]), rows.padded(size_class(len(rows.y)))
        stack = jax.jit(jax.vmap(partial(composite, fixed.order)))(samples_of(fixed, rows))
        varying = {name: getattr(stack, name) for name in ("transition", "process_cov", "noise_cov")}
        model = replaced(take(stack, 0), initial_cov=jnp.asarray(initial_cov(fixed)), **varying)
        states = np.asarray(sample(key, model, 0 * rows.y, 1.0, count, method="disturbance"))[:, places]
        reader = np.delete(self._reader(nu, term), slice(order, slots))
        return self._unit(nu) * math.sqrt(self.scale) * states @ reader

    def to_scipy(self, origin: float) -> "PPoly":
        require(not self.reading.drifts.size, "A fit with a season has no SciPy form. Call it at the times you need.")
        return self._trend.to_scipy(origin, self.units.level)

    def _unit(self, nu: int) -> float:
        return self.units.size / self.units.step**nu

    def _shown(self, term: int | None) -> tuple[bool, np.ndarray]:
        """Whether the term holds the trend, and which harmonics."""
        owners = self.record.seasons.owners
        if term is None:
            return True, np.ones(len(owners), bool)
        return checked_count("term", term, 0, len(self.reading.drifts)) == 0, owners == term - 1

    def _reader(self, nu: int, term: int | None) -> np.ndarray:
        """What reads derivative `nu` off the state. A harmonic's drift is left out, as its variance is infinite."""
        has_trend, harmonics = self._shown(term)
        require(
            self.has_band(nu) or not has_trend,
            f"This fit has no error band for derivative {nu}. Pass derivatives={nu} to denoise.",
        )
        turned = harmonics * (-1j * self.record.seasons.frequencies) ** nu
        trend = has_trend * (np.arange(self.record.slots + NOISE_STATES) == nu)
        return np.concatenate([trend, np.column_stack([turned.real, -turned.imag]).ravel()])

    def _season(self, t: np.ndarray, nu: int, shown: np.ndarray) -> np.ndarray:
        """Between samples, the complex amplitude of each harmonic moves in a straight line."""
        knots, seasons = self.record.t, self.record.seasons
        total = seasons.mean(t, nu, shown)
        if not shown.any():
            return total
        left = (np.searchsorted(knots, t, side="right") - 1).clip(0)
        since, step = t - knots[left], knots[(left + 1).clip(max=len(knots) - 1)] - knots[left]
        for k in np.flatnonzero(shown):
            turn = -1j * seasons.frequencies[k]
            rate = self._harmonic_pulls[left, k] * np.exp(-turn * step) * (since >= 0)
            amplitude = self._harmonics[left, k] + rate * since
            total += (np.exp(turn * since) * turn**nu * (amplitude + nu * rate / turn)).real
        return total

    def _across_gaps(self, times: np.ndarray, nu: int) -> np.ndarray:
        """The variance that the trend has between the ends of a gap that was shortened, and zero elsewhere."""
        knots, order, variances = self.record.t, self.reading.order, np.zeros(len(times))
        rows = take(model_of(self.record, self.reading)[1], np.searchsorted(knots, times, side="right"))
        if (inside := rows.trend_step < rows.season_step).any():
            gap, left = rows.season_step[inside], np.searchsorted(knots, times[inside], side="right") - 1
            share = (times[inside] - knots[left]) / gap
            (_, Q), (A, _), (_, whole) = (
                map(np.asarray, integrator(order, jnp.asarray(x))) for x in (share, 1 - share, 1.0)
            )
            pinned = (Q - Q @ A.mT @ np.linalg.inv(whole) @ A @ Q)[:, min(nu, order - 1), min(nu, order - 1)]
            variances[inside] = rows.roughness[inside] * gap ** (2 * (order - nu) - 1) * pinned
        return variances

    def _with_times(self, times: np.ndarray) -> tuple[Fixed, Rows, np.ndarray]:
        """The model with a missing sample at each new time, and the row of each of `times`."""
        knots = self.record.t
        new = np.setdiff1d(times, knots)
        at = np.searchsorted(knots, new)
        parents = np.insert(np.arange(len(knots)), at, (at - 1).clip(0))
        t, y = np.insert(knots, at, new), np.insert(self.record.y, at, np.nan)
        fixed, rows = model_of(self.record.at(parents)._replace(t=t, y=y), self.reading.at(parents))
        # A gap that was shortened stays as short, however many times fall in it.
        _, whole = model_of(self.record, self.reading)
        shrunk = np.divide(whole.trend_step, whole.season_step, out=np.ones(len(whole.y)), where=whole.season_step > 0)
        factors = np.append(1, np.where(t < 0, 1, shrunk[1:][parents]))
        return fixed, rows._replace(trend_step=factors * rows.season_step), 1 + np.searchsorted(t, times)


def _trend(trial: Trial, knots: np.ndarray, units: Units, states: np.ndarray, adjoints: np.ndarray) -> Piecewise:
    order, rows = trial.reading.order, take(trial.rows, slice(1, -1))
    states, pulls = states[:, :order], adjoints[:-1, :order] * rows.roughness[:, None]
    if (gaps := np.flatnonzero(rows.trend_step < rows.season_step)).size:
        # Across a gap that was shortened, the curve is the one that joins its ends.
        A, Q = map(np.asarray, integrator(order, jnp.asarray(rows.season_step[gaps])))
        pulls[gaps] = np.linalg.solve(Q, states[gaps + 1, :, None] - A @ states[gaps, :, None])[..., 0]
    per_derivative = units.size / units.step ** np.arange(2.0 * order)
    return Piecewise(knots, states * per_derivative[:order], pulls * per_derivative[: order - 1 : -1])


def _figures(trial: Trial, units: Units) -> Figures:
    """γ is that of the plain spline with the typical bandwidth, and GCV that of the residuals about the signal."""
    record, reading = trial.record, trial.reading
    kept = reading.trust > 0
    count, dof = np.count_nonzero(kept), trial.trend_dof + trial.season_dof
    variance = units.size**2 * units.weight
    gamma = (
        np.median(reading.bandwidths()) ** (2 * reading.order) * units.step ** (2 * reading.order - 1) * units.weight
    )
    squares = (trial.residuals**2 / record.noise)[kept].sum()
    gcv = variance * count * squares / max(count - dof, 1e-9) ** 2
    noise_std = np.sqrt(variance * trial.scale * (np.exp(reading.level[kept]) / reading.trust[kept]).mean())
    return Figures(float(gamma), dof, float(gcv), float(noise_std), int(count))
