"""The natural size of a step in a parameter that was given as a plain float, and so may be in any units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from gcvax.numerics.linalg import Matrix, Vector
from gcvax.numerics.meshes import varying_like

# The second difference of the objective over one unit. A mean that moves by a quarter of the noise makes about this.
BEND = 0.1
NEAR = 10.0  # a factor on that bend which is near enough
MOST_PROBES, MOST_GROWTH = 12, 1e6


class _Probe(NamedTuple):
    step: Vector
    too_short: Vector
    too_long: Vector
    is_done: Bool[Array, " g"]
    number: Int[Array, ""]


def measured(values: Callable[[Matrix], Vector], x: Vector, groups: np.ndarray) -> Vector:
    """A unit for each entry of x. Each row of `groups` flags entries that share one, and the rest get 1."""
    guess = jnp.where(groups, abs(x), 0).max(1)
    guess = jnp.where(guess > 0, guess, 1)
    directions = groups * jnp.where(x < 0, -1, 1).astype(x.dtype)  # away from zero, where a variance would end

    def probe(last: _Probe) -> _Probe:
        moves = last.step[:, None] * directions
        found = values(jnp.vstack([x, x + moves, x + 2 * moves]))
        here, (near, far) = found[0], jnp.split(found[1:], 2)
        wanted = jnp.maximum(
            BEND, jnp.finfo(x.dtype).eps ** (1 / 3) * abs(here)
        )  # far from the optimum, above rounding
        excess = jnp.nan_to_num(abs(far - 2 * near + here) / wanted, nan=jnp.inf, posinf=jnp.inf)
        is_done = last.is_done | ((excess > 1 / NEAR) & (excess < NEAR))
        too_short = jnp.where(excess < 1, last.step, last.too_short)
        too_long = jnp.where(excess < 1, last.too_long, last.step)
        factor = jnp.where(jnp.isinf(excess), 1 / NEAR, lax.rsqrt(excess).clip(1 / MOST_GROWTH, MOST_GROWTH))
        is_bracketed = (too_short > 0) & (too_long < jnp.inf)
        step = jnp.where(is_bracketed, jnp.sqrt(too_short) * jnp.sqrt(too_long), factor * last.step)
        return varying_like(_Probe(jnp.where(is_done, last.step, step), too_short, too_long, is_done, last.number + 1))

    first = _Probe(guess, 0 * guess, jnp.inf * guess, guess < 0, jnp.int32(0))
    last = lax.while_loop(lambda last: ~last.is_done.all() & (last.number < MOST_PROBES), probe, varying_like(first, x))
    return jnp.where(groups.any(0), jnp.where(last.is_done, last.step, guess) @ groups, 1)
