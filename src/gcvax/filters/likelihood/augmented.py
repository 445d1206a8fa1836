"""The sums of a whole series, with the diffuse start estimated once at its end (de Jong 1991).

The step then holds no least-squares problem, and there is one loop where folding has three. At 13 states the sums and
their gradient compile in a fifth of the time. But rank is judged only at the end, so the sums are NaN unless the
samples determine the start well.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from gcvax.filters.likelihood.adjoint import Errors, Patterns, System, innovations
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.univariate import measurements
from gcvax.filters.scans.sequential import Samples
from gcvax.filters.scans.sparse_transition import FEWEST_STATES
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar, Vector, diagonal, identity, orthogonalise, solve_lower, symmetric
from gcvax.numerics.loop import HISTORY_LIMIT
from gcvax.numerics.sparse import Pattern
from gcvax.numerics.trees import replaced


def fits_in_memory(model: Model, y: Array, in_matrices: bool) -> bool:
    columns = sum(model.diffuse) + 1
    return y.size * (model.states + columns) * (model.states if in_matrices else 1) <= HISTORY_LIMIT


def patterns_of(transition: Array | None) -> Patterns:
    """For a transition whose values are known."""
    if transition is None or transition.ndim > 2 or len(transition) < FEWEST_STATES:
        return None, None
    is_entry = np.asarray(transition) != 0
    own, transposed = (pattern if holds_all else None for pattern, holds_all in map(Pattern.of, (is_entry, is_entry.T)))
    return own, transposed


def sums(model: Model, y: Samples, gamma: Scalar, patterns: Patterns, with_gcv: bool, in_matrices: bool) -> Sums:
    """t − δ and S are zero unless `with_gcv`. The derivatives in A and C are NaN unless `in_matrices`."""
    timeline = Timeline.of(model)
    measured = jax.vmap(lambda row, y: measurements(timeline(row), y))(timeline.rows, y)
    system = System(_symmetric(model), measured.row, measured.value, measured.variance(gamma))
    errors, moved = innovations(in_matrices, system, measured.noise if with_gcv else None, patterns)
    samples = measured.seen.sum().astype(y.dtype)
    counts = samples, samples - sum(model.diffuse)
    if not with_gcv:
        return Sums(*counts, 0 * samples, 0 * samples, *_regressed(errors, measured.seen))
    totals, (in_quadratic, in_log_det) = jax.jvp(lambda errors: _regressed(errors, measured.seen), (errors,), (moved,))
    return Sums(*counts, gamma * in_log_det, -(gamma**2) * in_quadratic, *totals)


def _symmetric(model: Model) -> Model:
    """The filter reads one triangle of Q, and its adjoint takes Q for symmetric."""
    Q = None if model.process_cov is None else jnp.vectorize(symmetric, signature="(n,n)->(n,n)")(model.process_cov)
    return replaced(model, process_cov=Q)


def _regressed(errors: Errors, seen: Bool[Array, "T p"]) -> tuple[Scalar, Scalar]:
    """rᵀ V⁻¹ r and log det V, from the regression of the last column of the errors on the others."""
    columns, weights = errors.e.reshape(seen.size, -1).T, jnp.where(seen, 1 / errors.F, 0).ravel()
    pivots = _pivots(columns, weights) if len(columns) > 1 else columns**2 @ weights
    return pivots[-1], jnp.where(seen, jnp.log(errors.F), 0).sum() + jnp.log(pivots[:-1]).sum()


def _pivots(columns: Array, weights: Vector) -> Vector:
    """The weighted squares of what each column adds to those before it. NaN if that costs half of the digits."""
    lower, _ = orthogonalise(*lax.stop_gradient((columns, weights)))
    residuals = solve_lower(lower, identity(lower)) @ columns
    # These products are diagonal, so that a second-order expansion has the pivots' first two derivatives.
    products = (residuals * weights) @ residuals.T
    squares = diagonal(products)
    pivots = squares - (jnp.tril(products, -1)[:, :-1] * (products[:, :-1] / squares[:-1])).sum(1)
    is_determined = (residuals**2).sum(1) > jnp.finfo(weights.dtype).eps * (columns**2).sum(1)
    return jnp.where(is_determined[:-1].all(), pivots, jnp.nan)
