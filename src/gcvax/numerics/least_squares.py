"""Least squares one row at a time, by Givens rotations without square roots (Gentleman's form)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, DTypeLike, Float

from gcvax.numerics.linalg import Matrix, Scalar, Vector, gram, identity, ratio, solve_upper
from gcvax.numerics.loop import sweep


class Leftover(NamedTuple):
    """What a row says that the rows before it did not.

    A row that raises the rank is used up: its error is zero, and `variance` is its factor
    in the determinant.
    """

    error: Float[Array, " 1"]
    variance: Scalar
    raised_rank: Bool[Array, ""]


class LeastSquares(NamedTuple):
    """The problem of minimising Σ pivots[i] (rows[i] · [β, 1])², with `rows` unit upper triangular.

    The unit diagonal is not stored. A zero pivot is a direction that no row has touched.
    """

    pivots: Float[Array, " d"]
    rows: Float[Array, "d d+1"]

    @classmethod
    def empty(cls, size: int, dtype: DTypeLike) -> "LeastSquares":
        return cls(jnp.zeros(size, dtype), jnp.zeros((size, size + 1), dtype))

    @property
    def triangle(self) -> Float[Array, "d d+1"]:
        return jnp.triu(self.rows, 1) + jnp.eye(len(self.rows), self.rows.shape[1], dtype=self.rows.dtype)

    @property
    def energy(self) -> Float[Array, " d+1"]:
        """The weighted sum of squares of each column of all rows so far."""
        return self.pivots @ self.triangle**2

    def floor(self, beside: Vector | float = 0.0) -> Float[Array, " d+1"]:
        """The pivots that rounding alone could make. Each is measured against its own column."""
        return (64 * jnp.finfo(self.pivots.dtype).eps) ** 2 * (self.energy + beside)

    def absorb(self, row: Vector, weight: Scalar, *, independent: bool = False) -> tuple["LeastSquares", Leftover]:
        """Add weight · (row · [β, 1])². With `independent`, the row is known to raise the rank."""
        size, index = len(self.pivots), jnp.arange(len(row))
        floor = self.floor(weight * row**2) * (0 if independent else 1)

        def rotate(carry: tuple, own: tuple) -> tuple[tuple, tuple[Scalar, Vector]]:
            (row, weight, factor), (i, old_pivot, old_row, negligible) = carry, own
            vacant = old_pivot == 0
            entry = jnp.where(vacant & (weight * row[i] ** 2 <= negligible), 0, row[i])
            pivot = old_pivot + weight * entry**2
            cosine = jnp.where(pivot == 0, 1, ratio(old_pivot, pivot))
            rotated = jnp.where(index > i, cosine * old_row + ratio(weight * entry, pivot) * row, 0)
            factor = jnp.where(vacant & (pivot != 0), entry**2, factor)
            return (row - entry * old_row, weight * cosine, factor), (pivot, rotated)

        rows = np.arange(size), self.pivots, jnp.triu(self.rows, 1), lax.stop_gradient(floor[:size])
        (row, weight, factor), rotated = sweep(rotate, (row, weight, jnp.zeros_like(weight)), rows)
        problem = LeastSquares(*rotated)
        raised = factor > 0
        variance = jnp.where(raised, factor, ratio(jnp.ones_like(weight), weight))
        return problem, Leftover(jnp.where(raised, 0, row[size:]), variance, raised)

    def solve(self) -> "Solution":
        inverse = solve_upper(self.rows[:, :-1], identity(self.pivots))
        return Solution(-inverse @ self.rows[:, -1], inverse, self.pivots)


class Solution(NamedTuple):
    """The minimiser β, zero along untouched directions, with covariance inverse · diag(1 / pivots) · inverseᵀ."""

    mean: Float[Array, " d"]
    inverse: Float[Array, "d d"]
    pivots: Float[Array, " d"]

    @property
    def variances(self) -> Float[Array, " d"]:
        return ratio(jnp.ones_like(self.pivots), self.pivots)

    def determined_cov(self, columns: Float[Array, "n d+1"]) -> Matrix | float:
        """That of columns · [β, 1], where that is known not to depend on the untouched directions."""
        return gram(columns[:, :-1] @ self.inverse, self.variances) if len(self.pivots) else 0.0

    def marginal(
        self, columns: Float[Array, "n d+1"], cov: Array | None = None, sizes: Float[Array, "n d+1"] | None = None
    ) -> tuple[Vector, Array]:
        """The moments of columns · [β, 1] plus noise with this covariance, or with these variances.

        What β leaves undetermined has infinite variance. If the columns are sums that may have cancelled, `sizes` are
        those of their terms.
        """
        cov = jnp.zeros((len(columns),) * 2, columns.dtype) if cov is None else cov
        if not len(self.pivots):
            return columns[:, 0], cov
        loadings, variances = columns[:, :-1] @ self.inverse, self.variances
        sizes = abs(columns) if sizes is None else sizes
        rounding = 1024 * jnp.finfo(columns.dtype).eps * sizes[:, :-1] @ abs(self.inverse)
        unknown = ((abs(loadings) > rounding) & (self.pivots == 0)).any(1)
        mean = columns[:, -1] + columns[:, :-1] @ self.mean
        if cov.ndim == 1:
            return mean, jnp.where(unknown, jnp.inf, cov + loadings**2 @ variances)
        return mean, jnp.where(unknown & unknown[:, None], jnp.inf, cov + gram(loadings, variances))
