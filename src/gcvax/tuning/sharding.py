"""Independent work spread over the devices of a mesh, on one machine or many."""

from collections.abc import Callable, Sequence
from functools import wraps
from itertools import compress

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import PyTree

from gcvax.numerics.checks import require, shown
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import fill_to_multiple, take

WHOLE = PartitionSpec()


def automatic(mesh: Mesh) -> Mesh:
    """The same mesh with automatic axes."""
    require(isinstance(mesh, Mesh), f"mesh must be a jax.sharding.Mesh, as jax.make_mesh gives. It is {shown(mesh)}.")
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _default_mesh() -> Mesh | AbstractMesh:
    current = get_abstract_mesh()
    return Mesh(np.array(jax.devices()), ("batch",)) if current.empty else current


def on_each_device(function: Callable, mesh: Mesh | AbstractMesh, split: Sequence[bool]) -> Callable:
    """`function` on each device's part of the arguments marked `split`, with no communication."""
    across = PartitionSpec(mesh.axis_names)
    specs = tuple(across if flag else WHOLE for flag in split)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=across, check_vma=False)


def everywhere(tree: PyTree, mesh: Mesh | AbstractMesh) -> PyTree:
    """A whole copy on every device, so that every process can read it."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, WHOLE))


def shard(function: Callable, mesh: Mesh | None = None, in_axes: int | Sequence[int | None] = 0) -> Callable:
    """Like `jax.vmap`, with the batch split over the devices of a mesh. Its size need not divide evenly.

    Args:
        function: Works on one grid point, series or random key.
        mesh: A mesh of any shape. By default the one of `jax.set_mesh`, or else all devices of all processes.
        in_axes: For each argument, 0 to map over its leading axis or None to share it.

    Returns:
        A compiled function. Every process calls it with the same arguments and gets the whole result.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> gcv = gcvax.shard(lambda gamma: gcvax.score(model, y, gamma).gcv)
        >>> print(np.round(gcv(jnp.array([0.1, 2.0, 100.0])), 2))
        [3.78 2.46 4.23]
    """

    @jax.jit
    @pure
    @wraps(function)
    def sharded(*arguments: PyTree) -> PyTree:
        devices = _default_mesh() if mesh is None else automatic(mesh)
        axes = [in_axes] * len(arguments) if isinstance(in_axes, int) else list(in_axes)
        if len(axes) != len(arguments) or set(axes) - {0, None} or 0 not in axes:
            raise ValueError(f"in_axes needs 0 or None for each of {len(arguments)} arguments, and at least one 0.")
        split = [axis == 0 for axis in axes]
        size = _batch_size(list(compress(arguments, split)))
        filled = [fill_to_multiple(x, devices.size) if flag else x for x, flag in zip(arguments, split, strict=True)]
        results = on_each_device(jax.vmap(function, tuple(axes)), devices, split)(*filled)
        return everywhere(take(everywhere(results, devices), slice(size)), devices)

    return sharded


def _batch_size(mapped: PyTree) -> int:
    leading = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(mapped)}
    if len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError("The mapped arguments need one leading axis of the same length.")
    return leading.pop()[0]
