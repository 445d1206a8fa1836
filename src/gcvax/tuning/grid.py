"""A named grid of parameters, and the models built on it."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import ArrayLike, PyTree

from gcvax.filters.arguments import checked_model
from gcvax.models.approximated import AnyModel, linear_part
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.precision import cast, common_dtype
from gcvax.numerics.trees import take

MOST_POINTS = 1_000_000


class Grid(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    axes: tuple[Vector, ...]

    @classmethod
    def of(cls, axes: Mapping[str, ArrayLike]) -> "Grid":
        if not isinstance(axes, Mapping) or not axes:
            raise ValueError('grid must name the values of each parameter, as in {"gamma": [0.1, 1, 10]}.')
        dtype = common_dtype(*axes.values())
        grid = cls(tuple(axes), tuple(cast(axis, dtype) for axis in axes.values()))
        for name, axis in zip(grid.names, grid.axes, strict=True):
            if axis.ndim != 1 or not axis.size:
                raise ValueError(f"The grid of {name} must be a 1-D list of values, but has shape {axis.shape}.")
        if grid.size > MOST_POINTS:
            raise ValueError(f"The grid has {grid.size:,} points, and may have {MOST_POINTS:,}. Thin it, or use tune.")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.shape[-1] for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self) -> dict[str, Vector]:
        mesh = jnp.meshgrid(*self.axes, indexing="ij")
        return {name: values.ravel() for name, values in zip(self.names, mesh, strict=True)}

    def edge(self) -> np.ndarray:
        """The points at an end of some axis that has an inside."""
        index, last = np.indices(self.shape).reshape(len(self.shape), -1).T, np.array(self.shape) - 1
        return (((index == 0) | (index == last)) & (last > 1)).any(1)


def built(build: Callable, *arguments: PyTree, zero: bool = False) -> tuple[AnyModel, Scalar]:
    """The result of a user's `build`, checked. A negative γ becomes NaN and scores `inf`, as 0 does unless `zero`."""
    result = build(*arguments)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"build must return (model, gamma), but returned a {type(result).__name__}.")
    model = checked_model(*result)
    gamma = cast(result[1], linear_part(model).observation.dtype)
    if gamma.ndim:
        raise ValueError(f"build must return one gamma, but returned shape {gamma.shape}.")
    return model, jnp.where(gamma >= 0 if zero else gamma > 0, gamma, jnp.nan)


def dependence(function: Callable, point: PyTree) -> PyTree:
    """For each array of the result, whether it depends on the point. Nothing is computed."""
    own, rest = jax.eval_shape(partial(split_by_dependence, function), take(point, None))
    return eqx.combine(jax.tree.map(lambda _: True, own), jax.tree.map(lambda _: False, rest))


def split_by_dependence(function: Callable, points: PyTree) -> tuple[PyTree, PyTree]:
    """`vmap(function)(points)` in two parts: the leaves that depend on the point, and one copy of the rest."""
    depends: list[PyTree] = []

    @custom_vmap
    def probe(result: PyTree) -> PyTree:
        return result

    @probe.def_vmap
    def _(size: int, batched: list[PyTree], result: PyTree) -> tuple[PyTree, Any]:
        depends.append(batched[0])
        return result, batched[0]

    def parts(point: PyTree) -> tuple[PyTree, PyTree]:
        result = function(point)
        probe((result, point))
        return eqx.partition(result, depends[0][0])

    return jax.vmap(parts, out_axes=(0, None))(points)
