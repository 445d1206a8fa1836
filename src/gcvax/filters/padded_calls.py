"""Series of similar lengths share a plain program. The samples that are added are missing, and take no time."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gcvax.compilation.padding import padded, size_class
from gcvax.compilation.program import PLAIN_SECONDS
from gcvax.filters.arguments import plain_seconds
from gcvax.filters.likelihood.collapsing import is_wide
from gcvax.models.model import Model, varying_fields
from gcvax.numerics.trees import replaced

# Others refuse missing samples or a constant state, or would solve for the padding too.
PADDED_METHODS = ("covariance", "disturbance")


def with_padding(function: Callable, model: Model, y: Array, gamma: Array, *method: str) -> PyTree:
    """`function(model, y, gamma, *method)`, whose results have a row for each sample, or else the shape of γ."""
    if not isinstance(model, Model):  # a user's dynamics may not run through invented steps
        return function(model, y, gamma, *method)
    size = size_class(len(y))
    is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((model, y)))  # by the caller
    is_cheap = not is_wide(model) and plain_seconds(model, np.empty((size, model.outputs)), gamma) < PLAIN_SECONDS
    if size == len(y) or is_placed or not is_cheap or not set(method) <= set(PADDED_METHODS):
        return function(model, y, gamma, *method)
    result = function(_standing_still(model, len(y), size), padded(np.asarray(y), size, np.nan), gamma, *method)
    if jax.tree.leaves(result)[0].shape == gamma.shape:
        return result
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[: len(y)], result))


def _standing_still(model: Model, length: int, size: int) -> Model:
    """With `size` rows, whose state stays as it is after the first `length`. An unstable one would overflow."""
    rows = {name: padded(np.asarray(getattr(model, name)), size) for name in varying_fields(model)}
    still = {"transition": np.eye(model.states), "process_cov": np.zeros((model.states,) * 2)}
    for name, value in (still | {"state_offset": np.zeros(model.states)}).items():
        if (own := getattr(model, name)) is not None:
            rows[name] = padded(np.broadcast_to(own, (length, *value.shape)), size, value)
    return replaced(model, **rows)
