"""Operations on all the leaves of a pytree, mostly along a leading axis that they share."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, PyTree

Module = TypeVar("Module")


def replaced(module: Module, **changes: object) -> Module:
    """A copy of an Equinox module with other fields, taken as they are: no check and no conversion."""
    return assembled(type(module), vars(module) | changes)


def assembled(kind: type[Module], fields: dict[str, object]) -> Module:
    """An Equinox module with these fields, made without its constructor."""
    module = object.__new__(kind)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        object.__setattr__(module, field.name, fields[field.name])
    return module


def take(tree: PyTree, index: object) -> PyTree:
    """`leaf[index]` of each leaf."""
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

    def fill(leaf: Array) -> Array:
        extra = -len(leaf) % size
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, 0)]) if extra else leaf

    return jax.tree.map(fill, tree)


def choose(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
