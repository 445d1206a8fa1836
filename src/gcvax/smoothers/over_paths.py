"""The iterated smoother of a nonlinear model, which is linearised along a path of states.

With Jacobians this is Gauss and Newton's method on the posterior, and ends at a mode. With cubature it is the iterated
posterior linearisation of García-Fernández, Svensson and Särkkä (2017).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters import methods
from gcvax.filters.recursion.step import mean_and_cov
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import Gaussian
from gcvax.models.nonlinear import Nonlinear
from gcvax.models.timelines import Timeline
from gcvax.numerics import fixed_point
from gcvax.numerics.linalg import Scalar, Vector, ratio, root
from gcvax.numerics.trees import choose, replaced
from gcvax.smoothers.iteration import ROUNDINGS, Proposal, StandIn
from gcvax.smoothers.merit import Merit
from gcvax.smoothers.methods import posterior


class OverPaths(NamedTuple):
    """An `Iteration` whose points are beliefs about every state."""

    model: Nonlinear
    y: Samples
    gamma: Scalar

    @classmethod
    def of(cls, model: Nonlinear, y: Samples, gamma: Scalar) -> "OverPaths":
        return cls(model, y, gamma)

    def start(self, method: str) -> Gaussian:
        """The filter's path, and the prior from the sample before the filter diverged."""
        form = "square_root" if method == "square_root" else "covariance"
        _, path = methods.run(form, *self, lambda step: mean_and_cov(step.filtered))
        is_finite = jnp.isfinite(path.mean).all(1) & jnp.isfinite(path.cov).all((1, 2))
        leads_on = is_finite & jnp.append(is_finite[1:], True)
        return jax.vmap(choose, (0, 0, None))(leads_on, path, Gaussian(self.model.initial_mean, self.model.initial_cov))

    def proposal(self, method: str, path: Gaussian) -> Proposal:
        def moved(length: Scalar) -> Gaussian:
            return Gaussian(path.mean + length * change, path.cov + jnp.minimum(length, 1) * (smoothed.cov - path.cov))

        def rise(length: Scalar) -> Scalar:
            trial = moved(length)
            return merit(self.stand_in(trial).linear, trial.mean, self.y, self.gamma) - here

        linear = self.stand_in(path).linear
        smoothed = posterior(method, linear, self.y, self.gamma)
        change, spread = smoothed.mean - path.mean, root(_variances(smoothed.cov)).mean(0)
        merit = Merit.of(linear, smoothed.adjoint, spread)  # type: ignore[arg-type]
        here = merit(linear, path.mean, self.y, self.gamma)
        return Proposal(change, spread, _distance(path, Gaussian(smoothed.mean, smoothed.cov), spread), moved, rise)

    def reference(self, path: Gaussian, spread: Vector) -> tuple[Gaussian, Gaussian]:
        return self._as_read(path.mean, path.cov), self._as_read(spread, jnp.outer(spread, spread))

    def stand_in(self, path: Gaussian) -> StandIn:
        def fields(row: PyTree, near: Gaussian, y: Vector) -> dict[str, Array]:
            seeing, moving = timeline(row).observing(near, y, self.gamma), timeline(row).advancing(near)
            of_sensors = {name: getattr(seeing, name) for name in ("observation", "observation_offset", "noise_cov")}
            return of_sensors | {name: getattr(moving, name) for name in ("transition", "state_offset", "process_cov")}

        timeline = Timeline.of(self.model)
        return StandIn(replaced(self.model.linear, **jax.vmap(fields)(timeline.rows, path, self.y)), self.y)

    def updated(self, method: str, path: Gaussian) -> Gaussian:
        smoothed = posterior(method, *self.stand_in(path), self.gamma)
        return self._as_read(smoothed.mean, smoothed.cov)

    def _as_read(self, mean: Array, cov: Array) -> Gaussian:
        return Gaussian(mean, cov if self.model.reads_cov else None)  # type: ignore[arg-type]


def _distance(path: Gaussian, smoothed: Gaussian, spread: Vector) -> Float[Array, " T"]:
    """Variances matter less than the mean, and the smoother knows them to fewer digits. So theirs counts squared."""
    rounding = ROUNDINGS * jnp.finfo(spread.dtype).eps * abs(path.mean).max(0)
    unit = spread + rounding / fixed_point.tolerance(spread)
    variances = _variances(smoothed.cov)
    of_variances = ratio(variances - _variances(path.cov), abs(variances) + unit**2)
    return jnp.maximum(ratio(abs(smoothed.mean - path.mean), unit), of_variances**2).max(1)


def _variances(cov: Float[Array, "T n n"]) -> Float[Array, "T n"]:
    return jnp.diagonal(cov, 0, 1, 2)
