"""A diffuse start when there is no measurement noise.

Given the start, the first samples would have no variance, and de Jong's filter divides by that. But what is wholly
unknown stays so if a finite variance is added to it. Any will do, so it gets one as large as the process noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from gcvax.compilation.program import Program
from gcvax.models.model import Model, spelled_out
from gcvax.numerics.checks import is_concrete
from gcvax.numerics.linalg import Matrix, Vector, diagonal, ratio
from gcvax.numerics.loop import plain_scan
from gcvax.numerics.trees import replaced


def may_be_zero(gamma: ArrayLike) -> bool:
    return not is_concrete(gamma) or is_zero(gamma)


def is_zero(gamma: ArrayLike) -> bool:
    """Whether it, or some γ of a grid, is known to be."""
    return is_concrete(gamma) and not np.all(np.asarray(gamma))


def ready_for(model: Model, gamma: ArrayLike) -> Model:
    """A model with the same likelihood and posterior, which the filter can start on whatever γ is."""
    if not any(model.diffuse) or not may_be_zero(gamma):
        return model
    spreads = jnp.where(jnp.any(gamma == 0), _start_variances(lax.stop_gradient(model)), 0)
    return replaced(model, initial_cov=model.initial_cov + jnp.diag(spreads * np.array(model.diffuse)))


@Program
def _start_variances(model: Model) -> Vector:
    """The variance of each state that would move the next n samples as much as the process noise does."""
    full = spelled_out(model)
    A, Q = (matrix.mean(0) if matrix.ndim == 3 else matrix for matrix in (full.transition, full.process_cov))
    C = abs(full.observation).max(0) if full.observation.ndim == 3 else full.observation

    def step(reader: Matrix, _: Array) -> tuple[Matrix, Vector]:
        return reader @ A, (reader**2).max(0)

    reach = plain_scan(step, C, jnp.arange(model.states))[1].max(0)
    size = jnp.max(reach * (diagonal(Q) + diagonal(full.initial_cov)))
    return ratio(jnp.where(size > 0, size, 1), reach)
