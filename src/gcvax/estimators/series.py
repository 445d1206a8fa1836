"""One sorted series under a process, run through the filter in a few fixed shapes.

Every new shape costs a compilation. So scores are taken in chunks, and the smoother's
input is padded to one of a few lengths, with missing samples at the last time.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gcvax.filters import sequential
from gcvax.filters.state import State, begin, changed, collapse
from gcvax.models.model import Model, Timeline
from gcvax.models.process import Process, matrix_sample, polynomial_sample
from gcvax.numerics.cores import in_threads
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.smoothers import disturbance
from gcvax.smoothers.drivers import SMOOTHERS

LANES = 32  # values of γ in one call
HEAD, BODY = 512, 8192  # samples in one call, with and without the columns of the diffuse start


class Curve(NamedTuple):
    """A criterion and the degrees of freedom, at values of γ."""

    gamma: np.ndarray
    score: np.ndarray
    dof: np.ndarray


def size_class(length: int) -> int:
    """A power of two, and for long series a multiple of a sixteenth of one."""
    power = max(HEAD, 1 << (length - 1).bit_length())
    step = power if power <= 2**14 else power // 16
    return -(-length // step) * step


def padded(array: np.ndarray, size: int, value: Any = None) -> np.ndarray:
    """With copies of the last row, or with `value`."""
    if len(array) == size:
        return array
    result = np.empty((size, *array.shape[1:]))
    result[: len(array)], result[len(array) :] = array, array[-1] if value is None else value
    return result


class Series:
    """Samples y at sorted times t, with noise variance γ · noise."""

    def __init__(self, process: Process, t: np.ndarray, y: np.ndarray, noise: np.ndarray) -> None:
        self.process, self.t, self.y, self.noise = process, t, y, noise
        self.steps = np.diff(t, append=t[-1])
        self.distinct = 1 + int(np.count_nonzero(self.steps))

    @cached_property
    def spacing(self) -> float:
        """The typical step, from a bounded share of them."""
        steps = self.steps[:: 1 + len(self.t) // 4096]
        steps = steps[steps > 0] if steps.any() else self.steps[self.steps > 0]
        return float(np.median(steps)) if steps.size else 1.0

    def with_times(self, times: np.ndarray) -> tuple["Series", np.ndarray]:
        """The series with a missing sample at each new time, and the row of each of `times`."""
        new = np.unique(times[self.t[np.searchsorted(self.t, times).clip(max=len(self.t) - 1)] != times])
        at = np.searchsorted(self.t, new)
        parts = np.insert(self.t, at, new), np.insert(self.y, at, np.nan), np.insert(self.noise, at, self.noise[0])
        return Series(self.process, *parts), np.searchsorted(parts[0], times)

    def gamma_range(self) -> tuple[float, float]:
        """From near interpolation to near the limit where only the diffuse part is left."""
        spans = np.array([self.spacing, max(self.t[-1] - self.t[0], self.spacing)])
        if order := self.process._order:
            local, whole = spans ** (2 * order - 1) / ((2 * order - 1) * np.prod(np.arange(1, order)) ** 2)
        else:
            h, (_, Q) = self.process.observation, self.process.discretise(self.t[0], spans)
            local, whole = np.asarray(Q @ h @ h) + np.array([0, self.process.initial_cov @ h @ h])
        if not 0 < local < np.inf:
            raise ValueError("No noise reaches the signal within a step, so gamma has no effect. Check the process.")
        weights = 1 / self.noise
        return 5e-4 * local * float(weights.mean()), 1e2 * min(whole, 1e80 * local) * float(weights.sum())

    def digits_lost(self, gamma: float, *, in_variance: bool = False) -> float:
        """What a long gap, or the spread of the weights, costs the covariance form.

        P grows across a gap by a power of its length, and the next few samples subtract that again.
        """
        order = max(self.process._terms)
        scale = self.spacing
        if self.process._order:
            bandwidth = (gamma * self.noise.min() * self.spacing) ** (1 / (2 * order))
            spans = self.t[order:] - self.t[:-order] if bandwidth < self.steps.max() else np.zeros(1)
            scale = max(bandwidth, spans[spans > 0].min(initial=self.spacing))
        power = 2 * order - (1 if in_variance else 3)
        gap = power * np.log10(max(self.steps.max() / scale, 1))
        return float(max(gap, np.log10(self.noise.max() / self.noise.min())))

    def method(self, gamma: float, *, spare: float = 6, in_variance: bool = False) -> str:
        """The cheapest smoother that loses at most `spare` digits."""
        if self.digits_lost(gamma, in_variance=in_variance) <= spare:
            return "disturbance"
        return "information" if self.process._order else "square_root" if in_variance else "disturbance"

    def curve(self, gammas: np.ndarray, criterion: str, dof_factor: float, method: str) -> Curve:
        """The criterion at each γ, for a multiple of `LANES` of them."""
        if criterion == "loo":
            whole = self._chunk(0, size_class(len(self.t)))
            results = np.array(in_threads(lambda gamma: _leave_one_out(*whole, gamma), list(gammas))).T
        else:
            run = partial(self._scores, criterion=criterion, dof_factor=dof_factor, form=SMOOTHERS[method][1])
            results = np.concatenate(in_threads(run, list(gammas.reshape(-1, LANES))), 1)
        return Curve(gammas, np.where(np.isnan(results[0]), np.inf, results[0]), results[1])

    def smoothed(self, gamma: float, method: str) -> tuple[list[float], np.ndarray, np.ndarray]:
        """δ, GCV and the noise variance, and the state and adjoint at each sample."""
        scores, mean, adjoint = _means(*self._chunk(0, size_class(len(self.t))), gamma, method)
        return scores.tolist(), np.asarray(mean)[: len(self.t)], np.asarray(adjoint)[: len(self.t)]

    def covariances(self, gamma: float) -> np.ndarray:
        method = self.method(gamma, spare=10, in_variance=True)
        return np.asarray(_covariances(*self._chunk(0, size_class(len(self.t))), gamma, method))[: len(self.t)]

    @cached_property
    def _timeline(self) -> Timeline:
        if self.process._order:
            return Timeline(polynomial_sample(self.process._order), None, (self.steps, self.noise))
        model = self.process.model(padded(self.t, size_class(len(self.t))))
        rows = np.asarray(model.transition)[: len(self.t)], np.asarray(model.process_cov)[: len(self.t)], self.noise
        return Timeline(matrix_sample, model.at(0), rows)

    def _chunk(self, start: int, size: int) -> tuple[Timeline, np.ndarray]:
        whole, rows = self._timeline, slice(start, start + size)
        timeline = replaced(whole, rows=tuple(padded(part[rows], size) for part in whole.rows))
        return timeline, padded(self.y[rows], size, np.nan)

    def _scores(self, gammas: np.ndarray, criterion: str, dof_factor: float, form: str) -> np.ndarray:
        start, size, state = 0, HEAD, self._first_states(form)
        while start < len(self.t):
            timeline, y = self._chunk(start, size)
            state, collapsed, results = _continued(timeline, state, y, gammas, criterion, dof_factor)
            start += size
            if size == HEAD and len(self.t) - start > BODY // 4 and form == "covariance" and self._settled(start):
                state, size = collapsed, BODY
        return np.asarray(results)

    def _first_states(self, form: str) -> State:
        if order := self.process._order:
            return _polynomial_states(order, form)
        return _first_states(self._timeline.fixed, form)

    def _settled(self, count: int) -> bool:
        """Whether the first samples fix the diffuse start well enough to fold it into P."""
        if not (order := self.process._order) or not self._even_weights:
            return False
        spread = np.diff(self.t[np.linspace(0, count - 1, order + 1).astype(int)]).min()
        return bool(4 * spread >= self._longest_step)

    @cached_property
    def _even_weights(self) -> bool:
        return bool(self.noise.max() < 1e4 * self.noise.min())

    @cached_property
    def _longest_step(self) -> float:
        return float(self.steps.max())


@partial(jax.jit, static_argnums=1)
def _first_states(model: Model, form: str) -> State:
    return jax.vmap(lambda: begin(model, form), axis_size=LANES)()


@cache
def _polynomial_states(order: int, form: str) -> State:
    return _first_states(Model(None, np.ones(order), diffuse=True), form)


@partial(jax.jit, static_argnums=4)
def _continued(
    timeline: Timeline, states: State, y: Vector, gammas: Vector, criterion: str, dof_factor: Scalar
) -> tuple:
    """The states after a chunk, the same without their diffuse columns, and the criterion and δ."""
    before = states._sums
    states = jax.vmap(lambda state, gamma: sequential.run(timeline, state, y[:, None], gamma)[0])(states, gammas)
    sums = states._sums
    if criterion == "gcv":  # sums that nothing reads are not computed, and the logarithm is a quarter of the work
        states = changed(states, sums=sums._replace(quadratic=before.quadratic, log_det=before.log_det))
    collapsed = jax.vmap(collapse)(states) if states._start.problem.pivots.size else None
    score = sums.gcv(dof_factor) if criterion == "gcv" else sums.gml()
    return states, collapsed, jnp.stack([score, sums.samples - sums.residual_dof])


def _posterior(timeline: Timeline, y: Vector, gamma: Scalar, run: Callable, form: str) -> tuple[State, PyTree]:
    return run(timeline, begin(timeline.at(0), form), y[:, None], jnp.asarray(gamma, y.dtype))


@partial(jax.jit, static_argnums=3)
def _means(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> tuple[Array, Array, Array]:
    final, posterior = _posterior(timeline, y, gamma, *SMOOTHERS[method])
    scores = final.scores
    return jnp.stack([scores.dof, scores.gcv, scores.noise_var]), posterior.mean, posterior.adjoint


@partial(jax.jit, static_argnums=3)
def _covariances(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> Array:
    return _posterior(timeline, y, gamma, *SMOOTHERS[method])[1].cov


@jax.jit
def _leave_one_out(timeline: Timeline, y: Vector, gamma: Scalar) -> Array:
    final, found = _posterior(timeline, y, gamma, disturbance.details, "covariance")
    squares = jnp.where(jnp.isnan(y), 0, found.deleted[:, 0] ** 2 / timeline.rows[-1])
    return jnp.stack([squares.sum() / final.scores.samples, final.scores.dof])
