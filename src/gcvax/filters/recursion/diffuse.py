"""The exact diffuse start, by de Jong's augmentation.

The unknown part β of the first state rides along as extra columns of the mean: the state
is columns · [β, 1]. Each prediction error is then a row of a least-squares problem in β,
and what that problem leaves of the row is the innovation of the diffuse filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gcvax.filters.recursion.univariate import Innovation
from gcvax.models.model import Model
from gcvax.numerics.least_squares import LeastSquares, Leftover
from gcvax.numerics.linalg import Vector, ratio

Columns = Float[Array, "n d+1"]


def initial_columns(model: Model) -> Columns:
    directions = np.eye(model.states, dtype=model.initial_mean.dtype)[:, list(model.diffuse)]
    return jnp.column_stack([directions, model.initial_mean])


def advance_columns(model: Model, columns: Columns) -> Columns:
    if model.transition is not None:
        columns = model.transition @ columns
    return columns if model.state_offset is None else columns + jnp.outer(model.state_offset, _last(columns))


def prediction_errors(row: Vector, value: Float[Array, "*k"], columns: Columns) -> Float[Array, " d+1"]:
    """Series that share a model may each have a last column, and a value."""
    if jnp.ndim(value):
        return jnp.pad(value, (columns.shape[1] - len(value), 0)) - row @ columns
    return value * _last(columns) - row @ columns


def _last(columns: Columns) -> Any:
    """Picks the column of the mean itself. It is a NumPy array, so that its zeros fold away."""
    return np.eye(columns.shape[1], dtype=columns.dtype)[-1]


def as_innovation(leftover: Leftover, sensitivity: Leftover) -> Innovation:
    return Innovation(leftover.error, leftover.variance, sensitivity.error, sensitivity.variance, leftover.raised_rank)


class Start(NamedTuple):
    """What the samples so far say about β, and its derivative in γ."""

    problem: LeastSquares
    sensitivity: LeastSquares = None  # type: ignore[assignment]  # if nothing needs it

    @classmethod
    def unknown(cls, size: int, dtype: np.dtype) -> "Start":
        return cls(LeastSquares.empty(size, dtype), LeastSquares.empty(size, dtype))

    def widened(self, factor: Float[Array, ""]) -> "Start":
        """As if γ, Q and P0 had all been so many times as large."""
        (pivots, rows), (of_pivots, of_rows) = self
        return Start(LeastSquares(pivots / factor, rows), LeastSquares(of_pivots / factor**2, of_rows / factor))

    def resolve(self, innovation: Innovation) -> tuple["Start", Innovation]:
        """Take in an innovation with its columns, and return the scalar one that is left."""
        if not len(self.problem.pivots):
            return self, innovation

        def absorbed(problem: LeastSquares, error: Vector, variance: Array) -> tuple[LeastSquares, Leftover]:
            return problem.absorb(error, ratio(jnp.ones_like(variance), variance))

        if self.sensitivity is None:
            problem, leftover = absorbed(self.problem, innovation.error, innovation.variance)
            return Start(problem), as_innovation(leftover, jax.tree.map(jnp.zeros_like, leftover))
        (problem, leftover), (sensitivity, change) = jax.jvp(
            absorbed,
            (self.problem, innovation.error, innovation.variance),
            (self.sensitivity, innovation.error_sensitivity, innovation.variance_sensitivity),
        )
        return Start(problem, sensitivity), as_innovation(leftover, change)
