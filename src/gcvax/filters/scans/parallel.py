"""The filter by associative scan (Särkkä and García-Fernández 2021), with its derivative in γ.

The scan gives the predicted state at every sample. The ordinary update then runs on all
samples at once, and two more scans add up the diffuse start and the scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Columns, Start, advance_columns, prediction_errors
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, innovations
from gcvax.filters.recursion.univariate import Innovation, measurements
from gcvax.filters.scans.sequential import Report, Samples, nothing
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.associative_scan import prefixes
from gcvax.numerics.linalg import Matrix, Scalar, identity, solve, symmetric
from gcvax.numerics.trees import flatten, prepend, take


class Span(NamedTuple):
    """A run of samples, given the state x at its start.

    The state after it is N(A x + b, P), and its samples have likelihood exp(ηᵀx − xᵀJx / 2).
    """

    A: Matrix
    b: Columns
    P: Matrix
    eta: Columns
    J: Matrix

    @classmethod
    def of(cls, model: Model, y: Float[Array, " p"], gamma: Scalar, columns: int = 1) -> "Span":
        model, zero = spelled_out(model), jnp.zeros((model.states, columns), y.dtype)
        C, values, R, _ = measurements(model, y)
        weighted = C.T / (gamma * R)
        eta = weighted @ jax.vmap(prediction_errors, (0, 0, None))(C, values, zero)
        return cls(model.transition, advance_columns(model, zero), symmetric(model.process_cov), eta, weighted @ C)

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


def predictions(timeline: Timeline, belief: Covariance, y: Samples, gamma: Scalar) -> Covariance:
    """The belief before each sample, and after the last."""

    def predict(x: Columns, P: Matrix, gamma: Scalar) -> tuple[Array, Array]:
        spans = jax.vmap(lambda row, y: Span.of(timeline(row), y, gamma, x.shape[1]))(timeline.rows, y)
        prior = Span(jnp.zeros_like(P), x, P, jnp.zeros_like(x), jnp.zeros_like(P))
        totals = prefixes(Span.then, prepend(prior, spans))
        return totals.b, totals.P

    x, ζ, P, Σ = belief
    (x, P), (ζ, Σ) = jax.jvp(predict, (x, P, gamma), (ζ, Σ, jnp.ones_like(gamma)))
    return Covariance(x, ζ, P, Σ)


def run(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar, report: Report = nothing) -> tuple[Carry, PyTree]:
    """As `sequential.run`."""
    predicted = predictions(timeline, state.belief, y, gamma)
    final, filtered = update_all(timeline, state, predicted, y, gamma)
    return final, jax.vmap(report)(filtered, timeline.rows)


def update_all(timeline: Timeline, state: Carry, predicted: Covariance, y: Samples, gamma: Scalar) -> tuple[Carry, ...]:
    """The state past the last sample, and the filtered state at each."""
    beliefs, errors = jax.vmap(lambda row, belief, y: innovations(timeline(row), belief, y, gamma))(
        timeline.rows, take(predicted, slice(-1)), y
    )
    errors = flatten(errors)
    starts, errors = jax.vmap(Start.resolve)(_starts_before(state.start, errors), errors)
    terms = jax.vmap(Sums.of, (0, None, 0))(errors, gamma, ~jnp.isnan(y).ravel())
    sums = jax.tree.map(lambda total, terms: total + jnp.cumsum(terms), state.sums, terms)
    starts, sums = take((starts, sums), slice(y.shape[1] - 1, None, y.shape[1]))
    final = state._replace(belief=take(predicted, -1), start=take(starts, -1), sums=take(sums, -1))
    return final, Carry(beliefs, starts, sums, None)


def _starts_before(start: Start, errors: Innovation) -> Start:
    size = len(start.problem.pivots)
    alone = jax.vmap(lambda error: Start.unknown(size, errors.variance.dtype).resolve(error)[0])(errors)
    return take(prefixes(Start.merge, prepend(start, alone)), slice(-1)) if size else alone
