"""`tune`: any parameters of any model, by gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PyTree

from gcvax.doubts import raise_doubts
from gcvax.filters import methods
from gcvax.filters.arguments import checked, checked_model
from gcvax.filters.noiseless import is_zero
from gcvax.models.model import Model
from gcvax.numerics.checks import checked_choice, checked_count, is_concrete, require
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence
from gcvax.numerics.loop import mapped
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.precision import cast
from gcvax.numerics.settings import pure
from gcvax.tuning.criteria import SEARCHED, OwnCriterion
from gcvax.tuning.curvature import Curvature, as_minimum
from gcvax.tuning.descent import Descent, Point, by_bfgs, by_optax
from gcvax.tuning.grid import MOST_POINTS, built
from gcvax.tuning.problem import Problem
from gcvax.tuning.result import AT_BOUND, NON_FINITE, Tuned
from gcvax.tuning.search import Objective, Plan, search
from gcvax.tuning.space import Space

if TYPE_CHECKING:
    from optax import GradientTransformation

MOST_DENSE = 512  # parameters for which BFGS keeps a matrix
COSTLY = 50_000  # samples times the square of the states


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
        DoubtfulFitWarning: If the starts disagree, or the criterion does not suit the parameters.
    """
    if not callable(criterion):
        checked_choice("criterion, if it is no function,", criterion, SEARCHED)
    max_steps, space = checked_count("max_steps", max_steps, 0), Space(params)
    grid, starts = checked_count("grid", grid, 0, MOST_POINTS), checked_count("starts", starts)
    model, gamma = built(build, space.at(space.start()), zero=True)
    if criterion == "gcv" and is_zero(gamma):
        raise ValueError('With gamma=0 the fit passes through every sample, and GCV has no meaning. Use "likelihood".')
    y = _checked_series(model, y, series_axis)
    one = y if series_axis is None else y[0]
    model = checked_model(model, y)
    # The start's values may call for a form of the step. A structure that they show may not last.
    if (resolved := methods.resolve(method, model, one, gamma)[0]) == "square_root" or is_zero(gamma):
        method = resolved
    is_costly = y.size * model.states**2 > COSTLY and grid > 0 and space.flags().any()
    plan = Plan(grid, starts, persists=optimizer is None and max_steps > 0, is_thrifty=bool(is_costly))
    space, samples = varying_like((space, y))
    problem = Problem(build, samples, criterion, method, series_axis is not None)
    result = _tune(problem, space, optimizer, plan, max_steps, model.diffuse)
    if is_concrete(result):
        raise_doubts(result.doubts)
    return result


def _checked_series(model: Model, y: ArrayLike, axis: int | None) -> Array:
    """With the series along the first axis."""
    if axis is None:
        return checked(model, y, 1.0)[1]
    y = np.asarray(y, float) if hasattr(y, "columns") else y
    y = cast(y, checked_model(model, y).observation.dtype)
    require(y.ndim > 1 and y.size > 0, f"With series_axis, y needs that axis and one of time, but has shape {y.shape}.")
    y = jnp.moveaxis(y, checked_count("series_axis", axis, -y.ndim, y.ndim - 1), 0)
    require(~jnp.isinf(y), "y holds an infinite value. Mark a missing value with NaN.")
    checked(model, y[0], 1.0)
    return y


@eqx.filter_jit
def _tune(
    problem: Problem,
    space: Space,
    optimizer: "GradientTransformation | None",
    plan: Plan,
    max_steps: int,
    diffuse: tuple[bool, ...],
) -> Tuned:
    # The search is not differentiated. It runs on a copy of all that the objective reads, cut off from gradients.
    fixed = _without_gradient(space)
    start, unit = fixed.ravel(fixed.start()), problem.unit(fixed.at(fixed.start()))
    with_operands, operands = jax.closure_convert(
        lambda x: problem.objective(space.at(space.unravel(x)), unit).astype(x.dtype), start
    )
    held = lax.stop_gradient(operands)

    @jax.jit
    def value(x: Vector) -> Scalar:
        return with_operands(x, *held)

    samples = (~jnp.isnan(problem.y)).sum().astype(start.dtype)
    lanes = 8 if len(diffuse) <= 4 and not problem.has_series else 1  # more fills the vector units by itself
    objective = Objective(partial(mapped, value, size=lanes), jax.jit(partial(Point.of, value)), samples / 2)
    blank = Descent.blank(start, max_steps, int(fixed.flags().sum()))
    descent, curvature, rival = search(
        objective, partial(_descender(value, objective.point, fixed, optimizer), blank), blank, fixed, plan
    )
    inverse = None if curvature is None else curvature.inverse
    x, least = as_minimum(with_operands, descent.best.at, descent.best.value, inverse, operands)

    params = space.at(space.unravel(x))
    figures = _figures(problem, params, least, unit)
    cov = None if curvature is None else _cov(fixed, descent.best.at, curvature, figures.nats)
    scale_is_free = problem.scale_is_free(fixed)
    at_end = (False if curvature is None else curvature.flat) & jnp.asarray(space.flags()) & ~scale_is_free
    beyond_path = start[descent.path.shape[1] :]
    return Tuned(
        params=params,
        score=problem.score_of(least, unit),
        history=problem.score_of(descent.values, unit),
        path=jax.vmap(lambda row: fixed.declared(fixed.unravel(jnp.append(row, beyond_path))))(descent.path),
        steps=descent.steps,
        scale_is_free=scale_is_free,
        std=ravel_pytree(fixed.start())[1](jnp.nan * start if cov is None else jnp.sqrt(jnp.diag(cov))),
        cov=cov,
        flat=space.unravel(at_end),
        log_likelihood=figures.log_likelihood,
        aic=2 * (len(x) + sum(diffuse) + (problem.criterion == "likelihood") - figures.log_likelihood),
        _status=jnp.where(at_end.any() & (descent.status != NON_FINITE), AT_BOUND, descent.status),
        _rival=problem.score_of(jnp.where(jnp.isfinite(rival), rival, jnp.nan), unit),
        _smoothed_share=lax.stop_gradient(figures.smoothed_share),
    )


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


class _Figures(NamedTuple):
    log_likelihood: Scalar
    nats: Scalar  # in a change of the objective by 1
    smoothed_share: Scalar


def _figures(problem: Problem, params: PyTree, least: Scalar, unit: Scalar) -> _Figures:
    """At the minimum, where the objective is `least`."""
    if problem.criterion == "log_likelihood":
        return _Figures(-unit * least, unit, 0 * unit)
    sums = problem.sums(params if callable(problem.criterion) else _without_gradient(params))
    if problem.criterion == "gcv":
        return _Figures(jnp.nan * unit, jnp.nan * unit, sums.scores().dof / sums.samples)
    if problem.criterion == "likelihood":  # a diffuse state that no sample sees costs no sample
        samples, free = lax.stop_gradient((sums.samples, sums.free))
        return _Figures(-(samples * math.log(2 * math.pi) + free * (least + 1)) / 2, free / 2, 0 * unit)
    return _Figures(sums.scores().log_likelihood, unit, 0 * unit)


def _cov(space: Space, x: Vector, curvature: Curvature, nats: Scalar) -> Matrix:
    """Of the parameters, to first order. NaN for those that follow a flat coordinate."""
    slopes = jax.jacfwd(space.values)(x)
    is_unknown = ((slopes != 0) & curvature.flat).any(1) | ~slopes.any(1)
    cov = congruence(slopes, curvature.inverse) / nats
    return lax.stop_gradient(jnp.where(is_unknown | is_unknown[:, None], jnp.nan, cov))
