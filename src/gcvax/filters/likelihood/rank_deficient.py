"""The diffuse likelihood when the samples leave some directions of the start undetermined.

Durbin and Koopman's likelihood then holds the product of the nonzero eigenvalues of the start's information. The filter
sums the logs of its pivots, which measure the same space in slanted coordinates. What is missing is their volume.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from gcvax.filters.recursion.leading_gap import waiting, waits
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry
from gcvax.filters.scans.sequential import Samples
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.least_squares import LeastSquares
from gcvax.numerics.linalg import Matrix, Scalar, orthonormal_rows
from gcvax.numerics.loop import anywhere, plain_scan
from gcvax.numerics.meshes import varying_like


def log_det_missing(problem: LeastSquares) -> Scalar:
    if len(problem.pivots) < 2:
        return jnp.zeros((), problem.pivots.dtype)
    return orthonormal_rows(_seen_directions(problem) * (problem.pivots == 0).any())[1]


def sums_of(state: Carry) -> Sums:
    """Of a filter that has not waited for its first sample."""
    return state.sums._replace(log_det=state.sums.log_det + log_det_missing(state.start.problem))


def log_det_missing_after(model: Model, y: Samples, problem: LeastSquares) -> Scalar:
    """After a whole series. Over a leading gap, the filter counted how all directions shrink, and not the seen ones."""
    if len(problem.pivots) < 2 or model.transition is None:
        return log_det_missing(problem)
    diffuse = np.array(model.diffuse)

    def traced_back() -> Scalar:
        timeline = Timeline.of(waiting(model, y))

        def step(directions: Matrix, row: PyTree) -> tuple[Matrix, Scalar]:
            now: Any = timeline(row[0])
            is_skipped = waits(now, row[1])
            moved = jnp.where(is_skipped, directions @ now.transition[diffuse][:, diffuse], directions)
            directions, change = orthonormal_rows(moved)
            return directions, change - jnp.where(is_skipped, now.start_log_det, 0)

        seen = (~jnp.isnan(y)).any(1).cumsum()
        return plain_scan(step, _seen_directions(problem), (timeline.rows, seen), reverse=True)[1].sum()

    has_waited = anywhere(jnp.isnan(y[0]).all() & (problem.pivots == 0).any())
    return lax.cond(has_waited, jax.checkpoint(traced_back), lambda: varying_like(log_det_missing(problem), y))


def _seen_directions(problem: LeastSquares) -> Matrix:
    return problem.triangle[:, :-1] * (problem.pivots > 0)[:, None]
