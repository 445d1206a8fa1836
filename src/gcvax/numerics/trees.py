"""Operations on all the leaves of a pytree, mostly along a leading axis that they share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

Module = TypeVar("Module")


def replaced(module: Module, **changes: Any) -> Module:
    """A copy of an Equinox module with other fields, taken as they are: no check and no conversion."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(module, field.name)))
    return copy


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def prepend(first: PyTree, rest: PyTree) -> PyTree:
    return concatenate([take(first, None), rest])


def flatten(tree: PyTree) -> PyTree:
    """Merge the first two axes."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def fill_to_multiple(tree: PyTree, size: int) -> PyTree:
    """Repeat the last row until `size` divides the length."""

    def fill(leaf: Any) -> Any:
        extra = -len(leaf) % size
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, 0)]) if extra else leaf

    return jax.tree.map(fill, tree)


def choose(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
