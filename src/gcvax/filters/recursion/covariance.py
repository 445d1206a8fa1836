"""The GCV filter of Bottegal and Pillonetto (2018), equations (4a) to (5i).

A Kalman filter that carries ζ = ∂x/∂γ and Σ = ∂P/∂γ beside x and P. The paper's step is
split in two, because a stream learns the next transition only with the next sample: its
gains are A K and A G for the K and G here. The paper prints A Σ Aᵀ for A Σ Cᵀ in (5b).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gcvax.filters.recursion.diffuse import advance_columns, initial_columns, prediction_errors
from gcvax.filters.recursion.univariate import Innovation, Measurement
from gcvax.models.model import Model
from gcvax.numerics.linalg import TINY, Scalar, Vector, congruence, deflate, symmetric


class Covariance(NamedTuple):
    """x, ζ, P and Σ. The means have one more column for each of d diffuse states."""

    mean: Float[Array, "n d+1"]
    mean_sensitivity: Float[Array, "n d+1"]
    cov: Float[Array, "n n"]
    cov_sensitivity: Float[Array, "n n"]

    @classmethod
    def initial(cls, model: Model) -> "Covariance":
        return cls.without_sensitivities(initial_columns(model), model.initial_cov)  # (4a), (4b)

    @classmethod
    def without_sensitivities(cls, mean: Float[Array, "n d+1"], cov: Float[Array, "n n"]) -> "Covariance":
        return cls(mean, jnp.zeros_like(mean), cov, jnp.zeros_like(cov))

    def observe(self, measurement: Measurement, gamma: Scalar) -> tuple["Covariance", Innovation]:
        x, ζ, P, Σ = self.moments()
        C, y, R, *_ = measurement
        e, de = prediction_errors(C, y, x), -(C @ ζ)
        F, dF = C @ P @ C + measurement.variance(gamma), C @ Σ @ C + R
        precision = 1 / F
        K = C @ P * precision  # (5a)
        G = (C @ Σ - K * dF) * precision  # (5b)
        x = x + jnp.outer(K, e)  # (5c)
        ζ = ζ + jnp.outer(K, de) + jnp.outer(G, e)  # (5d)
        P = deflate(P, K, C, measurement.variance(gamma))  # (5e)
        Σ = deflate(Σ, K, C, R)  # (5f)
        return Covariance(x, ζ, P, Σ), Innovation(e, F, de, dF)

    def advance(self, model: Model) -> tuple["Covariance", None]:
        x, ζ, P, Σ = self.moments()
        A, Q = model.transition, model.process_cov
        x, ζ = advance_columns(model, x), ζ if A is None else A @ ζ
        P = congruence(A, P) if Q is None else congruence(A, P) + symmetric(Q)
        return Covariance(x, ζ, P, congruence(A, Σ)), None

    @property
    def columns(self) -> Float[Array, "n d+1"]:
        return self.mean

    def with_columns(self, columns: Float[Array, "n d+1"]) -> "Covariance":
        return self._replace(mean=columns)

    def widened(self, factor: Scalar) -> "Covariance":
        """As if γ, Q and P0 had all been so many times as large."""
        return self._replace(mean_sensitivity=self.mean_sensitivity / factor, cov=factor * self.cov)

    def gain(self, row: Vector, variance: Scalar) -> Vector:
        return row @ self.moments().cov * (1 / variance)

    def moments(self) -> "Covariance":
        if len(self.cov) > TINY or self.cov.ndim == 1:
            return self
        # Reading one triangle lets a loop that is written out by entry drop the other.
        return self._replace(cov=symmetric(self.cov), cov_sensitivity=symmetric(self.cov_sensitivity))


def increments(innovation: Innovation, gamma: Scalar) -> tuple[Scalar, Scalar]:
    """What one sample adds to t − δ and to S. Forming t − δ from δ would cancel when γ is small."""
    _, F, _, dF, _ = innovation
    e, de = jnp.squeeze(innovation.error), jnp.squeeze(innovation.error_sensitivity)
    share = gamma * (1 / F)
    return (
        share * dF,  # (5g)
        share * e * (share * dF * e - 2 * gamma * de),  # (5h)
    )


def gcv(samples: Array, ssr: Array, residual_dof: Array) -> Array:
    return samples * (ssr / residual_dof) / residual_dof  # (5i)
