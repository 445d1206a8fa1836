"""`tune`: any parameters of any model, by gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jaxtyping import ArrayLike, PyTree

from gcvax.doubts import raise_doubts
from gcvax.filters import drivers, methods
from gcvax.filters.arguments import checked
from gcvax.models.model import spelled_out
from gcvax.numerics.checks import checked_choice, checked_count, is_concrete
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.loop import mapped
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.settings import pure
from gcvax.tuning.criteria import SEARCHED, objective_of, score_of
from gcvax.tuning.curvature import as_minimum
from gcvax.tuning.descent import Descent, Point, by_bfgs, by_optax
from gcvax.tuning.grid import MOST_POINTS, built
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
    criterion: str = "gcv",
    optimizer: "GradientTransformation | None" = None,
    grid: int = 64,
    starts: int = 4,
    max_steps: int = 100,
    method: str = "auto",
) -> Tuned:
    """Find the parameters that minimise a criterion. `jax.grad` passes through `params` and `score` of the result.

    Args:
        build: `build(params)` returns `(model, gamma)`.
        params: The start: any pytree of floats, float arrays, Equinox modules, `Positive` and `Bounded`.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        criterion: "gcv" or "likelihood", which see only the ratios of γ, Q and P0, or "log_likelihood", for
            variances in the units of the data.
        optimizer: An optax optimiser. By default BFGS, or L-BFGS for over 512 parameters.
        grid: How many points over the declared parameters to score besides the start. 0 for none.
        starts: From how many of the best of these to descend.
        max_steps: The most steps of one descent.
        method: As for `gcvax.score`.

    Warns:
        DoubtfulFitWarning: If the starts disagree, or the criterion does not suit the parameters.
    """
    checked_choice("criterion", criterion, SEARCHED)
    max_steps, space = checked_count("max_steps", max_steps, 0), Space(params)
    grid, starts = checked_count("grid", grid, 0, MOST_POINTS), checked_count("starts", starts)
    model, gamma = built(build, space.at(space.start()))
    model, y, _ = checked(model, y, jnp.ones_like(gamma))
    # The start's values may call for the square-root form. A structure that they show may not last.
    if methods.resolve(method, model, y, gamma)[0] == "square_root":
        method = "square_root"
    is_costly = y.size * model.states**2 > COSTLY and grid > 0 and space.flags().any()
    plan = Plan(grid, starts, persists=optimizer is None and max_steps > 0, is_thrifty=bool(is_costly))
    space, samples = varying_like((space, y))
    result = _tune(build, space, samples, criterion, optimizer, plan, max_steps, method, model.diffuse)
    if is_concrete(result):
        raise_doubts(result.doubts)
    return result


@eqx.filter_jit
def _tune(
    build: Callable,
    space: Space,
    y: Array,
    criterion: str,
    optimizer: "GradientTransformation | None",
    plan: Plan,
    max_steps: int,
    method: str,
    diffuse: tuple[bool, ...],
) -> Tuned:
    def scores_at(x: Vector) -> drivers.Scores:
        model, gamma = built(build, space.at(space.unravel(x)))
        return drivers.score(model, y, gamma, method=method)

    # The search is not differentiated. It runs on a copy of all that the objective reads, cut off from gradients.
    fixed = _without_gradient(space)
    start = fixed.ravel(fixed.start())
    with_operands, operands = jax.closure_convert(
        lambda x: objective_of(criterion, scores_at(x)).astype(x.dtype), start
    )
    held = lax.stop_gradient(operands)

    @jax.jit
    def value(x: Vector) -> Scalar:
        return with_operands(x, *held)

    samples = (~jnp.isnan(y)).sum().astype(start.dtype)
    counted = samples - sum(diffuse) * (criterion == "likelihood")
    lanes = 8 if len(diffuse) <= 4 else 1  # a larger state fills the vector units by itself
    objective = Objective(partial(mapped, value, size=lanes), jax.jit(partial(Point.of, value)), counted / 2)
    blank = Descent.blank(start, max_steps, int(fixed.flags().sum()))
    descent, curvature, rival = search(
        objective, partial(_descender(value, objective.point, fixed, optimizer), blank), blank, fixed, plan
    )
    inverse = None if curvature is None else curvature.inverse
    x, least = as_minimum(with_operands, descent.best.at, descent.best.value, inverse, operands)

    scale_is_free = (
        jnp.asarray(False) if criterion == "log_likelihood" else lax.stop_gradient(_scale_is_free(build, fixed))
    )
    flat = jnp.zeros(len(x), bool) if curvature is None else curvature.flat
    variances = jnp.nan * x if inverse is None or criterion == "gcv" else 2 * jnp.diag(inverse) / counted
    log_likelihood = _log_likelihood(criterion, least, samples, counted)
    at_end = flat & space.flags() & ~scale_is_free
    beyond_path = start[descent.path.shape[1] :]
    return Tuned(
        params=space.at(space.unravel(x)),
        score=score_of(criterion, least, samples),
        history=score_of(criterion, descent.values, samples),
        path=jax.vmap(lambda row: fixed.declared(fixed.unravel(jnp.append(row, beyond_path))))(descent.path),
        steps=descent.steps,
        scale_is_free=scale_is_free,
        std=_in_values(fixed, descent.best.at, lax.stop_gradient(jnp.where(flat, jnp.nan, jnp.sqrt(variances)))),
        flat=space.unravel(at_end),
        log_likelihood=log_likelihood,
        aic=2 * (len(x) + sum(diffuse) + (criterion == "likelihood") - log_likelihood),
        _status=jnp.where(at_end.any() & (descent.status != NON_FINITE), AT_BOUND, descent.status),
        _rival=score_of(criterion, jnp.where(jnp.isfinite(rival), rival, jnp.nan), samples),
        _smoothed_share=lax.stop_gradient(
            scores_at(descent.best.at).dof / samples if criterion == "gcv" else 0 * samples
        ),
    )


def _without_gradient(space: Space) -> Space:
    arrays, rest = eqx.partition(space, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def _descender(
    value: Callable, point_at: Callable, space: Space, optimizer: "GradientTransformation | None"
) -> Callable:
    if optimizer is None and len(space.flags()) <= MOST_DENSE:
        return partial(by_bfgs, point_at, space.units)
    import optax

    return partial(by_optax, value, optax.lbfgs() if optimizer is None else optimizer, space.unravel, space.ravel)


def _log_likelihood(criterion: str, objective: Scalar, samples: Scalar, counted: Scalar) -> Scalar:
    if criterion == "likelihood":
        return -(samples * math.log(2 * math.pi) + counted * (objective + 1)) / 2
    return -samples * objective / 2 if criterion == "log_likelihood" else jnp.full_like(objective, jnp.nan)


def _in_values(space: Space, x: Vector, errors: Vector) -> PyTree:
    """Errors of the coordinates as errors of the parameters, to first order."""
    _, changes = jax.jvp(lambda x: eqx.filter(space.at(space.unravel(x)), eqx.is_inexact_array), (x,), (errors,))
    return changes


def _scale_is_free(build: Callable, space: Space) -> Array:
    """Whether some direction scales γ R, Q and P0 alike and moves nothing else, by least squares."""

    def parts(point: PyTree) -> tuple[PyTree, PyTree]:
        model, gamma = built(build, space.at(point))
        model = spelled_out(model)
        rest = model.transition, model.observation, model.initial_mean, model.state_offset, model.observation_offset
        return (gamma * model.noise_cov, model.process_cov, model.initial_cov), rest

    start, unravel = ravel_pytree(space.start())
    values, push = jax.linearize(lambda x: ravel_pytree(parts(unravel(x)))[0], start)
    scaled = jnp.arange(len(values)) < sum(leaf.size for leaf in parts(space.start())[0])
    size = jnp.where(values == 0, 1, values)
    wanted = jnp.where(scaled & (values != 0), 1, 0).astype(values.dtype)
    pull = jax.linear_transpose(lambda direction: push(direction) / size, start)
    direction, _ = cg(lambda x: pull(push(x) / size)[0], pull(wanted)[0], tol=1e-6, maxiter=min(200, 3 * len(start)))
    return abs(push(direction) / size - wanted).max() < 1e-2
