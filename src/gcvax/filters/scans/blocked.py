"""A static state, many samples per Cholesky factorisation.

The factor of a block's innovation covariance holds the innovation of each of its samples,
so the score at every sample comes with it, and all the work is products of large matrices.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import prediction_errors
from gcvax.filters.recursion.step import Carry, Step, summary, tally
from gcvax.filters.recursion.univariate import Innovation, Measurement, measurements
from gcvax.filters.scans.sequential import Report, Samples, nothing
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import in_chunks, plain_scan, scan
from gcvax.numerics.trees import flatten, take
from gcvax.numerics.whitening import whitener


def run(
    timeline: Timeline, state: Carry, y: Samples, gamma: Scalar, report: Report = nothing, *, fresh: bool = False
) -> tuple[Carry, PyTree]:
    """As `sequential.run`. With `fresh`, the state has seen no sample."""
    states, outputs = timeline.at(0).states, y.shape[1]

    def block(fresh: bool, state: Carry, samples: tuple[PyTree, Samples]) -> tuple[Carry, PyTree]:
        def count(totals: Carry, row: tuple[Innovation, Array]) -> tuple[Carry, Carry]:
            totals, _ = tally(totals, row[0], gamma, row[1])
            return totals, totals

        scalars = flatten(jax.vmap(lambda row, y: measurements(timeline(row), y))(*samples))
        belief, beliefs, innovations = _observe(state.belief, scalars, gamma, fresh, report is summary)
        totals, running = scan(count, state._replace(belief=None), (innovations, scalars.seen))
        filtered = take(running._replace(belief=beliefs), slice(outputs - 1, None, outputs))
        return totals._replace(belief=belief), jax.vmap(report)(Step(samples[0], filtered))

    # One block needs no update of P and Σ to give its scores, and shares C P Cᵀ among values of γ.
    if y.size <= 2 * states:
        return block(fresh, state, (timeline.rows, y))
    return in_chunks(partial(block, False), state, (timeline.rows, y), max(1, min(states, 64) // outputs))


def _observe(belief: Covariance, block: Measurement, gamma: Scalar, fresh: bool, variances: bool) -> tuple:
    """The belief after the block, the belief after each of its rows, and their innovations.

    With `variances`, those after each row hold only the diagonal of P.
    """
    (x, ζ, P, Σ), (C, y, R, *_) = belief, block
    CP = C @ P
    W = whitener(CP @ C.T + gamma * jnp.diag(R))
    deviation = 1 / jnp.diag(W)
    z, dz = W @ jax.vmap(prediction_errors, (0, 0, None))(C, y, x), -W @ (C @ ζ)
    # M = W F′ Wᵀ is the derivative of F in whitened form. Its triangles are running sums.
    WdF = W * R if fresh else W @ (C @ Σ @ C.T + jnp.diag(R))
    diagonal = (WdF * W).sum(1)
    earlier = _before(W[:, :, None] * z[:, None])
    dz = dz - (WdF[:, :, None] * earlier).sum(1)
    scale = deviation[:, None]
    innovations = Innovation(scale * z, deviation**2, scale * dz, deviation**2 * diagonal, jnp.zeros(len(y), bool))

    B = W @ CP
    dB = -jnp.tril(WdF @ W.T, -1) @ B - diagonal[:, None] * B / 2
    dB, dz = dB if fresh else dB + W @ (C @ Σ), dz - diagonal[:, None] * z / 2

    def updated(total: PyTree) -> Covariance:
        change = total(dB, B)
        return Covariance(
            x + total(B, z), ζ + total(dB, z) + total(B, dz), P - total(B, B), Σ - change - change.swapaxes(-1, -2)
        )

    last = updated(lambda a, b: a.T @ b)
    each = updated(lambda a, b: _before(terms := a[:, :, None] * b[:, None]) + terms)
    each = each._replace(cov=jnp.diag(P) - _before(B**2) - B**2) if variances else each
    return last, each, innovations


def _before(terms: Array) -> Array:
    """Along the first axis, the sum of the terms before each one."""
    return plain_scan(lambda total, term: (total + term, total), jnp.zeros_like(terms[0]), terms)[1]
