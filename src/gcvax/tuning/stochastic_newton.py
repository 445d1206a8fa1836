"""Newton's method on a stream of noisy gradients, with no learning rate (Ljung and Söderström 1983).

Early gradients were taken under wrong parameters, so all are discounted, and the more the younger the search is.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    congruence,
    diagonal,
    identity,
    ratio,
    root,
    solve_semidefinite,
)

# These were judged, and then tried on simulated trends, seasons and cycles from good and bad starts.
FADING, FIRST_AGE = 3, 13  # the discount is FADING / age
LONGEST_STEP = 0.3  # in units of a coordinate
LARGEST_LESSON = 12  # times a typical one
DRIFT, HINT = 4, 1  # standard deviations of a sum of gradients: those that show a change, and those that end a plateau
REJUVENATION = 4  # what the age is divided by at a change
FLAT, LIFT = 0.1, 3  # the information on a plateau, and how far a coordinate is moved off one within the memory
RESIZING, LARGEST_DRIFT = 1.25, 400  # the factor by which a gradient's size is followed, and the most over that size
FAR_LOGIT, FARTHEST_LOGIT = 3, 12  # from which a bounded parameter may be on a plateau, and where it is stopped


class Kinds(NamedTuple):
    """Of the coordinates. The rest are plain, and may be in any units."""

    is_log: np.ndarray
    is_logit: np.ndarray

    @property
    def is_declared(self) -> np.ndarray:
        return self.is_log | self.is_logit


class Lesson(NamedTuple):
    """What one sample says of the coordinates."""

    gradient: Vector
    roots: Float[Array, "k d"]  # whose outer products add up to its expected Hessian
    shares: Vector  # the derivatives of the log of its predicted variance


class Drift(NamedTuple):
    """Whether each gradient keeps its sign. It is measured by its recent size, which may change by many decades."""

    size: Vector  # a running median
    total: Vector
    squares: Vector

    @property
    def significance(self) -> Vector:
        """In standard deviations."""
        return ratio(self.total, root(self.squares))

    def after(self, gradient: Vector, kept: Scalar) -> "Drift":
        size = jnp.maximum(self.size, abs(gradient) / LARGEST_DRIFT)
        relative = ratio(gradient, size)
        size = size * jnp.where(abs(gradient) > size, RESIZING, 1 / RESIZING)
        return Drift(size, kept * self.total + relative, kept**2 * self.squares + relative**2)


class Newton(NamedTuple):
    """The sums are over the lessons so far, with their discounts w."""

    x: Vector
    information: Matrix  # Σ w H
    scatter: Matrix  # Σ w² g gᵀ
    drift: Drift
    weight: Scalar  # Σ w
    age: Scalar

    @classmethod
    def at(cls, x: Vector) -> "Newton":
        zero, matrix = jnp.zeros((), x.dtype), jnp.zeros((len(x), len(x)), x.dtype)
        return cls(x, matrix, matrix, Drift(*[jnp.zeros_like(x)] * 3), zero, zero + FIRST_AGE)

    def after(self, lesson: Lesson, kinds: Kinds, least_discount: Scalar) -> "Newton":
        gradient, roots = self._tamed(lesson.gradient, kinds), self._tamed(lesson.roots, kinds)
        discount = self.discount(least_discount)
        kept, longest_memory = 1 - discount, jnp.finfo(discount.dtype).eps ** -0.75  # beyond it, steps are rounded off
        noted = Newton(
            self.x,
            kept * self.information + roots.T @ roots,
            kept**2 * self.scatter + jnp.outer(gradient, gradient),
            self.drift.after(gradient, kept),
            kept * self.weight + 1,
            jnp.minimum(self.age + 1, FADING / jnp.maximum(least_discount, 1 / longest_memory)),
        )
        return noted.moved(gradient, lesson.shares, discount, kinds)

    def held_at(self, x: Vector) -> "Newton":
        """It has gathered information, but has neither moved nor begun to watch for drift."""
        return self._replace(x=x, drift=Drift(self._typical(), jnp.zeros_like(x), jnp.zeros_like(x)))

    def discount(self, least: Scalar) -> Scalar:
        return jnp.maximum(FADING / self.age, least)

    def cov(self, kinds: Kinds) -> Matrix:
        """Of x, if the gradients are uncorrelated. It heeds the discounts, and holds for noise that is not normal."""
        units = self._units(kinds)
        inverse = solve_semidefinite(units[:, None] * self.information * units, identity(units))
        return congruence(units[:, None] * inverse * units, self.scatter)

    def is_flat(self, kinds: Kinds) -> Bool[Array, " d"]:
        return diagonal(self.information) <= FLAT * kinds.is_declared

    def moved(self, gradient: Vector, shares: Vector, discount: Scalar, kinds: Kinds) -> "Newton":
        """By a lesson that the sums hold already."""
        step = self._step(gradient, kinds) + discount * LIFT * self._off_plateaus(shares, kinds)
        return self._younger_if_changed()._replace(x=_bounded(self.x + step, kinds))

    def _typical(self) -> Vector:
        """The size of one sample's gradient."""
        return root(ratio(diagonal(self.information), self.weight))

    def _units(self, kinds: Kinds) -> Vector:
        """That of a plain coordinate is the change that one sample would notice."""
        return jnp.where(kinds.is_declared, 1, ratio(jnp.ones_like(self.x), self._typical()))

    def _tamed(self, slopes: Float[Array, "*k d"], kinds: Kinds) -> Float[Array, "*k d"]:
        """One vast lesson would pass for certainty, and stop the search for good."""
        typical = jnp.maximum(self._typical(), kinds.is_declared.astype(slopes.dtype))
        most = jnp.where(typical > 0, LARGEST_LESSON * typical, jnp.inf)
        return slopes.clip(-most, most)

    def _step(self, gradient: Vector, kinds: Kinds) -> Vector:
        units = self._units(kinds)
        damped = units[:, None] * self.information * units + identity(units)
        return -units * solve_semidefinite(damped, (units * gradient)[:, None])[:, 0].clip(-LONGEST_STEP, LONGEST_STEP)

    def _off_plateaus(self, shares: Vector, kinds: Kinds) -> Vector:
        """A variance that is next to nothing, or next to all, has no gradient to come back by."""
        of_logs = jnp.sign(shares) * (1 - 2 * abs(shares)).clip(-1)
        of_logits = -jnp.sign(self.x) * (abs(self.x) > FAR_LOGIT)
        inward = kinds.is_log * of_logs + kinds.is_logit * of_logits
        is_wanted = -jnp.sign(inward) * self.drift.significance > HINT
        return jnp.where(self.is_flat(kinds) & is_wanted, inward, 0)

    def _younger_if_changed(self) -> "Newton":
        """Gradients that keep their sign show that the minimum has moved, and that the past counts for too much."""
        has_changed = (abs(self.drift.significance) > DRIFT).any()
        age = jnp.where(has_changed, jnp.maximum(self.age / REJUVENATION, FIRST_AGE), self.age)
        kept, drift = age / self.age, self.drift._replace(total=jnp.where(has_changed, 0, self.drift.total))
        return Newton(self.x, kept * self.information, kept * self.scatter, drift, kept * self.weight, age)


def _bounded(x: Vector, kinds: Kinds) -> Vector:
    """So that the square of a positive parameter is finite, and a bounded one is never at its limit."""
    farthest_log = 0.45 * math.log(np.finfo(x.dtype).max)
    farthest = np.select([kinds.is_log, kinds.is_logit], [farthest_log, FARTHEST_LOGIT], np.inf).astype(x.dtype)
    return x.clip(-farthest, farthest)
