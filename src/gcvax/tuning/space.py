"""The unconstrained space that an optimiser works in: one vector, with the declared parameters first."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from gcvax.numerics.control_flow import library
from gcvax.numerics.linalg import Vector
from gcvax.tuning.parameters import DECLARED, by_entry, logarithms

# How far the coarse grid moves all positive parameters together, and each by itself.
COMMON_REACH, OWN_REACH = math.log(1e5), math.log(1e3)


def _is_declared(node: object) -> bool:
    return isinstance(node, DECLARED)


def _free(node: PyTree) -> Array | None:
    if _is_declared(node):
        return node.free()
    return jnp.asarray(node) if eqx.is_inexact_array(node) else None


def _size(node: PyTree) -> int:
    """That of `_free(node)`, which need not be computed for it."""
    if _is_declared(node):
        return len(logarithms(node))
    return node.size if eqx.is_inexact_array(node) else 0


def _value(node: PyTree, free: Array | None) -> PyTree:
    if free is None:
        return node
    return node.at(free) if _is_declared(node) else free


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
        if not any(map(_size, self._nodes())):
            raise ValueError("params holds nothing to tune. Give floats, float arrays, Positive, Bounded or Stable.")

    def start(self) -> PyTree:
        return self._map(_free)

    def at(self, point: PyTree) -> PyTree:
        """The parameters as the user's function takes them."""
        return self._map(_value, point)

    def declared(self, point: PyTree) -> PyTree:
        """The values of the declared parameters alone."""
        return self._map(lambda node, free: _value(node, free) if _is_declared(node) else None, point)

    def ravel(self, point: PyTree) -> Vector:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(point)])[self._order()]

    def unravel(self, vector: Array) -> PyTree:
        """A point with these entries, of the start's types unless they are flags."""
        leaves, structure = jax.tree.flatten(self.start())
        parts = jnp.split(vector[np.argsort(self._order())], np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        if vector.dtype != bool:
            shaped = [part.astype(leaf.dtype) for part, leaf in zip(shaped, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    def flags(self) -> np.ndarray:
        """Which entries of the vector are declared."""
        return self.flags_by_leaf()[self._order()]

    def flags_by_leaf(self) -> np.ndarray:
        """`flags` in the order of `ravel_pytree`."""
        nodes = self._nodes()
        return np.repeat([_is_declared(node) for node in nodes], [_size(node) for node in nodes])

    def logarithms(self) -> np.ndarray:
        """Which entries of the vector are those of positive parameters."""
        return self.logarithms_by_leaf()[self._order()]

    def logarithms_by_leaf(self) -> np.ndarray:
        flags = [logarithms(node) if _is_declared(node) else np.zeros(_size(node), bool) for node in self._nodes()]
        return np.concatenate(flags)

    def undeclared_groups(self, most: int) -> np.ndarray:
        """Rows that flag each entry that is not declared, or if those are over `most`, each such array."""
        sizes = [_size(node) for node in self._nodes()]
        owners, is_undeclared = np.repeat(np.arange(len(sizes)), sizes)[self._order()], ~self.flags()
        owners = np.arange(len(owners)) if is_undeclared.sum() <= most else owners
        return np.unique(owners[is_undeclared])[:, None] == owners

    def values(self, vector: Vector) -> Vector:
        """All that is tuned as the user's function takes it, in the order of `ravel_pytree`."""
        return ravel_pytree(self._tuned(self.unravel(vector)))[0]

    def like_the_values(self, figures: Vector) -> PyTree:
        """One figure for each of the `values`, shaped like the parameters."""
        return ravel_pytree(self._tuned(self.start()))[1](figures)

    def flags_on_values(self, flags: Bool[Array, " d"]) -> PyTree:
        """From those on the entries of the vector."""
        return self._map(by_entry, self.unravel(flags))

    def drawn(
        self, start: Vector, centre: Vector, moved: Bool[Array, " d"], shares: Float[Array, "m k+1"], widening: Array
    ) -> Float[Array, "m d"]:
        """Points whose `moved` entries lie at these shares of their range. The last moves all positives at once."""
        xp, positive = library(centre), self.logarithms()
        own = xp.pad(shares[:, :-1], ((0, 0), (0, len(start) - shares.shape[1] + 1)))
        # Those that stay have shown how far off the start's scale was.
        staying = positive & ~moved
        shown = xp.sum((centre - start) * staying) / xp.maximum(staying.sum(), 1)
        common = shown + (2 * shares[:, -1:] - 1) * xp.where(staying.any(), OWN_REACH, COMMON_REACH)
        inside = 0.005 + 0.99 * own
        spread = xp.where(
            positive, start + common + (2 * own - 1) * widening * OWN_REACH, xp.log(inside / (1 - inside))
        )
        return xp.where(moved, spread, centre).astype(centre.dtype)

    def between(self, first: Vector, last: Vector, shares: Vector) -> Float[Array, "m d"]:
        """Points on a line that is straight in the positive parameters themselves, as variances add."""
        xp, share = library(first), shares[:, None]
        added = xp.logaddexp(first + xp.log1p(-share), last + xp.log(share))
        return xp.where(self.logarithms(), added, first + share * (last - first))

    def _tuned(self, point: PyTree) -> PyTree:
        return self._map(lambda node, free: None if free is None else _value(node, free), point)

    def _nodes(self) -> list[PyTree]:
        return jax.tree.leaves(self.params, is_leaf=_is_declared)

    def _order(self) -> np.ndarray:
        return np.argsort(~self.flags_by_leaf(), kind="stable")

    def _map(self, function: Callable, *points: PyTree) -> PyTree:
        return jax.tree.map(function, self.params, *points, is_leaf=_is_declared)


def lattice(count: int, dimensions: int) -> np.ndarray:
    """Points that cover the unit cube evenly: multiples of the powers of a generalised golden ratio, modulo 1."""
    golden = 2.0
    for _ in range(50):
        golden = (1 + golden) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * golden ** -np.arange(1.0, dimensions + 1)) % 1
