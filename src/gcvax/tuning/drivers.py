"""The two ways to run the search of `tune`: by calls from the host, or as one program that JAX can transform."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from gcvax.compilation.program import filtered, is_early
from gcvax.compilation.store import signature
from gcvax.models.approximated import AnyModel
from gcvax.numerics.control_flow import Either, library
from gcvax.numerics.cores import each_pass
from gcvax.numerics.linalg import TINY, Scalar, Vector
from gcvax.numerics.loop import mapped
from gcvax.numerics.trees import replaced
from gcvax.tuning.centre import in_the_units_of_the_samples
from gcvax.tuning.conclusion import Ending, concluded
from gcvax.tuning.criteria import any_objective, is_relative, own_unit
from gcvax.tuning.curvature import as_minimum
from gcvax.tuning.descent import Descent, Point, by_bfgs, by_optax
from gcvax.tuning.fading import Fading, followed
from gcvax.tuning.fit import Fit
from gcvax.tuning.grid import built
from gcvax.tuning.problem import Problem
from gcvax.tuning.result import Tuned
from gcvax.tuning.search import Objective, Plan, search
from gcvax.tuning.space import Space
from gcvax.tuning.stages import Stages, built_at

if TYPE_CHECKING:
    from optax import GradientTransformation

MOST_DENSE = 512  # parameters for which BFGS keeps a matrix
COSTLY = 50_000  # samples times the square of the states

_concluded = filtered(concluded, plain=True)
_scale_is_free = filtered(Problem.scale_is_free, plain=True)
_normal_sums = filtered(Problem.normal_sums, plain=True)
_rescaled = filtered(Problem.rescaled, plain=True)
_noise_is_misjudged = filtered(Problem.noise_is_misjudged, plain=True)


def is_routine(problem: Problem, space: Space, model: AnyModel) -> bool:
    """Whether this search has been run again and again, and is so small that calls from the host take most of it."""
    is_tiny = not problem.has_family and model.states <= TINY and problem.y.size * model.states**2 <= COSTLY
    arrays, rest = eqx.partition((problem, space), eqx.is_array)
    return is_tiny and not is_early(("tune", signature((arrays,), ()), *jax.tree.leaves(rest)))


def from_the_host(
    problem: Problem, space: Space, plan: Plan, max_steps: int, diffuse: tuple[bool, ...], may_augment: bool
) -> Tuned | None:
    """None if the criterion turns out to close over a traced value."""

    def each(function: Callable, rows: Either) -> Either:
        return np.stack(each_pass(function, list(rows), samples=problem.y.size, states=len(diffuse)))

    def objective_of(stages: Stages) -> Objective:
        gradients = partial(each, lambda x: stages.point(x).gradient)
        return Objective(partial(each, stages.value), gradients, stages.point, _weight(np.asarray(problem.y)))

    try:
        stages = Stages(problem, space, may_augment)
        objective = objective_of(stages)
        with np.errstate(all="ignore"):
            start = _start(problem, space, plan, objective, stages.start, stages.sums, partial(_rescaled, problem))
            start = _followed(problem, space, objective, start, lambda other: objective_of(Stages(other, space, False)))
            blank = Descent.blank(start, max_steps, int(space.flags().sum()))
            found = search(objective, partial(by_bfgs, stages.point, ~space.flags(), blank), blank, space, plan)
    except jax.errors.TracerArrayConversionError:
        return None
    found = jax.tree.map(lambda leaf: leaf.astype(stages.start.dtype) if leaf.dtype.kind == "f" else leaf, found)
    x, least, _ = found.descent.best
    scale_is_free = _scale_is_free(problem, space) if is_relative(problem.criterion) else np.False_
    is_misjudged = (
        _noise_is_misjudged(problem, space, x) if problem.gcv_judges_noise else np.bool_(problem.gcv_judges_family)
    )
    ending = Ending(x, least, stages.unit, stages.sums(x), scale_is_free, is_misjudged)
    result = _concluded(problem.criterion, problem.title, space, found, ending, sum(diffuse))
    return _with_its_fit(result, problem, built_at(problem.build, space, x)[0].whole())


@eqx.filter_jit
def as_one_program(
    problem: Problem,
    space: Space,
    optimizer: "GradientTransformation | None",
    plan: Plan,
    max_steps: int,
    diffuse: tuple[bool, ...],
) -> Tuned:
    def objective_at(problem: Problem, space: Space, x: Vector) -> Scalar:
        params = space.at(space.unravel(x))
        return any_objective(criterion, problem.sums(params).scores(), params, unit).astype(x.dtype)

    def objective_of(value: Callable[[Vector], Scalar]) -> Objective:
        is_small = len(diffuse) <= TINY and not problem.pooling.has_series  # more fills the vector units by itself
        values, point = partial(mapped, value, size=8 if is_small else 1), jax.jit(partial(Point.of, value))
        return Objective(values, partial(lax.map, lambda x: point(x).gradient), point, weight.astype(start.dtype))

    def objective_without_gradient(problem: Problem) -> Objective:
        with_operands, operands = jax.closure_convert(partial(objective_at, problem, fixed), start)
        return objective_of(lambda x: with_operands(x, *lax.stop_gradient(operands)))

    # The search is not differentiated. It runs on a copy of all that the objective reads, cut off from gradients.
    fixed, criterion = _without_gradient(space), problem.criterion
    start, first = fixed.ravel(fixed.start()), fixed.at(fixed.start())
    weight = _weight(problem.y)
    unit = (
        lax.stop_gradient(own_unit(criterion, problem.sums(first).scores(), first)) if callable(criterion) else weight
    )
    with_operands, operands = jax.closure_convert(partial(objective_at, problem, space), start)
    held = lax.stop_gradient(operands)

    @jax.jit
    def value(x: Vector) -> Scalar:
        return with_operands(x, *held)

    objective = objective_of(value)
    frozen = _without_gradient(problem)
    start = lax.stop_gradient(
        _start(frozen, fixed, plan, objective, start, lambda _: frozen.sums(first), frozen.rescaled)
    )
    start = _followed(frozen, fixed, objective, start, objective_without_gradient)
    blank = Descent.blank(start, max_steps, int(fixed.flags().sum()))
    found = search(objective, partial(_descender(value, objective.point, fixed, optimizer), blank), blank, fixed, plan)
    inverse = None if found.curvature is None else found.curvature.inverse
    x, least = as_minimum(with_operands, found.descent.best.at, found.descent.best.value, inverse, operands)
    params = space.at(space.unravel(x))
    sums = (
        None
        if criterion == "log_likelihood"
        else problem.sums(params if callable(criterion) else _without_gradient(params))
    )
    ending = Ending(x, least, unit, sums, problem.scale_is_free(fixed), problem.noise_is_misjudged(fixed, x))
    result = concluded(criterion, problem.title, space, found, ending, sum(diffuse))
    return _with_its_fit(result, problem, built(problem.build, params, zero=True))


def _with_its_fit(result: Tuned, problem: Problem, model_and_gamma: tuple[AnyModel, Scalar]) -> Tuned:
    fit = Fit(*model_and_gamma, problem.y, problem.pooling.has_series, is_relative(problem.criterion))
    return replaced(result, _fit=fit)


def _start(
    problem: Problem,
    space: Space,
    plan: Plan,
    objective: Objective,
    given: Either,
    sums_at: Callable,
    rescaled: Callable,
) -> Vector:
    """The start that was given, unless its variances are in other units than the samples."""
    if is_relative(problem.criterion) or not space.logarithms().any() or not (plan.persists or plan.grid):
        return given
    sums = _normal_sums(problem, space) if problem.has_family else sums_at(given)
    return in_the_units_of_the_samples(objective.values, given, sums, partial(rescaled, space))


def _followed(
    problem: Problem, space: Space, objective: Objective, start: Vector, objective_of: Callable[[Problem], Objective]
) -> Vector:
    """The start, or for a nonlinear model the point that fading filters lead to, if that is better."""
    if not isinstance(build := problem.build, Fading):
        return start

    def faded(share: Scalar) -> Objective:
        return objective_of(problem._replace(build=Fading(build.build, share)))

    both = library(start).stack([start, followed(faded, start, space, problem.y.shape[problem.pooling.has_series])])
    return both[objective.values(both).argmin()]


def _weight(y: Either) -> Scalar:
    """Times the objective, it counts as minus a log-likelihood."""
    return (~library(y).isnan(y)).sum().astype(y.dtype) / 2


def _without_gradient(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def _descender(
    value: Callable, point_at: Callable, space: Space, optimizer: "GradientTransformation | None"
) -> Callable:
    if optimizer is None and len(space.flags()) <= MOST_DENSE:
        return partial(by_bfgs, point_at, ~space.flags())
    import optax

    return partial(by_optax, value, optax.lbfgs() if optimizer is None else optimizer, space.unravel, space.ravel)
