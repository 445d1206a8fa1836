"""Which rewrite suits a loop, by the size of its state."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from gcvax.fusion import switch
from gcvax.fusion.deferred import deferred
from gcvax.fusion.entrywise import entrywise, join
from gcvax.fusion.jaxprs import equations
from gcvax.fusion.kernel import one_kernel
from gcvax.fusion.unrolled import unrolled
from gcvax.fusion.vocabulary import multiplications

# Sizes of the largest array in a loop's state. Written out by entry, a step's compile time
# grows with the cube of the state; in one kernel, matrix products do without BLAS.
ENTRYWISE_LIMIT, LONG_WORK_LIMIT = 20, 64
KERNEL_LIMIT = 420
# A larger state is still one kernel if no product in its step takes more multiplications than one of those.
PRODUCT_LIMIT, WITHOUT_PRODUCTS_LIMIT = 20**2 * 21, 80 * 81


def scan(plain: Callable, step: Callable, state: PyTree, rows: PyTree, reverse: bool) -> tuple[PyTree, PyTree]:
    largest = max(leaf.size for leaf in jax.tree.leaves(state))
    if largest > WITHOUT_PRODUCTS_LIMIT or (largest > KERNEL_LIMIT and _has_large_product(step, state, rows)):
        return plain(jax.checkpoint(step, prevent_cse=False), state, rows, reverse=reverse)
    if largest <= (LONG_WORK_LIMIT if switch.is_long_work() else ENTRYWISE_LIMIT):
        return deferred(partial(_entrywise_scan, step, reverse=reverse), state, rows, on_cpu=one_kernel)
    return scan_by_rows(plain, step, state, rows, reverse)


def scan_by_rows(plain: Callable, step: Callable, state: PyTree, rows: PyTree, reverse: bool) -> tuple[PyTree, PyTree]:
    loop = partial(plain, partial(deferred, step, on_cpu=unrolled), reverse=reverse)
    return deferred(loop, state, rows, on_cpu=one_kernel)


def _has_large_product(step: Callable, state: PyTree, rows: PyTree) -> bool:
    def is_large(product: Any) -> bool:
        work, result = multiplications(product), product.outvars[0].aval
        return work > PRODUCT_LIMIT and min(work // result.size, *result.shape) > 4

    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    traced = jax.make_jaxpr(step)(state, row).jaxpr
    return any(map(is_large, equations(traced)))


def each(function: Callable, rows: PyTree) -> PyTree:
    if max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows)) > ENTRYWISE_LIMIT:
        return jax.vmap(function)(rows)
    return jax.vmap(lambda row: deferred(function, row, on_cpu=entrywise))(rows)


def while_loop(goes_on: Callable, step: Callable, state: PyTree) -> PyTree:
    rewrite = entrywise if max(leaf.size for leaf in jax.tree.leaves(state)) <= ENTRYWISE_LIMIT else unrolled
    return deferred(partial(lax.while_loop, goes_on, partial(deferred, step, on_cpu=rewrite)), state, on_cpu=one_kernel)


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
