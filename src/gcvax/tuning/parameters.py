"""Parameters with a declared constraint."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit
from jaxtyping import ArrayLike

from gcvax.models.model import check_covariance
from gcvax.numerics.checks import is_concrete, require
from gcvax.numerics.linalg import factor, identity, least_pivot, sums_after, symmetric


class Positive(eqx.Module):
    """A parameter above zero, tuned as its logarithm. The coarse grid spans up to eight decades either side.

    Args:
        value: The start, a number or an array.

    Examples:
        >>> start = {"variance": gcvax.Positive(1.0)}
    """

    value: Array

    def __init__(self, value: ArrayLike) -> None:
        self.value = _floats(value)
        start = _known(self.value)
        require((start > 0) & (start < np.inf), f"A Positive parameter cannot start at {value}.")

    def free(self) -> Array:
        """The start, in coordinates that have no constraint."""
        return jnp.log(self.value)

    def at(self, free: Array) -> Array:
        """The value at such coordinates."""
        return jnp.exp(free)


class Bounded(eqx.Module):
    """A parameter between two limits, tuned as its logit. The coarse grid spans the interval.

    Args:
        value: The start, a number or an array.
        low: The lower limit, which is never reached.
        high: The upper limit, likewise.

    Examples:
        >>> start = {"decay": gcvax.Bounded(0.5, low=0.0, high=1.0)}
    """

    value: Array
    low: Array
    high: Array

    def __init__(self, value: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        self.value, self.low, self.high = _floats(value), _floats(low), _floats(high)
        start, least, most = map(_known, (self.value, self.low, self.high))
        inside = (least < start) & (start < most) & (most - least < np.inf)
        require(inside, f"A Bounded parameter needs finite low < value < high, but has {low}, {value} and {high}.")

    def free(self) -> Array:
        """The start, in coordinates that have no constraint."""
        return logit((self.value - self.low) / (self.high - self.low))

    def at(self, free: Array) -> Array:
        """The value at such coordinates."""
        return self.low + (self.high - self.low) * expit(free)


class Stable(eqx.Module):
    """Coefficients c, starting at these, for which 1 − Σ c[k] zᵏ⁺¹ keeps its roots outside the unit circle.

    That is a stationary autoregression, and −c is an invertible moving average. They are tuned as partial
    autocorrelations (Barndorff-Nielsen and Schou 1973), over all of which the coarse grid spreads.

    Args:
        coefficients: The start, which must be stable. Zeros are.

    Examples:
        >>> start = {"ar": gcvax.Stable([0.5, -0.2])}
    """

    value: Array

    def __init__(self, coefficients: ArrayLike) -> None:
        self.value = jnp.atleast_1d(_floats(coefficients))
        require(self.value.ndim == 1, f"Stable takes a list of coefficients, but they have shape {self.value.shape}.")
        require(jnp.isfinite(self.free()), f"The coefficients {coefficients} are not stable. Start at zeros.")

    def free(self) -> Array:
        """Durbin and Levinson's recursion, backwards."""
        coefficients, partials = self.value, self.value
        for k in reversed(range(len(self.value))):
            earlier, last = coefficients[:k], coefficients[k]
            coefficients, partials = (earlier + last * earlier[::-1]) / (1 - last**2), partials.at[k].set(last)
        return logit((1 + partials) / 2)

    def at(self, free: Array) -> Array:
        """The coefficients at these coordinates, by the same recursion forwards."""
        coefficients = free[:0]
        for partial in jnp.tanh(free / 2):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return coefficients


class PositiveDefinite(eqx.Module):
    """A covariance matrix, tuned as the logarithms of its variances and the logits of its partial correlations.

    The coarse grid treats each variance as a `Positive`, and spreads over all correlations.

    Args:
        matrix: The start, which is symmetric and positive definite. The identity serves in any units.

    Examples:
        >>> start = {"noise_cov": gcvax.PositiveDefinite(np.eye(2))}
    """

    value: Array

    def __init__(self, matrix: ArrayLike) -> None:
        self.value = _floats(matrix)
        shape = self.value.shape
        require(len(shape) == 2 and shape[0] == shape[1] > 0, f"PositiveDefinite takes a square matrix, not {shape}.")
        if is_concrete(self.value):
            require(np.isfinite(self.value).all(), "A PositiveDefinite matrix cannot start at NaN or infinity.")
            check_covariance("A PositiveDefinite matrix", np.asarray(self.value))
            require(
                least_pivot(self.value) > 0, "A PositiveDefinite matrix cannot start singular. Start at the identity."
            )

    def free(self) -> Array:
        """The variances first, then the correlations below the diagonal, row by row."""
        variances = jnp.diag(self.value)
        rows = factor(self.value)
        below = np.tril_indices(len(rows), -1)
        return jnp.append(jnp.log(variances), 2 * jnp.arcsinh(rows[below] / jnp.sqrt(sums_after(rows**2)[below])))

    def at(self, free: Array) -> Array:
        """The matrix at these coordinates. Each partial correlation takes its share of what its row has left."""
        size = len(self.value)
        halves = jnp.zeros((size, size), free.dtype).at[np.tril_indices(size, -1)].set(free[size:] / 2)
        log_cosh = jnp.logaddexp(halves, -halves) - math.log(2)
        left = jnp.exp(free[:size, None] / 2 - (log_cosh.cumsum(1) - log_cosh))
        rows = (jnp.tanh(halves) + identity(halves)) * left
        return symmetric(rows @ rows.T)


DECLARED = (Positive, Bounded, Stable, PositiveDefinite)
Declared = Positive | Bounded | Stable | PositiveDefinite


def logarithms(parameter: Declared) -> np.ndarray:
    """A flag for each of its coordinates. Those that are no logarithms are logits."""
    if isinstance(parameter, PositiveDefinite):
        size = parameter.value.shape[0]
        return np.arange(size * (size + 1) // 2) < size
    shape = np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(parameter)))
    return np.full(math.prod(shape), isinstance(parameter, Positive))


def by_entry(parameter: object, flags: Array) -> Array:
    """From flags on its coordinates, those on the entries of its value."""
    if not isinstance(parameter, PositiveDefinite):
        return flags
    size = len(parameter.value)
    places = np.diag(np.arange(size))
    places[np.tril_indices(size, -1)] = np.arange(size, len(flags))
    return flags[np.maximum(places, places.T)]


def _floats(value: ArrayLike) -> Array:
    array = jnp.asarray(value)
    return array if eqx.is_inexact_array(array) else array.astype(float)


def _known(array: Array) -> Array | np.ndarray:
    """In NumPy if it can be, where a comparison compiles nothing."""
    return np.asarray(array) if is_concrete(array) else array
