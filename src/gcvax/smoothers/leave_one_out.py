"""Each sample as predicted from all the others, by one backward pass (de Jong 1989).

A sample's smoothing error u has the variance M. The sample less its prediction is M⁻¹ u, with the covariance M⁻¹.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from gcvax.compilation.program import program
from gcvax.filters import methods
from gcvax.filters.arguments import checked, plain_seconds, takes_a_model
from gcvax.filters.recursion.leading_gap import waiting
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, Step, begin
from gcvax.filters.recursion.univariate import Update, observed_noise
from gcvax.filters.recursion.zero_noise import ready_for
from gcvax.filters.scans import sequential
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.least_squares import Solution
from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    congruence,
    diagonal,
    identity,
    ldl,
    ratio,
    solve_lower,
    unit_lower,
)
from gcvax.numerics.settings import pure
from gcvax.numerics.tabular import Tabular
from gcvax.smoothers import adjoint
from gcvax.smoothers.adjoint import Adjoint, StepBack


class LeaveOneOut(Tabular, eqx.Module):
    """Each sample against its prediction from all the others. All outputs of a sample are left out together.

    Attributes:
        residual: The sample less that prediction, `(T, p)`. It is NaN where the value is missing, and where the other
            samples do not determine it, as for the only sample that a regressor touches.
        cov: The covariance of the residual, `(T, p, p)`. It is NaN for a missing value, and infinite for one that is
            not determined.
        log_density: The sum of the log densities of the residuals that are not NaN.

    Examples:
        >>> found = gcvax.leave_one_out(gcvax.Model.trend(level=1.0), [1.0, 3.0, 2.0, 4.0], gamma=2.0)
        >>> found.residual.shape, found.cov.shape
        ((4, 1), (4, 1, 1))
    """

    residual: Float[Array, "T p"]
    cov: Float[Array, "T p p"]
    log_density: Scalar

    def _columns(self) -> dict[str, Array]:
        return {"residual": self.residual, "cov": self.cov}


class Deleted(NamedTuple):
    residual: Float[Array, "*T p"]
    cov: Float[Array, "*T p p"]


@takes_a_model
@pure
def leave_one_out(model: Model, y: ArrayLike, gamma: ArrayLike) -> LeaveOneOut:
    """Cross-validate a linear model exactly, in time proportional to the series.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.

    Examples:
        >>> found = gcvax.leave_one_out(gcvax.Model.trend(level=1.0), [1.0, 3.0, 2.0, 4.0], gamma=2.0)
        >>> print(np.round(found.residual[:3, 0], 2))
        [-1.9   0.96 -0.96]

    References:
        de Jong (1989), Smoothing and interpolation with the state-space model.
    """
    model, y, gamma = checked(model, y, gamma)
    deleted, totals = _left_out(*_prepared(model, y, gamma, "auto"))
    log_density = -(totals.samples * math.log(2 * math.pi) + totals.log_det + totals.quadratic) / 2
    return LeaveOneOut(deleted.residual, deleted.cov, log_density)


def sums(model: AnyModel, y: ArrayLike, gamma: ArrayLike, method: str) -> Sums:
    """Those whose log-likelihood is the `log_density`."""
    return _left_out(*_prepared(*checked(model, y, gamma), method))[1]


def require_linear(model: AnyModel) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            f"Leave-one-out is exact only for a linear Model, and this is a {type(model).__name__}. "
            'To judge its predictions, tune it with criterion="forecast" or "log_likelihood".'
        )


def _prepared(model: AnyModel, y: Array, gamma: Scalar, method: str) -> tuple[AnyModel, Samples, Scalar, str]:
    require_linear(model)
    return ready_for(model, gamma), y.reshape(len(y), -1), gamma, methods.form_with_gains(method, model, gamma)


@program(3, plain_seconds=plain_seconds)
def _left_out(model: Model, y: Samples, gamma: Scalar, form: str) -> tuple[Deleted, Sums]:
    _, deleted = run(Timeline.of(waiting(model, y)), begin(model, form), y, gamma)
    return deleted, jax.tree.map(jnp.sum, jax.vmap(_terms)(deleted, y))


def run(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Deleted]:
    def report(step: Step) -> tuple[Update, Bool[Array, " p"]]:
        return step.updates, step.measured.seen

    final, records = sequential.run(timeline, state, y, gamma, report=report)
    of_one = partial(_deleted, final.start.problem.solve())
    last = Adjoint.of_nothing(final.belief.columns)
    return final, adjoint.run(timeline, last, records, lambda _, record: (record[0], record), of_one)[1]


def _deleted(start: Solution, back: StepBack) -> Deleted:
    """The filter took the outputs in turn, so u and M are those of its errors, which are then mixed into outputs."""
    ((C, K, e, F), seen), (r, N) = back.record, back.after
    given_the_start = identity(F) / F + congruence(K, N)
    u, explained = start.marginal(e / F[:, None] - K @ r, jnp.zeros_like(given_the_start))
    errors = _solved(given_the_start - jnp.where(jnp.isinf(explained), 0, explained), u, diagonal(given_the_start))

    mixing = ldl(observed_noise(back.model, seen))[0] @ unit_lower(C @ K.T)
    columns = jnp.pad(mixing, ((0, 0), (0, 1)))
    residual, cov = errors.marginal(columns, sizes=abs(columns) / _rounding(F) ** 0.5)
    is_known = seen & ~jnp.isinf(diagonal(cov))
    return Deleted(jnp.where(is_known, residual, jnp.nan), jnp.where(seen & seen[:, None], cov, jnp.nan))


def _rounding(like: Array) -> float:
    """The share of a precision that rounding may leave, where the diffuse start takes all of it."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def _solved(M: Matrix, u: Vector, sizes: Vector) -> Solution:
    """M⁻¹ u with the covariance M⁻¹, in the directions where M is more than the rounding error of these sizes."""
    lower, pivots = ldl(M)
    pivots = jnp.where(pivots <= _rounding(M) * sizes, 0, pivots)
    inverse = solve_lower(jnp.where(pivots == 0, 0, lower), identity(M)).T
    return Solution(inverse @ ratio(u @ inverse, pivots), inverse, pivots)


def _terms(deleted: Deleted, y: Vector) -> Sums:
    """A filter that has failed leaves NaN in them."""
    counts = ~jnp.isnan(y) & ~jnp.isinf(diagonal(deleted.cov))
    lower, variances = ldl(jnp.where(counts & counts[:, None], deleted.cov, identity(y)))
    whitened = solve_lower(lower, jnp.where(counts, deleted.residual, 0)[:, None])[:, 0]
    return Sums.of_errors(counts, whitened**2 / variances, jnp.log(variances))
