"""The associative scan."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from gcvax.numerics.loop import plain_scan
from gcvax.numerics.trees import concatenate, fill_to_multiple, flatten, prepend, take

RADIX = 32


def prefixes(combine: Callable[[PyTree, PyTree], PyTree], elements: PyTree) -> PyTree:
    """The running combination of `elements`, in O(T) work and O(log T) depth.

    `lax.associative_scan` halves the length at each level, and so compiles five times as
    many copies of `combine`.
    """

    def in_sequence(elements: PyTree) -> PyTree:
        first = take(elements, 0)
        _, rest = plain_scan(lambda a, b: (combine(a, b),) * 2, first, take(elements, slice(1, None)))
        return prepend(first, rest)

    length = len(jax.tree.leaves(elements)[0])
    if length <= 2 * RADIX:
        return in_sequence(elements)
    count = -(-length // RADIX)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(count, RADIX, *leaf.shape[1:]), fill_to_multiple(elements, RADIX))
    local = jax.vmap(in_sequence)(blocks)
    before = prefixes(combine, take(local, (slice(-1), -1)))
    later = jax.vmap(jax.vmap(combine, (None, 0)))(before, take(local, slice(1, None)))
    return take(concatenate([take(local, 0), flatten(later)]), slice(length))
