"""The peaks of many smooth functions of one variable, all at once, by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from gcvax.numerics.control_flow import while_loop
from gcvax.numerics.linalg import ratio

Entries = Float[Array, "*shape"]
Entrywise = Callable[[Entries], Entries]  # each entry of the result depends on its own entry of the argument alone

MOST_STEPS = 200


def derivative(function: Entrywise) -> Entrywise:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def curvature(function: Entrywise, x: Entries) -> Entries:
    """|f″|, raised near a point of inflection so that Newton's step stays finite."""
    slope = derivative(function)
    return jnp.maximum(abs(derivative(slope)(x)), jnp.finfo(x.dtype).eps ** 0.5 * slope(x) ** 2)


class _Climb(NamedTuple):
    x: Entries
    length: Entries  # the share of Newton's step to try next
    is_open: Bool[Array, "*shape"]
    steps: Int[Array, ""]


def peak(log_density: Entrywise, start: Entries, least_gain: float | None = None) -> Entries:
    """It ends after a step that gains less than `least_gain`, by default at full precision. It has no derivative."""
    rounding = float(jnp.finfo(start.dtype).eps)

    def step(last: _Climb) -> _Climb:
        here, slope = log_density(last.x), derivative(log_density)(last.x)
        change = last.length * ratio(slope, curvature(log_density, last.x))
        trial = last.x + change
        is_taken = last.is_open & (log_density(trial) >= here - rounding**0.5 * (1 + abs(here)))
        is_open = last.is_open & (slope * change / 2 > (least_gain or rounding)) & (trial != last.x)
        length = jnp.where(is_taken, jnp.minimum(2 * last.length, 1), last.length / 2)
        return _Climb(jnp.where(is_taken, trial, last.x), length, is_open, last.steps + 1)

    first = _Climb(start, jnp.ones_like(start), jnp.ones_like(start, bool), jnp.int32(0))
    return while_loop(lambda last: last.is_open.any() & (last.steps < MOST_STEPS), step, first, start).x
