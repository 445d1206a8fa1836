"""A smoothed series as a function of time: its value, its variance and random draws."""

import math
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gcvax.estimators.series import Series, padded, size_class
from gcvax.models.process import Process, derivative_row, reversed_in_time
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import replaced
from gcvax.smoothers.between import between
from gcvax.smoothers.simulation import sample, simulate


class Path:
    """The posterior of a series for one γ. Times are 1-D floats, and variances are relative to noise variance γ."""

    def __init__(self, series: Series, gamma: float) -> None:
        self.series, self.gamma = series, gamma
        self.scores, self.states, self.adjoints = series.smoothed(gamma, series.method(gamma))

    def mean(self, t: np.ndarray, nu: int, process: Process) -> np.ndarray:
        """`process` is the series' own, or differs from it in h alone."""
        knots = self.series.t
        if process._order and nu < process._order and len(t) == len(knots) and (t == knots).all():
            return self.states[:, nu].copy()
        piece = np.searchsorted(knots, t, side="right") - 1
        if process._order:
            since, value = t - knots[piece.clip(0)], np.zeros(len(t))
            for power, derivative in reversed(list(enumerate(self.derivatives(piece)[nu:]))):
                value = derivative + value * since / (power + 1)
            return value
        return self._general_mean(t, nu, process, piece)

    @on_host
    def _general_mean(self, t: np.ndarray, nu: int, process: Process, piece: np.ndarray) -> np.ndarray:
        knots, value, early = self.series.t, np.empty(len(t)), piece < 0
        left, right = piece[~early], (piece[~early] + 1).clip(max=len(knots) - 1)
        sides = (
            t[~early] - knots[left],
            self.states[left],
            (knots[right] - t[~early]).clip(0),
            self._adjoint_after(left),
        )
        value[~early] = _between(process, t[~early], nu, *sides)
        if count := int(early.sum()):
            first = np.tile(self.states[0], (count, 1))
            sides = knots[0] - t[early], first, np.zeros(count), 0 * first
            value[early] = (-1) ** nu * _between(reversed_in_time(process), -t[early], nu, *sides)
        return value

    def derivatives(self, piece: np.ndarray) -> list[np.ndarray]:
        """All derivatives of a polynomial spline just after these knots. Piece −1 lies before the data."""
        order, index = self.states.shape[1], piece.clip(0)
        adjoint, step = self._adjoint_after(index) * (piece >= 0)[:, None], self.series.steps[index]
        pulled = [
            sum(adjoint[:, j] * step ** (i - j) / math.factorial(i - j) for j in range(i + 1)) for i in range(order)
        ]
        return [*self.states[index].T, *((-1) ** i * np.asarray(r) for i, r in enumerate(reversed(pulled)))]

    def variance(self, t: np.ndarray, nu: int, process: Process) -> np.ndarray:
        early, first = t < self.series.t[0], self.series.t[0]
        series, rows = self.series.with_times(t.clip(first))
        cov = (self._covariances if len(series.t) == len(self.series.t) else series.covariances(self.gamma))[rows]
        if early.any():
            A, Q = map(np.asarray, reversed_in_time(process).discretise(-first, first - t[early]))
            cov[early] = A @ cov[early] @ A.mT + Q
        row = _rows(process, t, nu)
        return np.einsum("ti,tij,tj->t", row, cov, row).clip(0)

    def deviations(self, key: Any, t: np.ndarray, nu: int, process: Process, count: int) -> np.ndarray:
        """Draws of the curve less its mean, `(count, len(t))`."""
        early, first = t < self.series.t[0], self.series.t[0]
        series, rows = self.series.with_times(t.clip(first))
        size, (inside, before) = size_class(len(series.t)), jax.random.split(key)
        model = series.process.model(padded(series.t, size), 1 / padded(series.noise, size))
        zero = padded(0 * series.y, size, np.nan)
        states = np.asarray(sample(inside, model, zero, self.gamma, count, method=series.method(self.gamma)))[:, rows]
        if early.any():
            times, places = np.unique(np.append(-t[early], -first), return_inverse=True)
            model = replaced(reversed_in_time(process).model(times), diffuse=(True,) * states.shape[2])
            back = jax.vmap(lambda key, x: simulate(key, replaced(model, initial_mean=x), 1.0)[0])
            states[:, early] = np.asarray(back(jax.random.split(before, count), states[:, early.argmax()]))[
                :, places[:-1]
            ]
        return np.einsum("sti,ti->st", states, _rows(process, t, nu))

    @cached_property
    def _covariances(self) -> np.ndarray:
        return self.series.covariances(self.gamma)

    def _adjoint_after(self, index: np.ndarray) -> np.ndarray:
        last = len(self.adjoints) - 1
        return self.adjoints[(index + 1).clip(max=last)] * (index < last)[:, None]


def _between(process: Process, t: np.ndarray, nu: int, *sides: np.ndarray) -> np.ndarray:
    if not len(t):
        return t
    times, since, state, until, adjoint = (jnp.asarray(padded(x, size_class(len(t)))) for x in (t, *sides))
    return np.asarray(between(process, times, nu, (since, state), (until, adjoint)))[: len(t)]


def _rows(process: Process, t: np.ndarray, nu: int) -> np.ndarray:
    """What reads derivative `nu` off the state at each time."""
    n = len(process.observation)
    highest = process.continuous_derivatives() / 2
    if nu > highest:
        raise ValueError(
            f"Under this model derivative {nu} has infinite variance; the highest with an error band is {highest:.0f}. "
            "Fit a higher order."
        )
    if process._order:
        return np.broadcast_to(np.eye(n)[nu], (len(t), n))
    return np.asarray(jax.vmap(lambda t: derivative_row(process, nu, t))(jnp.asarray(t)))[:, :n]
