"""The compiled programs behind a spline.

The first small fits of a process would spend nearly all their time compiling, so they get plain programs. A fit calls
them many times, so it is the fits that are counted.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.compilation.program import is_early, program
from gcvax.filters.recursion.step import Carry, begin, folded_in
from gcvax.filters.scans import sequential, shared_gains
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.smoothers import disturbance
from gcvax.smoothers.drivers import SMOOTHERS
from gcvax.splines.criteria import Criterion

LANES = 32  # values of γ in one call
PLAIN_SAMPLES = 2560  # in one call


def runs_plain(kind: Hashable, samples: int) -> bool:
    """Whether this call should take the plain programs. It is counted."""
    return is_early(kind, 1 if samples <= PLAIN_SAMPLES else math.inf)


class Programs(NamedTuple):
    continued: Callable
    means: Callable
    covariances: Callable
    leave_one_out: Callable


def programs(plain: bool) -> Programs:
    if not plain:
        return Programs(_continued, _means, _covariances, _leave_one_out)
    means, covariances = (partial(_part_of_plain, index) for index in range(2))
    return Programs(_continued.plain, means, covariances, _leave_one_out.plain)


def _part_of_plain(index: int, *arguments: PyTree) -> PyTree:
    """One program for both parts is compiled sooner."""
    return _smoothed.plain(*arguments)[index]


@program(3, is_kept=True)
def _means(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> tuple[Array, ...]:
    return _smoothed(timeline, y, gamma, method)[0]


@program(3, is_kept=True)
def _covariances(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> Array:
    return _smoothed(timeline, y, gamma, method)[1]


@program(1, 2, is_kept=True)
def first_states(timeline: Timeline, form: str, lanes: int) -> Carry:
    return jax.vmap(lambda: begin(timeline.at(0), form), axis_size=lanes)()


@program(5, is_kept=True)
def _continued(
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


def _posterior(timeline: Timeline, y: Vector, gamma: Scalar, run: Callable, form: str) -> tuple[Carry, PyTree]:
    return run(timeline, begin(timeline.at(0), form), y[:, None], jnp.asarray(gamma, y.dtype))


@program(3, is_kept=True)
def _smoothed(timeline: Timeline, y: Vector, gamma: Scalar, method: str) -> tuple[tuple[Array, ...], Array]:
    """δ, GCV and the noise variance, with the means and the adjoints; and the covariances."""
    final, posterior = _posterior(timeline, y, gamma, *SMOOTHERS[method])
    scores = final.sums.scores()
    return (jnp.stack([scores.dof, scores.gcv, scores.noise_var]), posterior.mean, posterior.adjoint), posterior.cov


@program(is_kept=True)
def _leave_one_out(timeline: Timeline, y: Vector, gamma: Scalar) -> Array:
    final, found = _posterior(timeline, y, gamma, disturbance.details, "covariance")
    squares = jnp.where(jnp.isnan(y), 0, found.deleted[:, 0] ** 2 / timeline.rows[-1])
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


@program()
def scored_apart(
    timeline: Timeline, y: Block, noise: Block, gammas: Vector, criterion: Criterion
) -> Float[Array, "k 2 g"]:
    def one(y: Vector, noise: Vector) -> Array:
        return _continued(_with_noise(timeline, noise), None, y, gammas, criterion, "covariance")[1]

    return jax.vmap(one)(y, noise)


@program(4)
def smoothed_apart(timeline: Timeline, y: Block, noise: Block, gammas: Vector, part: int) -> PyTree:
    """The means with their figures, or as part 1 the covariances, each series at its own γ."""
    return jax.vmap(lambda y, noise, gamma: _smoothed(_with_noise(timeline, noise), y, gamma, "disturbance")[part])(
        y, noise, gammas
    )
