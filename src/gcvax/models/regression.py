"""Impulse responses and ARX coefficients as states: the regressors are the observation matrix."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gcvax.models.model import Model
from gcvax.numerics.linalg import Matrix, Scalar, Vector

# The prior variance of an ARX coefficient over γ, for regressors of unit size. It is finite, as in
# recursive least squares, so that a coefficient that nothing has excited yet has a finite band.
ARX_PRIOR = 1e8

# Prior covariances of an impulse response, from the earlier lag i, the later lag j, the decay α
# and the correlation ρ.
KERNELS: dict[str, Callable] = {
    "tc": lambda i, j, α, ρ: _raised(α, j),
    "dc": lambda i, j, α, ρ: _raised(α**0.5, i + j) * _powers(ρ, j.max() + 1)[j - i],
    "ss": lambda i, j, α, ρ: 3 * (_raised(α, i + 2 * j) / 2 - _raised(α, 3 * j) / 6),
    "ridge": lambda i, j, α, ρ: jnp.asarray(i == j, α.dtype),
}


def _raised(base: Scalar, exponents: np.ndarray) -> Matrix:
    """Each power is taken once."""
    return (base ** np.arange(exponents.max() + 1.0))[exponents]


def _powers(base: Scalar, count: int) -> Vector:
    """By products, as the base may be negative or zero."""
    return jnp.cumprod(jnp.where(np.arange(count) == 0, 1, base))


def kernel_matrix(kernel: str, length: int, decay: Scalar, correlation: Scalar) -> Matrix:
    """The prior covariance of an impulse response, scaled to 1 at its first lag."""
    lags = np.arange(length)
    return KERNELS[kernel](np.minimum.outer(lags, lags), np.maximum.outer(lags, lags), decay, correlation)


def lagged(signals: np.ndarray, lags: range, before: float = 0.0) -> np.ndarray:
    """For signals `(T, m)`, the `(T, m · len(lags))` matrix of each one's past values, signal by signal."""
    padded = np.concatenate([np.full((lags.stop, signals.shape[1]), before), signals])
    rows = lags.stop + np.arange(len(signals))[:, None] - np.array(lags, int)
    return padded[rows].transpose(0, 2, 1).reshape(len(signals), -1)


def arx_model(regressors: Float[Array, "*T n"], drift: Vector) -> Model:
    """Coefficients that walk at random, with this variance per step relative to γ = 1."""
    unit = jnp.eye(regressors.shape[-1], dtype=regressors.dtype)
    return Model(None, regressors[..., None, :], unit * drift, initial_cov=ARX_PRIOR * unit)
