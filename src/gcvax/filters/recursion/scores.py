"""The running sums of the filter, and the scores that follow from them."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from gcvax.filters.recursion.covariance import gcv, increments
from gcvax.filters.recursion.univariate import Innovation
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.settings import own_settings
from gcvax.numerics.tabular import Tabular

Series = Float[Array, "*batch"]


class Sums(NamedTuple):
    """Totals over the scalar measurements so far. V is their covariance, and r their deviation."""

    samples: Series  # t
    free: Series  # t, less those spent on the diffuse start
    residual_dof: Series  # t − δ
    ssr: Series  # S
    quadratic: Series  # rᵀ V⁻¹ r
    log_det: Series  # log det V

    @classmethod
    def of(cls, innovation: Innovation, gamma: Scalar, seen: Bool[ArrayLike, ""]) -> "Sums":
        """The terms of one measurement."""
        e, F = jnp.squeeze(innovation.error), innovation.variance
        one = jnp.ones_like(F)
        terms = one, jnp.where(innovation.spent, 0, one), *increments(innovation, gamma), e * (1 / F) * e, jnp.log(F)
        return cls(*(jnp.where(seen, term, 0) for term in terms))

    @classmethod
    def of_errors(cls, counts: Array, squares: Array, log_variances: Array) -> "Sums":
        """Of other errors than the innovations, which are taken for independent. They have no GCV."""
        count = counts.sum().astype(squares.dtype)
        zero = jnp.zeros_like(count)
        return cls(count, count, zero, zero, squares.sum(), log_variances.sum())

    def by_laplace(self, log_density: Scalar, deviance: Scalar, gamma: Scalar) -> "Sums":
        """From those of a family's working samples, and what the family's log density and deviance over γ have more.

        A family has no scale that could be profiled out. So all goes into the determinant, and GML is the likelihood.
        """
        log_det = self.log_det + (self.quadratic - self.free - 2 * log_density)
        return self._replace(ssr=self.ssr + gamma * deviance, quadratic=self.free, log_det=log_det)

    def worst_if_diverged(self) -> "Sums":
        """With a log-likelihood of −∞ in place of NaN, and so an infinite GCV."""
        is_sound = jnp.isfinite(self.quadratic + self.log_det)
        spoilt = {"quadratic": jnp.inf, "log_det": jnp.inf, "ssr": jnp.nan}
        return self._replace(
            **{name: jnp.where(is_sound, getattr(self, name), worst) for name, worst in spoilt.items()}
        )

    def gcv(self, dof_factor: ArrayLike = 1.0) -> Series:
        """t S / (t − a δ)² for the factor a; infinite where undefined or where the filter failed."""
        left = self.residual_dof - (dof_factor - 1) * (self.samples - self.residual_dof)
        valid = (self.free > 0) & (left > 0) & (self.ssr >= 0)
        return jnp.where(valid, gcv(self.samples, jnp.where(valid, self.ssr, 0), jnp.where(valid, left, 1)), jnp.inf)

    def gml(self) -> Series:
        """The likelihood with the common scale profiled out, as a variance to minimise."""
        valid = (self.free > 0) & (self.quadratic >= 0) & jnp.isfinite(self.log_det)
        free = jnp.where(valid, self.free, 1)
        return jnp.where(valid, self.quadratic / free * jnp.exp(jnp.where(valid, self.log_det, 0) / free), jnp.inf)

    @own_settings
    def scores(self) -> "Scores":
        defined = self.free > 0
        return Scores(
            gcv=self.gcv(),
            dof=self.samples - self.residual_dof,
            ssr=self.ssr,
            log_likelihood=-(self.samples * math.log(2 * math.pi) + self.log_det + self.quadratic) / 2,
            gml=self.gml(),
            noise_var=jnp.where(
                defined, self.ssr / jnp.where(defined & (self.residual_dof != 0), self.residual_dof, 1), jnp.inf
            ),
            samples=self.samples,
        )


class Scores(Tabular, eqx.Module):
    """How well a model explains the samples up to some point.

    Attributes:
        gcv: t S / (t − δ)². It is `inf` until t > δ, and where the filter failed. With γ = 0 the fit
            passes through every sample, so GCV has no meaning and stays `inf`.
        dof: δ, the trace of the influence matrix.
        ssr: S, the sum of squared residuals of the smoother, weighted by R⁻¹.
        log_likelihood: The Gaussian log-density; under a diffuse start, Durbin and Koopman's.
        gml: The likelihood criterion (generalised maximum likelihood). Like GCV it is to be
            minimised, and blind to a common factor on γ, Q and P0.
        noise_var: S / (t − δ). Multiply a covariance by `noise_var / gamma` to get error bands.
        samples: t, the number of scalar values that were not missing.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> scores = gcvax.score(model, y, gamma=2.0)
        >>> print(f"GCV {scores.gcv:.2f} with {scores.dof:.2f} degrees of freedom")
        GCV 2.46 with 3.11 degrees of freedom
    """

    gcv: Series
    dof: Series
    ssr: Series
    log_likelihood: Series
    gml: Series
    noise_var: Series
    samples: Series
