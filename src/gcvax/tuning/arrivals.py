"""Checking the samples that come to a `Bank` or a `RecursiveTuner`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, PyTree

from gcvax.filters.arguments import checked_samples
from gcvax.models.family import Family
from gcvax.models.generalised import require_possible
from gcvax.numerics.checks import is_concrete, require, warn_caller
from gcvax.numerics.precision import cast, common_dtype
from gcvax.numerics.trees import take


class Arrivals(NamedTuple):
    """What the next samples must be like."""

    taker: str  # as messages name it
    outputs: int
    like: Array  # of the state's type, which cannot follow that of later samples
    has_inputs: bool
    length: int | None  # of the model
    position: Int[Array, ""] | np.int32
    family_for: Callable[[int, PyTree], Family] | None  # of so many samples, with their inputs

    def one(self, y: ArrayLike, inputs: PyTree) -> Float[Array, "*p"]:
        y = cast(y, self._dtype_for(y))
        if y.size != self.outputs or y.ndim > 1:
            raise ValueError(f"A sample has {self.outputs} values, but y has shape {y.shape}. For many, call run.")
        self._check(checked_samples(y[None], self.outputs, y.dtype), inputs)
        if self.family_for:
            require_possible(self.family_for(1, take(jax.tree.map(jnp.asarray, inputs), None)), y[None])
        return y

    def chunk(self, y: ArrayLike, inputs: PyTree) -> tuple[Float[Array, "T p"], PyTree]:
        y = checked_samples(y, self.outputs, self._dtype_for(y))
        self._check(y, inputs)
        inputs = jax.tree.map(jnp.asarray, inputs)
        require(all(x.shape[:1] == y.shape[:1] for x in jax.tree.leaves(inputs)), f"inputs must have {len(y)} rows.")
        if self.family_for:
            require_possible(self.family_for(len(y), inputs), y)
        return y.reshape(len(y), -1), inputs

    def _dtype_for(self, y: ArrayLike) -> np.dtype:
        if common_dtype(self.like, y) != self.like.dtype:
            warn_caller(f"This {self.taker} is float32, and cuts y to that. Build it on float64 parameters.")
        return self.like.dtype

    def _check(self, y: Array, inputs: PyTree) -> None:
        if (inputs is not None) != self.has_inputs:
            raise ValueError(
                f"Pass inputs with every sample if the {self.taker} was built with inputs, and never otherwise."
            )
        if (
            self.length is not None
            and is_concrete(self.position)
            and (end := int(self.position) + len(y)) > self.length
        ):
            raise ValueError(f"The model has {self.length} rows, and none for sample {end}. For a stream, use inputs.")


def checked_share(forgetting: float) -> float:
    """What each sample takes off the weight of those before it."""
    require((forgetting > 0) & (forgetting <= 1), f"forgetting must be in (0, 1], but is {forgetting}.")
    return 1 - forgetting
