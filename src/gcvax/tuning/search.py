"""The search of `tune`: descents from the best points of a coarse grid, and again from wherever that ends flat."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.loop import mapped
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.trees import take
from gcvax.tuning.curvature import Curvature
from gcvax.tuning.descent import Descent
from gcvax.tuning.result import CONVERGED
from gcvax.tuning.space import Space, lattice

MOST_ROUNDS, FEWEST_POINTS = 4, 32
MOST_CURVED = 64  # coordinates whose Hessian is taken
# In log-likelihood: a gain that is worth another round, and a gap that makes two optima.
WORTHWHILE, DISTINCT = 1e-3, 0.5


class Plan(NamedTuple):
    grid: int
    starts: int
    persists: bool  # whether to try to leave a flat end


class Found(NamedTuple):
    descent: Descent
    curvature: Curvature | None
    rival: Scalar  # the lowest value at which a descent converged clearly higher, or infinity


class _Round(NamedTuple):
    found: Found
    number: Int[Array, ""]
    moved: Bool[Array, " d"]  # the coordinates that the next grid covers


def search(objective: Callable, descend: Callable, space: Space, weight: Scalar, plan: Plan) -> Found:
    """`weight` times the objective counts as minus a log-likelihood."""
    start, declared = space.ravel(space.start()), jnp.asarray(space.flags())
    dimensions = int(space.flags().sum())
    points = max(plan.grid, FEWEST_POINTS * plan.persists) * (dimensions > 0)
    lanes = min(plan.starts, 1 + plan.grid) if dimensions else 1
    shares = jnp.asarray(lattice(MOST_ROUNDS * points, dimensions + 1), start.dtype).reshape(
        MOST_ROUNDS, points, dimensions + 1
    )

    def refined(starts: Array) -> Found:
        # Under `vmap` a line search takes both of its branches, so a lone start goes without.
        ends = jax.vmap(descend)(starts) if lanes > 1 else take(descend(starts[0]), None)
        values, converged = ends.best.value, ends.status == CONVERGED
        # Of descents that end at the same value, one that converged is the better witness.
        slack = 1024 * jnp.finfo(values.dtype).eps * (converged & (ends.steps > 0))
        best = take(ends, jnp.argmin(values - slack))
        x, curvature = best.best.at, None
        if len(start) <= MOST_CURVED:
            curvature = Curvature.at(objective, x, space.units(x), declared, weight)
        is_rival = converged & (values > best.best.value + DISTINCT / weight)
        return Found(best, curvature, jnp.where(is_rival, values, jnp.inf).min())

    if not points:
        return refined(start[None])
    ranks = _ranks(objective, start, dimensions)

    def next_round(last: _Round) -> _Round:
        is_first, best = last.number == 0, last.found.descent.best
        candidates = jnp.vstack([best.at, space.drawn(best.at, last.moved, shares[last.number][:, ranks])])
        values = mapped(objective, candidates)
        values = jnp.where(is_first & (jnp.arange(len(values)) > plan.grid), jnp.inf, values)
        is_worthwhile = is_first | (values.min() < best.value - WORTHWHILE / weight)
        found = lax.cond(is_worthwhile, refined, lambda _: last.found, candidates[jnp.argsort(values)[:lanes]])
        flat = False if found.curvature is None else found.curvature.flat
        return varying_like(_Round(found, last.number + 1, declared & flat & is_worthwhile & plan.persists))

    blank = jax.tree.map(
        lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(refined, jnp.tile(start, (lanes, 1)))
    )
    blank = blank._replace(descent=blank.descent._replace(best=blank.descent.best._replace(at=start)))
    first = varying_like(_Round(blank, jnp.int32(0), declared), weight)
    return lax.while_loop(lambda last: last.moved.any() & (last.number < MOST_ROUNDS), next_round, first).found


def _ranks(objective: Callable, start: Vector, dimensions: int) -> Int[Array, " k+1"]:
    """The column of the lattice for each declared coordinate, by its effect on the objective and not by its name."""
    if dimensions == 1:
        return jnp.arange(2)
    effects = mapped(objective, start + jnp.eye(dimensions, len(start), dtype=start.dtype))
    return jnp.append(jnp.argsort(jnp.argsort(effects)), dimensions)
