"""Matrices with few entries in most rows. Where the entries are is data, so one compilation serves any pattern."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, UInt

from gcvax.numerics.control_flow import library


class Sparse(eqx.Module):
    """Row i is Σₖ weights[k, i] at columns[k, i], or one of a few full rows."""

    columns: UInt[Array, "k n"]
    weights: Float[Array, "k n"]
    full_rows: Float[Array, "r n"]
    places: Float[Array, "n r"]  # a 1 where each of those goes
    T: "Sparse | Array" = None  # type: ignore[assignment]  # its transpose, if a backward pass needs that

    def __matmul__(self, right: Float[Array, "n m"]) -> Float[Array, "n m"]:
        full = self.full_rows @ right
        product = sum((self.places[:, k, None] * full[k] for k in range(1, len(full))), self.places[:, :1] * full[0])
        for k in range(len(self.columns)):
            product += self.weights[k, :, None] * _rows(right, self.columns[k])
        return product


class Pattern(NamedTuple):
    """Where a `Sparse` keeps the entries of a matrix."""

    columns: UInt[Array, "k n"]
    full: UInt[Array, " r"]
    places: Bool[Array, "n r"]

    @classmethod
    def of(cls, is_entry: Bool[Array, "n n"]) -> tuple["Pattern", Bool[Array, ""]]:
        """The pattern for entries at these places, and whether it holds them all."""
        xp, size, counts = library(is_entry), len(is_entry), is_entry.sum(1)
        per_row, full_rows = 2 + (size > 16), 2 + size // 48
        fullest, columns = xp.argsort(-counts), xp.argsort(~is_entry, 1)[:, :per_row].T
        full = fullest[:full_rows]
        pattern = cls(columns.astype(np.uint32), full.astype(np.uint32), np.arange(size)[:, None] == full)
        return pattern, counts[fullest[full_rows]] <= per_row

    def packed(self, matrix: Float[Array, "n n"]) -> Sparse:
        row_starts = len(matrix) * jnp.arange(len(matrix), dtype=np.uint32)
        weights = jnp.where(self.places.any(1), 0, _rows(matrix.ravel(), row_starts + self.columns))
        return Sparse(self.columns, weights, _rows(matrix, self.full), self.places.astype(matrix.dtype))


def _rows(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds")
