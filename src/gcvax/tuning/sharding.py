"""Independent work spread over the devices of a mesh, on one machine or many."""

from collections.abc import Callable, Sequence
from functools import wraps

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from gcvax.numerics.trees import fill_to_multiple, take

SPLIT, WHOLE = PartitionSpec("batch"), PartitionSpec()


def in_a_row(mesh: Mesh | None) -> Mesh:
    """The devices of a mesh of any shape, or all devices, along one axis."""
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), ("batch",))


def on_each_device(function: Callable, mesh: Mesh, split: Sequence[bool]) -> Callable:
    """`function` on each device's part of the arguments marked `split`, with no communication."""
    specs = tuple(SPLIT if flag else WHOLE for flag in split)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)


def everywhere(tree: PyTree, mesh: Mesh) -> PyTree:
    """A whole copy on every device, so that every process can read it."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, WHOLE))


def shard(function: Callable, mesh: Mesh | None = None, in_axes: int | Sequence[int | None] = 0) -> Callable:
    """Like `jax.vmap`, with the batch split over the devices of a mesh. Its size need not divide evenly.

    Args:
        function: Works on one grid point, series or random key.
        mesh: A mesh of any shape. All devices by default, those of other processes included.
        in_axes: For each argument, 0 to map over its leading axis or None to share it.

    Returns:
        A compiled function. Every process calls it with the same arguments and gets the whole result.
    """
    mesh = in_a_row(mesh)

    @jax.jit
    @wraps(function)
    def sharded(*arguments: PyTree) -> PyTree:
        axes = [in_axes] * len(arguments) if isinstance(in_axes, int) else list(in_axes)
        if len(axes) != len(arguments) or set(axes) - {0, None} or 0 not in axes:
            raise ValueError(f"in_axes needs 0 or None for each of {len(arguments)} arguments, and at least one 0.")
        split = [axis == 0 for axis in axes]
        sizes = {
            np.shape(leaf)[:1] for x, flag in zip(arguments, split, strict=True) if flag for leaf in jax.tree.leaves(x)
        }
        if len(sizes) != 1 or not (size := sum(*sizes)):
            raise ValueError("The mapped arguments need one leading axis of the same length.")
        filled = [fill_to_multiple(x, mesh.size) if flag else x for x, flag in zip(arguments, split, strict=True)]
        results = on_each_device(jax.vmap(function, tuple(axes)), mesh, split)(*filled)
        return everywhere(take(everywhere(results, mesh), slice(size)), mesh)

    return sharded
