"""Rewrite the products and sums of small arrays as pointwise arithmetic on their rows.

A loop that is one kernel cannot call a matrix library. Past a few states, writing each
entry out compiles too slowly, but a product as a sum of outer products does not.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from gcvax.fusion.deferred import call_p
from gcvax.fusion.jaxprs import aligned, bodies, interpret, stored
from gcvax.fusion.vocabulary import LOOPS, has_rule

_SUMS = ("add", "add_any", "sub", "select_n")
_REREADING = ("dot_general", "gather", "transpose")
_REDUCTIONS = {"reduce_sum": (operator.add, 0), "reduce_or": (operator.or_, 0), "reduce_and": (operator.and_, 1)}


def _slices(array: Array, axes: Sequence[int]) -> list[Array]:
    """One for each index along these axes, which stay with length 1. XLA would copy the array to move them."""

    def at(index: tuple[int, ...]) -> Array:
        places = {axis: slice(i, i + 1) for axis, i in zip(axes, index, strict=True)}
        return array[tuple(places.get(axis, slice(None)) for axis in range(array.ndim))]

    return list(map(at, np.ndindex(*(array.shape[axis] for axis in axes))))


def _total(terms: list[Array], result: ShapedArray, combine: Callable = operator.add, unit: int = 0) -> Array:
    if not terms:
        return jnp.full(result.shape, unit, result.dtype)
    total = reduce(combine, terms).reshape(result.shape)
    return stored(total) if len(terms) > 1 and _is_real(total) else total


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


class _Rewriter:
    """Applies the rules. Values are known by their identity, and kept alive for that."""

    def __init__(self) -> None:
        self.sums: dict[int, tuple[Array, Array]] = {}  # each with its stored copy, once it has one
        self.products: dict[int, tuple[Array, list[Array]]] = {}  # each with its factors

    def __call__(self, equation: Any, operands: list[Array]) -> Array | list[Array]:
        name, params = equation.primitive.name, equation.params
        operands = [self._latest(x, store=name in _REREADING) for x in operands]
        if name == "dot_general":
            return _total(self._products(*operands, numbers=params["dimension_numbers"]), equation.outvars[0].aval)
        if name in _REDUCTIONS:
            return _total(self._terms(operands[0], params["axes"]), equation.outvars[0].aval, *_REDUCTIONS[name])
        result = equation.primitive.bind(*operands, **params)
        if name in _SUMS and _is_real(result):
            self.sums[id(result)] = result, result
        if name == "mul":
            self.products[id(result)] = result, operands
        return result

    def _latest(self, value: Array, *, store: bool) -> Array:
        """A sum that is read many times is stored, as XLA would work it out anew each time."""
        _, latest = self.sums.get(id(value), (None, value))
        if store and id(value) in self.sums and latest is value:
            self.sums[id(value)] = value, (latest := stored(value))
        return latest

    def _products(self, *operands: Array, numbers: tuple) -> list[Array]:
        pairs = zip(*map(_slices, operands, numbers[0]), strict=True)
        return [operator.mul(*aligned(jnp, left, right, numbers)[:2]) for left, right in pairs]

    def _terms(self, array: Array, axes: Sequence[int]) -> list[Array]:
        """A product that is only summed is never formed. Reverse mode makes one for every outer product."""
        _, factors = self.products.get(id(array), (None, [array]))
        whole = [jnp.broadcast_to(self._latest(x, store=x.shape == array.shape), array.shape) for x in factors]
        return [reduce(operator.mul, parts) for parts in zip(*(_slices(x, axes) for x in whole), strict=True)]


def can_unroll(jaxpr: Jaxpr) -> bool:
    """Whether only pointwise work is left after the rewrite, which does not reach into inner loops."""
    return all(map(_unrolls, jaxpr.eqns))


def _unrolls(equation: JaxprEqn, *, reached: bool = True) -> bool:
    name = equation.primitive.name
    if equation.primitive is call_p and equation.params["on_cpu"] is unrolled:
        return can_unroll(equation.params["jaxpr"].jaxpr)
    is_loop = name in LOOPS or equation.primitive is call_p
    if not (is_loop or name == "gather" or has_rule(equation)) or (
        name in ("dot_general", *_REDUCTIONS) and not reached
    ):
        return False
    return all(_unrolls(inner, reached=reached and not is_loop) for body in bodies(equation) for inner in body.eqns)


def unrolled(jaxpr: ClosedJaxpr, over_lanes: Callable) -> Callable[..., Sequence[Array]]:
    """`jaxpr` without products and reductions, or as it stands if it holds an operation with no rule."""
    if not can_unroll(jaxpr.jaxpr):
        return over_lanes(jaxpr_as_fun(jaxpr))
    return over_lanes(lambda *operands: interpret(jaxpr, operands, _Rewriter(), jnp.asarray))
