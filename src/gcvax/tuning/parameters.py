"""Parameters with a declared constraint."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from gcvax.numerics.checks import require


class Positive(eqx.Module):
    """A parameter above zero, starting at `value`. The coarse grid spans up to eight decades either side."""

    value: Array

    def __init__(self, value: ArrayLike) -> None:
        self.value = _floats(value)
        require((self.value > 0) & (self.value < np.inf), f"A Positive parameter cannot start at {value}.")


class Bounded(eqx.Module):
    """A parameter between `low` and `high`, starting at `value`. The coarse grid spans the interval."""

    value: Array
    low: Array
    high: Array

    def __init__(self, value: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        self.value, self.low, self.high = _floats(value), _floats(low), _floats(high)
        inside = (self.low < self.value) & (self.value < self.high) & (self.high - self.low < np.inf)
        require(inside, f"A Bounded parameter needs finite low < value < high, but has {low}, {value} and {high}.")


def _floats(value: ArrayLike) -> Array:
    array = jnp.asarray(value)
    return array if eqx.is_inexact_array(array) else array.astype(float)
