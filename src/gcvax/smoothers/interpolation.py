"""The smoothed state between two samples: (1.15) to (1.17) of Osborne and Prvan."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gcvax.models.process import Process

Times = Float[Array, " m"]
States = Float[Array, "m n"]


def between(process: Process, t: Times, nu: int, left: tuple[Times, States], right: tuple[Times, States]) -> Times:
    """Derivative `nu` of the signal at times t.

    `left` is the time since the sample before each, and the smoothed state there. `right` is
    the time to the sample after, and the adjoint there, which is zero past the last sample.
    """
    (since, state), (until, adjoint) = left, right
    A, Q = process.discretise(t - since, since)
    r = jnp.vecmat(adjoint, process.discretise(t, until)[0])
    x = jnp.matvec(A, state) + jnp.matvec(Q, r)
    return jnp.vecdot(jax.vmap(lambda t: process.derivative_row(nu, t))(t), jnp.hstack([x, r]))
