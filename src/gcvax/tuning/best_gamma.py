"""`best_gamma`: the global search for γ as a pure function."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

from gcvax.compilation.program import program
from gcvax.doubts import raise_doubts
from gcvax.filters import methods
from gcvax.filters.arguments import checked
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel, Approximated, Gaussian
from gcvax.models.generalised import Generalised
from gcvax.models.model import Model, spelled_out
from gcvax.models.nonlinear import Nonlinear
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import checked_choice
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence, diagonal
from gcvax.numerics.loop import scan
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import take
from gcvax.smoothers import scores
from gcvax.smoothers.iteration import StandIn
from gcvax.smoothers.over_paths import OverPaths
from gcvax.smoothers.over_signals import OverSignals
from gcvax.tuning import noise_scale
from gcvax.tuning.criteria import SEARCHED, objective_of
from gcvax.tuning.curvature import as_minimum
from gcvax.tuning.problem import Pooling
from gcvax.tuning.scalar_search import NODES, RIVALS, Values, minima

POINTS = RIVALS * NODES  # of the grid: as many as in each later pass
MOST_DECADES = 70


@pure
def best_gamma(model: AnyModel, y: ArrayLike, criterion: str = "gcv", *, method: str = "auto") -> Scalar:
    """The γ at the global minimum of a criterion. It works under `jit`, `vmap` and `grad`, on any device.

    If the criterion falls all the way to interpolation or to the smoothest fit, the result is that end of the
    range, and has no gradient. It is NaN if no γ has a finite score.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        criterion: As for `tune`.
        method: As for `score`.

    Warns:
        DoubtfulFitWarning: If GCV is to choose a γ that changes the deviance of a family, as Student's scale does.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> round(float(gcvax.best_gamma(gcvax.Model.trend(level=1.0), y)), 1)
        2.7
    """
    checked_choice("criterion", criterion, SEARCHED)
    model, y, _ = checked(model, y, 1.0)
    by_deviance = isinstance(model, Generalised) and criterion == "gcv"
    if by_deviance and noise_scale.reaches_deviance(lambda gamma: (model, gamma), jnp.ones((), y.dtype)):
        raise_doubts([noise_scale.GCV_CANNOT_CHOOSE])
    return _best_gamma(methods.simplified(model), y, criterion, method)


@program(2, 3)
def _best_gamma(model: Model, y: Array, criterion: str, method: str) -> Scalar:
    def objective(log_gamma: Vector, model: Model, y: Array) -> Vector:
        if not isinstance(model, Nonlinear) or criterion != "gcv":
            return objective_of(criterion, scores.score(model, y, jnp.exp(log_gamma), method=method))
        return jnp.vectorize(partial(_floored_objective, model, y, method))(jnp.exp(log_gamma))

    def values_at(points: Array, _: Array | None = None) -> Values:
        return Values(objective(points.ravel(), *held).reshape(points.shape))

    held = lax.stop_gradient((model, y))
    low, high = _log_range(*held, criterion)
    grid = jnp.linspace(low, high, POINTS)
    best = take(minima(values_at, grid, values_at(grid[None])), (0, 0))
    start = jnp.where(jnp.isfinite(best.values.score), best.at, jnp.nan)
    inverse = jnp.where(best.curvature > 0, 1 / best.curvature, 0)
    x, _ = as_minimum(
        lambda x, *operands: objective(x[0], *operands), start[None], best.values.score, inverse[None, None], (model, y)
    )
    return jnp.exp(x[0])


def _floored_objective(model: Nonlinear, y: Array, method: str, gamma: Scalar) -> Scalar:
    sums = Pooling(floors_gcv=True).sums(lambda y: scores.sums(model, y, gamma, method), model, y)
    return objective_of("gcv", sums.scores())


def _log_range(model: AnyModel, y: Array, criterion: str) -> tuple[Scalar, Scalar]:
    """From far below the variance that the signal gains in a step, to far above what it gains over the whole series."""

    def step(P: Matrix, row: object) -> tuple[Matrix, Vector]:
        now = spelled_out(timeline(row))
        variances = [
            diagonal(congruence(now.observation, cov)) / diagonal(now.noise_cov) for cov in (P, now.process_cov)
        ]
        return congruence(now.transition, P) + now.process_cov, jnp.concatenate(variances)

    sees_units = criterion == "log_likelihood" or isinstance(model, Approximated)
    if isinstance(model, Approximated):
        model, y = _first_stand_in(model, y.reshape(len(y), -1))
    timeline, precision = Timeline.of(model), jnp.finfo(y.dtype)
    _, variances = scan(lambda P, row: step(P, row[0]), model.initial_cov, (timeline.rows, y))
    variances = jnp.where((variances > 0) & jnp.isfinite(variances), variances, jnp.nan)
    reached, added = jnp.split(variances, 2, 1)
    ends = jnp.stack([jnp.fmin(jnp.nanmin(reached), jnp.exp(jnp.nanmean(jnp.log(added)))), jnp.nanmax(reached)])
    if sees_units:  # γ may then be as large as the variance of the samples
        ends = jnp.stack([jnp.fmin(ends[0], jnp.nanvar(y)), jnp.fmax(ends[1], jnp.nanmean(y**2))])
    low, high = jnp.log(jnp.nan_to_num(ends, nan=1.0)) + jnp.log(jnp.array([precision.eps**0.5, 100 * len(y)], y.dtype))
    return low, jnp.minimum(high, low + MOST_DECADES * math.log(10))


def _first_stand_in(model: Approximated, y: Samples) -> StandIn:
    """At the prior, or for a family at the samples."""
    one = jnp.ones((), y.dtype)
    if isinstance(model, Nonlinear):
        prior = take(Gaussian(model.initial_mean[None], model.initial_cov[None]), jnp.zeros(len(y), int))
        return OverPaths(model, y, one).stand_in(prior)
    iteration = OverSignals.of(model, y, one)  # type: ignore[arg-type]
    return iteration.stand_in(iteration.likelihood.anchor)
