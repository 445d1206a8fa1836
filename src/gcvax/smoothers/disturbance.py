"""The backward recursion of Durbin and Koopman, which inverts no state covariance.

It carries the adjoint r and its variance N. Like the filter's mean, r has a column for
each diffuse state, and the start that the whole series implies is put in at the end.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Columns
from gcvax.filters.recursion.step import Carry
from gcvax.filters.recursion.univariate import in_turn
from gcvax.filters.scans import folding
from gcvax.filters.scans.parallel import predictions, update_all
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
from gcvax.numerics.trees import concatenate, prepend, take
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


def run_folding(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> Posterior:
    """`run`, with the diffuse start folded into P after the first samples, and taken out again on the way back."""

    def smoothed(
        timeline: Timeline, predicted: Covariance, y: Samples, later: Adjoint, start: Solution
    ) -> tuple[Adjoint, Posterior]:
        first, found = back(timeline, predicted, y, later, partial(_step, start, gamma))
        return first, found.posterior

    def without_start(timeline: Timeline, state: Carry, y: Samples) -> tuple[Carry, Adjoint, Posterior]:
        last, predicted = using_structure(there, timeline, state, y, gamma)
        return last, *smoothed(timeline, predicted, y, _nothing_later(last.belief), last.start.problem.solve())

    if not state.start.problem.pivots.size:
        return without_start(timeline, state, y)[-1]
    if not (head := folding.head_length(state, len(y))):
        return run(timeline, state, y, gamma)[1]
    settled, predicted = there(timeline.part(slice(head)), state, y[:head], gamma)
    fold = folding.Fold.of(settled)
    last, adjoint, later = without_start(timeline.part(slice(head, None)), fold.state, y[head:])
    adjoint, start, cancels = _unfolded(adjoint, settled)
    _, first = smoothed(timeline.part(slice(head)), predicted, y[:head], adjoint, start)
    failed = fold.fails(last) | cancels
    return folding.unless(failed, concatenate([first, later]), lambda: run(timeline, state, y, gamma)[1])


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


def run_parallel(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Posterior]:
    """The same by associative scan: each backward step is r ← Lᵀ r + r₀ and N ← Lᵀ N L + N₀."""
    predicted = predictions(timeline, state.belief, y, gamma)
    final, _ = update_all(timeline, state, predicted, y, gamma)
    start, zero = final.start.problem.solve(), _nothing_later(state.belief)
    samples = timeline.rows, take(predicted, slice(-1)), y

    def affine(row: PyTree, belief: Covariance, y: Vector) -> tuple[Matrix, Adjoint]:
        model = timeline(row)
        _, updates = updated(model, belief, y, gamma)
        L, _ = in_turn(lambda L, u: (L - jnp.outer(u.gain, u.row @ L), None), identity(zero.N), updates)
        return L if model.transition is None else model.transition @ L, in_turn(undo, zero, updates, reverse=True)[0]

    def compose(later: tuple[Matrix, Adjoint], earlier: tuple[Matrix, Adjoint]) -> tuple[Matrix, Adjoint]:
        return later[0] @ earlier[0], jax.tree.map(jnp.add, later[1].through(earlier[0]), earlier[1])

    backwards = slice(None, None, -1)
    _, adjoints = prefixes(compose, take(jax.vmap(affine)(*samples), backwards))
    later = take(prepend(zero, take(adjoints, slice(-1))), backwards)
    found = jax.vmap(lambda later, row, *rest: _step(start, gamma, later, timeline(row), *rest)[1])(later, *samples)
    return final, found.posterior
