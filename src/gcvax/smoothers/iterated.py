"""The iterated smoother: the linear one, run on the stand-in at its own path until that path settles.

With Jacobians this is Gauss and Newton's method on the posterior, and ends at a mode. With cubature it is the iterated
posterior linearisation of García-Fernández, Svensson and Särkkä (2017).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int, PyTree

from gcvax.compilation.program import program
from gcvax.doubts import Doubt, Remedy
from gcvax.filters import methods
from gcvax.filters.arguments import plain_seconds
from gcvax.filters.recursion.step import mean_and_cov
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import Approximated, Gaussian
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics import fixed_point
from gcvax.numerics.control_flow import while_loop
from gcvax.numerics.linalg import Scalar, Vector, ratio, root
from gcvax.numerics.trees import choose, replaced
from gcvax.smoothers.merit import Merit
from gcvax.smoothers.methods import posterior

TYPICAL_ITERATIONS = 10
# In log density. Near the end, the merit is lost in rounding or in the error of cubature, and must not decide.
HARMLESS_RISE = 0.5


class Settled(NamedTuple):
    linear: Model  # whose smoother gives the path
    converged: Bool[Array, " T"]


class _Search(NamedTuple):
    path: Gaussian
    change: Float[Array, "T n"]  # that the smoother last asked for
    length: Scalar  # the share of it that was taken
    spread: Vector  # the typical standard deviation of each state
    distance: Float[Array, " T"]  # from where the smoother puts the path, in those
    number: Int[Array, ""]


@program(3, plain_seconds=lambda *arguments: TYPICAL_ITERATIONS * plain_seconds(*arguments))
def run(model: Approximated, y: Array, gamma: Scalar, method: str) -> Settled:
    """`method` is a smoother that gives the adjoint. Derivatives follow the point at which the path settles."""
    problem = model, y.reshape(len(y), -1), gamma
    found = _searched(method, *lax.stop_gradient(problem))
    spread = jnp.where(found.spread > 0, found.spread, 1)
    units = Gaussian(spread, jnp.outer(spread, spread))
    path = found.path if model.reads_cov else found.path._replace(cov=None)  # type: ignore[arg-type]
    packed, _ = _packed(path, units)
    packed = fixed_point.as_fixed_point(partial(_update, method), packed, (problem, path, units))
    # The search aims at twice the digits that a path needs, which rounding in its covariances may deny it.
    return Settled(
        stand_in(_packed(path, units)[1](packed), *problem), found.distance <= fixed_point.tolerance(y) ** 0.5
    )


def doubts_of(converged: np.ndarray) -> list[Doubt]:
    if converged.all():
        return []
    finding = "The smoother has not settled at {count} samples, of which the first is {first}. Its path is no mode."
    remedies = Remedy("start from a closer prior"), Remedy("allow more process noise")
    return [Doubt.of("not_settled", finding, remedies, count=int((~converged).sum()), first=int(converged.argmin()))]


def stand_in(path: Gaussian, model: Approximated, y: Samples, gamma: Scalar) -> Model:
    """The linear model near a path."""

    def fields(row: PyTree, near: Gaussian, y: Vector) -> dict[str, Array]:
        seeing, moving = timeline(row).observing(near, y, gamma), timeline(row).advancing(near)
        of_sensors = {name: getattr(seeing, name) for name in ("observation", "observation_offset", "noise_cov")}
        return of_sensors | {name: getattr(moving, name) for name in ("transition", "state_offset", "process_cov")}

    timeline = Timeline.of(model)
    return replaced(model.linear, **jax.vmap(fields)(timeline.rows, path, y))


def _searched(method: str, model: Approximated, y: Samples, gamma: Scalar) -> _Search:
    def turn(last: _Search) -> _Search:
        path, linear = last.path, stand_in(last.path, model, y, gamma)
        smoothed = posterior(method, linear, y, gamma)
        change, spread = smoothed.mean - path.mean, root(_variances(smoothed.cov)).mean(0)
        merit = Merit.of(linear, smoothed.adjoint, spread)  # type: ignore[arg-type]
        most = merit(linear, path.mean, y, gamma) + HARMLESS_RISE

        def moved(length: Scalar) -> Gaussian:
            return Gaussian(path.mean + length * change, path.cov + jnp.minimum(length, 1) * (smoothed.cov - path.cov))

        def is_too_long(length: Scalar) -> Array:
            trial = moved(length)
            is_harmless = merit(stand_in(trial, model, y, gamma), trial.mean, y, gamma) <= most
            return ~is_harmless & (length > 0)

        def halved(length: Scalar) -> Scalar:
            return jnp.where(length > jnp.finfo(y.dtype).eps, length / 2, 0)

        wanted = fixed_point.next_length(last.length, ratio(last.change, spread), ratio(change, spread))
        length = while_loop(is_too_long, halved, wanted, y)
        distance = _distance(path, Gaussian(smoothed.mean, smoothed.cov), spread)
        return _Search(choose(length > 0, moved(length), path), change, length, spread, distance, last.number + 1)

    def goes_on(last: _Search) -> Array:
        is_near = (last.distance <= fixed_point.tolerance(y)).all()
        return ~is_near & (last.length > 0) & (last.number < fixed_point.MOST_ITERATIONS)

    start = _filtered(method, model, y, gamma)
    nowhere, one = jnp.zeros_like(start.mean), jnp.ones_like(gamma)
    return while_loop(goes_on, turn, _Search(start, nowhere, one, nowhere[0], nowhere[:, 0] + jnp.inf, jnp.int32(0)), y)


def _filtered(method: str, model: Approximated, y: Samples, gamma: Scalar) -> Gaussian:
    """The path to start from: the filter's, and the prior from the sample before the filter diverged."""
    form = "square_root" if method == "square_root" else "covariance"
    _, path = methods.run(form, model, y, gamma, lambda step: mean_and_cov(step.filtered))
    is_finite = jnp.isfinite(path.mean).all(1) & jnp.isfinite(path.cov).all((1, 2))
    leads_on = is_finite & jnp.append(is_finite[1:], True)
    return jax.vmap(choose, (0, 0, None))(leads_on, path, Gaussian(model.initial_mean, model.initial_cov))


def _distance(path: Gaussian, smoothed: Gaussian, spread: Vector) -> Float[Array, " T"]:
    """Variances matter less than the mean, and the smoother knows them to fewer digits. So theirs counts squared."""
    rounding = 64 * jnp.finfo(spread.dtype).eps * abs(path.mean).max(0)
    unit = spread + rounding / fixed_point.tolerance(spread)
    variances = _variances(smoothed.cov)
    of_variances = ratio(variances - _variances(path.cov), abs(variances) + unit**2)
    return jnp.maximum(ratio(abs(smoothed.mean - path.mean), unit), of_variances**2).max(1)


def _variances(cov: Float[Array, "T n n"]) -> Float[Array, "T n"]:
    return jnp.diagonal(cov, 0, 1, 2)


def _update(method: str, packed: Vector, operands: PyTree) -> Vector:
    """One whole step of the iteration, on a packed path."""
    (model, y, gamma), like, units = operands
    smoothed = posterior(method, stand_in(_packed(like, units)[1](packed), model, y, gamma), y, gamma)
    return _packed(Gaussian(smoothed.mean, smoothed.cov if model.reads_cov else None), units)[0]  # type: ignore[arg-type]


def _packed(path: Gaussian, units: Gaussian) -> tuple:
    """The path as one vector in these units, and the function that unpacks such vectors."""
    units = units._replace(cov=None) if path.cov is None else units
    vector, unravel = ravel_pytree(jax.tree.map(jnp.divide, path, units))
    return vector, lambda vector: jax.tree.map(jnp.multiply, unravel(vector), units)
