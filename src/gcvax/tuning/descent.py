"""One descent: by BFGS with steps of bounded length, or by an optax optimiser.

This BFGS serves `tune` and the estimators, from the host or inside a program. optimistix's runs only inside one. From
100 scattered starts on the Nile's level it reached the maximum 85 times, where this one did every time.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from gcvax.numerics.control_flow import Either, choose, library, while_loop, with_row
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.tuning.result import CONVERGED, MAX_STEPS, NON_FINITE, STALLED, Tuned

if TYPE_CHECKING:
    from optax import GradientTransformation

__all__ = ["Tuned"]  # the first release had it here

# Steps in a row that may fail, each shorter than the last, before a descent gives up.
PATIENCE = 20
# In units of a coordinate. A longer step could leap onto a plateau, such as that of a variance near zero.
LONGEST_STEP = 2.0
ARMIJO = 1e-4  # the share of the expected gain that a step must make, as Nocedal and Wright advise


class Point(NamedTuple):
    at: Either
    value: Either
    gradient: Either

    @classmethod
    def of(cls, objective: Callable, at: Vector) -> "Point":
        return cls(at, *jax.value_and_grad(objective)(at))

    def slope(self, units: Vector | float = 1.0) -> Scalar:
        """The steepest derivative; NaN if anything is not finite."""
        xp, steepest = library(self.value), abs(self.gradient * units).max()
        return xp.where(xp.isfinite(self.value + steepest), steepest, np.nan).astype(self.value.dtype)


class Descent(NamedTuple):
    best: Point
    steps: Int[Array, ""]
    status: Int[Array, ""]
    values: Float[Array, " steps"]  # after each step, the start first; NaN past the end
    path: Float[Array, "steps k"]  # of the first k coordinates

    @classmethod
    def blank(cls, start: Either, max_steps: int, kept: int) -> "Descent":
        """Before the start has been scored."""
        xp = library(start)
        values, path = (xp.full((max_steps + 1, *shape), np.nan, start.dtype) for shape in [(), (kept,)])
        first = Point(start, xp.full((), np.inf, start.dtype), xp.zeros_like(start))
        return cls(first, xp.int32(-1), xp.int32(MAX_STEPS), values, path)

    def noting(self, point: Point) -> "Descent":
        path = with_row(self.path, self.steps, point.at[: self.path.shape[1]])
        return self._replace(values=with_row(self.values, self.steps, point.value), path=path)

    def goes_on(self) -> Array:
        return (self.status == MAX_STEPS) & (self.steps < len(self.values) - 1)


def _status(slope: Scalar, given_up: Array, failed: Array) -> Array:
    xp, eps = library(slope), np.finfo(slope.dtype).eps
    ending = [
        xp.isnan(slope),
        slope <= eps ** (2 / 5),
        given_up & (slope <= eps ** (1 / 4)),
        given_up & failed,
        given_up,
    ]
    return xp.select(ending, [NON_FINITE, CONVERGED, CONVERGED, NON_FINITE, STALLED], MAX_STEPS).astype(np.int32)


def _until_it_ends(step: Callable, descent: Descent, memory: PyTree, like: Vector, has_joined: Callable) -> Descent:
    def goes_on(state: tuple[Descent, PyTree]) -> Array:
        return state[0].goes_on() & ~has_joined(state[0].best)

    return while_loop(goes_on, lambda state: step(*state), (descent, memory), like)[0]


class _Search(NamedTuple):
    inverse: Matrix  # BFGS's estimate of the inverse Hessian
    step: Vector  # the one to try next
    setbacks: Int[Array, ""]


def by_bfgs(
    point_at: Callable,
    is_undeclared: np.ndarray,
    blank: Descent,
    start: Either,
    first_units: Either,
    has_joined: Callable,
) -> Descent:
    """Each turn of the loop takes one gradient, the start's included, so that it is compiled once and batches well.

    The unit of an undeclared coordinate grows with the way that it has come.
    """

    def turn(descent: Descent, search: _Search) -> tuple[Descent, _Search]:
        old, is_first = descent.best, descent.steps < 0
        new = point_at(old.at + search.step)
        units, expected = xp.maximum(first_units, is_undeclared * abs(new.at - start)), old.gradient @ search.step
        is_finite = ~xp.isnan(new.slope())
        # Near the minimum the value is lost in rounding, and a smaller gradient has to decide.
        is_level = (new.value <= old.value + rounding) & (new.slope(units) < old.slope(units) / 2)
        accepted = is_first | (is_finite & ((new.value < old.value + ARMIJO * expected) | is_level))

        updated = _updated(search.inverse, search.step, new.gradient - old.gradient, descent.steps == 0)
        inverse = xp.where(is_first, xp.diag(units**2) / new.slope(units), updated)
        onward = -inverse @ new.gradient
        onward = onward / xp.maximum(1, abs(onward / units).max() / LONGEST_STEP)
        shorter = xp.nan_to_num(expected / (2 * (old.value + expected - new.value)), nan=0.1).clip(0.1, 0.5)
        retreat = _Search(search.inverse, shorter * search.step, search.setbacks + 1)
        search = choose(accepted, _Search(inverse, onward, xp.int32(0)), retreat)

        descent = choose(accepted, descent._replace(best=new, steps=descent.steps + 1).noting(new), descent)
        given_up = (search.setbacks >= PATIENCE) | (~accepted & (-expected < rounding))
        return descent._replace(status=_status(descent.best.slope(units), given_up, ~is_finite)), search

    xp = library(start)
    rounding, zero = 16 * np.finfo(blank.values.dtype).eps, xp.zeros_like(start)
    descent = blank._replace(best=blank.best._replace(at=start))
    return _until_it_ends(turn, descent, _Search(xp.diag(zero), zero, xp.int32(0)), start, has_joined)


def _updated(inverse: Matrix, step: Vector, change: Vector, rescale: Array) -> Matrix:
    """BFGS's update for this step and change of gradient. Where the slope has not eased, steps grow instead."""
    xp, curvature = library(step), step @ change
    inverse = inverse * xp.where(rescale & (curvature > 0), curvature / (change @ inverse @ change), 1)
    moved = inverse @ change
    across = xp.outer(moved, step)
    correction = ((1 + change @ moved / curvature) * xp.outer(step, step) - across - across.T) / curvature
    return xp.where(curvature > 0, inverse + correction, 3 * inverse)


class _Momentum(NamedTuple):
    current: Point
    state: PyTree  # the optimiser's
    damping: Scalar
    setbacks: Int[Array, ""]


def by_optax(
    objective: Callable,
    optimizer: "GradientTransformation",
    unravel: Callable,
    ravel: Callable,
    blank: Descent,
    start: Vector,
    _: Vector,
    has_joined: Callable,
) -> Descent:
    """The optimiser sees the parameters as a pytree, in their own units."""
    import optax

    transform, first = optax.with_extra_args_support(optimizer), Point.of(objective, start)
    fresh = transform.init(unravel(start))
    # A line search leaves the value and gradient of the point that it accepts in its state.
    searches = isinstance(fresh, tuple) and any(
        isinstance(part, optax.ScaleByZoomLinesearchState) for part in fresh[-1:]
    )

    def turn(descent: Descent, momentum: _Momentum) -> tuple[Descent, _Momentum]:
        at, value, gradient = momentum.current
        slopes = unravel(gradient)
        change, state = transform.update(
            slopes, momentum.state, unravel(at), value=value, grad=slopes, value_fn=lambda tree: objective(ravel(tree))
        )
        if searches:
            new = Point(at + ravel(change), state[-1].value, ravel(state[-1].grad))
        else:
            new = Point.of(objective, at + momentum.damping * ravel(change))
        # After a step into the non-finite, go back to the best point, forget the momentum and step shorter.
        failed = jnp.isnan(new.slope())
        stuck = searches & (new.value >= descent.best.value - 4 * jnp.finfo(value.dtype).eps)
        best = choose(~failed & (new.value <= descent.best.value), new, descent.best)
        current, state = choose(failed | stuck, (best, fresh), (new, state))
        setbacks = jnp.where(failed | stuck, momentum.setbacks + 1, 0)
        given_up = setbacks >= (2 if searches else PATIENCE)
        damping = jnp.where(failed, momentum.damping / 2, jnp.minimum(1.1 * momentum.damping, 1))
        descent = descent._replace(best=best, steps=descent.steps + 1, status=_status(best.slope(), given_up, failed))
        return descent.noting(current), _Momentum(current, state, damping, setbacks)

    no = jnp.asarray(False)
    descent = blank._replace(best=first, steps=jnp.int32(0), status=_status(first.slope(), no, no)).noting(first)
    return _until_it_ends(
        turn, descent, _Momentum(first, fresh, jnp.ones_like(first.value), jnp.int32(0)), start, has_joined
    )
