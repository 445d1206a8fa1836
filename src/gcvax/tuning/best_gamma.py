"""`best_gamma`: the global search for γ as a pure function."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

from gcvax.compilation.program import program
from gcvax.filters import drivers, methods
from gcvax.filters.arguments import checked
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import checked_choice
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence, diagonal
from gcvax.numerics.loop import iterate, scan
from gcvax.numerics.settings import pure
from gcvax.tuning.criteria import SEARCHED, objective_of
from gcvax.tuning.curvature import as_minimum

# A criterion changes over about two decades of γ, so a grid this fine misses no minimum.
POINTS, MOST_DECADES = 48, 70


@pure
def best_gamma(model: Model, y: ArrayLike, criterion: str = "gcv", *, method: str = "auto") -> Scalar:
    """The γ at the global minimum of a criterion. It works under `jit`, `vmap` and `grad`, on any device.

    If the criterion falls all the way to interpolation or to the smoothest fit, the result is that end of the
    range, and has no gradient. It is NaN if no γ has a finite score.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        criterion: As for `tune`.
        method: As for `score`.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> round(float(gcvax.best_gamma(gcvax.Model.trend(level=1.0), y)), 1)
        2.7
    """
    checked_choice("criterion", criterion, SEARCHED)
    model, y, _ = checked(model, y, 1.0)
    return _best_gamma(methods.simplified(model), y, criterion, method)


@program(2, 3)
def _best_gamma(model: Model, y: Array, criterion: str, method: str) -> Scalar:
    def objective(log_gamma: Vector, model: Model, y: Array) -> Vector:
        return objective_of(criterion, drivers.score(model, y, jnp.exp(log_gamma), method=method))

    def closer(_: Array, last: tuple) -> tuple:
        grid = jnp.linspace(last[0][0], last[0][1], POINTS)
        values = objective(grid, *held)
        middle, spacing, bend, shift, floor = _parabolas(grid, values)
        i = jnp.argmin(floor)
        is_inside = floor[i] <= values.min()
        best = jnp.where(is_inside, middle[i] + spacing * shift[i], grid[values.argmin()])
        bend_there = jnp.interp(best, middle, bend)
        bend_there = jnp.where(jnp.isfinite(bend_there) & (bend_there > 0), bend_there, bend[i])
        inverse = jnp.where(is_inside, spacing**2 / bend_there, 0)
        bracket = jnp.stack([best - spacing, best + spacing]).clip(*whole)
        return bracket, jnp.where(jnp.isfinite(values.min()), best, jnp.nan), inverse

    held = lax.stop_gradient((model, y))
    whole, zero = _log_range(*held, criterion), jnp.zeros((), y.dtype)
    # In float32 a third grid would be so fine that rounding hides its curvature.
    _, best, inverse = iterate(3 if y.dtype == jnp.float64 else 2, closer, (whole, zero, zero))
    x, _ = as_minimum(
        lambda x, *operands: objective(x[0], *operands), best[None], zero, inverse[None, None], (model, y)
    )
    return jnp.exp(x[0])


def _parabolas(grid: Vector, values: Vector) -> tuple[Vector, Scalar, Vector, Vector, Vector]:
    """For each inner point: the spacing, the second difference, and where and how low the minimum of a dip is."""
    before, at, after = values[:-2], values[1:-1], values[2:]
    bend = before - 2 * at + after
    is_dip = (at <= before) & (at <= after) & (bend > 0) & jnp.isfinite(bend)
    shift = (before - after) / (2 * bend)
    return grid[1:-1], grid[1] - grid[0], bend, shift, jnp.where(is_dip, at - bend * shift**2 / 2, jnp.inf)


def _log_range(model: Model, y: Array, criterion: str) -> Vector:
    """From far below the variance that the signal gains in a step, to far above what it gains over the whole series."""

    def step(P: Matrix, row: object) -> tuple[Matrix, Vector]:
        now = spelled_out(timeline(row))
        variances = [
            diagonal(congruence(now.observation, cov)) / diagonal(now.noise_cov) for cov in (P, now.process_cov)
        ]
        return congruence(now.transition, P) + now.process_cov, jnp.concatenate(variances)

    timeline, precision = Timeline.of(model), jnp.finfo(y.dtype)
    _, variances = scan(lambda P, row: step(P, row[0]), model.initial_cov, (timeline.rows, y))
    variances = jnp.where((variances > 0) & jnp.isfinite(variances), variances, jnp.nan)
    reached, added = jnp.split(variances, 2, 1)
    ends = jnp.stack([jnp.fmin(jnp.nanmin(reached), jnp.exp(jnp.nanmean(jnp.log(added)))), jnp.nanmax(reached)])
    if criterion == "log_likelihood":  # γ is then in the units of the samples
        ends = jnp.stack([jnp.fmin(ends[0], jnp.nanvar(y)), jnp.fmax(ends[1], jnp.nanmean(y**2))])
    low, high = jnp.log(jnp.nan_to_num(ends, nan=1.0)) + jnp.log(jnp.array([precision.eps**0.5, 100 * len(y)], y.dtype))
    return jnp.stack([low, jnp.minimum(high, low + MOST_DECADES * math.log(10))])
