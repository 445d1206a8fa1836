"""The curve a fixed number of samples back, for many samples at once, under one bandwidth and kind of noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gcvax.compilation.padding import padded, size_class
from gcvax.compilation.program import Program
from gcvax.filters.recursion.step import Step
from gcvax.numerics.linalg import Matrix, Vector
from gcvax.numerics.trees import take
from gcvax.smoothers.methods import LONG_GAP
from gcvax.streams.estimates import NO_MEMBER, Best
from gcvax.streams.noise_filters import Member
from gcvax.streams.spline_rows import IDLE, Rows
from gcvax.streams.stream_state import SHORT_CHUNK, Banks, StreamState, filtered
from gcvax.streams.validation_gate import WARM_UP_ROWS

MOST_LAGGED = 1024  # samples at once


def may_lag_together(now: StreamState, steps: np.ndarray, lag: int, long_gap: float) -> int:
    """How many of the samples after these steps. Near the start and around a gap, each needs the exact smoother."""
    is_start_known = np.asarray(now.earlier.grid.state.start.problem.pivots)[0].all()
    if not lag or not is_start_known or now.taken <= max(lag, WARM_UP_ROWS) or now.calibration.is_open:
        return 1
    typical_step, _ = now.calibration.scale
    gaps = np.flatnonzero(np.append(Rows.of(now.recent).step, steps) > min(long_gap, LONG_GAP) * typical_step)
    return max(int(gaps[0]) - len(now.recent), 1) if gaps.size else len(steps)


def lagged_by_member(earlier: Banks, rows: np.ndarray, lag: int, bests: Best) -> np.ndarray:
    """`lagged_moments` for the last few rows, each under its best filter and at σ² = 1. `earlier` precedes the rows."""
    starts = np.arange(len(rows) - len(bests.point), len(rows)) - lag
    moments, few = np.empty((2, *bests.mean.shape)), len(starts) == 1
    size = size_class(max(len(rows), 0 if few else lag + MOST_LAGGED + 2 * SHORT_CHUNK))
    padded_rows = Rows.of(padded(rows, size, IDLE))
    filters = np.column_stack([bests.member, np.where(bests.is_coloured, 0, bests.point)])
    for member, point in np.unique(filters, axis=0):
        is_own = (filters == (member, point)).all(1)
        own = starts[is_own] if few else np.resize(starts[is_own], MOST_LAGGED)
        found = lagged_moments(*_filter(earlier, member, point), padded_rows, own, lag)
        moments[:, is_own] = np.asarray(found)[:, : is_own.sum(), : moments.shape[-1]]
    return moments


def _filter(banks: Banks, member: int, point: int) -> tuple[Member, np.ndarray, np.ndarray]:
    """The model, mean and covariance of a member of the noise bank, or if there is none, of a point of the grid."""
    if banks.noise and member != NO_MEMBER:
        return banks.noise.members.one(member)
    (mean, cov), gamma = map(np.asarray, filtered(banks.grid, int(point))), np.asarray(banks.grid.own["gamma"])[point]
    return Member(1 / gamma, poles=np.zeros(0, complex), settled_cov=np.zeros((0, 0)), white=1.0), mean, cov / gamma


@Program
def lagged_moments(
    member: Member, mean: Vector, cov: Matrix, rows: Rows, starts: Int[Array, " k"], lag: int
) -> Float[Array, "2 k m"]:
    """The mean and variance of the trend at each of `starts`, given the rows up to `lag` after it."""
    order = len(mean) - len(member.settled_cov)

    def report(step: Step) -> tuple:
        belief = step.filtered.belief
        return belief.mean[:order, 0], belief.cov[:order], step.moving.transition, take(step.updates, 0)

    _, (means, crosses, transitions, updates) = member.run(mean, cov, rows, report)

    def look_further(ahead: Array, state: tuple) -> tuple:
        """The fixed-point smoother: `cross` is the covariance of the trend then with the state now."""
        mean, variance, cross = state
        row, gain, error, error_variance = take(updates, starts + ahead)
        cross = cross @ transitions[starts + ahead].mT
        with_y = (cross * row[:, None]).sum(-1)
        share = with_y / error_variance[:, None]
        return mean + share * error, variance - share * with_y, cross - with_y[..., None] * gain[:, None]

    first = means[starts], jnp.diagonal(crosses[starts], 0, 1, 2), crosses[starts]
    mean, variance, _ = jax.lax.fori_loop(1, lag + 1, look_further, first)
    return jnp.stack([mean, variance])
