"""What every recursive smoother shares: a forward pass that remembers, and a result."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.diffuse import Columns
from gcvax.filters.recursion.forms import Belief
from gcvax.filters.recursion.leading_gap import traced_back
from gcvax.filters.recursion.step import Carry, Step, observe
from gcvax.filters.recursion.univariate import Update
from gcvax.filters.scans import sequential
from gcvax.filters.scans.sequential import Samples
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.least_squares import Solution
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence
from gcvax.numerics.loop import scan


class Posterior(NamedTuple):
    """The state at each sample given all samples. What a caller does not read is never computed."""

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    # r, with smoothed state = predicted state + P r. Only some smoothers have it.
    adjoint: Float[Array, "T n"] | None = None
    # Of C x, and right for the outputs that were seen. Those are determined even where the state is not.
    output_cov: Float[Array, "T p p"] | None = None

    @classmethod
    def of(cls, model: Model, start: Solution, columns: Columns, cov: Matrix) -> "Posterior":
        """At one sample, from the moments given the diffuse start."""
        C = jnp.atleast_2d(model.observation)
        return cls(*start.marginal(columns, cov), None, congruence(C, cov) + start.determined_cov(C @ columns))


def updated(model: Model, predicted: Belief, y: Vector, gamma: Scalar) -> tuple[Belief, Update]:
    """The filtered belief, and the update of each output."""
    step = observe(model, Carry(predicted), y, gamma)
    return step.filtered.belief, step.updates


def there_and_back(
    timeline: Timeline,
    state: Carry,
    y: Samples,
    gamma: Scalar,
    turn: Callable[[Carry], tuple[PyTree, Callable]],
) -> tuple[Carry, PyTree]:
    """Filter, then scan backwards. Returns the filter's last state, and the outputs of the backward steps.

    `turn(last state)` gives the first backward carry and `step(carry, model, predicted belief, y)`.
    Only the predicted belief is stored: repeating an update is cheaper than reading its results.
    """
    final, predicted = there(timeline, state, y, gamma)
    last, step = turn(final)

    def backward(carry: PyTree, sample: tuple) -> tuple[PyTree, PyTree]:
        row, belief, y = sample
        return step(carry, timeline(row), belief, y)

    return final, scan(backward, last, (timeline.rows, predicted, y), reverse=True)[1]


def prediction(step: Step) -> PyTree:
    return step.predicted.belief


def there(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, PyTree]:
    """The last state, and the predicted belief at each sample."""
    final, predicted = sequential.run(timeline, state, y, gamma, report=prediction)
    if final.start.problem.pivots.size:
        predicted = predicted.with_columns(traced_back(timeline, y, predicted.columns))
    return final, predicted
