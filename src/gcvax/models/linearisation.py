"""The line that stands in for a function near a belief: its tangent, or its regression on cubature points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gcvax.models.approximated import Gaussian
from gcvax.numerics.linalg import Matrix, Vector, ldl, ratio, root, solve_upper


class Line(NamedTuple):
    """f(x) ≈ value + slope · (x − mean), with an error of covariance `residual_cov`."""

    value: Vector
    slope: Matrix
    residual_cov: Matrix | None = None

    def with_noise(self, cov: Matrix) -> "Line":
        return self._replace(residual_cov=cov if self.residual_cov is None else self.residual_cov + cov)


def taylor(function: Callable[[Vector], Vector], near: Gaussian) -> Line:
    slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(near.mean)
    return Line(value, slope)


def cubature(function: Callable[[Vector], Vector], near: Gaussian) -> Line:
    """On the 2n points of Arasaratnam and Haykin (2009), which lie in pairs about the mean.

    The differences within the pairs give the slope, and the scatter of their middles is the residual.
    """
    n = len(near.mean)
    # Points that rounding cannot tell from the mean would show no slope.
    least_spread = jnp.finfo(near.mean.dtype).eps ** (2 / 3) * jax.lax.stop_gradient(near.mean)
    lower, variances = ldl(near.cov)
    distances = math.sqrt(n) * root(variances + least_spread**2)
    offsets = (lower * distances).T
    ahead, behind = jnp.split(jax.vmap(function)(near.mean + jnp.vstack([offsets, -offsets])), 2)
    slopes_along_offsets = ratio((ahead - behind) / 2, distances[:, None])
    middles = (ahead + behind) / 2
    value = middles.mean(0)
    return Line(value, solve_upper(lower.T, slopes_along_offsets).T, (middles - value).T @ (middles - value) / n)


RULES = {"taylor": taylor, "cubature": cubature}
