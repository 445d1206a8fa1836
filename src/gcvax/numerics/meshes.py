"""Working inside a caller's mesh, where the type of an array says how it lies on the devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, auto_axes, get_abstract_mesh, use_abstract_mesh
from jaxtyping import PyTree

from gcvax.numerics.checks import is_concrete


def no_mesh() -> AbstractContextManager:
    """Leave the mesh that `jax.set_mesh` has set."""
    if get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def placed_by_the_compiler(function: Callable, *args: PyTree, **kwargs: PyTree) -> PyTree:
    """Call `function` with the axes of an explicit mesh made automatic, so that no step has to name a sharding.

    Its results are whole on every device, except along the axis of an enclosing `vmap`.
    """
    meshes = [get_abstract_mesh(), *map(_mesh_in_type, jax.tree.leaves((args, kwargs)))]
    mesh = next((mesh for mesh in meshes if _is_explicit(mesh)), None)
    if mesh is None or get_abstract_mesh().auto_axes == mesh.axis_names:
        return function(*args, **kwargs)
    placed, unplaced = eqx.partition((args, kwargs), _needs_placing)
    not_arrays = []

    def call(placed: PyTree) -> PyTree:
        args, kwargs = eqx.combine(placed, unplaced)
        arrays, rest = eqx.partition(function(*args, **kwargs), lambda leaf: isinstance(leaf, Array))
        not_arrays.append(rest)
        return arrays

    with use_abstract_mesh(mesh):
        arrays = auto_axes(call, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(placed)
    return eqx.combine(arrays, not_arrays[0])


def _needs_placing(leaf: object) -> bool:
    return not is_concrete(leaf) or _is_explicit(_mesh_in_type(leaf))


def _mesh_in_type(leaf: object) -> AbstractMesh | None:
    return jax.typeof(leaf).sharding.mesh if isinstance(leaf, Array) else None


def _is_explicit(mesh: AbstractMesh | None) -> bool:
    return mesh is not None and bool(mesh.explicit_axes)


def constants_now() -> AbstractContextManager:
    """Compute at once what depends on no traced value, unless a mesh would have to place it."""
    return jax.ensure_compile_time_eval() if get_abstract_mesh().empty else nullcontext()


def tracks_variation() -> bool:
    """Whether this is inside a `shard_map` that checks which values differ between devices."""
    axes = frozenset(get_abstract_mesh().manual_axes)
    return bool(axes) and bool(_varying_axes(_made_to_vary(jnp.zeros(()), axes)))


def varying_like(tree: PyTree, *others: PyTree) -> PyTree:
    """`tree`, with each leaf typed to differ between devices wherever any leaf of it or of `others` does."""
    if not tracks_variation():
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda leaf: _made_to_vary(leaf, axes), tree)


def _varying_axes(array: Array) -> frozenset:
    kind = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _made_to_vary(array: Array, axes: frozenset) -> Array:
    if not (new := tuple(axes - _varying_axes(array))):
        return array
    return lax.pcast(array, new, to="varying") if hasattr(lax, "pcast") else lax.pvary(array, new)  # type: ignore[attr-defined]
