"""The whole series as one generalised least-squares problem: (3.3) to (3.9) of Osborne and Prvan.

The prior, the transitions and the samples are the equations T x = f + S s, where s is
white. Paige's method finds the least s for which they can hold, and never inverts S.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from gcvax.filters.recursion.univariate import measurements
from gcvax.filters.scans.sequential import Samples
from gcvax.models.model import spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Scalar, Vector, factor
from gcvax.smoothers.forward_backward import Posterior

# Equations, T (n + p). Time grows with their cube, and memory with their square.
SIZE_LIMIT = 4000


def run(timeline: Timeline, y: Samples, gamma: Scalar) -> Posterior:
    T, f, S = _equations(timeline, y, gamma)
    # Rows of equal length make the result independent of each equation's units.
    scale = lax.stop_gradient(jnp.linalg.norm(T, axis=1))
    scale = jnp.where(scale > 0, scale, 1)
    T, f, S = T / scale[:, None], f / scale, S / scale[:, None]
    Q, R = jnp.linalg.qr(T)
    # Z spans what T x cannot reach. Projecting gives it the derivative that a complete QR lacks.
    Z = jnp.linalg.qr(lax.stop_gradient(Q), mode="complete")[0][:, T.shape[1] :]
    Z = Z - Q @ (Q.T @ Z)
    W, U = jnp.linalg.qr(S.T @ Z)
    s = W @ solve_triangular(U.T, -Z.T @ f, lower=True)
    solved = solve_triangular(R, Q.T @ jnp.column_stack([f + S @ s, S - S @ W @ W.T]))
    solved = solved.reshape(len(y), -1, solved.shape[1])
    mean, errors = solved[..., 0], solved[..., 1:]
    determined = (abs(jnp.diag(R)) > len(T) * jnp.finfo(y.dtype).eps * jnp.linalg.norm(R, axis=0)).all()
    return Posterior(jnp.where(determined, mean, jnp.nan), jnp.where(determined, errors @ errors.mT, jnp.inf))


def _equations(timeline: Timeline, y: Samples, gamma: Scalar) -> tuple[Matrix, Vector, Matrix]:
    def sample(row: Array, y: Vector) -> tuple[Array, ...]:
        model = spelled_out(timeline(row))
        C, values, R, *_ = measurements(model, y)
        return model.transition, model.state_offset, factor(model.process_cov), C, values, jnp.sqrt(gamma * R)

    def banded(blocks: Array) -> Matrix:
        places = jnp.eye(len(blocks), len(y), dtype=y.dtype)
        rows = jnp.einsum("kij,kl->kilj", blocks, places)
        return rows.reshape(len(blocks) * blocks.shape[1], len(y) * blocks.shape[2])

    A, b, root_Q, C, values, deviations = jax.vmap(sample)(timeline.rows, y)
    first = timeline.at(0)
    proper, size = np.flatnonzero(~np.array(first.diffuse)), len(y) * first.states
    unit = jnp.eye(size, dtype=y.dtype)
    T = jnp.vstack([unit[proper], unit[first.states :] - banded(A[:-1]), banded(C)])
    f = jnp.concatenate([first.initial_mean[proper], b[:-1].ravel(), values.ravel()])
    prior = factor(first.initial_cov)[proper]
    return T, f, jax.scipy.linalg.block_diag(prior, banded(root_Q[:-1]), jnp.diag(deviations.ravel()))
