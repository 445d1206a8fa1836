"""`tune`: any parameters of any model, by gradient."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from gcvax.compilation.program import runs_on_a_cpu_now
from gcvax.compilation.snapshot import Snapshot
from gcvax.doubts import raise_doubts
from gcvax.filters import methods
from gcvax.filters.arguments import checked, checked_model
from gcvax.filters.horizon import Horizon
from gcvax.filters.recursion.scores import Scores
from gcvax.filters.recursion.zero_noise import is_zero
from gcvax.models.approximated import AnyModel, linear_part
from gcvax.models.generalised import Generalised, require_possible
from gcvax.models.model import Model
from gcvax.models.nonlinear import Nonlinear
from gcvax.numerics.checks import checked_choice, checked_count, is_concrete, require
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.precision import cast
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import assembled
from gcvax.smoothers import leave_one_out
from gcvax.tuning.criteria import HELD_OUT, SEARCHED, OwnCriterion, under_a_family
from gcvax.tuning.drivers import COSTLY, MOST_DENSE, as_one_program, from_the_host, is_routine
from gcvax.tuning.fading import Fading
from gcvax.tuning.grid import MOST_POINTS, built
from gcvax.tuning.problem import Pooling, Problem, Summed, reaches_family, reaches_noise
from gcvax.tuning.result import Tuned
from gcvax.tuning.search import Plan
from gcvax.tuning.space import Space
from gcvax.tuning.stages import built_at, first_params, first_point, is_valid, reads_gcv

if TYPE_CHECKING:
    from optax import GradientTransformation

# Wrong dynamics have many minima as a rule. One counts as a rival only if it leaves less than twice the error variance.
NONLINEAR_RIVALRY = math.log(2)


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
    horizon: int | None = None,
) -> Tuned:
    """Find the parameters that minimise a criterion. `jax.grad` passes through `params` and `score` of the result.

    Args:
        build: `build(params)` returns `(model, gamma)`.
        params: The start: any pytree of floats, float arrays, Equinox modules, `Positive`, `Bounded`, `Stable`
            and `PositiveDefinite`.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        criterion: "gcv" or "likelihood", which see only the ratios of γ, Q and P0, or "log_likelihood", for
            variances in the units of the data. "loo" is the greatest log density of `leave_one_out`, and "forecast" the
            least mean squared error at the `horizon`. Or a function of `(scores, params)` to minimise.
        series_axis: An axis of y along which lie independent series that share the parameters. They have one set of
            `Scores`, as if they were one series. Pad short ones with NaN.
        optimizer: An optax optimiser. By default BFGS, or L-BFGS for over 512 parameters.
        grid: How many points over the declared parameters to score besides the start. 0 for none.
        starts: From how many of the best of these to descend.
        max_steps: The most steps of one descent.
        method: As for `gcvax.score`.
        horizon: For "forecast", how many samples ahead. By default 1.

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
        checked_choice("criterion, if it is no function,", criterion, (*SEARCHED, *HELD_OUT))
    require(horizon is None or criterion == "forecast", 'A horizon serves only criterion="forecast".')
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
    if isinstance(criterion, str) and criterion in HELD_OUT:
        problem = Problem(build, samples, HELD_OUT[criterion], method, pooling=Pooling(series_axis is not None))
        problem = problem._replace(summed=_held_out(criterion, horizon, model, len(one)))
    else:
        problem = _problem(build, space, model, samples, criterion, method, series_axis is not None)
    result = None
    if runs_now and is_concrete(model, gamma) and not is_routine(problem, space, model):
        may_augment = resolved == "covariance" and isinstance(model, Model)
        result = from_the_host(problem, space, plan, max_steps, model.diffuse, may_augment)
    if result is None:
        result = as_one_program(problem, space, optimizer, plan, max_steps, model.diffuse)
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


def _held_out(criterion: str, horizon: int | None, model: AnyModel, samples: int) -> Summed:
    if criterion == "loo":
        leave_one_out.require_linear(model)
        return leave_one_out.sums
    return Horizon(checked_count("horizon", 1 if horizon is None else horizon, 1, samples - 1 - sum(model.diffuse)))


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
