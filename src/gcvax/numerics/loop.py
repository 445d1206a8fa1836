"""Loops: fused where that pays, and typed to run inside a caller's `shard_map`."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from gcvax import fusion
from gcvax.compilation.program import is_plain
from gcvax.numerics.meshes import tracks_variation, varying_like
from gcvax.numerics.trees import concatenate, fill_to_multiple, flatten, take

# Reverse mode stores every state of a loop up to this many numbers, and recomputes beyond it.
HISTORY_LIMIT = 2**24
# A loop's index: a constant where the loop is unrolled.
Index = int | Array


def takes_fast_paths() -> bool:
    """Whether to rewrite loops, and to compile a second one where that may run faster."""
    return not is_plain() and not tracks_variation()


def scan(step: Callable, state: PyTree, rows: PyTree, *, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan(step, state, rows)` over a series, compiled to suit the size of the state."""
    if not takes_fast_paths():
        return _checkpointed_scan(step, state, rows, reverse=reverse)
    return fusion.scan(_checkpointed_scan, step, state, rows, reverse=reverse)


def sweep(step: Callable, state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the rows of a matrix within one step, unrolled when they are few."""
    count = len(jax.tree.leaves(rows)[0])
    if count > (1 if is_plain() else 4):
        return fusion.inner_scan(plain_scan, step, state, rows) if takes_fast_paths() else plain_scan(step, state, rows)
    results = []
    for index in range(count):
        state, result = step(state, take(rows, index))
        results.append(result)
    return state, jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def fused_while_loop(goes_on: Callable, step: Callable, state: PyTree) -> PyTree:
    """`lax.while_loop`, for many short steps."""
    return (fusion.while_loop if takes_fast_paths() else lax.while_loop)(goes_on, step, state)


def each(function: Callable, rows: PyTree) -> PyTree:
    """`vmap(function)(rows)`, entry by entry where the arrays in a row are tiny."""
    return fusion.each(function, rows) if takes_fast_paths() else jax.vmap(function)(rows)


def plain_scan(step: Callable, state: PyTree, rows: PyTree, *, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan`. In a `shard_map`, a state that starts as a constant is typed as what it becomes."""
    if not tracks_variation():
        return lax.scan(step, state, rows, reverse=reverse)
    row = jax.tree.map(lambda leaf: leaf.sum(0).astype(leaf.dtype), rows)  # of the right type even if there is none
    state = varying_like(state, step(state, row)[0])

    def typed_step(state: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        following, output = step(state, row)
        return varying_like(following, state), output

    return lax.scan(typed_step, state, rows, reverse=reverse)


def iterate(count: int, body: Callable[[Array, PyTree], PyTree], state: PyTree) -> PyTree:
    """`lax.fori_loop(0, count, body, state)`, typed as by `plain_scan`."""
    if not tracks_variation():
        return lax.fori_loop(0, count, body, state)
    return plain_scan(lambda state, index: (body(index, state), None), state, jnp.arange(count))[0]


def repeat(count: int, body: Callable[[Index, PyTree], PyTree], state: PyTree) -> PyTree:
    """`iterate`, unrolled when short so that the index is a constant."""
    if count > (2 if is_plain() else 8):
        return iterate(count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def in_chunks(function: Callable, state: PyTree, rows: PyTree, size: int) -> tuple[PyTree, PyTree]:
    """`function(state, rows)` for `size` rows at a time, which bounds its working memory."""
    length = len(jax.tree.leaves(rows)[0])
    if length <= size:
        return function(state, rows)
    whole = length - length % size
    blocks = jax.tree.map(lambda leaf: leaf[:whole].reshape(whole // size, size, *leaf.shape[1:]), rows)
    state, outputs = plain_scan(jax.checkpoint(function, prevent_cse=False), state, blocks)
    outputs = flatten(outputs)
    if whole == length:
        return state, outputs
    state, rest = function(state, take(rows, slice(whole, None)))
    return state, concatenate([outputs, rest])


def mapped(function: Callable, rows: Array, size: int) -> PyTree:
    """`vmap(function)(rows)`, `size` rows at a time and compiled once."""
    if size == 1:
        return lax.map(function, rows)
    _, results = in_chunks(lambda _, part: (None, jax.vmap(function)(part)), None, fill_to_multiple(rows, size), size)
    return take(results, slice(len(rows)))


def anywhere(flag: Array) -> Array:
    """Whether each flag holds here or in any other lane of an enclosing `vmap`, so that a `cond` on it stays one."""

    @custom_vmap
    def shared(flag: Array) -> Array:
        return flag

    shared.def_vmap(lambda size, batched, flag: (shared(flag.any(0)), False))
    return shared(flag)


def _checkpointed_scan(step: Callable, state: PyTree, rows: PyTree, *, reverse: bool) -> tuple[PyTree, PyTree]:
    """A scan whose gradient stores about 2√T states, once T of them would be too many."""
    length = len(jax.tree.leaves(rows)[0])
    if length * sum(leaf.size for leaf in jax.tree.leaves(state)) <= HISTORY_LIMIT:
        return plain_scan(step, state, rows, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    state, outputs = in_chunks(partial(plain_scan, step), state, take(rows, order), math.isqrt(length))
    return state, take(outputs, order)
