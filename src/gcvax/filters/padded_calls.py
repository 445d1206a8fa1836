"""Series of similar lengths share a plain program: missing samples after the last change nothing before them."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gcvax.compilation.padding import padded, size_class
from gcvax.filters.likelihood.collapsing import is_wide
from gcvax.models.model import Model, varying_fields
from gcvax.numerics.trees import replaced, take

# Others refuse missing samples, or smooth back through the padding, where an unstable model costs them every digit.
PADDED_METHODS = ("covariance", "disturbance")


def with_padding(function: Callable, model: Model, y: Array, gamma: Array, *method: str) -> PyTree:
    """`function(model, y, gamma, *method)`, whose results have a row for each sample, or else the shape of γ."""
    size = size_class(len(y))
    is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((model, y)))  # by the caller
    if size == len(y) or is_placed or is_wide(model) or not set(method) <= set(PADDED_METHODS):
        return function(model, y, gamma, *method)
    rows = {name: padded(np.asarray(getattr(model, name)), size) for name in varying_fields(model)}
    result = function(replaced(model, **rows), padded(np.asarray(y), size, np.nan), gamma, *method)
    if jax.tree.leaves(result)[0].shape != gamma.shape:
        result = jax.device_put(take(jax.device_get(result), slice(len(y))))
    return function(model, y, gamma, *method) if _may_have_overflowed(result, y) else result


def _may_have_overflowed(result: PyTree, y: Array) -> bool:
    """An unstable model can, while nothing is seen. Missing samples have NaN among their results anyway."""
    is_whole = ~np.isnan(np.asarray(y).reshape(len(y), -1)).any(1)
    leaves = map(np.asarray, jax.tree.leaves(result))
    return any(np.isnan(leaf[is_whole] if leaf.shape[:1] == is_whole.shape else leaf).any() for leaf in leaves)
