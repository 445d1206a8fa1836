"""Control flow for code that serves both NumPy and JAX: Python's where all is NumPy, and `lax`'s otherwise.

So one search can be part of a JAX program, or run at once and compile nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from gcvax.numerics import trees
from gcvax.numerics.meshes import varying_like

# A NumPy array on the host, and a JAX array inside a program.
Either = Any


def library(*arrays: PyTree) -> ModuleType:
    """`jax.numpy` if any of them is a JAX array, and else `numpy`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arrays)) else np


def while_loop(goes_on: Callable, step: Callable, state: PyTree, like: PyTree) -> PyTree:
    """`like` stands for what the step reads besides its state."""
    if library(like) is jnp:
        return lax.while_loop(goes_on, lambda state: varying_like(step(state), like), varying_like(state, like))
    while goes_on(state):
        state = step(state)
    return state


def cond(condition: Any, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    if isinstance(condition, Array):
        return lax.cond(condition, *(lambda f=f: varying_like(f(), condition) for f in (if_true, if_false)))
    return if_true() if condition else if_false()


def choose(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    if isinstance(condition, Array):
        return trees.choose(condition, if_true, if_false)
    return if_true if condition else if_false


def with_row(array: Any, index: Any, row: Any) -> Any:
    """A copy of the array with one row replaced."""
    if library(array, index, row) is jnp:
        return jnp.asarray(array).at[index].set(row)
    array = array.copy()
    array[index] = row
    return array
