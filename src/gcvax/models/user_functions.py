"""Checking the functions of a nonlinear model and their inputs, before any filter runs them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from gcvax import fusion
from gcvax.compilation.snapshot import Snapshot
from gcvax.numerics.checks import is_concrete, require
from gcvax.numerics.precision import cast


def checked_function(name: str, function: Callable, example: tuple) -> Callable:
    """A pytree that computes what the function does now. A module stays as it is, where its owner finds its weights."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, but is a {type(function).__name__}. For a matrix, use gcvax.Model."
        )
    try:
        with fusion.checking_indices():
            snapshot = Snapshot.of(function, *example, outlives_tracers=True)
    except (TypeError, ValueError, IndexError) as error:
        arguments = f"a state of shape {example[0].shape}" + " and a row of the inputs" * (len(example) > 1)
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{name} must take {arguments}, and be written in jax.numpy. It failed: {cause}") from error
    return function if isinstance(function, eqx.Module) and not jax.tree.leaves(snapshot.captured) else snapshot


def result_shape(function: Callable, example: tuple) -> tuple[int, ...]:
    return jax.eval_shape(lambda *arguments: jnp.asarray(function(*arguments)), *example).shape


def checked_inputs(inputs: PyTree, dtype: np.dtype) -> PyTree:
    """As arrays with the same number of rows. Whole numbers and flags stay so, as they may be indices."""

    def as_array(rows: ArrayLike) -> Array:
        known = np.asarray(rows) if is_concrete(rows) else jnp.asarray(rows)
        array = jnp.asarray(known) if known.dtype.kind in "biu" else cast(rows, dtype)
        if is_concrete(array):
            require(np.isfinite(array), "inputs holds NaN or infinity. Fill its gaps; only y may have missing values.")
        return array

    arrays = jax.tree.map(as_array, inputs, is_leaf=lambda node: isinstance(node, list))
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    is_table = inputs is None or (len(lengths) == 1 and lengths.isdisjoint({(), (0,)}))
    require(is_table, "Each array of inputs must have one row per sample. A function can read a constant by itself.")
    return arrays
