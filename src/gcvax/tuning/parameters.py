"""Declared constraints, and the unconstrained space that an optimiser works in."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit
from jaxtyping import ArrayLike, PyTree

from gcvax.numerics.checks import require


class Positive(eqx.Module):
    """A parameter above zero, starting at `value`. The coarse grid spans six decades either side."""

    value: Any

    def __init__(self, value: ArrayLike) -> None:
        self.value = _floats(value)
        require((self.value > 0) & (self.value < np.inf), f"A Positive parameter cannot start at {value}.")

    def _free(self) -> Array:
        return jnp.log(self.value)

    def _constrained(self, free: Array) -> Array:
        return jnp.exp(free)

    def _spread(self, share: Array) -> Array:
        return self._free() + (2 * share - 1) * math.log(1e6)

    def _at_bound(self, free: Array) -> Array:
        return abs(free - self._free()) > math.log(1e10)


class Bounded(eqx.Module):
    """A parameter between `low` and `high`, starting at `value`. The coarse grid spans the interval."""

    value: Any
    low: Any
    high: Any

    def __init__(self, value: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        self.value, self.low, self.high = _floats(value), _floats(low), _floats(high)
        inside = (self.low < self.value) & (self.value < self.high) & (self.high - self.low < np.inf)
        require(inside, f"A Bounded parameter needs finite low < value < high, but has {low}, {value} and {high}.")

    def _free(self) -> Array:
        return logit((self.value - self.low) / (self.high - self.low))

    def _constrained(self, free: Array) -> Array:
        return self.low + (self.high - self.low) * expit(free)

    def _spread(self, share: Array) -> Array:
        return logit(0.005 + 0.99 * share)

    def _at_bound(self, free: Array) -> Array:
        return abs(free) > math.log(1e4)


def _floats(value: Any) -> Array:
    value = jnp.asarray(value)
    return value if eqx.is_inexact_array(value) else value.astype(float)


def _is_declared(node: Any) -> bool:
    return isinstance(node, Positive | Bounded)


class Space(eqx.Module):
    """A pytree of parameters. A point of the space has its shape, with None for what is not tuned."""

    params: PyTree

    def __init__(self, params: PyTree) -> None:
        # A Python float is a parameter, except as a setting of a module, such as a layer's epsilon.
        self.params = jax.tree.map(
            lambda node: jnp.asarray(node) if isinstance(node, float) else node,
            params,
            is_leaf=lambda node: isinstance(node, eqx.Module),
        )
        if not jax.tree.leaves(self.start()):
            raise ValueError("params holds nothing to tune. Give floats, float arrays, Positive or Bounded.")

    def start(self) -> PyTree:
        return self._map(
            lambda node: (
                node._free() if _is_declared(node) else jnp.asarray(node) if eqx.is_inexact_array(node) else None
            )
        )

    def at(self, point: PyTree) -> PyTree:
        """The parameters as the user's function takes them."""
        return self._map(
            lambda node, free: node._constrained(free) if _is_declared(node) else node if free is None else free, point
        )

    def declared(self, point: PyTree) -> PyTree:
        """The values of the declared parameters alone."""
        return self._map(lambda node, free: node._constrained(free) if _is_declared(node) else None, point)

    def at_bound(self, point: PyTree) -> Array:
        flags = self._map(lambda node, free: node._at_bound(free).any() if _is_declared(node) else False, point)
        return jnp.asarray(jax.tree.leaves(flags)).any()

    def grid(self, count: int) -> PyTree:
        """The start, then `count` points that cover the declared parameters evenly in any dimension."""
        start = self.start()
        total = sum(node._free().size for node in jax.tree.leaves(self.params, _is_declared) if _is_declared(node))
        count = count if total else 0
        columns = iter(_lattice(count, total).T)

        def spread(node: Any, free: Array | None) -> Array | None:
            if free is None:
                return None
            if not _is_declared(node):
                return jnp.broadcast_to(free, (count + 1, *free.shape))
            shares = np.stack([next(columns) for _ in range(free.size)], 1).reshape(count, *free.shape)
            return jnp.concatenate([free[None], node._spread(jnp.asarray(shares, free.dtype)).astype(free.dtype)])

        return self._map(spread, start)

    def _map(self, function: Any, *points: PyTree) -> PyTree:
        return jax.tree.map(function, self.params, *points, is_leaf=_is_declared)


def _lattice(count: int, dimensions: int) -> np.ndarray:
    """Multiples of the powers of a generalised golden ratio, modulo 1."""
    golden = 2.0
    for _ in range(50):
        golden = (1 + golden) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * golden ** -np.arange(1.0, dimensions + 1)) % 1
