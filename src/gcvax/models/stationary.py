"""The distribution that a stable state settles to."""

import jax
import jax.numpy as jnp
import numpy as np

from gcvax.compilation.program import Program
from gcvax.numerics.checks import checked_values
from gcvax.numerics.linalg import Matrix, Vector
from gcvax.numerics.loop import iterate
from gcvax.numerics.settings import own_settings


@own_settings
def stationary_moments(A: Matrix, Q: Matrix, b: Vector, diffuse: tuple[bool, ...]) -> tuple[Vector, Matrix]:
    """The solutions of x = A x + b and P = A P Aᵀ + Q among the states that are not diffuse, and zero for the rest."""
    is_diffuse = np.array(diffuse)
    own = np.flatnonzero(~is_diffuse)
    block = np.ix_(own, own)
    mean, cov, left = _doubled(A[block], Q[block], b[own])
    settles = (abs(left) < jnp.finfo(A.dtype).eps).all() & (A[~is_diffuse][:, is_diffuse] == 0).all()
    message = (
        "A stationary start needs states that decay and depend on no diffuse one. "
        "Declare the others diffuse, or difference the series."
    )
    return jnp.zeros_like(b).at[own].set(mean), checked_values(jnp.zeros_like(Q).at[block].set(cov), settles, message)


@Program
def _doubled(A: Matrix, Q: Matrix, b: Vector) -> tuple[Vector, Matrix, Matrix]:
    """Smith's iteration: each turn doubles the number of steps whose noise and input are summed."""

    def double(_: jax.Array, sums: tuple[Vector, Matrix, Matrix]) -> tuple[Vector, Matrix, Matrix]:
        mean, cov, power = sums
        return mean + power @ mean, cov + power @ cov @ power.T, power @ power

    # Stopping short of 1 / ε steps keeps a mode on the unit circle from seeming to decay through rounding.
    mean, cov, left = iterate(4 * jnp.finfo(A.dtype).nmant // 5, double, (b, Q, A))
    return mean, (cov + cov.T) / 2, left
