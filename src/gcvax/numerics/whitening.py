"""The inverse Cholesky factor of a large matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool

from gcvax.numerics.linalg import Matrix, identity
from gcvax.numerics.settings import own_settings


@jax.custom_jvp
def whitener(cov: Matrix) -> Matrix:
    """The lower triangular W with W · cov · Wᵀ = I."""
    # On a CPU, batched LAPACK calls that run side by side can deadlock jaxlib's thread pool.
    return lax.platform_dependent(cov, cpu=sequential_vmap(_inverse_factor), default=_inverse_factor)


def can_whiten(cov: Matrix) -> Bool[Array, ""]:
    """Whether it is positive definite beyond rounding. The factor of one that is not holds NaN or a tiny pivot."""
    cov = lax.stop_gradient(cov)
    rounding = 4 * len(cov) * jnp.finfo(cov.dtype).eps * jnp.diag(cov)
    return (jnp.diag(whitener(cov)) ** -2 > rounding).all()


@whitener.defjvp
@own_settings
def _whitener_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    W, (change,) = whitener(*primals), tangents
    M = W @ (change + change.T) @ W.T / 2
    return W, -(jnp.tril(M) - identity(M) * M / 2) @ W


def _inverse_factor(cov: Matrix) -> Matrix:
    """By panels of columns, so as not to solve for the zeros above the diagonal."""
    lower, width = jnp.linalg.cholesky(cov, symmetrize_input=False), max(32, -(-len(cov) // 4))
    panels = [
        jnp.pad(solve_triangular(lower[j:, j:], identity(cov)[j:, j : j + width], lower=True), ((j, 0), (0, 0)))
        for j in range(0, len(cov), width)
    ]
    return jnp.hstack(panels)
