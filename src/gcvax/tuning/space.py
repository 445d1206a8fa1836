"""The unconstrained space that an optimiser works in."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit
from jaxtyping import PyTree

from gcvax.tuning.parameters import Bounded, Positive


class _Logarithm(NamedTuple):
    """The coordinate of a positive parameter."""

    start: Array

    def value(self, free: Array) -> Array:
        return jnp.exp(free)

    def spread(self, share: Array) -> Array:
        """The coordinate this share of the way across the coarse grid."""
        return self.start + (2 * share - 1) * math.log(1e6)

    def at_bound(self, free: Array) -> Array:
        return abs(free - self.start) > math.log(1e10)


class _Logit(NamedTuple):
    """The coordinate of a bounded parameter."""

    start: Array
    low: Array
    high: Array

    def value(self, free: Array) -> Array:
        return self.low + (self.high - self.low) * expit(free)

    def spread(self, share: Array) -> Array:
        return logit(0.005 + 0.99 * share)

    def at_bound(self, free: Array) -> Array:
        return abs(free) > math.log(1e4)


def _is_declared(node: object) -> bool:
    return isinstance(node, Positive | Bounded)


def _coordinate(node: Positive | Bounded) -> _Logarithm | _Logit:
    if isinstance(node, Positive):
        return _Logarithm(jnp.log(node.value))
    share = (node.value - node.low) / (node.high - node.low)
    return _Logit(logit(share), node.low, node.high)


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
            lambda axis: axis.start, lambda leaf: jnp.asarray(leaf) if eqx.is_inexact_array(leaf) else None
        )

    def at(self, point: PyTree) -> PyTree:
        """The parameters as the user's function takes them."""
        return self._map(lambda axis, free: axis.value(free), lambda leaf, free: leaf if free is None else free, point)

    def declared(self, point: PyTree) -> PyTree:
        """The values of the declared parameters alone."""
        return self._map(lambda axis, free: axis.value(free), lambda *_: None, point)

    def at_bound(self, point: PyTree) -> Array:
        """Whether any declared parameter has run to its bound."""
        flags = self._map(lambda axis, free: axis.at_bound(free).any(), lambda *_: False, point)
        return jnp.asarray(jax.tree.leaves(flags)).any()

    def grid(self, count: int) -> PyTree:
        """The start, then `count` points that cover the declared parameters evenly in any dimension."""
        start = self.start()
        dimensions = sum(leaf.size for leaf in jax.tree.leaves(self.declared(start)))
        count = count if dimensions else 0
        columns = iter(_lattice(count, dimensions).T)

        def spread(axis: _Logarithm | _Logit, free: Array) -> Array:
            shares = np.stack([next(columns) for _ in range(free.size)], 1).reshape(count, *free.shape)
            others = axis.spread(jnp.asarray(shares, free.dtype))
            return jnp.concatenate([free[None], others.astype(free.dtype)])

        def held(_: object, free: Array | None) -> Array | None:
            return None if free is None else jnp.broadcast_to(free, (count + 1, *free.shape))

        return self._map(spread, held, start)

    def _map(self, if_declared: Callable, if_plain: Callable, *points: PyTree) -> PyTree:
        """Apply one function to the coordinate of each declared parameter, and another to each other leaf."""

        def apply(node: PyTree, *frees: Array) -> PyTree:
            return if_declared(_coordinate(node), *frees) if _is_declared(node) else if_plain(node, *frees)

        return jax.tree.map(apply, self.params, *points, is_leaf=_is_declared)


def _lattice(count: int, dimensions: int) -> np.ndarray:
    """Multiples of the powers of a generalised golden ratio, modulo 1."""
    golden = 2.0
    for _ in range(50):
        golden = (1 + golden) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * golden ** -np.arange(1.0, dimensions + 1)) % 1
