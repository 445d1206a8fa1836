"""A diffuse start when there is no measurement noise, or next to none, in some output or in all.

Given the start, the first samples would have no variance, and de Jong's filter divides by that. But what is wholly
unknown stays so if a finite variance is added to it. Any will do, so it gets one as large as the process noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from gcvax.compilation.program import Program
from gcvax.models.approximated import AnyModel, M
from gcvax.models.model import Model, spelled_out
from gcvax.numerics.checks import is_concrete
from gcvax.numerics.linalg import Matrix, Vector, diagonal, is_definite, least_pivot, ratio
from gcvax.numerics.loop import plain_scan
from gcvax.numerics.trees import replaced


def may_be_zero(gamma: ArrayLike) -> bool:
    return not is_concrete(gamma) or is_zero(gamma)


def is_zero(gamma: ArrayLike) -> bool:
    """Whether it, or some γ of a grid, is known to be."""
    return is_concrete(gamma) and not np.all(np.asarray(gamma))


def lacks_noise(model: AnyModel, gamma: ArrayLike) -> bool:
    """Whether some output, or some combination of outputs, is known to be exact."""
    return is_zero(gamma) or (is_concrete(model.noise_cov) and _least_noise(model.noise_cov) == 0)


def _least_noise(cov: Array | None) -> float:
    return 1.0 if cov is None else least_pivot(cov)


def ready_for(model: M, gamma: ArrayLike) -> M:
    """A model with the same likelihood and posterior, which the filter can start on whatever γ is."""
    if not isinstance(model, Model) or not any(model.diffuse) or _is_surely_noisy(model, gamma):
        return model
    return replaced(model, initial_cov=model.initial_cov + jnp.diag(start_variances(model, gamma)))


def start_variances(model: Model, gamma: ArrayLike) -> Vector:
    """What to add to the variance of each state at the start. It is zero unless the state is diffuse and γ slight."""
    return _start_variances(lax.stop_gradient(model), lax.stop_gradient(gamma))


def _slight(like: Array) -> float:
    """The ratio of measurement noise to process noise below which the start would cost a quarter of the digits."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _is_surely_noisy(model: Model, gamma: ArrayLike) -> bool:
    """A rough test on the host, which spares most calls a compilation."""
    if may_be_zero(gamma) or not is_concrete(model.process_cov, model.observation, model.noise_cov):
        return False
    if model.process_cov is None:
        return _least_noise(model.noise_cov) > 0
    Q, C = np.asarray(model.process_cov), np.asarray(model.observation)
    return bool(
        np.min(gamma) * _least_noise(model.noise_cov) > _slight(model.observation) * Q.max() * abs(C).max() ** 2
    )


@Program
def _start_variances(model: Model, gamma: Array) -> Vector:
    """The variance of each state that would move the next n samples as much as the process noise does."""
    full = spelled_out(model)
    A, Q = (x.mean(0) if x.ndim == 3 else x for x in (full.transition, full.process_cov))
    R = full.noise_cov.reshape(-1, model.outputs, model.outputs)
    C = abs(full.observation).max(0) if full.observation.ndim == 3 else full.observation

    def step(reader: Matrix, _: Array) -> tuple[Matrix, Vector]:
        return reader @ A, (reader**2).max(0)

    reach = plain_scan(step, C, jnp.arange(model.states))[1].max(0)
    size = jnp.max(reach * (diagonal(Q) + diagonal(full.initial_cov)))
    # Where an output is exact at any sample, that may be the first at which it is seen.
    least_noise = jnp.where(is_definite(R).all(), diagonal(R.mean(0)).min(), 0)
    is_slight = jnp.min(gamma) * least_noise <= _slight(A) * size
    return jnp.where(is_slight & np.array(model.diffuse), ratio(jnp.where(size > 0, size, 1), reach), 0)
