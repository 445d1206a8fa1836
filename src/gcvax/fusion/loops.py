"""Which rewrite suits a loop, by the size of its state."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from gcvax.fusion.deferred import deferred
from gcvax.fusion.entrywise import entrywise, join
from gcvax.fusion.kernel import one_kernel
from gcvax.fusion.unrolled import unrolled

# Sizes of the largest array in a loop's state. Written out by entry, a step's compile time
# grows with the cube of the state; in one kernel, matrix products do without BLAS.
ENTRYWISE_LIMIT = 20
SPARSE_LIMIT = 36
KERNEL_LIMIT = 160


def scan(
    plain: Callable, step: Callable, state: PyTree, rows: PyTree, reverse: bool, sparse: bool = False
) -> tuple[PyTree, PyTree]:
    largest = max(leaf.size for leaf in jax.tree.leaves(state))
    if largest > KERNEL_LIMIT:
        return plain(jax.checkpoint(step, prevent_cse=False), state, rows, reverse=reverse)

    def loop(state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        if largest <= (SPARSE_LIMIT if sparse else ENTRYWISE_LIMIT):
            return _entrywise_scan(step, state, rows, reverse)
        return plain(partial(deferred, step, on_cpu=unrolled), state, rows, reverse=reverse)

    return deferred(loop, state, rows, on_cpu=one_kernel)


def each(function: Callable, rows: PyTree) -> PyTree:
    if max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows)) > ENTRYWISE_LIMIT:
        return jax.vmap(function)(rows)
    return jax.vmap(lambda row: deferred(function, row, on_cpu=entrywise))(rows)


def _entrywise_scan(step: Callable, state: PyTree, rows: PyTree, reverse: bool) -> tuple[PyTree, PyTree]:
    """A scan that carries each entry of the state apart, so that those that nothing reads are dropped."""

    def split(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: [leaf[index] for index in np.ndindex(leaf.shape)], tree)

    def whole(like: Array, entries: list[Array]) -> Array:
        return join(entries, like.shape) if entries else jnp.zeros(like.shape, like.dtype)

    def split_step(entries: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        following, output = step(jax.tree.map(whole, state, entries), row)
        return split(following), output

    entries, outputs = lax.scan(partial(deferred, split_step, on_cpu=entrywise), split(state), rows, reverse=reverse)
    return jax.tree.map(whole, state, entries), outputs
