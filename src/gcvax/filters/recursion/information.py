"""The information form of Paige and Saunders: the series as one banded least-squares problem.

It holds what is known rather than what is unknown, so a diffuse start or a long gap is
only a small weight and costs no digits. It divides by Q, which must therefore be positive
definite, or zero with an identity transition (a repeated time).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Start, as_innovation
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.univariate import Innovation, Measurement
from gcvax.models.model import Model
from gcvax.numerics.least_squares import LeastSquares
from gcvax.numerics.linalg import Matrix, Scalar, Vector, identity, ldl, ratio, solve_upper
from gcvax.numerics.loop import Index, repeat
from gcvax.numerics.trees import choose


def whiten(cov: Matrix, equations: Matrix) -> tuple[Matrix, Vector]:
    """Independent rows and their variances. Factoring from the last state keeps triangular rows triangular."""
    lower, variances = ldl(jnp.flip(cov))
    return solve_upper(jnp.flip(lower), equations), jnp.flip(variances)


def stands_still(model: Model) -> Array:
    unit = identity(model.initial_mean)
    still = jnp.asarray(True) if model.transition is None else (model.transition == unit).all()
    return still if model.process_cov is None else still & (model.process_cov == 0).all()


def eliminate(known: LeastSquares, model: Model) -> tuple[LeastSquares, Scalar]:
    """The triangular problem in (x[k], x[k+1]), and the factor that it adds to the determinant."""
    n, unit = model.states, identity(known.pivots)
    A = unit if model.transition is None else model.transition
    Q = jnp.where(stands_still(model), unit, 0 if model.process_cov is None else model.process_cov)
    b = jnp.zeros_like(known.pivots) if model.state_offset is None else model.state_offset
    rows, variances = whiten(Q, jnp.column_stack([A, -unit, b]))
    weights = jnp.where(variances > 0, ratio(jnp.ones_like(variances), variances), jnp.nan)
    top = jnp.column_stack([known.rows[:, :n], jnp.zeros_like(unit), known.rows[:, n]])
    joint = LeastSquares(jnp.pad(known.pivots, (0, n)), jnp.pad(top, ((0, n), (0, 0))))

    def absorb(i: Index, carry: tuple[LeastSquares, Scalar]) -> tuple[LeastSquares, Scalar]:
        joint, leftover = carry[0].absorb(rows[n - 1 - i], weights[n - 1 - i], independent=True)
        return joint, carry[1] * leftover.variance

    return repeat(n, absorb, (joint, jnp.ones((), unit.dtype)))


def _advance(known: LeastSquares, model: Model) -> tuple[LeastSquares, Scalar]:
    n, still = model.states, stands_still(model)
    joint, factor = eliminate(known, model)
    if model.state_offset is not None:
        shift = known.triangle[:, :n] @ model.state_offset
        known = known._replace(rows=jnp.column_stack([known.rows[:, :n], known.rows[:, n] - shift]))
    moved = LeastSquares(joint.pivots[n:], joint.rows[n:, n:])
    return choose(still, (known, jnp.ones_like(factor)), (moved, factor))


class Information(NamedTuple):
    value: LeastSquares
    sensitivity: LeastSquares
    gamma: Scalar  # of the last sample

    @classmethod
    def initial(cls, model: Model) -> "Information":
        proper, unit = ~np.array(model.diffuse), identity(model.initial_mean)
        cov = jnp.where(proper & proper[:, None], model.initial_cov, unit)
        rows, variances = whiten(cov, jnp.column_stack([unit, -model.initial_mean * proper]))
        pivots = jnp.where(variances > 0, proper / variances, jnp.nan)
        value = LeastSquares(pivots, jnp.triu(rows, 1))
        return cls(value, jax.tree.map(jnp.zeros_like, value), jnp.zeros((), unit.dtype))

    def observe(self, measurement: Measurement, gamma: Scalar) -> tuple["Information", Innovation]:
        row = jnp.append(-measurement.row, measurement.value)
        (value, leftover), (sensitivity, change) = jax.jvp(
            lambda value, gamma: value.absorb(row, ratio(jnp.ones_like(gamma), gamma * measurement.noise)),
            (self.value, gamma),
            (self.sensitivity, jnp.ones_like(gamma)),
        )
        return Information(value, sensitivity, gamma), as_innovation(leftover, change)

    def gain(self, row: Vector, variance: Scalar) -> Vector:
        """This form has none, and its smoother needs none."""
        return jnp.full_like(row, jnp.nan)

    def advance(self, model: Model) -> tuple["Information", Sums]:
        return self.moved(lambda value: _advance(value, model), (), ())

    def moved(self, move: Callable, others: tuple, sensitivities: tuple) -> tuple["Information", Sums]:
        """Apply `move(value, *others)`, and count its factor of the determinant."""
        (value, factor), (sensitivity, change) = jax.jvp(
            move, (self.value, *others), (self.sensitivity, *sensitivities)
        )
        no_error = jnp.zeros(1, factor.dtype)
        terms = Sums.of(Innovation(no_error, factor, no_error, change, spent=True), self.gamma, True)
        return Information(value, sensitivity, self.gamma), terms._replace(samples=jnp.zeros_like(factor))

    @classmethod
    def of(cls, belief: Covariance, start: Start, gamma: Scalar) -> tuple["Information", Sums]:
        """From the covariance form with all states diffuse, by taking x = columns · [β, 1] + noise for a step."""

        def move(known: LeastSquares, columns: Matrix, cov: Matrix) -> tuple[LeastSquares, Scalar]:
            return _advance(known, Model(columns[:, :-1], known.pivots, cov, state_offset=columns[:, -1]))

        x, ζ, P, Σ = belief.moments()
        return cls(*start, gamma).moved(move, (x, P), (ζ, Σ))

    def moments(self) -> Covariance:
        state = identity(self.value.rows.T)[:-1]
        (x, P), (ζ, Σ) = jax.jvp(lambda value: value.solve().marginal(state), (self.value,), (self.sensitivity,))
        return Covariance(x[:, None], ζ[:, None], P, Σ)
