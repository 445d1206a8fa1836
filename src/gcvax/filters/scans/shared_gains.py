"""Many series under one model with one output. They share P, Σ and the gains, and each has a column of x and ζ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Columns, Start, advance_columns, prediction_errors
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, begin, folded_in
from gcvax.filters.scans import sequential
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.loop import scan
from gcvax.numerics.trees import take


def sums(timeline: Timeline, y: Float[Array, "T k"], gamma: Scalar, head: int) -> Sums:
    """Those that depend on the values have an entry for each series. No value is missing.

    The first `head` samples must settle the diffuse start, which is then folded into P.
    """
    first, samples = _widened(begin(timeline.at(0), "covariance"), y.shape[1]), y[:, None]
    state, _ = sequential.run(timeline.part(slice(head)), first, samples[:head], gamma)
    if head < len(y):
        state, _ = sequential.run(timeline.part(slice(head, None)), _collapsed(state), samples[head:], gamma)
    return state.sums


def errors(timeline: Timeline, gains: Float[Array, "T n"], mean: Vector, y: Vector) -> tuple[Vector, Vector]:
    """The last mean and the prediction errors of one more series, under the gains that a filter has found.

    Each row's transition leads into its sample. A missing sample has no gain, and any finite value.
    """

    def step(x: Columns, sample: tuple) -> tuple[Columns, Scalar]:
        row, K, value = sample
        model = timeline(row)
        x = advance_columns(model, x)
        e = prediction_errors(model.observation, value, x)
        return x + jnp.outer(K, e), e[0]

    last, found = scan(step, mean[:, None], (timeline.rows, gains, y))
    return last[:, 0], found


def _collapsed(state: Carry) -> Carry:
    unknowns = len(state.start.problem.pivots)

    def of_one(series: Array) -> Carry:
        return folded_in(_with_columns(state, lambda columns: columns[:, jnp.append(np.arange(unknowns), series)]))

    each = jax.vmap(of_one)(jnp.arange(unknowns, state.belief.mean.shape[1]))
    x, ζ, P, Σ = each.belief
    return state._replace(belief=Covariance(x[..., 0].T, ζ[..., 0].T, P[0], Σ[0]), start=take(each.start, 0))


def _widened(state: Carry, series: int) -> Carry:
    zeros = jnp.zeros(series, state.sums.ssr.dtype)
    state = state._replace(sums=state.sums._replace(ssr=zeros, quadratic=zeros))
    return _with_columns(state, lambda columns: jnp.pad(columns, ((0, 0), (0, series - 1)), "edge"))


def _with_columns(state: Carry, change: Callable[[Array], Array]) -> Carry:
    x, ζ, P, Σ = state.belief
    start = Start(*(problem._replace(rows=change(problem.rows)) for problem in state.start))
    return state._replace(belief=Covariance(change(x), change(ζ), P, Σ), start=start)
