"""One sample's share in a criterion: its gradient, and its expected Hessian.

GCV and GML see only the ratios of the variances. For them the log of a factor on all variances, the scale, is one more
coordinate, the last. It follows the mean square of the standardised errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gcvax.filters.recursion.scores import Sums
from gcvax.numerics.linalg import Scalar, Vector, ratio
from gcvax.tuning.stochastic_newton import Lesson

SURPRISING = 5.0**2  # in squared standard deviations. A sample that lies further off counts as if it lay there


class Outcome(NamedTuple):
    """Of one sample. Its derivatives are an `Outcome` too, with a leading axis of parameters."""

    terms: Sums
    errors: Float[Array, "*d p"]  # the innovations
    variances: Float[Array, "*d p"]
    gamma: Float[Array, "*d"]


class Judge(NamedTuple):
    criterion: str
    has_family: bool

    @property
    def reads_gcv(self) -> bool:
        """Whether the filter must carry its derivative in γ."""
        return self.criterion == "gcv" or self.has_family

    def surprise(self, outcome: Outcome, scale: Scalar) -> Scalar:
        """The mean square of the standardised errors, or under a family what the deviance has gained."""
        terms = outcome.terms
        squares = abs(terms.ssr) / outcome.gamma if self.has_family else terms.quadratic
        return ratio(squares, terms.free) / scale

    def lesson(self, outcome: Outcome, slopes: Outcome, scale: Scalar) -> Lesson:
        surprise = self.surprise(outcome, scale)
        trust = 1 / jnp.maximum(surprise / SURPRISING, 1)
        of_scale = np.eye(len(slopes.gamma) + 1, dtype=scale.dtype)[-1] * (self.criterion != "log_likelihood")
        in_scale = outcome.terms.free * (1 - surprise) / 2
        gradient = trust * (_without_scale(self._gradient(outcome, slopes.terms, scale)) + in_scale * of_scale)
        shares = _without_scale((slopes.variances / outcome.variances).T)
        of_means = _without_scale((slopes.errors * jnp.sqrt(trust / (scale * outcome.variances))).T)
        # Where the variance is far too small, the criterion bends more than expected.
        bend = jnp.sqrt(jnp.maximum(trust * surprise / 3, 1) / 2)
        if self.has_family:  # which has no expected Hessian at hand
            roots = [gradient]
        elif self.criterion == "gcv":  # whose gradients scatter more than it bends
            roots = [of_means, gradient * (1 - of_scale), bend * of_scale]
        else:
            roots = [of_means, bend * (shares + of_scale)]
        return Lesson(gradient, jnp.vstack(roots), shares.mean(0))

    def _gradient(self, outcome: Outcome, slopes: Sums, scale: Scalar) -> Vector:
        """In the parameters, of minus the log-likelihood or of t log(GCV) / 2."""
        if self.criterion != "gcv":
            return (slopes.log_det + slopes.quadratic / scale) / 2
        terms = outcome.terms
        expected_ssr = scale * outcome.gamma * terms.residual_dof / terms.free
        return (slopes.ssr / 2 - terms.ssr * slopes.residual_dof / terms.residual_dof) / expected_ssr


def _without_scale(slopes: Float[Array, "*p d"]) -> Float[Array, "*p d+1"]:
    return jnp.concatenate([slopes, jnp.zeros_like(slopes[..., :1])], -1)
