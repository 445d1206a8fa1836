"""The smoother of Durbin and Koopman: the states that follow from the adjoint, sample by sample.

The start that the whole series implies is put into the adjoint's columns at the end.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.step import Carry
from gcvax.filters.recursion.univariate import Update
from gcvax.filters.scans import folding, parallel
from gcvax.filters.scans.sequential import Samples
from gcvax.filters.scans.sparse_transition import using_structure
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.associative_scan import prefixes
from gcvax.numerics.least_squares import Solution
from gcvax.numerics.linalg import (
    Scalar,
    Vector,
    congruence,
    gram,
    identity,
    ldl,
    ratio,
    root,
    solve_lower,
)
from gcvax.numerics.trees import concatenate, flatten, prepend, take
from gcvax.smoothers import adjoint
from gcvax.smoothers.adjoint import Adjoint, StepBack
from gcvax.smoothers.forward_backward import Posterior, prediction, there, updated


class Details(NamedTuple):
    posterior: Posterior
    later: Adjoint  # of the next sample, which is what the process noise answers to


def _recalled(gamma: Scalar, model: Model, record: tuple[Covariance, Vector]) -> tuple[Update, Covariance]:
    """Only the predicted belief is stored: repeating an update is cheaper than reading its results."""
    filtered, updates = updated(model, *record, gamma)
    return updates, filtered


def _details(start: Solution, back: StepBack) -> Details:
    (x, _, P, _), (r, N) = back.record, back.after
    posterior = Posterior.of(back.model, start, x + P @ r, P - congruence(P, N))
    return Details(posterior._replace(adjoint=start.marginal(back.before.r)[0]), back.of_noise)


def _back(
    start: Solution, gamma: Scalar, timeline: Timeline, y: Samples, predicted: Covariance, later: Adjoint
) -> tuple[Adjoint, Details]:
    return adjoint.run(timeline, later, (predicted, y), partial(_recalled, gamma), partial(_details, start))[:2]


def details(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Details]:
    final, predicted = there(timeline, state, y, gamma)
    return final, _back(
        final.start.problem.solve(), gamma, timeline, y, predicted, Adjoint.of_nothing(final.belief.mean)
    )[1]


def run(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Posterior]:
    final, found = details(timeline, state, y, gamma)
    return final, found.posterior


class Rest(NamedTuple):
    """The samples after a fold, smoothed."""

    last: Carry
    adjoint: Adjoint  # at the fold
    posterior: Posterior
    has_failed: Array | bool = False


def run_folding(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Posterior:
    """`run`, with the diffuse start folded into P after the first samples, and taken out again on the way back."""
    if not state.start.problem.pivots.size:
        return _in_sequence(timeline, state, y, gamma).posterior
    if not (head := folding.head_length(state, len(y))):
        return run(timeline, state, y, gamma)[1]
    return _after_a_head(head, _in_sequence, timeline, state, y, gamma)


def run_parallel(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Posterior:
    """The same on blocks of samples side by side."""
    head, length = parallel.layout(state, len(y))
    if head == len(y):
        return run(timeline, state, y, gamma)[1]
    return _after_a_head(head, partial(_in_blocks, length), timeline, state, y, gamma)


def _smoothed(
    start: Solution, gamma: Scalar, timeline: Timeline, y: Samples, predicted: Covariance, later: Adjoint
) -> tuple[Adjoint, Posterior]:
    first, found = _back(start, gamma, timeline, y, predicted, later)
    return first, found.posterior


def _after_a_head(
    head: int, folded: Callable, timeline: Timeline, state: Carry, y: Samples, gamma: Scalar
) -> Posterior:
    settled, predicted = there(timeline.part(slice(head)), state, y[:head], gamma)
    fold = folding.Fold.of(settled)
    rest = folded(timeline.part(slice(head, None)), fold.state, y[head:], gamma)
    later, start, cancels = _unfolded(rest.adjoint, settled)
    _, first = _smoothed(start, gamma, timeline.part(slice(head)), y[:head], predicted, later)
    failed = fold.fails(rest.last) | cancels | rest.has_failed
    return folding.unless(failed, concatenate([first, rest.posterior]), lambda: run(timeline, state, y, gamma)[1])


def _in_sequence(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Rest:
    last, predicted = using_structure(there, timeline, state, y, gamma)
    return Rest(
        last,
        *_smoothed(last.start.problem.solve(), gamma, timeline, y, predicted, Adjoint.of_nothing(last.belief.mean)),
    )


def _in_blocks(length: int, timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Rest:
    """Going back through a block is r ← M r + r₀ and N ← M N Mᵀ + N₀, and such maps compose by associative scan."""

    def as_a_map(timeline: Timeline, y: Samples, predicted: Covariance) -> Adjoint:
        """With r = [M, r₀], and N₀."""

        def recall(model: Model, record: tuple[Covariance, Vector]) -> tuple[Update, None]:
            updates, _ = _recalled(gamma, model, record)
            return updates._replace(error=jnp.pad(updates.error, ((0, 0), (n, 0)))), None

        return adjoint.run(timeline, Adjoint(jnp.eye(n, n + 1, dtype=y.dtype), zero.N), (predicted, y), recall)[0]

    def composed(later: Adjoint, earlier: Adjoint) -> Adjoint:
        moved = later.through(earlier.r[:, :n].T)
        return Adjoint(moved.r + earlier.r * (np.arange(n + 1) == n), moved.N + earlier.N)

    n, zero, backwards = len(state.belief.cov), Adjoint.of_nothing(state.belief.mean), slice(None, None, -1)
    blocks = parallel.Blocks.of(timeline, y, length)
    last, predicted, _, has_failed = parallel.filtered(blocks, state, gamma, prediction)
    maps = prefixes(composed, take(blocks.each(as_a_map, predicted), backwards))
    later = take(prepend(zero, Adjoint(maps.r[:-1, :, n:], maps.N[:-1])), backwards)
    first, posterior = blocks.each(partial(_smoothed, last.start.problem.solve(), gamma), predicted, later)
    return Rest(last, take(first, 0), flatten(posterior), has_failed)


def _unfolded(folded: Adjoint, settled: Carry) -> tuple[Adjoint, Solution, Array]:
    """The adjoint at a fold given the start β, and β given all samples, by Woodbury's identity.

    The last says whether the later samples shrink the variance of β so far that digits are lost.
    """
    (r, N), early, G = folded, settled.start.problem.solve(), settled.belief.mean[:, :-1]
    W = early.inverse * root(early.variances)  # a factor of the early covariance of β
    Z = G @ W
    mean = early.mean + W @ (Z.T @ r[:, 0])
    lower, left = ldl(identity(mean) - congruence(Z.T, N))  # the share of that covariance that is left
    precisions = ratio(jnp.ones_like(left), left)
    N = N + gram(solve_lower(lower, Z.T @ N).T, precisions)
    columns = jnp.column_stack([-N @ G, r[:, 0] + N @ (G @ mean)])
    is_unknown = early.pivots == 0
    start = Solution(mean, jnp.where(is_unknown, early.inverse, W @ lower), jnp.where(is_unknown, 0, precisions))
    return Adjoint(columns, N), start, (left < 1 / folding.far(left)).any()
