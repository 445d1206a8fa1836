"""Where the coarse grid of `tune` lies. The start may be in other units than the samples, by any factor."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gcvax.filters.recursion.scores import Sums
from gcvax.numerics.control_flow import cond, library, while_loop
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.tuning.space import COMMON_REACH, OWN_REACH

Values = Callable[[Matrix], Vector]


def in_the_units_of_the_samples(values: Values, start: Vector, sums: Sums, rescaled: Callable) -> Vector:
    """`rescaled(misfit)` if the variances at the start miss by more than the grid reaches, and that mends it."""
    xp = library(start)
    misfit = xp.log(xp.asarray(sums.quadratic) / xp.asarray(sums.free)).astype(start.dtype)

    def the_better() -> Vector:
        both = xp.stack([start, xp.asarray(rescaled(misfit))])
        return both[values(both).argmin()]

    return cond(xp.isfinite(misfit) & (abs(misfit) > COMMON_REACH), the_better, lambda: start)


class _Walk(NamedTuple):
    strides: Int[Array, ""]
    moves: Float[Array, " k"]  # NaN while a coordinate has shown no effect


def off_any_plateau(values: Values, x: Vector, is_positive: np.ndarray, noticeable: Scalar) -> Vector:
    """x, with each positive parameter that has no `noticeable` effect on the objective moved until it nearly has.

    A variance that is far too small shows a descent no slope, and a grid no difference.
    """
    xp, rays = library(x), np.eye(len(x), dtype=x.dtype)[is_positive]
    if not len(rays):
        return x
    most_strides = int(math.log(np.finfo(x.dtype).max) / 2 / OWN_REACH)

    def stride(walk: _Walk) -> _Walk:
        strides = walk.strides + 1
        distance = (OWN_REACH * strides).astype(x.dtype)
        found = values(xp.vstack([x, x + distance * rays, x - distance * rays]))
        changes = abs(found[1:] - found[0])
        above, below = xp.split(xp.isfinite(changes) & (changes > noticeable), 2)
        moves = xp.where(above, 1, xp.where(below, -1, np.nan)) * (distance - OWN_REACH)
        return _Walk(strides, xp.where(xp.isnan(walk.moves), moves, walk.moves).astype(x.dtype))

    first = _Walk(xp.int32(0), xp.full(len(rays), np.nan, x.dtype))
    last = while_loop(lambda walk: xp.isnan(walk.moves).any() & (walk.strides < most_strides), stride, first, x)
    return x + xp.nan_to_num(last.moves) @ rays
