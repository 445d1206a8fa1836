"""`lax.scan` at the speed of a compiled loop, with the same results."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from gcvax.numerics.deferred import deferred
from gcvax.numerics.entrywise import entrywise, join
from gcvax.numerics.kernel import one_kernel
from gcvax.numerics.trees import concatenate, flatten, take
from gcvax.numerics.unrolled import unrolled

# Sizes of the largest array in a loop's state. Written out by entry, a step's compile time
# grows with the cube of the state; in one kernel, matrix products do without BLAS.
ENTRYWISE_LIMIT = 20
KERNEL_LIMIT = 160
# Reverse mode stores every state of a loop up to this many numbers, and recomputes beyond it.
HISTORY_LIMIT = 2**24


def scan(step: Callable, state: PyTree, rows: PyTree, *, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan(step, state, rows)`, compiled to suit the size of the state."""
    largest = max(leaf.size for leaf in jax.tree.leaves(state))
    if largest > KERNEL_LIMIT:
        return _checkpointed_scan(jax.checkpoint(step, prevent_cse=False), state, rows, reverse)

    def loop(state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        if largest <= ENTRYWISE_LIMIT:
            return _entrywise_scan(step, state, rows, reverse)
        return _checkpointed_scan(partial(deferred, step, on_cpu=unrolled), state, rows, reverse)

    return deferred(loop, state, rows, on_cpu=one_kernel)


def each(function: Callable, rows: PyTree) -> PyTree:
    """`vmap(function)(rows)`, entry by entry where the arrays in a row are tiny."""
    if max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows)) > ENTRYWISE_LIMIT:
        return jax.vmap(function)(rows)
    return jax.vmap(lambda row: deferred(function, row, on_cpu=entrywise))(rows)


def repeat(count: int, body: Callable[[Any, PyTree], PyTree], state: PyTree) -> PyTree:
    """`lax.fori_loop(0, count, body, state)`, unrolled when short so that the index is a constant."""
    if count > 8:
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def _entrywise_scan(step: Callable, state: PyTree, rows: PyTree, reverse: bool) -> tuple[PyTree, PyTree]:
    def split(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: [leaf[index] for index in np.ndindex(leaf.shape)], tree)

    def assemble(entries: PyTree) -> PyTree:
        return jax.tree.map(lambda like, parts: join(parts, like.shape) if parts else _empty(like), state, entries)

    def split_step(entries: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        following, output = step(assemble(entries), row)
        return split(following), output

    def body(entries: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        return deferred(split_step, entries, row, on_cpu=entrywise)

    entries, outputs = lax.scan(body, split(state), rows, reverse=reverse)
    return assemble(entries), outputs


def _empty(like: jax.Array) -> jax.Array:
    return jnp.zeros(like.shape, like.dtype)


def _checkpointed_scan(step: Callable, state: PyTree, rows: PyTree, reverse: bool) -> tuple[PyTree, PyTree]:
    """A scan whose gradient stores about 2√T states, once T of them would be too many."""
    length = len(jax.tree.leaves(rows)[0])
    if length * sum(leaf.size for leaf in jax.tree.leaves(state)) <= HISTORY_LIMIT:
        return lax.scan(step, state, rows, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    state, outputs = in_chunks(partial(lax.scan, step), state, take(rows, order), math.isqrt(length))
    return state, take(outputs, order)


def in_chunks(function: Callable, state: PyTree, rows: PyTree, size: int) -> tuple[PyTree, PyTree]:
    """`function(state, rows)` for `size` rows at a time, which bounds its working memory."""
    length = len(jax.tree.leaves(rows)[0])
    if length <= size:
        return function(state, rows)
    whole = length - length % size
    blocks = jax.tree.map(lambda leaf: leaf[:whole].reshape(whole // size, size, *leaf.shape[1:]), rows)
    state, outputs = lax.scan(jax.checkpoint(function, prevent_cse=False), state, blocks)
    outputs = flatten(outputs)
    if whole == length:
        return state, outputs
    state, rest = function(state, take(rows, slice(whole, None)))
    return state, concatenate([outputs, rest])
