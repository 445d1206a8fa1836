"""Rewrite the products and sums of small arrays as pointwise arithmetic on their rows.

A loop that is one kernel cannot call a matrix library. Past a few states, writing each
entry out compiles too slowly, but a product as a sum of outer products does not.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from gcvax.fusion.deferred import call_p
from gcvax.fusion.jaxprs import aligned, bodies, interpret, stored
from gcvax.fusion.vocabulary import LOOPS, has_rule

_COMPUTING = ("add", "add_any", "sub", "select_n")


def _fold(combine: Callable, unit: int, array: Array, axes: Sequence[int]) -> Array:
    array = jnp.moveaxis(array, axes, range(len(axes)))
    terms = [array[index] for index in np.ndindex(array.shape[: len(axes)])]
    return reduce(combine, terms) if terms else jnp.full(array.shape[len(axes) :], unit, array.dtype)


def _dot(left: Array, right: Array, *, dimension_numbers: tuple, **_: object) -> Array:
    """Each term is sliced from the operands as they lie, since XLA would copy them to move an axis."""

    def factor(array: Array, axes: Sequence[int], index: tuple[int, ...]) -> Array:
        places = {axis: slice(i, i + 1) for axis, i in zip(axes, index, strict=True)}
        return array[tuple(places.get(axis, slice(None)) for axis in range(array.ndim))]

    def term(index: tuple[int, ...]) -> Array:
        first, second, _ = aligned(
            jnp, factor(left, summed[0], index), factor(right, summed[1], index), dimension_numbers
        )
        return first * second

    summed = dimension_numbers[0]
    result = jax.eval_shape(partial(lax.dot_general, dimension_numbers=dimension_numbers), left, right)
    terms = list(map(term, np.ndindex(*(left.shape[axis] for axis in summed[0]))))
    return stored(reduce(operator.add, terms).reshape(result.shape)) if terms else jnp.zeros(result.shape, left.dtype)


_RULES: dict[str, Callable] = {
    "dot_general": _dot,
    "reduce_sum": lambda x, axes, **_: _fold(operator.add, 0, x, axes),
    "reduce_or": lambda x, axes, **_: _fold(operator.or_, False, x, axes),
    "reduce_and": lambda x, axes, **_: _fold(operator.and_, True, x, axes),
}


class _Rewriter:
    """Applies the rules, and stores a computed operand of a product, which XLA would work out anew for each term."""

    def __init__(self) -> None:
        self.computed: dict[int, tuple[Array, Array]] = {}  # by identity: the value, and the same stored

    def __call__(self, equation: JaxprEqn, operands: list[Array]) -> Array | list[Array]:
        name = equation.primitive.name
        rereads = name in ("dot_general", "gather", "transpose")
        operands = [self._latest(x, store=rereads) for x in operands]
        result = _RULES.get(name, equation.primitive.bind)(*operands, **equation.params)
        is_sum = name in _COMPUTING or (name == "transpose" and id(operands[0]) in self.computed)
        if is_sum and jnp.issubdtype(result.dtype, jnp.floating):
            self.computed[id(result)] = result, result
        return result

    def _latest(self, value: Array, *, store: bool) -> Array:
        _, latest = self.computed.get(id(value), (None, value))
        if store and id(value) in self.computed and latest is value:
            self.computed[id(value)] = value, (latest := stored(value))
        return latest


def can_unroll(jaxpr: Jaxpr) -> bool:
    """Whether only pointwise work is left after the rewrite, which does not reach into inner loops."""
    return all(map(_unrolls, jaxpr.eqns))


def _unrolls(equation: JaxprEqn, *, reached: bool = True) -> bool:
    name = equation.primitive.name
    if equation.primitive is call_p and equation.params["on_cpu"] is unrolled:
        return can_unroll(equation.params["jaxpr"].jaxpr)
    is_loop = name in LOOPS or equation.primitive is call_p
    if not (is_loop or name == "gather" or has_rule(equation)) or (name in _RULES and not reached):
        return False
    return all(_unrolls(inner, reached=reached and not is_loop) for body in bodies(equation) for inner in body.eqns)


def unrolled(jaxpr: ClosedJaxpr, over_lanes: Callable) -> Callable[..., Sequence[Array]]:
    """`jaxpr` without products and reductions, or as it stands if it holds an operation with no rule."""
    if not can_unroll(jaxpr.jaxpr):
        return over_lanes(jaxpr_as_fun(jaxpr))
    return over_lanes(lambda *operands: interpret(jaxpr, operands, _Rewriter(), jnp.asarray))
