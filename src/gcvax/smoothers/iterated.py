"""The iterated smoother: the linear one, run on a stand-in at its own result until that settles."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int, PyTree

from gcvax.compilation.program import program
from gcvax.doubts import Doubt, Remedy
from gcvax.filters.arguments import plain_seconds
from gcvax.models.approximated import Approximated
from gcvax.models.generalised import Generalised
from gcvax.numerics import fixed_point
from gcvax.numerics.control_flow import while_loop
from gcvax.numerics.linalg import Scalar, Vector, ratio
from gcvax.numerics.trees import choose
from gcvax.smoothers.iteration import Iteration, StandIn
from gcvax.smoothers.over_paths import OverPaths
from gcvax.smoothers.over_signals import OverSignals

TYPICAL_ITERATIONS = 10
# In log density. Near the end, the merit is lost in rounding or in the error of cubature, and must not decide.
HARMLESS_RISE = 0.5


class Settled(NamedTuple):
    stand_in: StandIn  # whose smoother gives the result
    reference: PyTree  # at which it was made
    converged: Bool[Array, " T"]


class _Search(NamedTuple):
    point: PyTree
    change: Float[Array, "T k"]  # that the smoother last asked for
    unit: Vector
    distance: Float[Array, " T"]
    length: Scalar  # the share of that change that was taken
    number: Int[Array, ""]


def iteration_for(model: Approximated, y: Array, gamma: Scalar) -> Iteration:
    kind = OverSignals if isinstance(model, Generalised) else OverPaths
    return kind.of(model, y.reshape(len(y), -1), gamma)  # type: ignore[arg-type]


def seconds_to_settle(*arguments: PyTree) -> float:
    return TYPICAL_ITERATIONS * plain_seconds(*arguments)


@program(3, plain_seconds=seconds_to_settle)
def run(model: Approximated, y: Array, gamma: Scalar, method: str) -> Settled:
    """`method` is a smoother that gives the adjoint. Derivatives follow the point at which the iteration settles."""
    iteration = iteration_for(model, y, gamma)
    found = _searched(method, lax.stop_gradient(iteration))
    reference, units = iteration.reference(found.point, jnp.where(found.unit > 0, found.unit, 1))
    packed, unpacked = _packed(reference, units)
    reference = unpacked(fixed_point.as_fixed_point(partial(_update, method), packed, (iteration, reference, units)))
    # The search aims at twice the digits that a result needs, which rounding may deny it.
    return Settled(iteration.stand_in(reference), reference, found.distance <= fixed_point.tolerance(y) ** 0.5)


def doubts_of(converged: np.ndarray) -> list[Doubt]:
    if converged.all():
        return []
    finding = "The smoother has not settled at {count} samples, of which the first is {first}. Its path is no mode."
    remedies = Remedy("start from a closer prior"), Remedy("allow more process noise")
    return [Doubt.of("not_settled", finding, remedies, count=int((~converged).sum()), first=int(converged.argmin()))]


def _searched(method: str, iteration: Iteration) -> _Search:
    def turn(last: _Search) -> _Search:
        change, unit, distance, moved, rise = iteration.proposal(method, last.point)

        def is_too_long(length: Scalar) -> Array:
            return ~(rise(length) <= HARMLESS_RISE) & (length > 0)

        def halved(length: Scalar) -> Scalar:
            return jnp.where(length > jnp.finfo(length.dtype).eps, length / 2, 0)

        wanted = fixed_point.next_length(last.length, ratio(last.change, unit), ratio(change, unit))
        length = while_loop(is_too_long, halved, wanted, iteration)
        return _Search(choose(length > 0, moved(length), last.point), change, unit, distance, length, last.number + 1)

    def goes_on(last: _Search) -> Array:
        is_near = (last.distance <= fixed_point.tolerance(last.distance)).all()
        return ~is_near & (last.length > 0) & (last.number < fixed_point.MOST_ITERATIONS)

    start = iteration.start(method)
    nowhere = jnp.zeros_like(jax.tree.leaves(start)[0])
    first = _Search(start, nowhere, nowhere[0], nowhere[:, 0] + jnp.inf, jnp.ones((), nowhere.dtype), jnp.int32(0))
    return while_loop(goes_on, turn, first, iteration)


def _update(method: str, packed: Vector, operands: PyTree) -> Vector:
    """One whole step of the iteration, on a packed reference."""
    iteration, like, units = operands
    return _packed(iteration.updated(method, _packed(like, units)[1](packed)), units)[0]


def _packed(reference: PyTree, units: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """One vector in these units, and the function that unpacks such vectors."""
    vector, unravel = ravel_pytree(jax.tree.map(jnp.divide, reference, units))
    return vector, lambda vector: jax.tree.map(jnp.multiply, unravel(vector), units)
