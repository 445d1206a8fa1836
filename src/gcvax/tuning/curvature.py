"""The Hessian at a minimum, and what follows from it: errors, flat directions, and the derivative of the minimiser."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, PyTree

from gcvax.numerics.control_flow import library
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.settings import own_settings
from gcvax.tuning.descent import Point

# A declared coordinate is flat if the samples leave it more uncertain than this. For a variance, e⁸ is 3,000-fold.
FLAT = 8.0
# Unless it lies in a dip. On the way to an end, the log of a variance bends as much as it slopes, and that of a
# standard deviation twice as much. In a dip the slope vanishes.
DIP = 4.0


class Curvature(NamedTuple):
    inverse: Matrix  # of the Hessian, and zero along flat directions
    flat: Bool[Array, " d"]

    @classmethod
    def unknown(cls, x: Vector) -> "Curvature":
        xp = library(x)
        return cls(xp.diag(xp.zeros_like(x)), xp.zeros(len(x), bool))

    @classmethod
    def at(
        cls, gradients: Callable, minimum: Point, units: Vector, declared: np.ndarray, weight: Scalar
    ) -> "Curvature":
        """`weight` times the objective counts as minus a log-likelihood.

        Differencing the gradient keeps two thirds of the digits, and compiles far faster than its derivative.
        """
        x, xp, eps = minimum.at, library(minimum), np.finfo(minimum.at.dtype).eps
        steps = eps ** (1 / 3) * xp.diag(units)
        ahead, behind = xp.split(gradients(x + xp.vstack([steps, -steps])), 2)
        half = xp.nan_to_num((ahead - behind) / (4 * xp.diag(steps)[:, None]))
        information = weight * (half + half.T)
        # An undeclared coordinate has no natural unit, so it is measured by its own information.
        own = xp.diag(information)
        scale = xp.where(declared | (own <= 0), units, 100 / xp.sqrt(abs(own)))
        sizes, directions = xp.linalg.eigh(xp.nan_to_num(scale[:, None] * information * scale, posinf=0, neginf=0))
        slopes = weight * abs(scale * minimum.gradient) @ directions**2
        is_a_dip = sizes > DIP * (slopes + weight * eps ** (2 / 3))
        vagueness = directions**2 @ xp.where(is_a_dip, 0, 1 / xp.maximum(sizes, 1e-5))
        known = xp.where(is_a_dip | (sizes > 1 / (10 * FLAT) ** 2), 1 / sizes, 0)
        directions = scale[:, None] * directions
        return cls(weight * (directions * known) @ directions.T, vagueness > FLAT**2)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimum(
    objective: Callable, x: Vector, value: Scalar, inverse: Matrix | None, operands: PyTree
) -> tuple[Vector, Scalar]:
    """x and value, with the derivatives that they have as the minimum of `objective(x, *operands)`.

    These are the implicit function theorem's. Without the inverse Hessian, conjugate gradients solve for them.
    """
    return x, value


@as_minimum.defjvp
def _as_minimum_jvp(objective: Callable, primals: tuple, tangents: tuple) -> tuple:
    # Second derivatives differentiate this rule, so x and the Hessian must move with the operands here too.
    (x, value), (*_, inverse, operands), changes = as_minimum(objective, *primals), primals, tangents[-1]
    _, (rise, tilt) = jax.jvp(lambda operands: jax.value_and_grad(objective)(x, *operands), (operands,), (changes,))
    if inverse is None:
        _, hessian_times = jax.linearize(lambda x: jax.grad(objective)(x, *operands), x)
        # On its own, cg takes its tolerance from the right side, and so cannot be transposed twice.
        move = jax.lax.custom_linear_solve(hessian_times, tilt, lambda H, b: cg(H, b, tol=1e-8)[0], symmetric=True)
        return (x, value), (-move, rise)
    inverse = _as_inverse_hessian(objective, inverse, x, operands)
    return (x, value), (-jnp.matmul(inverse, tilt, precision="highest"), rise)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_inverse_hessian(objective: Callable, inverse: Matrix, x: Vector, operands: PyTree) -> Matrix:
    """`inverse`, with the derivatives that it has as the inverse Hessian of `objective(x, *operands)`."""
    return inverse


@_as_inverse_hessian.defjvp
@own_settings
def _as_inverse_hessian_jvp(objective: Callable, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    inverse = _as_inverse_hessian(objective, *primals)
    _, change = jax.jvp(lambda x, operands: jax.hessian(objective)(x, *operands), primals[1:], tangents[1:])
    return inverse, -inverse @ change @ inverse


@jax.custom_jvp
def without_derivatives(figures: PyTree, minimum: Vector) -> PyTree:
    """Figures that follow from a minimum in a way that is not differentiated. Their derivatives are NaN, not zero."""
    return figures


@without_derivatives.defjvp
def _without_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def unknown(_: Callable, change: Array) -> Array:
        return jnp.where(change == 0, 0, jnp.full_like(change, jnp.nan))

    # A product with NaN would spoil every gradient, as the weight of a figure that is not read may be stored as zero.
    def of_one(figure: Array) -> Array:
        moves = jnp.broadcast_to(tangents[1].sum(), figure.shape).astype(figure.dtype)
        return jax.lax.custom_linear_solve(lambda change: change, moves, unknown, symmetric=True)

    return without_derivatives(*primals), jax.tree.map(of_one, primals[0])
