"""The natural size of a step in a parameter that was given as a plain float, and so may be in any units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from gcvax.numerics.control_flow import library, while_loop
from gcvax.numerics.linalg import Matrix, Vector

# The second difference of the objective over one unit. A mean that moves by a quarter of the noise makes about this.
BEND = 0.1
NEAR = 10.0  # a factor on that bend which is near enough
MOST_PROBES, MOST_GROWTH = 12, 1e6  # they bound the time, and one change of a step


class _Probe(NamedTuple):
    step: Vector
    too_short: Vector
    too_long: Vector
    is_done: Bool[Array, " g"]
    number: Int[Array, ""]


def measured(values: Callable[[Matrix], Vector], x: Vector, groups: np.ndarray) -> Vector:
    """A unit for each entry of x. Each row of `groups` flags entries that share one, and the rest get 1."""
    xp = library(x)
    guess = xp.where(groups, abs(x), 0).max(1)
    guess = xp.where(guess > 0, guess, 1)
    directions = groups * xp.where(x < 0, -1, 1).astype(x.dtype)  # away from zero, where a variance would end

    def probe(last: _Probe) -> _Probe:
        moves = last.step[:, None] * directions
        found = values(xp.vstack([x, x + moves, x + 2 * moves]))
        here, (near, far) = found[0], xp.split(found[1:], 2)
        wanted = xp.maximum(BEND, np.finfo(here.dtype).eps ** (1 / 3) * abs(here))  # above rounding, however far off
        excess = xp.nan_to_num(abs(far - 2 * near + here) / wanted, nan=xp.inf, posinf=xp.inf)
        is_done = last.is_done | ((excess > 1 / NEAR) & (excess < NEAR))
        too_short = xp.where(excess < 1, last.step, last.too_short)
        too_long = xp.where(excess < 1, last.too_long, last.step)
        factor = xp.where(xp.isinf(excess), 1 / NEAR, (excess**-0.5).clip(1 / MOST_GROWTH, MOST_GROWTH))
        is_bracketed = (too_short > 0) & (too_long < xp.inf)
        step = xp.where(is_bracketed, xp.sqrt(too_short) * xp.sqrt(too_long), factor * last.step)
        return _Probe(xp.where(is_done, last.step, step), too_short, too_long, is_done, last.number + 1)

    first = _Probe(guess, xp.zeros_like(guess), xp.full_like(guess, xp.inf), xp.zeros(guess.shape, bool), xp.int32(0))
    last = while_loop(lambda last: ~last.is_done.all() & (last.number < MOST_PROBES), probe, first, x)
    return xp.where(groups.any(0), xp.where(last.is_done, last.step, guess) @ groups, 1)
