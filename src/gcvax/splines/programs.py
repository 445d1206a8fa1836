"""The compiled programs behind a spline."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.compilation.padding import SHORTEST
from gcvax.compilation.program import job, program
from gcvax.filters.recursion.step import Carry, begin, folded_in
from gcvax.filters.scans import sequential, shared_gains
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.smoothers import leave_one_out
from gcvax.smoothers.methods import SMOOTHERS, SMOOTHING_SECONDS
from gcvax.splines.criteria import Criterion

LANES = 32  # values of γ in one call
SIDE_BY_SIDE = 8  # series, whose filters for 16 values of γ fill the first-level cache
FITTING_SECONDS = 1.9e-4  # for each sample, on plain programs


def fitting_job(kind: Hashable, lengths: Iterable[int]) -> AbstractContextManager:
    """The fits of series of these lengths, as one job."""
    return job(kind, FITTING_SECONDS * sum(max(length, SHORTEST) for length in lengths))


def _one_pass(_: Timeline, y: Vector, *__: object) -> float:
    return SMOOTHING_SECONDS * len(y)


def _posterior(timeline: Timeline, y: Vector, gamma: Scalar, run: Callable, form: str) -> tuple[Carry, PyTree]:
    return run(timeline, begin(timeline.at(0), form), y[:, None], jnp.asarray(gamma, y.dtype))


class _Smoothed(NamedTuple):
    means: tuple[Array, ...]  # δ, GCV and the noise variance; the states; and their adjoints
    cov: Array


@program(3, is_kept=True)
def _smoothed(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> _Smoothed:
    final, posterior = _posterior(timeline, y, gamma, *SMOOTHERS[method])
    scores = final.sums.scores()
    figures = jnp.stack([scores.dof, scores.gcv, scores.noise_var])
    return _Smoothed((figures, posterior.mean, posterior.adjoint), posterior.cov)


# One plain program for both parts is compiled sooner.
@program(3, plain_seconds=_one_pass, plain_call=lambda _, *arguments: _smoothed.plain(*arguments).means, is_kept=True)
def means(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> tuple[Array, ...]:
    return _smoothed(timeline, y, gamma, method).means


@program(3, plain_seconds=_one_pass, plain_call=lambda _, *arguments: _smoothed.plain(*arguments).cov, is_kept=True)
def covariances(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> Array:
    return _smoothed(timeline, y, gamma, method).cov


@program(1, 2, is_kept=True)
def first_states(timeline: Timeline, form: str, lanes: int) -> Carry:
    return jax.vmap(lambda: begin(timeline.at(0), form), axis_size=lanes)()


@program(5, plain_seconds=lambda _, __, y, *___: FITTING_SECONDS * len(y), is_kept=True)
def continued(
    timeline: Timeline, states: Carry | None, y: Vector, gammas: Vector, criterion: Criterion, form: str
) -> tuple[Carry, Array]:
    """The states after a chunk, which is the first if there are none, and the criterion and δ."""
    before = first_states(timeline, form, len(gammas)) if states is None else states
    states = jax.vmap(lambda state, gamma: sequential.run(timeline, state, y[:, None], gamma)[0])(before, gammas)
    sums = states.sums
    if criterion.name == "gcv":  # sums that nothing reads are not computed, and the logarithm is a quarter of the work
        states = states._replace(sums=sums._replace(quadratic=before.sums.quadratic, log_det=before.sums.log_det))
    return states, criterion.with_dof(sums, gammas)


@program(is_kept=True)
def folded_in_each(states: Carry) -> Carry:
    return jax.vmap(folded_in)(states)


@program(plain_seconds=_one_pass, is_kept=True)
def leave_one_out_score(timeline: Timeline, y: Vector, gamma: Scalar) -> Array:
    final, found = _posterior(timeline, y, gamma, leave_one_out.run, "covariance")
    squares = jnp.where(jnp.isnan(y), 0, found.residual[:, 0] ** 2 / timeline.rows[-1])
    return jnp.stack([squares.sum() / final.sums.scores().samples, final.sums.scores().dof])


Block = Float[Array, "k T"]


def _with_noise(timeline: Timeline, noise: Vector) -> Timeline:
    return replaced(timeline, rows=(*timeline.rows[:-1], noise))


@program(0)
def scored_together(
    head: int, timeline: Timeline, y: Block, noise: Block, gammas: Vector, criterion: Criterion
) -> Float[Array, "k 2 g"]:
    """The criterion and δ of series that share their noise and have no gaps."""

    def one(gamma: Scalar) -> Array:
        return criterion.with_dof(shared_gains.sums(_with_noise(timeline, noise[0]), y.T, gamma, head), gamma)

    return jax.lax.map(one, gammas).T


@program(0)
def scored_apart(
    head: int, timeline: Timeline, y: Block, noise: Block, gammas: Vector, criterion: Criterion
) -> Float[Array, "k 2 g"]:
    """The same for any series. In each, the first `head` samples must settle the diffuse start."""

    def one(y: Vector, noise: Vector) -> Array:
        own, first, rest = _with_noise(timeline, noise), slice(head), slice(head, None)
        states, results = continued(own.part(first), None, y[first], gammas, criterion, "covariance")
        if head >= len(y):
            return results
        return continued(own.part(rest), folded_in_each(states), y[rest], gammas, criterion, "covariance")[1]

    return jax.lax.map(lambda pair: one(*pair), (y, noise), batch_size=SIDE_BY_SIDE)


@program(4)
def smoothed_apart(timeline: Timeline, y: Block, noise: Block, gammas: Vector, part: Callable) -> PyTree:
    """`means` or `covariances`, each series at its own γ."""

    def one(y: Vector, noise: Vector, gamma: Scalar) -> PyTree:
        return part(_with_noise(timeline, noise), y, gamma, "disturbance")

    return jax.vmap(one)(y, noise, gammas)
