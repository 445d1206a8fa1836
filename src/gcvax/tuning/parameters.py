"""Parameters with a declared constraint."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit
from jaxtyping import ArrayLike

from gcvax.numerics.checks import is_concrete, require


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


DECLARED = (Positive, Bounded, Stable)


def _floats(value: ArrayLike) -> Array:
    array = jnp.asarray(value)
    return array if eqx.is_inexact_array(array) else array.astype(float)


def _known(array: Array) -> Array | np.ndarray:
    """In NumPy if it can be, where a comparison compiles nothing."""
    return np.asarray(array) if is_concrete(array) else array
