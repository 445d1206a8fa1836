"""Iterations x ← x + α (update(x) − x): the length α, and the derivative of the point where they end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree

from gcvax.numerics.control_flow import while_loop
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.settings import own_settings

MOST_ITERATIONS = 500
LONGEST = 8.0  # α. It hastens an iteration that creeps, and a longer one would overshoot in all other directions


def tolerance(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** (2 / 5)


def next_length(length: Scalar, before: Array, now: Array) -> Scalar:
    """Aitken's: from how the change that is asked for has answered to the last step. It damps an oscillation."""
    answer = before - now
    secant = length * jnp.vdot(before, answer) / jnp.vdot(answer, answer)
    return jnp.where(secant > 0, jnp.minimum(secant, LONGEST), 1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_fixed_point(update: Callable, x: Vector, operands: PyTree) -> Vector:
    """x, with the derivatives that it has as the solution of x = update(x, operands). Its entries share one unit."""
    return x


@as_fixed_point.defjvp
@own_settings
def _as_fixed_point_jvp(update: Callable, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """The implicit function theorem's."""
    x, operands = as_fixed_point(update, *primals), primals[1]
    _, push = jax.jvp(partial(update, x), (operands,), (tangents[1],))
    _, feedback = jax.linearize(lambda x: update(x, operands), x)
    return x, lax.custom_linear_solve(lambda move: move - feedback(move), push, _solved, _solved)


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    length: Scalar
    number: Int[Array, ""]


def _solved(product: Callable[[Vector], Vector], right: Vector) -> Vector:
    """The x with product(x) = right, by the iteration that found the fixed point. NaN if that does not end."""

    def is_open(last: _Iterate) -> Array:
        return abs(last.residual).max() > tolerance(right) * jnp.maximum(abs(right), abs(last.x)).max()

    def iterated(last: _Iterate) -> _Iterate:
        x = last.x + last.length * last.residual
        residual = right - product(x)
        return _Iterate(x, residual, next_length(last.length, last.residual, residual), last.number + 1)

    first = _Iterate(jnp.zeros_like(right), right, jnp.ones((), right.dtype), jnp.int32(0))
    last = while_loop(lambda last: is_open(last) & (last.number < MOST_ITERATIONS), iterated, first, right)
    return jnp.where(is_open(last), jnp.nan, last.x + last.residual)
