"""The search of `tune`: descents from the best points of a coarse grid, and more where the result is in doubt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.trees import choose
from gcvax.tuning.curvature import Curvature
from gcvax.tuning.descent import Descent, Point
from gcvax.tuning.result import CONVERGED
from gcvax.tuning.space import Space, lattice

MOST_ROUNDS, THRIFTY_ROUNDS, FEWEST_POINTS = 10, 4, 32
MOST_CURVED = 64  # coordinates whose Hessian is taken
# In log-likelihood: a gain that is worth another round, a gap that makes two optima, and the height of a bowl.
WORTHWHILE, DISTINCT, BOWL = 1e-3, 0.5, 10.0


class Plan(NamedTuple):
    grid: int
    starts: int
    persists: bool  # whether to try more rounds
    is_thrifty: bool  # whether to take fewer rounds, and pass over a first start on a slope of the best minimum


class Objective(NamedTuple):
    values: Callable[[Matrix], Vector]
    point: Callable[[Vector], Point]
    weight: Scalar  # times the value, it counts as minus a log-likelihood


class Found(NamedTuple):
    descent: Descent
    curvature: Curvature | None
    rival: Scalar  # the lowest value at which a descent converged clearly higher, or infinity


class _Round(NamedTuple):
    found: Found
    number: Int[Array, ""]
    moved: Bool[Array, " d"]  # the coordinates that the next grid covers
    is_doubtful: Bool[Array, ""]  # whether to descend from that grid even if it holds no better point


def search(objective: Objective, descend: Callable, blank: Descent, space: Space, plan: Plan) -> Found:
    """`descend(start, has_joined)` gives a `Descent` shaped like `blank`, which stands at the start."""
    start, declared, dimensions = blank.best.at, jnp.asarray(space.flags()), int(space.flags().sum())
    curvature = Curvature.unknown(start) if len(start) <= MOST_CURVED else None
    nothing = varying_like(Found(blank, curvature, blank.best.value), objective.weight)

    def refined(found: Found, starts: Matrix, is_first: Array | bool = True) -> Found:
        def tried(found: Found, start: Vector) -> tuple[Found, None]:
            after = partial(_after, found, descend, start, objective.weight)
            if not plan.is_thrifty:
                return after(), None
            return lax.cond(is_first & _leads_to(found.descent, start, objective, space), lambda: found, after), None

        found, _ = lax.scan(tried, found, starts)
        if curvature is None:
            return found
        x = found.descent.best.at
        curved = Curvature.at(lambda x: objective.point(x).gradient, x, space.units(x), declared, objective.weight)
        return varying_like(found._replace(curvature=curved))

    if not (points := max(plan.grid, FEWEST_POINTS * plan.persists) * (dimensions > 0)):
        return refined(nothing, start[None])
    shares = jnp.asarray(lattice(MOST_ROUNDS * points, dimensions + 1), start.dtype).reshape(MOST_ROUNDS, points, -1)
    shares = shares[..., _ranks(objective, start, dimensions)]

    def next_round(last: _Round) -> _Round:
        is_first, best = last.number == 0, last.found.descent.best
        candidates = jnp.vstack([start, space.drawn(best.at, last.moved, shares[last.number], 1 + last.number % 4 / 2)])
        places = jnp.arange(len(candidates))
        is_offered = jnp.where(is_first, places <= plan.grid, places > 0)
        values = jnp.where(is_offered, objective.values(candidates), jnp.inf)
        target = best.value - WORTHWHILE / objective.weight
        starts = candidates[jnp.argsort(values)[: min(plan.starts, 1 + plan.grid)]]
        is_worthwhile = last.is_doubtful | (values.min() < target)
        found = lax.cond(is_worthwhile, partial(refined, last.found, starts, is_first), lambda: last.found)

        has_gained = found.descent.best.value < target
        flat = declared & (False if found.curvature is None else found.curvature.flat)
        has_rival = jnp.isfinite(found.rival) & (plan.grid > 0)
        moved = jnp.where(has_rival, declared, flat & has_gained) & plan.persists
        # One variance often belongs at zero. If more is flat, a whole part of the model may have collapsed.
        return varying_like(_Round(found, last.number + 1, moved, has_rival | (flat.sum() > 1)))

    first = varying_like(_Round(nothing, jnp.int32(0), declared, jnp.asarray(True)))
    rounds = THRIFTY_ROUNDS if plan.is_thrifty else MOST_ROUNDS
    return lax.while_loop(lambda last: last.moved.any() & (last.number < rounds), next_round, first).found


def _after(found: Found, descend: Callable, start: Vector, weight: Scalar) -> Found:
    """What is known after one more descent."""
    old = found.descent

    def has_joined(point: Point) -> Array:
        """Whether the point lies in the bowl of the best minimum so far: there, a parabola fits the way to it."""
        height, rise = point.value - old.best.value, point.gradient @ (point.at - old.best.at)
        return (old.status == CONVERGED) & (weight * height < BOWL) & (abs(rise - 2 * height) < height / 2)

    new = descend(start, has_joined)
    # Of descents that end at the same value, one that converged is the better witness.
    slack = 1024 * jnp.finfo(start.dtype).eps
    new_value, old_value = (x.best.value - slack * ((x.status == CONVERGED) & (x.steps > 0)) for x in (new, old))
    winner, loser = choose((new_value < old_value) | (old.steps < 0), (new, old), (old, new))
    is_rival = (loser.status == CONVERGED) & (loser.best.value > winner.best.value + DISTINCT / weight)
    rival = jnp.minimum(found.rival, jnp.where(is_rival, loser.best.value, jnp.inf))
    return varying_like(Found(winner, found.curvature, rival))


def _leads_to(best: Descent, start: Vector, objective: Objective, space: Space) -> Array:
    """Whether the value falls all along the line from the start to a minimum."""
    line = space.between(start, best.best.at, jnp.linspace(0, 1, 8, dtype=start.dtype))
    return (best.status == CONVERGED) & (jnp.diff(objective.values(line)) < 0).all()


def _ranks(objective: Objective, start: Vector, dimensions: int) -> Int[Array, " k+1"]:
    """The column of the lattice for each declared coordinate, by its effect on the objective and not by its name."""
    if dimensions == 1:
        return jnp.arange(2)
    effects = objective.values(start + jnp.eye(dimensions, len(start), dtype=start.dtype))
    return jnp.append(jnp.argsort(jnp.argsort(effects)), dimensions)
