"""The distribution of one sample as a table, for a family that gives only its density and its mean."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gcvax.numerics.linalg import Scalar, Vector

POINTS = 768  # about the mean, and as many about zero, where a density of amounts may be infinite
REACH = 1e6  # in spreads. Cauchy's density has a millionth of its mass beyond it


class DensityTable(NamedTuple):
    values: Float[Array, " k"]
    below: Float[Array, " k"]  # the chance of a sample of at most each value
    variance: Scalar

    @classmethod
    def of(cls, log_density: Callable, mean: Scalar, spread: Scalar, is_discrete: bool) -> "DensityTable":
        """The steps grow with the distance from the mean, so that `spread` may be far off."""
        finest = 1.0 if is_discrete else float(jnp.finfo(mean.dtype).eps) * spread
        about_mean = mean + spread * _widening(math.asinh(REACH), mean)
        about_zero = finest * _widening(jnp.arcsinh(spread / finest), mean)
        values = jnp.sort(jnp.concatenate([about_mean, about_zero]))
        values = jnp.round(values) if is_discrete else values
        logs = log_density(values)
        density = jnp.exp(jnp.where(jnp.isfinite(logs), logs, -jnp.inf))

        def sums_over_steps(terms: Vector) -> Vector:
            """By the trapezoidal rule. A sum over whole numbers takes the last of a step, and not the first."""
            return jnp.diff(values) * (terms[1:] + terms[:-1]) / 2 + is_discrete * jnp.diff(terms) / 2

        below = jnp.cumulative_sum(sums_over_steps(density), include_initial=True)
        return cls(values, below / below[-1], sums_over_steps(density * (values - mean) ** 2).sum() / below[-1])

    def cumulative(self, y: Scalar) -> Scalar:
        return jnp.interp(y, self.values, self.below)

    def quantile(self, chance: Scalar) -> Scalar:
        """Of a discrete sample, it is to be rounded up."""
        return jnp.interp(chance, self.below, self.values)


def _widening(reach: float | Scalar, like: Scalar) -> Vector:
    return jnp.sinh(reach * jnp.linspace(-1, 1, POINTS + 1, dtype=like.dtype))
