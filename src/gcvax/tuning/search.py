"""The search of `tune`: descents from the best points of a coarse grid, and more where the result is in doubt.

It runs in NumPy or in JAX, as its start does.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from gcvax.numerics.control_flow import choose, cond, library, while_loop
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.tuning.centre import off_any_plateau
from gcvax.tuning.curvature import Curvature
from gcvax.tuning.descent import Descent, Point
from gcvax.tuning.result import CONVERGED, MAX_STEPS
from gcvax.tuning.space import OWN_REACH, Space, lattice
from gcvax.tuning.units import measured

MOST_ROUNDS, THRIFTY_ROUNDS, FEWEST_POINTS = 10, 4, 32  # they bound the time
MOST_SHAKES, SHAKE = 8, 0.3  # in units
RESIZED = 1e3  # a factor on a unit, far beyond the error of measuring it
MOST_CURVED = 64  # coordinates whose Hessian is taken
# In log-likelihood: a gain that is worth another round, a gap that makes two optima, and the height of a bowl.
WORTHWHILE, DISTINCT, BOWL = 1e-3, 0.5, 10.0


class Plan(NamedTuple):
    grid: int
    starts: int
    persists: bool  # whether to try more rounds
    is_thrifty: bool  # whether to take fewer rounds, and pass over a first start on a slope of the best minimum
    rivalry: float = np.inf  # how far above the best minimum another still casts doubt on it


class Objective(NamedTuple):
    values: Callable[[Matrix], Vector]
    gradients: Callable[[Matrix], Matrix]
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
    """`descend(start, units, has_joined)` gives a `Descent` shaped like `blank`, which stands at the start."""
    xp, start = library(blank), blank.best.at
    declared, dimensions = xp.asarray(space.flags()), int(space.flags().sum())
    curvature = Curvature.unknown(start) if len(start) <= MOST_CURVED else None
    nothing = Found(blank, curvature, blank.best.value)
    refined = partial(_refined, objective, descend, space, plan)
    if not (points := max(plan.grid, FEWEST_POINTS * plan.persists) * (dimensions > 0)):
        return refined(nothing, start[None])
    shares = xp.asarray(lattice(MOST_ROUNDS * points, dimensions + 1), start.dtype).reshape(MOST_ROUNDS, points, -1)
    centre = off_any_plateau(objective.values, start, space.logarithms(), DISTINCT / objective.weight)
    shares = shares[..., _ranks(objective, centre, dimensions)]

    def next_round(last: _Round) -> _Round:
        is_first, best = last.number == 0, last.found.descent.best
        widening = 1 + last.number % 4 / 2
        candidates = xp.vstack([start, space.drawn(centre, best.at, last.moved, shares[last.number], widening)])
        places = xp.arange(len(candidates))
        is_offered = xp.where(is_first, places <= plan.grid, places > 0)
        values = xp.where(is_offered, objective.values(candidates), np.inf)
        target = best.value - WORTHWHILE / objective.weight
        starts = candidates[xp.argsort(values, stable=True)[: min(plan.starts, 1 + plan.grid)]]
        is_worthwhile = last.is_doubtful | (values.min() < target)
        found = cond(is_worthwhile, partial(refined, last.found, starts, is_first), lambda: last.found)

        has_gained = found.descent.best.value < target
        flat = declared & (False if found.curvature is None else found.curvature.flat)
        has_rival = xp.isfinite(found.rival) & (plan.grid > 0)
        moved = xp.where(has_rival, declared, flat & has_gained) & plan.persists
        # One variance often belongs at zero. If more is flat, a whole part of the model may have collapsed.
        return _Round(found, last.number + 1, moved, has_rival | (flat.sum() > 1))

    first = _Round(nothing, xp.int32(0), declared, xp.asarray(True))
    rounds = THRIFTY_ROUNDS if plan.is_thrifty else MOST_ROUNDS
    return while_loop(lambda last: last.moved.any() & (last.number < rounds), next_round, first, objective.weight).found


class _Turn(NamedTuple):
    found: Found
    number: Int[Array, ""]
    units: Vector
    goes_on: Bool[Array, ""]


def _refined(
    objective: Objective,
    descend: Callable,
    space: Space,
    plan: Plan,
    found: Found,
    starts: Matrix,
    is_first: Array | bool = True,
) -> Found:
    """After a descent from each start, and with the curvature at the best end.

    Plain coordinates then get a shake and another descent, for as long as that gains. Their end may be a saddle, as
    zero is for loadings, or may only have seemed level in the units of a distant start.
    """
    xp, groups, is_undeclared = library(starts), space.undeclared_groups(MOST_CURVED), ~space.flags()
    shakes = MOST_SHAKES * bool(plan.persists and is_undeclared.any())
    nudges = SHAKE * is_undeclared * np.random.default_rng(0).uniform(-1, 1, len(is_undeclared))

    def turn(last: _Turn) -> _Turn:
        is_shaken, old = last.number >= len(starts), last.found.descent
        start = xp.where(is_shaken, old.best.at, starts[last.number % len(starts)])
        units = measured(objective.values, start, groups) if len(groups) else last.units
        start = start + is_shaken * units * nudges.astype(start.dtype)
        after = partial(
            _after, last.found, partial(descend, start, units), objective.weight, is_shaken, plan.rivalry, units
        )
        # A descent that ran out of steps stays so, unless it spent them on finding the size of a parameter.
        is_over = is_shaken & (old.status == MAX_STEPS) & (abs(xp.log(units / last.units)).max() < np.log(RESIZED))
        if plan.is_thrifty:
            may_lead = is_first & ~is_shaken & (old.status == CONVERGED)
            is_over |= cond(may_lead, partial(_leads_to, old, start, objective, space), lambda: may_lead)
        found = cond(is_over, lambda: last.found, after) if shakes or plan.is_thrifty else after()
        has_gained = found.descent.best.value < old.best.value - WORTHWHILE / objective.weight
        return _Turn(found, last.number + 1, units, has_gained | ~is_shaken)

    first, turns = _Turn(found, xp.int32(0), xp.ones_like(starts[0]), xp.asarray(True)), len(starts) + shakes
    found, _, units, _ = while_loop(lambda last: last.goes_on & (last.number < turns), turn, first, objective.weight)
    found = found._replace(rival=xp.where(found.rival < found.descent.best.value + plan.rivalry, found.rival, np.inf))
    if found.curvature is None:
        return found
    curvature = Curvature.at(objective.gradients, found.descent.best, units, ~is_undeclared, objective.weight)
    return found._replace(curvature=curvature)


def _after(found: Found, descend: Callable, weight: Scalar, is_shaken: Array, rivalry: float, units: Vector) -> Found:
    """What is known after one more descent."""
    xp, old = library(weight), found.descent

    def has_joined(point: Point) -> Array:
        """Whether the point lies in the bowl of the best minimum so far: there, a parabola fits the way to it."""
        height, rise = point.value - old.best.value, point.gradient @ (point.at - old.best.at)
        is_in_bowl = (old.status == CONVERGED) & (weight * height < BOWL) & (abs(rise - 2 * height) < height / 2)
        return is_in_bowl & ~is_shaken  # a parabola fits a saddle too

    def is_hopeless(point: Point) -> Array:
        """Whether its slope would not make it a rival even if that held as far as the grid reaches."""
        most_gain = OWN_REACH * abs(point.gradient * units).sum()
        return xp.isfinite(point.value) & (point.value - most_gain > old.best.value + rivalry)

    new, eps = descend(lambda point: has_joined(point) | is_hopeless(point)), np.finfo(weight.dtype).eps
    # Of descents that end at the same value, one that converged is the better witness.
    new_value, old_value = (x.best.value - 1024 * eps * ((x.status == CONVERGED) & (x.steps > 0)) for x in (new, old))
    # A shake also moves what the objective ignores, so it has to gain more than a descent leaves.
    margin = (is_shaken & (old.status == CONVERGED)) * eps ** (2 / 3)
    winner, loser = choose((new_value < old_value - margin) | (old.steps < 0), (new, old), (old, new))
    is_higher = loser.best.value > winner.best.value + DISTINCT / weight
    rival = xp.minimum(found.rival, xp.where(is_higher & (loser.status == CONVERGED), loser.best.value, np.inf))
    rival = xp.where(is_shaken, xp.where(is_higher & (new_value < old_value), np.inf, found.rival), rival)
    return Found(winner, found.curvature, rival)


def _leads_to(best: Descent, start: Vector, objective: Objective, space: Space) -> Array:
    """Whether the value falls all along the line from the start to a minimum."""
    xp = library(start)
    line = space.between(start, best.best.at, xp.linspace(0, 1, 8, dtype=start.dtype))
    return (xp.diff(objective.values(line)) < 0).all()


def _ranks(objective: Objective, start: Vector, dimensions: int) -> Int[Array, " k+1"]:
    """The column of the lattice for each declared coordinate, by its effect on the objective and not by its name."""
    xp = library(start)
    if dimensions == 1:
        return xp.arange(2)
    effects = objective.values(start + xp.eye(dimensions, len(start), dtype=start.dtype))
    return xp.append(xp.argsort(xp.argsort(effects, stable=True)), dimensions)
