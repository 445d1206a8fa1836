"""The filter on blocks of samples side by side, for one long series on an accelerator.

An associative scan (Särkkä and García-Fernández 2021) gives the belief at the start of each block. The ordinary step
then runs in all blocks at once. The scan can lose digits, so each block must end where the next one began. If one does
not, the series is filtered in sequence after all.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.step import Carry, Step
from gcvax.filters.scans import folding, sequential
from gcvax.filters.scans.sequential import Report, Samples, nothing
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.associative_scan import prefixes
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence, diagonal, gram, identity, ratio, solve, symmetric
from gcvax.numerics.loop import iterate
from gcvax.numerics.trees import flatten, prepend, replaced, take

LONGEST_BLOCK = 64  # samples. Each is a round of kernels, and the scan holds a few matrices for each block


class Span(NamedTuple):
    """A run of samples, given the state x at its start.

    The state after it is N(A x + b, P), and its samples have likelihood exp(ηᵀx − xᵀJx / 2).
    """

    A: Matrix
    b: Float[Array, "n 1"]
    P: Matrix
    eta: Float[Array, "n 1"]
    J: Matrix

    def then(self, later: "Span") -> "Span":
        n = len(self.A)
        right = jnp.hstack([self.A, self.P, self.b + self.P @ later.eta])
        A, P, b = jnp.split(solve(identity(self.P) + self.P @ later.J, right), [n, 2 * n], 1)
        return Span(
            later.A @ A,
            later.A @ b + later.b,
            symmetric(later.A @ P @ later.A.T) + later.P,
            A.T @ (later.eta - later.J @ self.b) + self.eta,
            symmetric(A.T @ later.J @ self.A) + self.J,
        )


class Blocks(NamedTuple):
    """A series cut into blocks of one length."""

    timeline: Timeline
    y: Float[Array, "blocks length p"]

    @classmethod
    def of(cls, timeline: Timeline, y: Samples, length: int) -> "Blocks":
        rows, y = jax.tree.map(lambda leaf: leaf.reshape(-1, length, *leaf.shape[1:]), (timeline.rows, y))
        return cls(replaced(timeline, rows=rows), y)

    def each(self, function: Callable, *others: PyTree) -> PyTree:
        """`function(timeline, y, *others)` for each block. The others have an entry for each."""
        return jax.vmap(lambda rows, *rest: function(replaced(self.timeline, rows=rows), *rest))(
            self.timeline.rows, self.y, *others
        )


def layout(state: Carry, samples: int) -> tuple[int, int]:
    """How many samples are filtered in sequence first, and the length of the blocks after them."""
    spare = max(samples - folding.settling(state), 0)
    length = min(LONGEST_BLOCK, max(math.isqrt(spare), 1))
    return samples - spare + spare % length, length


def run(
    timeline: Timeline, state: Carry, y: Samples, gamma: Scalar, report: Report = nothing, *, goes_on: bool = False
) -> tuple[Carry, PyTree]:
    """As `sequential.run`."""
    loop, (head, length) = partial(sequential.run, report=report), layout(state, len(y))
    if head == len(y):
        return loop(timeline, state, y, gamma)

    def in_blocks(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, PyTree, Array]:
        keep = nothing if report is nothing else lambda step: step.filtered._replace(watch=None)
        last, kept, earlier, has_failed = filtered(Blocks.of(timeline, y, length), state, gamma, keep)
        if kept is None:
            return last, None, has_failed
        # A block counts its own samples alone.
        sums = jax.tree.map(lambda before, own: before[:, None] + own, earlier, kept.sums)
        return last, jax.vmap(report)(Step(timeline.rows, flatten(kept._replace(sums=sums)))), has_failed

    return folding.after_a_head(head, loop, in_blocks, timeline, state, y, gamma, goes_on=goes_on)


def filtered(
    blocks: Blocks, state: Carry, gamma: Scalar, report: Report
) -> tuple[Carry, PyTree, PyTree, Bool[Array, ""]]:
    """The last state, the reports of each block, the sums before each, and whether the scan has failed.

    The state has no diffuse columns.
    """

    def through(timeline: Timeline, y: Samples, belief: Covariance) -> tuple[Carry, PyTree]:
        first = state._replace(belief=belief, sums=jax.tree.map(jnp.zeros_like, state.sums), lost=None)
        return sequential.run(timeline, first, y, gamma, report=report)

    spread = _spread(blocks.timeline(take(blocks.timeline.rows, (0, 0))))
    starts = _starts(blocks, state.belief, gamma, spread)
    ends, reports = blocks.each(through, starts)
    agrees = jax.vmap(_agree, (0, 0, None))(take(ends.belief, slice(-1)), take(starts, slice(1, None)), spread)
    sums = jax.tree.map(jnp.cumsum, prepend(state.sums, ends.sums))
    swing = None if ends.watch is None else folding.Swing(ends.watch.least.min(), ends.watch.most.max())
    last = state._replace(belief=take(ends.belief, -1), sums=take(sums, -1), watch=swing)
    return last, reports, take(sums, slice(-1)), ~agrees.all()


def _spread(model: Model) -> Matrix:
    """What the process noise adds in n steps.

    A span that began at a known state would divide by γ, and combining spans would cancel that. So each begins this
    far from its x, and the covariance of x is less by as much, even if that leaves it negative.
    """
    full = spelled_out(lax.stop_gradient(model))
    A, Q = full.transition, symmetric(full.process_cov)
    return iterate(model.states - 1, lambda _, P: congruence(A, P) + Q, Q)


class _Products(NamedTuple):
    """Σ eᵀ e / F."""

    total: Matrix

    def after(self, step: Step) -> "_Products":
        return _Products(self.total + gram(step.updates.error.T, 1 / step.updates.variance))


def _span(gamma: Scalar, spread: Matrix, timeline: Timeline, y: Samples) -> Span:
    """By the ordinary step, with x in columns of the mean as a diffuse start is."""
    n = len(spread)
    belief = Covariance.without_sensitivities(jnp.eye(n, n + 1, dtype=y.dtype), spread)
    end, _ = sequential.run(timeline, Carry(belief, watch=_Products(jnp.zeros((n + 1, n + 1), y.dtype))), y, gamma)
    last, products = end.belief, end.watch.total
    return Span(last.mean[:, :n], last.mean[:, n:], last.moments().cov - spread, -products[:n, n:], products[:n, :n])


def _starts(blocks: Blocks, belief: Covariance, gamma: Scalar, spread: Matrix) -> Covariance:
    """The belief before each block."""

    @jax.checkpoint
    def predicted(x: Matrix, P: Matrix, gamma: Scalar) -> tuple[Array, Array]:
        spans = blocks.each(partial(_span, gamma, spread))
        prior = Span(jnp.zeros_like(P), x, P - spread, jnp.zeros_like(x), jnp.zeros_like(P))
        totals = prefixes(Span.then, prepend(prior, take(spans, slice(-1))))
        return totals.b, totals.P + spread

    x, ζ, P, Σ = belief.moments()
    (x, P), (ζ, Σ) = jax.jvp(predicted, (x, P, gamma), (ζ, Σ, jnp.ones_like(gamma)))
    return prepend(belief, take(Covariance(x, ζ, P, Σ), slice(1, None)))


def _agree(right: Covariance, guess: Covariance, spread: Matrix) -> Bool[Array, ""]:
    """Whether two beliefs are the same in 60% of their digits, measured in standard deviations of the state."""
    right, guess = lax.stop_gradient((right.moments(), guess.moments()))
    x, ζ, P, Σ = jax.tree.map(lambda a, b: abs(a - b), right, guess)
    eps = jnp.finfo(P.dtype).eps
    stds: Vector = jnp.sqrt(abs(diagonal(right.cov)) + diagonal(spread))
    # The filter itself rounds a mean that is many standard deviations from zero.
    rounding = 256 * eps * (abs(right.mean[:, 0]) + stds * ratio(abs(right.mean[:, 0]), stds).max())
    in_mean, in_cov = (eps**0.6 * stds + rounding)[:, None], eps**0.6 * jnp.outer(stds, stds)
    per_gamma = ratio(abs(diagonal(right.cov_sensitivity)), stds**2).max()
    agreements = x <= in_mean, ζ <= per_gamma * in_mean, in_cov >= P, per_gamma * in_cov >= Σ
    return jnp.stack([agreement.all() for agreement in agreements]).all()
