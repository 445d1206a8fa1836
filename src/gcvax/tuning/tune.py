"""`tune`: any parameters of any model, by gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jaxtyping import ArrayLike, PyTree

from gcvax.filters import drivers, methods
from gcvax.filters.arguments import checked
from gcvax.models.model import spelled_out
from gcvax.numerics.checks import checked_choice, checked_count, is_concrete, warn_caller
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import replaced
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.descent import Tuned, minimise
from gcvax.tuning.grid import MOST_POINTS, built
from gcvax.tuning.space import Space


@pure
def tune(
    build: Callable,
    params: PyTree,
    y: ArrayLike,
    *,
    criterion: str = "gcv",
    optimizer: Any = None,
    grid: int = 64,
    starts: int = 4,
    max_steps: int = 100,
    method: str = "auto",
) -> Tuned:
    """Find the parameters that minimise a criterion.

    Args:
        build: `build(params)` returns `(model, gamma)`.
        params: The start: any pytree of floats, float arrays, Equinox modules, `Positive` and `Bounded`.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        criterion: "gcv" or "likelihood".
        optimizer: An optax optimiser. L-BFGS by default.
        grid: How many points over the declared parameters to score besides the start. 0 for none.
        starts: From how many of the best of these to descend.
        max_steps: The most steps of one descent.
        method: As for `gcvax.score`.
    """
    checked_choice("criterion", criterion, CRITERIA)
    counts = checked_count("grid", grid, 0, MOST_POINTS), checked_count("starts", starts)
    space = Space(params)
    model, gamma = built(build, space.at(space.start()))
    model, y, _ = checked(model, y, jnp.ones_like(gamma))
    # The start's values may call for the square-root form. A structure that they show may not last.
    if methods.resolve(method, model, y, gamma)[0] == "square_root":
        method = "square_root"
    result = _tune(build, space, y, criterion, optimizer, *counts, checked_count("max_steps", max_steps, 0), method)
    if is_concrete(result.scale_is_free) and result.scale_is_free:
        warn_caller(
            "The parameters can scale gamma, process_cov and initial_cov together, which the criterion cannot see, "
            "so only their ratios are determined. Hold one of them fixed."
        )
    return result


@eqx.filter_jit
def _tune(
    build: Callable,
    space: Space,
    y: Array,
    criterion: str,
    optimizer: Any,
    grid: int,
    starts: int,
    steps: int,
    method: str,
) -> Tuned:
    def score(params: PyTree) -> Array:
        model, gamma = built(build, params)
        return CRITERIA[criterion](drivers.score(model, y, gamma, method=method))

    result = minimise(score, space, space.grid(grid), optimizer, starts, steps)
    return replaced(result, scale_is_free=_scale_is_free(build, space))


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
