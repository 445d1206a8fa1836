"""Rewrite the products and sums of small arrays as pointwise arithmetic on their rows.

A loop that is one kernel cannot call a matrix library. Past a few states, writing each
entry out compiles too slowly, but a product as a sum of outer products does not.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from gcvax.fusion.jaxprs import aligned, interpret, stored
from gcvax.fusion.vocabulary import is_understood


def _fold(combine: Callable, unit: int, array: Array, axes: Sequence[int]) -> Array:
    array = jnp.moveaxis(array, axes, range(len(axes)))
    terms = [array[index] for index in np.ndindex(array.shape[: len(axes)])]
    return reduce(combine, terms) if terms else jnp.full(array.shape[len(axes) :], unit, array.dtype)


def _dot(left: Array, right: Array, *, dimension_numbers: tuple, **_: object) -> Array:
    left, right, summed = aligned(jnp, left, right, dimension_numbers)
    shape = np.broadcast_shapes(left.shape, right.shape)
    terms = [left[(..., *index)] * right[(..., *index)] for index in np.ndindex(shape[len(shape) - summed :])]
    return stored(reduce(operator.add, terms)) if terms else jnp.zeros(shape[: len(shape) - summed], left.dtype)


_RULES: dict[str, Callable] = {
    "dot_general": _dot,
    "reduce_sum": lambda x, axes, **_: _fold(operator.add, 0, x, axes),
    "reduce_or": lambda x, axes, **_: _fold(operator.or_, False, x, axes),
    "reduce_and": lambda x, axes, **_: _fold(operator.and_, True, x, axes),
}


def _apply(equation: JaxprEqn, operands: list[Array]) -> Array | list[Array]:
    return _RULES.get(equation.primitive.name, equation.primitive.bind)(*operands, **equation.params)


def unrolled(jaxpr: ClosedJaxpr, over_lanes: Callable) -> Callable[..., Sequence[Array]]:
    """`jaxpr` without products and reductions, or as it stands if it holds an operation with no rule."""
    if not is_understood(jaxpr.jaxpr):
        return over_lanes(jaxpr_as_fun(jaxpr))
    return over_lanes(lambda *operands: interpret(jaxpr, operands, _apply, jnp.asarray))
