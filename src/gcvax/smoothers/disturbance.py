"""The backward recursion of Durbin and Koopman, which inverts no state covariance.

It carries the adjoint r and its variance N. Like the filter's mean, r has a column for
each diffuse state, and the start that the whole series implies is put in at the end.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Columns
from gcvax.filters.recursion.step import Carry
from gcvax.filters.recursion.univariate import in_turn
from gcvax.filters.scans import folding, parallel
from gcvax.filters.scans.sequential import Samples
from gcvax.filters.scans.sparse_transition import using_structure
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.associative_scan import prefixes
from gcvax.numerics.least_squares import Solution
from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    congruence,
    deflate,
    gram,
    identity,
    ldl,
    ratio,
    root,
    solve_lower,
    tidied,
)
from gcvax.numerics.trees import concatenate, flatten, prepend, take
from gcvax.smoothers.forward_backward import Posterior, Update, back, there, there_and_back, updated


class Adjoint(NamedTuple):
    r: Columns
    N: Matrix

    def through(self, transition: Matrix | None) -> "Adjoint":
        if transition is None:
            return self
        return Adjoint(transition.T @ self.r, congruence(transition.T, tidied(self.N)))


class Details(NamedTuple):
    posterior: Posterior
    later: Adjoint  # of the next sample, which is what the process noise answers to
    deleted: Float[Array, "T p"]  # the error of each measurement as predicted from all the others


def undo(adjoint: Adjoint, update: Update) -> tuple[Adjoint, tuple[Vector, Scalar]]:
    """The adjoint before a measurement, and the smoothing error u with its variance D."""
    (r, N), (C, K, e, F) = adjoint, update
    u, D = e * (1 / F) - K @ r, 1 / F + N @ K @ K
    return Adjoint(r + jnp.outer(C, u), deflate(N, C, K, 1 / F)), (u, D)


class Stepped(NamedTuple):
    """One sample as the backward pass leaves it. Means have a column for each diffuse state."""

    filtered: Covariance
    after: Adjoint  # of the filtered state
    u: Float[Array, "p d+1"]
    D: Float[Array, " p"]

    def smoothed(self) -> tuple[Columns, Matrix]:
        x, _, P, _ = self.filtered
        return x + P @ self.after.r, P - congruence(P, self.after.N)


def step_back(later: Adjoint, model: Model, predicted: Covariance, y: Vector, gamma: Scalar) -> tuple[Adjoint, Stepped]:
    """From the adjoint of the next sample to that of this one."""
    filtered, updates = updated(model, predicted, y, gamma)
    after = later.through(model.transition)
    before, (u, D) = in_turn(undo, after, updates, reverse=True)
    return before, Stepped(filtered, after, u, D)


def _step(
    start: Solution, gamma: Scalar, later: Adjoint, model: Model, predicted: Covariance, y: Vector
) -> tuple[Adjoint, Details]:
    before, stepped = step_back(later, model, predicted, y, gamma)
    u, explained = start.marginal(stepped.u, jnp.zeros_like(stepped.D))
    posterior = Posterior.of(model, start, *stepped.smoothed())._replace(adjoint=start.marginal(before.r)[0])
    return before, Details(posterior, later, u / (stepped.D - explained))


def _nothing_later(belief: Covariance) -> Adjoint:
    return Adjoint(jnp.zeros_like(belief.mean), jnp.zeros_like(belief.cov))


def details(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Details]:
    def turn(final: Carry) -> tuple[Adjoint, PyTree]:
        start = final.start.problem.solve()
        return _nothing_later(final.belief), lambda *arguments: _step(start, gamma, *arguments)

    return there_and_back(timeline, state, y, gamma, turn)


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
    first, found = back(timeline, predicted, y, later, partial(_step, start, gamma))
    return first, found.posterior


def _after_a_head(
    head: int, folded: Callable, timeline: Timeline, state: Carry, y: Samples, gamma: Scalar
) -> Posterior:
    settled, predicted = there(timeline.part(slice(head)), state, y[:head], gamma)
    fold = folding.Fold.of(settled)
    rest = folded(timeline.part(slice(head, None)), fold.state, y[head:], gamma)
    adjoint, start, cancels = _unfolded(rest.adjoint, settled)
    _, first = _smoothed(start, gamma, timeline.part(slice(head)), y[:head], predicted, adjoint)
    failed = fold.fails(rest.last) | cancels | rest.has_failed
    return folding.unless(failed, concatenate([first, rest.posterior]), lambda: run(timeline, state, y, gamma)[1])


def _in_sequence(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Rest:
    last, predicted = using_structure(there, timeline, state, y, gamma)
    return Rest(
        last, *_smoothed(last.start.problem.solve(), gamma, timeline, y, predicted, _nothing_later(last.belief))
    )


def _in_blocks(length: int, timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Rest:
    """Going back through a block is r ← M r + r₀ and N ← M N Mᵀ + N₀, and such maps compose by associative scan."""

    def as_a_map(timeline: Timeline, y: Samples, predicted: Covariance) -> Adjoint:
        """With r = [M, r₀], and N₀."""

        def step(later: Adjoint, model: Model, belief: Covariance, y: Vector) -> tuple[Adjoint, None]:
            columns = jnp.pad(belief.mean, ((0, 0), (n, 0)))
            return step_back(later, model, Covariance.without_sensitivities(columns, belief.cov), y, gamma)[0], None

        return back(timeline, predicted, y, Adjoint(jnp.eye(n, n + 1, dtype=y.dtype), zero.N), step)[0]

    def composed(later: Adjoint, earlier: Adjoint) -> Adjoint:
        moved = later.through(earlier.r[:, :n].T)
        return Adjoint(moved.r + earlier.r * (np.arange(n + 1) == n), moved.N + earlier.N)

    n, zero, backwards = len(state.belief.cov), _nothing_later(state.belief), slice(None, None, -1)
    blocks = parallel.Blocks.of(timeline, y, length)
    last, predicted, _, has_failed = parallel.filtered(
        blocks, state, gamma, lambda state, _: state.belief, reports_prediction=True
    )
    maps = prefixes(composed, take(blocks.each(as_a_map, predicted), backwards))
    later = take(prepend(zero, Adjoint(maps.r[:-1, :, n:], maps.N[:-1])), backwards)
    first, posterior = blocks.each(partial(_smoothed, last.start.problem.solve(), gamma), predicted, later)
    return Rest(last, take(first, 0), flatten(posterior), has_failed)


def _unfolded(adjoint: Adjoint, settled: Carry) -> tuple[Adjoint, Solution, Array]:
    """The adjoint at a fold given the start β, and β given all samples, by Woodbury's identity.

    The last says whether the later samples shrink the variance of β so far that digits are lost.
    """
    (r, N), early, G = adjoint, settled.start.problem.solve(), settled.belief.mean[:, :-1]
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
