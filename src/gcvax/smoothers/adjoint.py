"""The backward recursion of Durbin and Koopman, which inverts no state covariance and needs only the filter's gains.

It carries the adjoint r of the state and its variance N. Like the filter's mean, r has a column for each diffuse state.
Smoothed states follow from them, and so does the gradient of the log-likelihood in every variance: that in Q at one
step is (r rᵀ − N) / 2, and that in the noise variance of one measurement is (u² − D) / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.diffuse import Columns
from gcvax.filters.recursion.univariate import Update, in_turn
from gcvax.filters.scans.sequential import nothing
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Scalar, congruence, deflate, tidied
from gcvax.numerics.loop import scan


class Adjoint(NamedTuple):
    r: Columns
    N: Matrix

    @classmethod
    def of_nothing(cls, like: Columns) -> "Adjoint":
        """After the last sample."""
        return cls(jnp.zeros_like(like), jnp.zeros((len(like), len(like)), like.dtype))

    def through(self, transition: Matrix | None) -> "Adjoint":
        if transition is None:
            return self
        return Adjoint(transition.T @ self.r, congruence(transition.T, tidied(self.N)))


class Weights(NamedTuple):
    """Of an objective b Σ log F + Σ w e² / F, with a w for each column of the errors e.

    Given these, the pass carries b N − r diag(w) rᵀ in place of N. That is the objective's gradient in Q, and to form
    it from r at each step would take n times the work.
    """

    of_log_det: Scalar
    of_squares: Float[Array, " d+1"]


class Undone(NamedTuple):
    """A measurement's smoothing error, the variance of that, and minus its covariance with the adjoint after it."""

    u: Float[Array, "*p d+1"]
    D: Float[Array, "*p"]
    NK: Float[Array, "*p n"]


class StepBack(NamedTuple):
    """All that is known of one sample on the way back. What no report reads is never computed."""

    row: PyTree
    model: Model
    record: PyTree
    after: Adjoint  # of the filtered state
    before: Adjoint  # of the predicted one
    of_noise: Adjoint  # of the state that the row's transition leads to, which its process noise answers to
    undone: Undone


def undo(after: Adjoint, update: Update, weights: Weights | None = None) -> tuple[Adjoint, Undone]:
    """The adjoint before a measurement."""
    (r, N), (C, K, e, F) = after, update
    scaled, own, NK = e * (1 / F), 1 / F, K @ N
    u = scaled - K @ r
    if weights is None:
        return Adjoint(r + jnp.outer(C, u), deflate(N, C, K, own)), Undone(u, own + NK @ K, NK)
    cross = r @ (weights.of_squares * scaled)
    own = weights.of_log_det * own - weights.of_squares @ scaled**2 + 2 * K @ cross
    N = deflate(N, C, K, own) - jnp.outer(cross, C) - jnp.outer(C, cross)
    return Adjoint(r + jnp.outer(C, u), N), Undone(u, own + NK @ K, NK + cross)


def run(
    timeline: Timeline,
    last: Adjoint,
    records: PyTree,
    recall: Callable[[Model, PyTree], tuple[Update, PyTree]],
    report: Callable[[StepBack], PyTree] = nothing,
    *,
    weights: Weights | None = None,
    totals: PyTree = None,
    summand: Callable[[StepBack], PyTree] = nothing,
) -> tuple[Adjoint, PyTree, PyTree]:
    """The adjoint before the first row, the `report` of each step, and `totals` with each step's `summand` added.

    `recall(model, record)` gives the updates of a sample from what the filter recorded, and the record to report.
    """

    def step(carry: tuple[Adjoint, PyTree], sample: tuple) -> tuple[tuple[Adjoint, PyTree], PyTree]:
        (later, totals), (row, record) = carry, sample
        model = timeline(row)
        updates, record = recall(model, record)
        after = later if timeline.leads_in else later.through(model.transition)
        before, undone = in_turn(lambda after, update: undo(after, update, weights), after, updates, reverse=True)
        earlier = before.through(model.transition) if timeline.leads_in else before
        back = StepBack(row, model, record, after, before, before if timeline.leads_in else later, undone)
        return (earlier, jax.tree.map(jnp.add, totals, summand(back))), report(back)

    (first, totals), reports = scan(step, (last, totals), (timeline.rows, records), reverse=True)
    return first, reports, totals
