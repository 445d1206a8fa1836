"""The Rauch-Tung-Striebel smoother, in each form of the filter.

All three regress the state on the next one, x[k] = G x[k+1] + rest, and carry the smoothed
moments back through that regression. They differ in how they come by G.

The first two carry the mean as its distance from the prediction. Taking that as a difference
of two means would hand their rounding errors to G, which can be large.
"""

import jax.numpy as jnp
from jaxtyping import PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.information import Information, eliminate, stands_still
from gcvax.filters.recursion.square_root import Factored, SquareRoot
from gcvax.filters.recursion.step import Carry
from gcvax.filters.scans.sequential import Samples
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    congruence,
    gram,
    identity,
    orthogonalise,
    ratio,
    solve_lower,
    solve_semidefinite,
    solve_upper,
    unit_lower,
)
from gcvax.numerics.trees import choose
from gcvax.smoothers.forward_backward import Posterior, there_and_back, updated


def run(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Posterior]:
    """G = P Aᵀ (A P Aᵀ + Q)⁻, where any generalised inverse will do."""

    def turn(final: Carry) -> tuple[PyTree, PyTree]:
        start = final.start.problem.solve()

        def step(later: tuple, model: Model, predicted: Covariance, y: Vector) -> tuple[tuple, Posterior]:
            filtered, updates = updated(model, predicted, y, gamma)
            (x, _, P, _), next_P = filtered, filtered.advance(model)[0].cov
            A = identity(P) if model.transition is None else model.transition
            G = solve_semidefinite(next_P, A @ P).T
            # Joseph's form: a sum of covariances, where the usual difference would cancel.
            unexplained = later[1] if model.process_cov is None else later[1] + model.process_cov
            shift, cov = G @ later[0], congruence(identity(P) - G @ A, P) + congruence(G, unexplained)
            return (shift + updates.gain.T @ updates.error, cov), Posterior.of(model, start, x + shift, cov)

        last = final.belief.moments()
        return (jnp.zeros_like(last.mean), last.cov), step

    return there_and_back(timeline, state, y, gamma, turn)


def run_square_root(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Posterior]:
    """G is read off the joint factor of x[k+1] and x[k], and no covariance is formed on the way."""

    def turn(final: Carry) -> tuple[PyTree, PyTree]:
        start = final.start.problem.solve()

        def step(later: Factored, model: Model, predicted: SquareRoot, y: Vector) -> tuple[Factored, Posterior]:
            (filtered, _), updates = updated(model, predicted, y, gamma)
            n = model.states
            rows, weights = filtered.spread(model)
            own = jnp.pad(unit_lower(filtered.lower), ((0, 0), (0, len(weights) - n)))
            joint, variances = orthogonalise(jnp.vstack([rows, own]), weights)
            G = solve_upper(joint[:n, :n].T, joint[n:, :n].T).T
            shift = G @ later.mean
            smoothed = Factored(
                shift + updates.gain.T @ updates.error,
                *orthogonalise(
                    jnp.hstack([joint[n:, n:], G @ unit_lower(later.lower)]),
                    jnp.concatenate([variances[n:], later.variances]),
                ),
            )
            posterior = Posterior.of(model, start, filtered.mean + shift, gram(*smoothed[1:]))
            return smoothed, posterior._replace(adjoint=start.marginal(_adjoint(predicted.value, smoothed.mean))[0])

        last = final.belief.value
        return last._replace(mean=jnp.zeros_like(last.mean)), step

    return there_and_back(timeline, state, y, gamma, turn)


def _adjoint(predicted: Factored, distance: Matrix) -> Matrix:
    """The r with P r = the distance of the smoothed mean from the prediction."""
    whitened = ratio(solve_lower(predicted.lower, distance), predicted.variances[:, None])
    return solve_upper(predicted.lower.T, whitened)


def run_information(timeline: Timeline, state: Carry, y: Samples, gamma: Scalar) -> tuple[Carry, Posterior]:
    """G comes by back-substitution in the triangular system of Paige and Saunders."""

    def turn(final: Carry) -> tuple[PyTree, PyTree]:
        last = final.belief.value
        determined = (last.pivots > 0).all()

        def step(later: tuple, model: Model, predicted: Information, y: Vector) -> tuple[tuple, Posterior]:
            n, known = model.states, predicted.value
            joint, _ = eliminate(updated(model, predicted, y, gamma)[0].value, model)
            inverse = solve_upper(joint.rows[:n, :n], identity(known.pivots))
            G, shift = -inverse @ joint.rows[:n, n:-1], -inverse @ joint.rows[:n, -1]
            rest = gram(inverse, ratio(jnp.ones_like(shift), joint.pivots[:n]))
            unmoved = later[0] if model.state_offset is None else later[0] - model.state_offset
            x, P = choose(
                stands_still(model), (unmoved, later[1]), (G @ later[0] + shift, congruence(G, later[1]) + rest)
            )
            adjoint = (known.pivots * (known.triangle @ jnp.append(x, 1))) @ known.triangle[:, :n]
            return (x, P), Posterior(x, jnp.where(determined, P, jnp.inf), adjoint)

        mean, _, cov, _ = final.belief.moments()
        return (mean[:, 0], cov), step

    return there_and_back(timeline, state, y, gamma, turn)
