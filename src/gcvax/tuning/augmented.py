"""The sums of a whole series, with the diffuse start estimated once at its end (de Jong 1991), and their gradient.

The step then holds no least-squares problem, and there is one loop where folding has three. At 13 states the sums and
their gradient compile in a fifth of the time. But rank is judged only at the end, so the sums are NaN unless the
samples determine the start well.

The gradient is one pass of `smoothers.adjoint`. JAX's own reverse mode stores several matrices at each step, and
cannot keep a transition sparse. This stores a gain, and at 13 states takes half the time. It serves first derivatives
only.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, Step
from gcvax.filters.recursion.univariate import Measurement, Update, in_turn, measurements
from gcvax.filters.scans import sequential
from gcvax.filters.scans.sequential import Samples
from gcvax.filters.scans.sparse_transition import FEWEST_STATES
from gcvax.models.model import Model, varying_fields
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Scalar, Vector, diagonal, identity, orthogonalise, solve_lower, symmetric
from gcvax.numerics.loop import HISTORY_LIMIT
from gcvax.numerics.settings import own_settings
from gcvax.numerics.sparse import Pattern
from gcvax.numerics.trees import replaced
from gcvax.smoothers import adjoint
from gcvax.smoothers.adjoint import Adjoint, StepBack, Weights

Patterns = tuple[Pattern | None, Pattern | None]  # of a constant A and of its transpose, where they are sparse


class Totals(NamedTuple):
    quadratic: Scalar  # rᵀ V⁻¹ r
    log_det: Scalar  # log det V


class _History(NamedTuple):
    """What the filter leaves for the gradient. Columns are `combined`, so that their errors are orthogonal."""

    updates: Update
    combined: Float[Array, "d+1 d+1"]
    pivots: Float[Array, " d+1"]  # the weighted squares of those errors
    predicted: tuple[Float[Array, "T n d+1"], Float[Array, "T n n"]] | None  # for the derivatives in A and C


def fits_in_memory(model: Model, y: Array, in_matrices: bool) -> bool:
    columns = sum(model.diffuse) + 1
    return y.size * (model.states + columns) * (model.states if in_matrices else 1) <= HISTORY_LIMIT


def patterns_of(transition: Array | None) -> Patterns:
    """For a transition whose values are known."""
    if transition is None or transition.ndim > 2 or len(transition) < FEWEST_STATES:
        return None, None
    is_entry = np.asarray(transition) != 0
    own, transposed = (pattern if holds_all else None for pattern, holds_all in map(Pattern.of, (is_entry, is_entry.T)))
    return own, transposed


def sums(model: Model, y: Samples, gamma: Scalar, patterns: Patterns, with_gcv: bool, in_matrices: bool) -> Sums:
    """t − δ and S are zero unless `with_gcv`. The derivatives in A and C are NaN unless `in_matrices`."""
    timeline = Timeline.of(model)
    measured = jax.vmap(lambda row, y: measurements(timeline(row), y))(timeline.rows, y)
    scaled = measured._replace(noise=measured.variance(gamma))
    totals, in_gamma = _totals(in_matrices, _symmetric(model), scaled, measured.noise if with_gcv else None, patterns)
    samples = measured.seen.sum().astype(y.dtype)
    in_gamma = in_gamma or Totals(*jnp.zeros(2, y.dtype))
    return Sums(
        samples, samples - sum(model.diffuse), gamma * in_gamma.log_det, -(gamma**2) * in_gamma.quadratic, *totals
    )


def _symmetric(model: Model) -> Model:
    """The filter reads one triangle of Q, and its adjoint takes Q for symmetric."""
    Q = None if model.process_cov is None else jnp.vectorize(symmetric, signature="(n,n)->(n,n)")(model.process_cov)
    return replaced(model, process_cov=Q)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _totals(
    in_matrices: bool, model: Model, measured: Measurement, change: Array | None, patterns: Patterns
) -> tuple[Totals, Totals | None]:
    """With their derivatives along a `change` of the noise variances, if given. The measurements hold C and R."""
    return _remembering(in_matrices, model, measured, change, patterns)[0]


@own_settings
def _remembering(
    in_matrices: bool, model: Model, measured: Measurement, change: Array | None, patterns: Patterns
) -> tuple:
    def filtered(noise: Array) -> tuple[Totals, _History]:
        return _forward(model, measured._replace(noise=noise), patterns, in_matrices)

    if change is None:
        (totals, history), (slopes, moved) = filtered(measured.noise), (None, None)
    else:
        (totals, history), (slopes, moved) = jax.jvp(filtered, (measured.noise,), (change,))
    return (totals, slopes), (model, measured.seen, patterns, history, moved)


@own_settings
def _pulled_back(_: bool, remembered: tuple, weights: tuple[Totals, Any]) -> tuple:
    (model, seen, patterns, history, moved), (of_totals, of_slopes) = remembered, weights
    backward = partial(_backward, model, seen, patterns)
    if moved is None:
        return *backward(history, of_totals), None, None
    # The two derivatives commute, and the backward pass is linear in its weights.
    (_, unmoved), slopes = jax.jvp(backward, (history, of_slopes), (moved, of_totals))
    return *slopes, unmoved.noise, None


_totals.defvjp(_remembering, _pulled_back)


def _timeline(model: Model, patterns: Patterns) -> Timeline:
    """With A and Aᵀ packed where they are sparse."""
    timeline, (own, transposed) = Timeline.of(model), patterns
    if own is None or (A := model.transition) is None:
        return timeline
    packed = replaced(own.packed(A), T=A.T if transposed is None else transposed.packed(A.T))
    return replaced(timeline, fixed=replaced(timeline.fixed, transition=packed))


def _forward(model: Model, measured: Measurement, patterns: Patterns, keeps_states: bool) -> tuple[Totals, _History]:
    def report(step: Step) -> tuple:
        belief = step.predicted.belief
        return step.updates._replace(row=None), (belief.mean, belief.cov) if keeps_states else None  # type: ignore[arg-type]

    first, one = Carry(Covariance.initial(model)), np.ones((), measured.noise.dtype)
    _, (updates, predicted) = sequential.run(_timeline(model, patterns), first, measured, one, report=report)  # type: ignore[arg-type]
    weights = jnp.where(measured.seen, 1 / updates.variance, 0)
    combined, pivots = _regressed(updates.error.reshape(weights.size, -1).T, weights.ravel())
    log_det = jnp.where(measured.seen, jnp.log(updates.variance), 0).sum() + jnp.log(pivots[:-1]).sum()
    return Totals(pivots[-1], log_det), _History(updates._replace(row=measured.row), combined, pivots, predicted)


def _regressed(columns: Matrix, weights: Vector) -> tuple[Matrix, Vector]:
    """What leaves of each column only what it adds to those before it, and the weighted squares of that.

    Those are NaN if that costs half of the digits.
    """
    if len(columns) == 1:
        return identity(columns), columns**2 @ weights
    lower, _ = orthogonalise(*lax.stop_gradient((columns, weights)))
    combined = solve_lower(lower, identity(lower))
    residuals = combined @ columns
    # These products are diagonal, so that a first-order correction gives the combinations their derivatives.
    products = (residuals * weights) @ residuals.T
    squares = diagonal(products)
    correction = jnp.tril(products, -1) / jnp.append(squares[:-1], 1)
    is_determined = (residuals**2).sum(1) > jnp.finfo(weights.dtype).eps * (columns**2).sum(1)
    pivots = squares - (correction * products).sum(1)
    return combined - correction @ combined, jnp.where(is_determined[:-1].all(), pivots, jnp.nan)


def _backward(
    model: Model, seen: Bool[Array, "T p"], patterns: Patterns, history: _History, of_totals: Totals
) -> tuple[Model, Measurement]:
    """The derivatives of the weighted sum of the totals."""
    w = jnp.append(of_totals.log_det / history.pivots[:-1], of_totals.quadratic)
    weights, has_states = Weights(of_totals.log_det, w), history.predicted is not None
    fields = [name for name in ("transition", "process_cov", "state_offset") if getattr(model, name) is not None]
    fields = [name for name in fields if name != "transition" or has_states]
    varying = [name for name in fields if name in varying_fields(model)]

    def recall(_: Model, record: tuple) -> tuple[Update, Any]:
        updates, predicted = record
        return updates, predicted and (updates.gain, _after_each(predicted, updates))

    def in_the_transition(back: StepBack, names: list[str]) -> dict[str, Array]:
        r, N = back.of_noise
        slopes = {"process_cov": N, "state_offset": -2 * w[-1] * r[:, -1]}
        if "transition" in names:
            x, P = (moment[-1] for moment in back.record[1])
            slopes["transition"] = 2 * (N @ (back.model.transition @ P) - (r * w) @ x.T)
        return {name: slopes[name] for name in names}

    def report(back: StepBack) -> tuple:
        u, D, NK = back.undone
        in_rows = jnp.full_like(NK, jnp.nan)
        if has_states:
            gains, (x, P) = back.record
            in_rows = 2 * (weights.of_log_det * gains - jnp.matvec(P, NK) - jnp.matvec(x, w * u))
        return in_the_transition(back, varying), (in_rows, 2 * w[-1] * u[:, -1], D)

    updates = history.updates._replace(error=history.updates.error @ history.combined.T)
    predicted = history.predicted and (history.predicted[0] @ history.combined.T, history.predicted[1])
    zeros = {name: jnp.zeros_like(getattr(model, name)) for name in fields if name not in varying}
    first, (each, (in_rows, in_values, in_noise)), totals = adjoint.run(
        _timeline(model, patterns),
        Adjoint.of_nothing(Covariance.initial(model).mean),
        (updates, predicted),
        recall,
        report,
        weights=weights,
        totals=zeros,
        summand=lambda back: in_the_transition(back, list(zeros)),
    )
    unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), model.transition)
    found = {"transition": unknown, "initial_mean": -2 * w[-1] * first.r[:, -1], "initial_cov": first.N} | totals | each
    in_model = replaced(jax.tree.map(jnp.zeros_like, model), **found)
    return in_model, Measurement(in_rows, in_values, jnp.where(seen, in_noise, 0), None)  # type: ignore[arg-type]


def _after_each(predicted: tuple[Matrix, Matrix], updates: Update) -> tuple[Array, Array]:
    """The mean and the covariance of the state after each measurement of a sample."""

    def one(moments: tuple[Matrix, Matrix], update: Update) -> tuple[tuple[Matrix, Matrix], tuple[Matrix, Matrix]]:
        (x, P), (_, K, e, F) = moments, update
        after = x + jnp.outer(K, e), P - F * jnp.outer(K, K)
        return after, after

    return in_turn(one, predicted, updates)[1]
