"""`tune`: any parameters of any model, by gradient."""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from gcvax.compilation.program import filtered, is_early, runs_on_a_cpu_now
from gcvax.compilation.snapshot import Snapshot
from gcvax.compilation.store import signature
from gcvax.doubts import raise_doubts
from gcvax.filters import methods
from gcvax.filters.arguments import checked, checked_model
from gcvax.filters.recursion.scores import Scores
from gcvax.filters.recursion.zero_noise import is_zero
from gcvax.models.approximated import AnyModel, linear_part
from gcvax.models.generalised import Generalised, require_possible
from gcvax.models.model import Model
from gcvax.models.nonlinear import Nonlinear
from gcvax.numerics.checks import checked_choice, checked_count, is_concrete, require
from gcvax.numerics.control_flow import Either, each_row, library
from gcvax.numerics.linalg import TINY, Scalar, Vector
from gcvax.numerics.loop import mapped
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.precision import cast
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import assembled
from gcvax.tuning.centre import in_the_units_of_the_samples
from gcvax.tuning.conclusion import Ending, concluded
from gcvax.tuning.criteria import SEARCHED, OwnCriterion, any_objective, is_relative, own_unit, under_a_family
from gcvax.tuning.curvature import as_minimum
from gcvax.tuning.descent import Descent, Point, by_bfgs, by_optax
from gcvax.tuning.fading import Fading, followed
from gcvax.tuning.grid import MOST_POINTS, built
from gcvax.tuning.parameters import Positive
from gcvax.tuning.problem import Pooling, Problem, reaches_family, reaches_noise
from gcvax.tuning.result import Tuned
from gcvax.tuning.search import Objective, Plan, search
from gcvax.tuning.space import Space
from gcvax.tuning.stages import Stages, built_at, first_params, first_point, is_valid, reads_gcv

if TYPE_CHECKING:
    from optax import GradientTransformation

MOST_DENSE = 512  # parameters for which BFGS keeps a matrix
COSTLY = 50_000  # samples times the square of the states
# Wrong dynamics have many minima as a rule. One counts as a rival only if it leaves less than twice the error variance.
NONLINEAR_RIVALRY = math.log(2)

_concluded = filtered(concluded, plain=True)
_scale_is_free = filtered(Problem.scale_is_free, plain=True)
_normal_sums = filtered(Problem.normal_sums, plain=True)
_rescaled = filtered(Problem.rescaled, plain=True)
_noise_is_misjudged = filtered(Problem.noise_is_misjudged, plain=True)


@pure
def tune(
    build: Callable,
    params: PyTree,
    y: ArrayLike,
    *,
    criterion: str | OwnCriterion = "gcv",
    series_axis: int | None = None,
    optimizer: "GradientTransformation | None" = None,
    grid: int = 64,
    starts: int = 4,
    max_steps: int = 100,
    method: str = "auto",
) -> Tuned:
    """Find the parameters that minimise a criterion. `jax.grad` passes through `params` and `score` of the result.

    Args:
        build: `build(params)` returns `(model, gamma)`.
        params: The start: any pytree of floats, float arrays, Equinox modules, `Positive`, `Bounded` and `Stable`.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        criterion: "gcv" or "likelihood", which see only the ratios of γ, Q and P0, or "log_likelihood", for
            variances in the units of the data. Or a function of `(scores, params)` to minimise.
        series_axis: An axis of y along which lie independent series that share the parameters. They have one set of
            `Scores`, as if they were one series. Pad short ones with NaN.
        optimizer: An optax optimiser. By default BFGS, or L-BFGS for over 512 parameters.
        grid: How many points over the declared parameters to score besides the start. 0 for none.
        starts: From how many of the best of these to descend.
        max_steps: The most steps of one descent.
        method: As for `gcvax.score`.

    Warns:
        DoubtfulFitWarning: If the starts disagree, the score is not finite, or the criterion does not suit the
            parameters.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> build = lambda params: (gcvax.Model.trend(level=1.0), params["gamma"])
        >>> tuned = gcvax.tune(build, {"gamma": gcvax.Positive(1.0)}, y, criterion="log_likelihood")
        >>> round(float(tuned.params["gamma"]), 1)
        3.4
    """
    if not callable(criterion):
        checked_choice("criterion, if it is no function,", criterion, SEARCHED)
    max_steps, space = checked_count("max_steps", max_steps, 0), Space(params)
    grid, starts = checked_count("grid", grid, 0, MOST_POINTS), checked_count("starts", starts)
    by_own_bfgs = optimizer is None and len(space.flags()) <= MOST_DENSE
    runs_now = by_own_bfgs and runs_on_a_cpu_now((params, y, build, criterion))
    example = eqx.filter_eval_shape(first_params, space)
    build = Snapshot.of(build, example)
    model, gamma = _first_model(build, space, runs_now)
    if criterion == "gcv" and is_zero(gamma):
        raise ValueError('With gamma=0 the fit passes through every sample, and GCV has no meaning. Use "likelihood".')
    y = _checked_series(model, y, series_axis)
    one = y if series_axis is None else y[0]
    model = checked_model(model, y)
    # The start's values may call for a form of the step. A structure that they show may not last.
    if (resolved := methods.chosen(method, methods.simplified(model), one, gamma)) == "square_root" or is_zero(gamma):
        method = resolved
    is_nonlinear = isinstance(model, Nonlinear)
    is_costly = (not isinstance(model, Model) or y.size * model.states**2 > COSTLY) and grid > 0 and space.flags().any()
    plan = Plan(grid, starts, persists=optimizer is None and max_steps > 0, is_thrifty=bool(is_costly))
    plan = plan._replace(rivalry=NONLINEAR_RIVALRY) if is_nonlinear else plan
    space, samples = varying_like((space, y))
    if callable(criterion):
        scores = assembled(Scores, {field.name: jax.ShapeDtypeStruct((), y.dtype) for field in fields(Scores)})
        criterion = Snapshot.of(criterion, scores, example)
    if is_nonlinear and by_own_bfgs and plan.persists and plan.grid:
        build = Fading(build, np.zeros((), y.dtype))
    problem = _problem(build, space, model, samples, criterion, method, series_axis is not None)
    result = None
    if runs_now and is_concrete(model, gamma) and not _is_routine(problem, space, model):
        may_augment = resolved == "covariance" and isinstance(model, Model)
        result = _from_the_host(problem, space, plan, max_steps, model.diffuse, may_augment)
    if result is None:
        result = _as_one_program(problem, space, optimizer, plan, max_steps, model.diffuse)
    if is_concrete(result):
        raise_doubts(result.doubts)
    return result


def _problem(
    build: Callable,
    space: Space,
    model: AnyModel,
    y: Array,
    criterion: str | OwnCriterion,
    method: str,
    has_series: bool,
) -> Problem:
    """`model` is that of the start."""
    has_family, is_own = isinstance(model, Generalised), callable(criterion)
    if has_family and isinstance(criterion, str):
        criterion = under_a_family(criterion)
    judges_noise = bool(model.noise_cov is not None and reads_gcv(criterion, space) and reaches_noise(build, space))
    judges_family = bool(has_family and reads_gcv(criterion, space) and reaches_family(build, space))
    floors_gcv = isinstance(model, Nonlinear) and not is_own and criterion == "gcv"
    pooling = Pooling(has_series, evens_noise=judges_noise and not is_own, floors_gcv=floors_gcv)
    return Problem(build, y, criterion, method, has_family, pooling, judges_noise, judges_family)


def _checked_series(model: AnyModel, y: ArrayLike, axis: int | None) -> Array:
    """With the series along the first axis."""
    if axis is None:
        return checked(model, y, 1.0)[1]
    y = np.asarray(y, float) if hasattr(y, "columns") else y
    y = cast(y, linear_part(checked_model(model, y)).observation.dtype)
    require(y.ndim > 1 and y.size > 0, f"With series_axis, y needs that axis and one of time, but has shape {y.shape}.")
    y = jnp.moveaxis(y, checked_count("series_axis", axis, -y.ndim, y.ndim - 1), 0)
    require(~jnp.isinf(y), "y holds an infinite value. Mark a missing value with NaN.")
    if isinstance(model, Generalised):
        for number, series in enumerate(np.asarray(y) if is_concrete(y) else []):
            require_possible(model.family, series, f" of series {number}")
    checked(model, y[0], 1.0)
    return y


def _first_model(build: Snapshot, space: Space, runs_now: bool) -> tuple[AnyModel, Scalar]:
    """Run outside a program, `build` compiles each operation apart. But only then can it say what is wrong."""
    if runs_now:
        found = built_at(build, space, np.asarray(first_point(space)))[0].whole()
        if is_concrete(found) and is_valid(*found):
            return found
    return built(build.function, space.at(space.start()), zero=True)


def _is_routine(problem: Problem, space: Space, model: AnyModel) -> bool:
    """Whether this search has been run again and again, and is so small that calls from the host take most of it."""
    is_tiny = not problem.has_family and model.states <= TINY and problem.y.size * model.states**2 <= COSTLY
    arrays, rest = eqx.partition((problem, space), eqx.is_array)
    return is_tiny and not is_early(("tune", signature((arrays,), ()), *jax.tree.leaves(rest)))


def _from_the_host(
    problem: Problem, space: Space, plan: Plan, max_steps: int, diffuse: tuple[bool, ...], may_augment: bool
) -> Tuned | None:
    """None if the criterion turns out to close over a traced value."""

    def objective_of(stages: Stages) -> Objective:
        return Objective(partial(each_row, stages.value), stages.point, _weight(np.asarray(problem.y)))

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
    return _concluded(problem.criterion, space, found, ending, sum(diffuse))


@eqx.filter_jit
def _as_one_program(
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
        lanes = (
            8 if len(diffuse) <= TINY and not problem.pooling.has_series else 1
        )  # more fills the vector units by itself
        return Objective(
            partial(mapped, value, size=lanes), jax.jit(partial(Point.of, value)), weight.astype(start.dtype)
        )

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
    return concluded(criterion, space, found, ending, sum(diffuse))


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
    if is_relative(problem.criterion) or not space.flags(Positive).any() or not (plan.persists or plan.grid):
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
