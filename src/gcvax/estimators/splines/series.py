"""One sorted series under a process, run through the filter in a few fixed shapes.

Every new shape costs a compilation. So scores are taken in chunks, and the smoother's
input is padded to one of a few lengths, with missing samples at the last time.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gcvax.estimators.padding import padded, size_class
from gcvax.filters import sequential
from gcvax.filters.carry import Carry, begin, collapse
from gcvax.models.model import Model, Timeline
from gcvax.models.process import Process
from gcvax.models.timelines import matrix_sample, polynomial_sample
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


class Series:
    """Samples y at sorted times t, with noise variance γ · noise."""

    # The smoothers that keep the mean and the variance accurate across a long gap. Q may be singular here.
    ACROSS_GAPS, VARIANCE_ACROSS_GAPS = "disturbance", "square_root"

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

    @property
    def smoothest(self) -> str:
        """What the fit tends to as γ grows, in words."""
        return "the smoothest that the process allows"

    def with_times(self, times: np.ndarray) -> tuple[Self, np.ndarray]:
        """The series with a missing sample at each new time, and the row of each of `times`."""
        nearest_after = self.t[np.searchsorted(self.t, times).clip(max=len(self.t) - 1)]
        new = np.unique(times[nearest_after != times])
        at = np.searchsorted(self.t, new)
        t, y, noise = (
            np.insert(self.t, at, new),
            np.insert(self.y, at, np.nan),
            np.insert(self.noise, at, self.noise[0]),
        )
        return type(self)(self.process, t, y, noise), np.searchsorted(t, times)

    def gamma_range(self) -> tuple[float, float]:
        """From near interpolation to near the limit where only the diffuse part is left."""
        process, spans = self.process, np.array([self.spacing, max(self.t[-1] - self.t[0], self.spacing)])
        local, whole = process.signal_variance(self.t[0], spans)
        whole += process.initial_cov @ process.observation @ process.observation
        if not 0 < local < np.inf:
            raise ValueError("No noise reaches the signal within a step, so gamma has no effect. Check the process.")
        weights = 1 / self.noise
        return 5e-4 * local * float(weights.mean()), 1e2 * min(whole, 1e80 * local) * float(weights.sum())

    def digits_lost(self, gamma: float, *, in_variance: bool = False) -> float:
        """What a long gap, or the spread of the weights, costs the covariance form.

        P grows across a gap by a power of its length, and the next few samples subtract that again.
        """
        power = 2 * max(self.process.term_sizes) - (1 if in_variance else 3)
        gap = power * np.log10(max(self.steps.max() / self._resolution(gamma), 1))
        return float(max(gap, np.log10(self.noise.max() / self.noise.min())))

    def method(self, gamma: float, *, spare: float = 6, in_variance: bool = False) -> str:
        """The cheapest smoother that loses at most `spare` digits."""
        if self.digits_lost(gamma, in_variance=in_variance) <= spare:
            return "disturbance"
        return self.VARIANCE_ACROSS_GAPS if in_variance else self.ACROSS_GAPS

    def curve(self, gammas: np.ndarray, criterion: str, dof_factor: float, method: str) -> Curve:
        """The criterion at each γ, for a multiple of `LANES` of them."""
        if criterion == "loo":
            whole = self._chunk(0, size_class(len(self.t)))
            results = np.array(in_threads(lambda gamma: _leave_one_out(*whole, gamma), list(gammas))).T
        else:
            run = partial(self._scores, criterion=criterion, dof_factor=dof_factor, form=SMOOTHERS[method][1])
            results = np.concatenate(in_threads(run, list(gammas.reshape(-1, LANES))), 1)
        return Curve(gammas, np.where(np.isnan(results[0]), np.inf, results[0]), results[1])

    def smoothed(self, gamma: float) -> tuple[list[float], np.ndarray, np.ndarray]:
        """δ, GCV and the noise variance, and the state and adjoint at each sample."""
        scores, mean, adjoint = _means(*self._chunk(0, size_class(len(self.t))), gamma, self.method(gamma))
        return scores.tolist(), np.asarray(mean)[: len(self.t)], np.asarray(adjoint)[: len(self.t)]

    def covariances(self, gamma: float) -> np.ndarray:
        method = self.method(gamma, spare=10, in_variance=True)
        return np.asarray(_covariances(*self._chunk(0, size_class(len(self.t))), gamma, method))[: len(self.t)]

    def _resolution(self, gamma: float) -> float:
        """The span that a gap is long against."""
        return self.spacing

    @cached_property
    def _timeline(self) -> Timeline:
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

    def _first_states(self, form: str) -> Carry:
        return _first_states(self._timeline.fixed, form)

    def _settled(self, count: int) -> bool:
        """Whether the first samples are known to fix the diffuse start well enough to fold it into P."""
        return False


class PolynomialSeries(Series):
    """The same under a `Polynomial`. Its Q has full rank, and its matrices are built inside the loop."""

    ACROSS_GAPS = VARIANCE_ACROSS_GAPS = "information"

    @property
    def order(self) -> int:
        return len(self.process.diffuse)

    @property
    def smoothest(self) -> str:
        return f"the least-squares polynomial of degree {self.order - 1}"

    def _resolution(self, gamma: float) -> float:
        bandwidth = (gamma * self.noise.min() * self.spacing) ** (1 / (2 * self.order))
        spans = self.t[self.order :] - self.t[: -self.order] if bandwidth < self._longest_step else np.zeros(1)
        return max(bandwidth, spans[spans > 0].min(initial=self.spacing))

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(polynomial_sample(self.order), None, (self.steps, self.noise))

    def _first_states(self, form: str) -> Carry:
        return _polynomial_states(self.order, form)

    def _settled(self, count: int) -> bool:
        spread = np.diff(self.t[np.linspace(0, count - 1, self.order + 1).astype(int)]).min()
        return self._even_weights and bool(4 * spread >= self._longest_step)

    @cached_property
    def _even_weights(self) -> bool:
        return bool(self.noise.max() < 1e4 * self.noise.min())

    @cached_property
    def _longest_step(self) -> float:
        return float(self.steps.max())


@partial(jax.jit, static_argnums=1)
def _first_states(model: Model, form: str) -> Carry:
    return jax.vmap(lambda: begin(model, form), axis_size=LANES)()


@cache
def _polynomial_states(order: int, form: str) -> Carry:
    return _first_states(Model(None, np.ones(order), diffuse=True), form)


@partial(jax.jit, static_argnums=4)
def _continued(
    timeline: Timeline, states: Carry, y: Vector, gammas: Vector, criterion: str, dof_factor: Scalar
) -> tuple:
    """The states after a chunk, the same without their diffuse columns, and the criterion and δ."""
    before = states.sums
    states = jax.vmap(lambda state, gamma: sequential.run(timeline, state, y[:, None], gamma)[0])(states, gammas)
    sums = states.sums
    if criterion == "gcv":  # sums that nothing reads are not computed, and the logarithm is a quarter of the work
        states = states._replace(sums=sums._replace(quadratic=before.quadratic, log_det=before.log_det))
    collapsed = jax.vmap(collapse)(states) if states.start.problem.pivots.size else None
    score = sums.gcv(dof_factor) if criterion == "gcv" else sums.gml()
    return states, collapsed, jnp.stack([score, sums.samples - sums.residual_dof])


def _posterior(timeline: Timeline, y: Vector, gamma: Scalar, run: Callable, form: str) -> tuple[Carry, PyTree]:
    return run(timeline, begin(timeline.at(0), form), y[:, None], jnp.asarray(gamma, y.dtype))


@partial(jax.jit, static_argnums=3)
def _means(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> tuple[Array, Array, Array]:
    final, posterior = _posterior(timeline, y, gamma, *SMOOTHERS[method])
    scores = final.sums.scores()
    return jnp.stack([scores.dof, scores.gcv, scores.noise_var]), posterior.mean, posterior.adjoint


@partial(jax.jit, static_argnums=3)
def _covariances(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> Array:
    return _posterior(timeline, y, gamma, *SMOOTHERS[method])[1].cov


@jax.jit
def _leave_one_out(timeline: Timeline, y: Vector, gamma: Scalar) -> Array:
    final, found = _posterior(timeline, y, gamma, disturbance.details, "covariance")
    squares = jnp.where(jnp.isnan(y), 0, found.deleted[:, 0] ** 2 / timeline.rows[-1])
    return jnp.stack([squares.sum() / final.sums.scores().samples, final.sums.scores().dof])
