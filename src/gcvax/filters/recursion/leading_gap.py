"""A diffuse start that waits for the first sample.

Over a long leading gap, the columns of a stable diffuse state shrink to nothing or fall in line
with each other, and what was unknown would pass for known. But a transition that maps the diffuse
states one to one onto themselves leaves them as unknown as they were. So their columns stay as they
are until a sample comes, and the determinant of each step that they skip is counted instead.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from gcvax.models.approximated import linear_part
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Scalar, orthogonalise, solve
from gcvax.numerics.loop import anywhere, plain_scan
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.trees import assembled, replaced


class WithLeadingGap(Model):
    """A model with log det(Aᵀ A) among the diffuse states for each step; NaN where they cannot wait."""

    start_log_det: Float[Array, "*T"]


def waiting(model: Any, y: Float[Array, "T p"]) -> Any:
    """Of any model."""
    if not any(model.diffuse) or linear_part(model).transition is None:
        return model
    if not isinstance(model, Model):
        return replaced(model, linear=waiting(model.linear, y))
    A, diffuse = spelled_out(model).transition, np.array(model.diffuse)

    def log_det(A: Matrix) -> Scalar:
        own = A[diffuse][:, diffuse]
        _, pivots = orthogonalise(own, jnp.ones_like(own[0]))
        # How det A answers to a relative change of each entry, in any units. Rounding can hide that it is zero.
        gains = lax.stop_gradient(own.T) * solve(lax.stop_gradient(own), jnp.eye(len(own), dtype=A.dtype))
        is_regular = (pivots > 0).all() & (abs(gains) < 1 / (1024 * jnp.finfo(A.dtype).eps)).all()
        can_wait = is_regular & (A[~diffuse][:, diffuse] == 0).all()
        return jnp.where(can_wait, jnp.log(jnp.where(pivots > 0, pivots, 1)).sum(), jnp.nan)

    never = varying_like(jnp.full(A.shape[:-2], jnp.nan, A.dtype), A)
    found = lax.cond(_has_a_leading_gap(y), jnp.vectorize(log_det, signature="(n,n)->()"), lambda _: never, A)
    return assembled(WithLeadingGap, vars(model) | {"start_log_det": found})


def waits(model: WithLeadingGap, samples_seen: Scalar) -> Array:
    """Whether the diffuse columns skip this step."""
    return (samples_seen == 0) & jnp.isfinite(model.start_log_det)


def traced_back(
    timeline: Timeline, y: Float[Array, "T p"], columns: Float[Array, "T n d+1"]
) -> Float[Array, "T n d+1"]:
    """The predicted columns, with those of the leading gap made to lead to the ones at its end."""
    if not isinstance(first := timeline.at(0), WithLeadingGap):
        return columns
    diffuse, seen = np.flatnonzero(first.diffuse), (~jnp.isnan(y)).any(1).cumsum()

    def step(later: Matrix, row: tuple) -> tuple[Matrix, Matrix]:
        model: Any = timeline(row[0])
        held = row[2][diffuse, :-1]
        is_skipped, unit = waits(model, row[1]), jnp.eye(len(diffuse), dtype=y.dtype)
        own = jnp.where(is_skipped, model.transition[diffuse][:, diffuse], unit)
        earlier = jnp.where(is_skipped, solve(own, later), held)
        return earlier, earlier

    def corrected(columns: Array) -> Array:
        _, own = plain_scan(step, columns[-1, diffuse, :-1], (timeline.rows, seen, columns), reverse=True)
        return columns.at[:, diffuse, :-1].set(own)

    return lax.cond(_has_a_leading_gap(y), corrected, lambda columns: columns, columns)


def _has_a_leading_gap(y: Float[Array, "T p"]) -> Array:
    return anywhere(jnp.isnan(y[0]).all())
