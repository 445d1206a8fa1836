"""The innovations of a series, with a derivative that is one backward pass (as in Durbin and Koopman, section 7.3.3).

JAX's own reverse mode stores several matrices at each step, and cannot keep a transition sparse. This stores a gain.
At 13 states it takes half the time. It serves first derivatives only.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Columns
from gcvax.filters.recursion.univariate import Measurement, in_turn
from gcvax.models.model import Model, varying_fields
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Vector, congruence, deflate
from gcvax.numerics.loop import scan
from gcvax.numerics.settings import own_settings
from gcvax.numerics.sparse import Pattern
from gcvax.numerics.trees import replaced

Patterns = tuple[Pattern | None, Pattern | None]  # of a constant A and of its transpose, where they are sparse


class System(NamedTuple):
    """What the innovations depend on. Of the model, only the prior and the transition equation are read."""

    model: Model
    rows: Float[Array, "T p n"]
    values: Float[Array, "T p"]
    variances: Float[Array, "T p"]


class Errors(NamedTuple):
    """The prediction errors, with a column for each diffuse state, and their variances."""

    e: Float[Array, "T p d+1"]
    F: Float[Array, "T p"]


class _History(NamedTuple):
    errors: Errors
    gains: Float[Array, "T p n"]
    filtered: tuple[Float[Array, "T p n d+1"], Float[Array, "T p n n"]] | None  # for the derivatives in A and C


class _Adjoint(NamedTuple):
    """The derivatives of the result in the mean and the covariance of the state."""

    x: Columns
    P: Matrix


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def innovations(in_matrices: bool, system: System, change: Array | None, patterns: Patterns) -> tuple[Errors, Any]:
    """The errors, and their derivative along a `change` of the variances, if one is given.

    Their derivatives in A and C are NaN unless `in_matrices`, for which the filtered states are stored.
    """
    return _remembering(in_matrices, system, change, patterns)[0]


@own_settings
def _remembering(in_matrices: bool, system: System, change: Array | None, patterns: Patterns) -> tuple:
    def history_for(variances: Array) -> _History:
        return _forward(system._replace(variances=variances), patterns[0], in_matrices)

    if change is None:
        history = history_for(system.variances)
        return (history.errors, None), (system, patterns, history, None)
    history, moved = jax.jvp(history_for, (system.variances,), (change,))
    return (history.errors, moved.errors), (system, patterns, history, moved)


@own_settings
def _pulled_back(_: bool, remembered: tuple, weights: tuple[Errors, Any]) -> tuple:
    system, patterns, history, moved = remembered
    backward = partial(_backward, system, patterns)
    if moved is None:
        return backward(history, weights[0]), None, None
    # The two derivatives commute, and the backward pass is linear in its weights.
    unmoved, slopes = jax.jvp(backward, (history, weights[1]), (moved, weights[0]))
    return slopes, unmoved.variances, None


innovations.defvjp(_remembering, _pulled_back)


def _packed(matrix: Any, pattern: Pattern | None) -> Any:
    return matrix if pattern is None else pattern.packed(matrix)


def _forward(system: System, pattern: Pattern | None, keeps_states: bool) -> _History:
    timeline = Timeline.of(system.model)
    timeline = replaced(
        timeline, fixed=replaced(timeline.fixed, transition=_packed(timeline.fixed.transition, pattern))
    )

    def observe(belief: Covariance, measured: tuple) -> tuple[Covariance, _History]:
        row, value, variance = measured
        measurement = Measurement(row, value, variance, jnp.ones((), bool))
        filtered, (e, F, *_) = belief.observe(measurement, jnp.ones_like(value))
        gain = belief.cov_with(row) * (1 / F)
        return filtered, _History(Errors(e, F), gain, (filtered.mean, filtered.cov) if keeps_states else None)

    def step(belief: Covariance, sample: tuple) -> tuple[Covariance, _History]:
        filtered, history = in_turn(observe, belief, sample[1:])
        return filtered.advance(timeline(sample[0]))[0], history

    return scan(step, Covariance.initial(system.model), (timeline.rows, *system[1:]))[1]


def _backward(system: System, patterns: Patterns, history: _History, weights: Errors) -> System:
    """The derivatives of Σ weights · errors."""
    model, timeline = system.model, Timeline.of(system.model)
    fields = [name for name in ("transition", "process_cov", "state_offset") if getattr(model, name) is not None]
    fields = [name for name in fields if name != "transition" or history.filtered is not None]
    constant = [name for name in fields if name not in varying_fields(model)]
    A = timeline.fixed.transition
    packed = None if A is None else (_packed(A, patterns[0]), _packed(A.T, patterns[1]))

    def step(carry: tuple[_Adjoint, dict], sample: tuple) -> tuple[tuple, tuple]:
        (later, totals), (row, *measured) = carry, sample
        A = timeline(row).transition
        A, transposed = packed or (A, None if A is None else A.T)
        slopes = {"process_cov": later.P, "state_offset": later.x[:, -1]}
        if "transition" in fields:
            x, P = (moment[-1] for moment in measured[1].filtered)
            slopes["transition"] = later.x @ x.T + 2 * later.P @ (A @ P)
        after = later if transposed is None else _Adjoint(transposed @ later.x, congruence(transposed, later.P))
        before, in_measurements = in_turn(_undo, after, measured, reverse=True)
        totals = {name: totals[name] + slopes[name] for name in constant}
        return (before, totals), ({name: slopes[name] for name in fields if name not in constant}, in_measurements)

    prior = Covariance.initial(model)
    zeros = jax.tree.map(jnp.zeros_like, (_Adjoint(prior.mean, prior.cov), {x: getattr(model, x) for x in constant}))
    (first, totals), (each, measured) = scan(step, zeros, (timeline.rows, system.rows, history, weights), reverse=True)
    unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), model.transition)
    found = {"transition": unknown, "initial_mean": first.x[:, -1], "initial_cov": first.P} | totals | each
    return System(replaced(jax.tree.map(jnp.zeros_like, model), **found), *measured)


def _undo(after: _Adjoint, measured: PyTree) -> tuple[_Adjoint, tuple[Vector, Array, Array]]:
    """The adjoint before a measurement, and the derivatives in its row, its value and its variance."""
    C, ((e, F), K, filtered), weights = measured
    in_error = weights.e + K @ after.x
    in_cross_cov = after.x @ e * (1 / F)  # in P Cᵀ, through the gain
    in_F, PK = weights.F - in_cross_cov @ K, K @ after.P
    cross = jnp.outer(in_cross_cov / 2, C) + jnp.outer(C, in_cross_cov / 2)
    before = _Adjoint(after.x - jnp.outer(C, in_error), deflate(after.P, C, K, in_F) + cross)
    in_row = jnp.full_like(C, jnp.nan)
    if filtered is not None:
        x, P = filtered
        in_row = P @ (in_cross_cov - 2 * PK) - x @ in_error + K * (F * (weights.F + in_F) + e @ in_error)
    return before, (in_row, in_error[-1], in_F + PK @ K)
