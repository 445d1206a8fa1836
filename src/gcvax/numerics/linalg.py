"""Small-matrix algebra, with factorisations that need no square root and no full rank.

A covariance is kept as L diag(d) Lᵀ with L unit lower triangular. A zero in d is exact,
so singular matrices have finite gradients. All of it is plain arithmetic, which fuses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from gcvax.numerics.loop import Index, iterate, repeat
from gcvax.numerics.settings import own_settings
from gcvax.numerics.sparse import Sparse

Matrix = Float[Array, "_ _"]
Vector = Float[Array, " _"]
Scalar = Float[Array, ""]
TINY = 4  # states, up to which `fusion` writes a step out entry by entry


@jax.custom_jvp
def ratio(a: Array, b: Array) -> Array:
    """a / b, and zero where b is zero."""
    return jnp.where(b == 0, 0, a) / jnp.where(b == 0, 1, b)


@ratio.defjvp
@own_settings
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule squares b, which halves the range of the exponent.
    (a, b), (da, db) = primals, tangents
    quotient = ratio(a, b)
    return quotient, (da - quotient * db) * ratio(jnp.ones_like(b), b)


def root(x: Array) -> Array:
    """The square root, with a zero derivative where x is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def flush(x: Array, scale: Array) -> Array:
    """Make x zero where it is only rounding error on `scale`, and keep its derivative."""
    return x - lax.stop_gradient(jnp.where(abs(x) <= 4 * jnp.finfo(x.dtype).eps * abs(scale), x, 0))


def identity(like: Array, size: int | None = None) -> Matrix:
    """The identity matrix with the dtype and, by default, the length of `like`."""
    return jnp.eye(len(like) if size is None else size, dtype=like.dtype)


def diagonal(matrix: Matrix) -> Vector:
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(1)


def symmetric(matrix: Matrix) -> Matrix:
    """The symmetric matrix with this lower triangle."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def tidied(matrix: Matrix) -> Matrix:
    """A matrix that is symmetric up to rounding, made exactly so while that is cheap.

    Every update is a congruence, under which rounding's asymmetry dies out like any other error.
    """
    return symmetric(matrix) if len(matrix) <= 12 else matrix


def unit_lower(matrix: Matrix) -> Matrix:
    return jnp.tril(matrix, -1) + identity(matrix)


def congruence(left: Matrix | Sparse | None, cov: Matrix) -> Matrix:
    """left · cov · leftᵀ, where None is the identity."""
    if isinstance(left, Sparse):
        return left @ (left @ cov).T
    return cov if left is None else tidied(left @ cov @ left.T)


def unknown_kept(left: Matrix, cov: Matrix) -> Matrix:
    """`congruence` for a covariance that may be infinite. A row that reads no such state keeps a finite variance."""
    unknown = abs(cov) == jnp.inf
    vague = ((left != 0) & (unknown & np.eye(len(cov), dtype=bool)).any(1)).any(1)
    return jnp.where(vague & vague[:, None], jnp.inf, congruence(left, jnp.where(unknown, 0, cov)))


def deflate(cov: Matrix, gain: Vector, row: Vector, noise: Scalar) -> Matrix:
    """Joseph's M cov Mᵀ + noise · gain · gainᵀ for M = I − gain · rowᵀ, in O(n²) unless the state is tiny."""
    if len(row) <= TINY:
        return congruence(identity(row) - jnp.outer(gain, row), cov) + noise * jnp.outer(gain, gain)
    half = cov - jnp.outer(gain, row @ cov)
    return tidied(half - jnp.outer(half @ row - noise * gain, gain))


def gram(rows: Matrix, weights: Vector) -> Matrix:
    """rows · diag(weights) · rowsᵀ."""
    return symmetric((rows * weights) @ rows.T)


def ldl(cov: Matrix) -> tuple[Matrix, Vector]:
    """L and d of a positive semidefinite matrix."""
    index, scale = jnp.arange(len(cov)), len(cov) * diagonal(cov)

    def eliminate(j: Index, carry: tuple[Matrix, Matrix, Vector]) -> tuple[Matrix, Matrix, Vector]:
        rest, lower, pivots = carry
        pivot = flush(rest[j, j], jnp.where(rest[j, j] < 0, jnp.inf, scale[j]))
        column = jnp.where(index > j, ratio(rest[:, j], pivot), 0)
        rest = rest - jnp.outer(column, rest[:, j])
        return rest, lower + jnp.outer(column, index == j), jnp.where(index == j, pivot, pivots)

    return repeat(len(cov), eliminate, (cov, identity(cov), jnp.zeros_like(scale)))[1:]


def is_definite(cov: Float[Array, "*batch n n"]) -> Bool[Array, "*batch"]:
    """Beyond rounding."""
    return jnp.vectorize(lambda cov: (ldl(cov)[1] > 0).all(), signature="(n,n)->()")(lax.stop_gradient(cov))


def least_pivot(cov: Float[Array, "*batch n n"]) -> float:
    """The least variance of an entry given those before it. It is found on the host, and compiles nothing."""
    known = np.asarray(cov)
    try:
        pivots = known if known.shape[-1] == 1 else np.diagonal(np.linalg.cholesky(known), 0, -2, -1)[..., None] ** 2
    except np.linalg.LinAlgError:
        return 0.0
    rounding = 4 * known.shape[-1] * np.finfo(known.dtype).eps * np.diagonal(known, 0, -2, -1)[..., None]
    return float(np.where(pivots > rounding, pivots, 0).min())


def factor(cov: Matrix) -> Matrix:
    """A square root of a positive semidefinite matrix."""
    lower, pivots = ldl(cov)
    return lower * root(pivots)


def solve_semidefinite(cov: Matrix, right: Matrix) -> Matrix:
    """A solution of cov · x = right, which has many if cov is singular."""
    lower, pivots = ldl(cov)
    return solve_upper(lower.T, ratio(solve_lower(lower, right), pivots[:, None]))


def orthogonalise(rows: Matrix, weights: Vector) -> tuple[Matrix, Vector]:
    """L and d of `gram(rows, weights)` without forming it: weighted Gram-Schmidt."""
    index = jnp.arange(len(rows))

    def eliminate(j: Index, carry: tuple[Matrix, Matrix, Vector]) -> tuple[Matrix, Matrix, Vector]:
        rest, lower, pivots = carry
        products = rest @ (rest[j] * weights)
        column = jnp.where(index > j, ratio(products, products[j]), 0)
        rest = flush(rest - jnp.outer(column, rest[j]), rest)
        return rest, lower + jnp.outer(column, index == j), jnp.where(index == j, products[j], pivots)

    return repeat(len(rows), eliminate, (rows, identity(rows), jnp.zeros(len(rows), rows.dtype)))[1:]


def orthonormal_rows(rows: Matrix) -> tuple[Matrix, Scalar]:
    """With the same span, and the log of the squared volume that those given enclose. Zero rows stay zero."""
    lower, squares = orthogonalise(rows, jnp.ones_like(rows[0]))
    squares = jnp.where(squares > 0, squares, 1)
    return solve_lower(lower, rows) * lax.rsqrt(squares)[:, None], jnp.log(squares).sum()


def solve_lower(lower: Matrix, right: Matrix) -> Matrix:
    """L⁻¹ · right. Only the part of L below its unit diagonal is read."""
    below = jnp.tril(lower, -1)
    return repeat(len(lower), lambda j, x: x - jnp.outer(below[:, j], x[j]), right)


def solve_upper(upper: Matrix, right: Matrix) -> Matrix:
    """U⁻¹ · right. Only the part of U above its unit diagonal is read."""
    return jnp.flip(solve_lower(jnp.flip(upper), jnp.flip(right, 0)), 0)


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """matrix⁻¹ · right, by Gauss-Jordan elimination with partial pivoting. A large batch needs no LAPACK call."""
    index = jnp.arange(len(matrix))

    def eliminate(j: Index, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rows, order = carry
        chosen = (index == jnp.where(order.any(0), -1, abs(rows[:, j])).argmax()).astype(rows.dtype)
        pivot = chosen @ rows
        pivot = pivot / pivot[j]
        rows = jnp.where(chosen[:, None] > 0, pivot, rows - jnp.outer(rows[:, j], pivot))
        return rows, order + jnp.outer(index == j, chosen)

    rows, order = iterate(len(matrix), eliminate, (jnp.hstack([matrix, right]), jnp.zeros_like(matrix)))
    return order @ rows[:, len(matrix) :]


def sums_after(x: Array) -> Array:
    """Along the last axis, the sum of the entries after each one."""
    size = x.shape[-1]
    if size <= 12:
        return x @ np.tri(size, k=-1, dtype=x.dtype)
    return jnp.concatenate([lax.cumsum(x[..., 1:], x.ndim - 1, reverse=True), jnp.zeros_like(x[..., :1])], -1)


def block_diagonal(first: Array, second: Array) -> Array:
    """Two square matrices on one diagonal. Leading axes broadcast."""

    def padded(matrix: Array, before: int, after: int) -> Array:
        return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(before, after)] * 2)

    return padded(first, 0, second.shape[-1]) + padded(second, first.shape[-1], 0)
