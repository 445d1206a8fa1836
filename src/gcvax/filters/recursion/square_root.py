"""The filter on a factor of P: Paige's recursive form, without the square roots.

P = L diag(d) Lᵀ is never formed, so it cannot lose its small eigenvalues to its large
ones. The derivative in γ is pushed through the factored step by forward-mode autodiff.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Columns, advance_columns, initial_columns, prediction_errors
from gcvax.filters.recursion.univariate import Innovation, Measurement
from gcvax.models.model import Model
from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    gram,
    ldl,
    orthogonalise,
    ratio,
    sums_after,
    unit_lower,
)
from gcvax.numerics.loop import repeat


class Factored(NamedTuple):
    """The state is mean + L ξ, where the entries of ξ are independent with variances d."""

    mean: Columns
    lower: Float[Array, "n n"]
    variances: Float[Array, " n"]

    def observe(self, measurement: Measurement, gamma: Scalar) -> tuple["Factored", tuple[Vector, Scalar]]:
        """Bierman's update. Each variance is scaled by a ratio of positive sums, so none cancels."""
        lower, (row, value, *_) = unit_lower(self.lower), measurement
        f = row @ lower
        v = self.variances * f
        later = measurement.variance(gamma) + sums_after(v * f)
        F = later[0] + v[0] * f[0]
        e = prediction_errors(row, value, self.mean)
        updated = Factored(
            self.mean + jnp.outer(ratio(lower @ v, F), e),
            lower - sums_after(lower * v) * ratio(f, later),
            self.variances * jnp.where(later + v * f == 0, 1, ratio(later, later + v * f)),
        )
        return updated, (e, F)

    def spread(self, model: Model) -> tuple[Matrix, Vector]:
        """Rows and weights whose `gram` is A P Aᵀ + Q."""
        rows = unit_lower(self.lower) if model.transition is None else model.transition @ unit_lower(self.lower)
        if model.process_cov is None:
            return rows, self.variances
        lower, variances = ldl(model.process_cov + jnp.diag(_jitter(model.transition, model.process_cov)))
        return jnp.hstack([rows, lower]), jnp.concatenate([self.variances, variances])

    def advance(self, model: Model) -> "Factored":
        mean = advance_columns(model, self.mean)
        if model.transition is None and model.process_cov is None:
            return self._replace(mean=mean)
        lower, variances = orthogonalise(*self.spread(model))
        if model.transition is not None:
            # A zero pivot cannot hold the derivative of a covariance, and where states mix, the rest of it explodes.
            mixes = (model.transition != 0).sum(1) > 1
            variances = jnp.where(mixes & (variances == 0), 0, variances)
        return Factored(mean, lower, variances)


class SquareRoot(NamedTuple):
    value: Factored
    sensitivity: Factored

    @classmethod
    def initial(cls, model: Model) -> "SquareRoot":
        value = Factored(initial_columns(model), *ldl(model.initial_cov))
        return cls(value, jax.tree.map(jnp.zeros_like, value))

    def observe(self, measurement: Measurement, gamma: Scalar) -> tuple["SquareRoot", Innovation]:
        (value, innovation), (sensitivity, change) = jax.jvp(
            lambda value, gamma: value.observe(measurement, gamma),
            (self.value, gamma),
            (self.sensitivity, jnp.ones_like(gamma)),
        )
        return SquareRoot(value, sensitivity), Innovation(*innovation, *change)

    def advance(self, model: Model) -> tuple["SquareRoot", None]:
        return SquareRoot(*jax.jvp(lambda value: value.advance(model), (self.value,), (self.sensitivity,))), None

    @property
    def columns(self) -> Columns:
        return self.value.mean

    def with_columns(self, columns: Columns) -> "SquareRoot":
        return self._replace(value=self.value._replace(mean=columns))

    def widened(self, factor: Scalar) -> "SquareRoot":
        mean, lower, variances = self.sensitivity
        value = self.value._replace(variances=factor * self.value.variances)
        return SquareRoot(value, Factored(mean / factor, lower / factor, variances))

    def gain(self, row: Vector, variance: Scalar) -> Vector:
        lower = unit_lower(self.value.lower)
        return lower @ (self.value.variances * (row @ lower)) * (1 / variance)

    def moments(self) -> Covariance:
        (x, P), (ζ, Σ) = jax.jvp(
            lambda value: (value.mean, gram(unit_lower(value.lower), value.variances)),
            (self.value,),
            (self.sensitivity,),
        )
        return Covariance(x, ζ, P, Σ)


def _jitter(transition: Matrix | None, process_cov: Matrix) -> Vector:
    """One rounding error of the variance with which the process noise first reaches each state.

    Samples without noise fix some states exactly. Their pivots would be rounding errors, and L would overflow.
    """
    reached = lax.stop_gradient(diagonal(process_cov))
    if transition is not None:
        gains = lax.stop_gradient(transition) ** 2
        reached = repeat(len(reached) - 1, lambda _, sizes: jnp.where(sizes > 0, sizes, gains @ sizes), reached)
    return jnp.finfo(reached.dtype).eps * reached
