"""The iterated smoother of a family, whose working samples depend on the signals alone. It is Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from gcvax.filters.scans.sequential import Samples
from gcvax.models.generalised import Generalised
from gcvax.models.likelihood import Likelihood, Working
from gcvax.numerics.linalg import Scalar, Vector, ratio, root
from gcvax.numerics.trees import replaced
from gcvax.smoothers.iteration import ROUNDINGS, Proposal, StandIn
from gcvax.smoothers.methods import posterior

Signals = Float[Array, "T p"]
LOOSE = 0.1  # standard deviations of one sample, by which the tether may move a signal unremarked


class Point(NamedTuple):
    """With the pull, the prior's density is known along a line, though its covariance is never formed."""

    signal: Signals
    pull: Signals  # the gradient of minus the log of the prior


class OverSignals(NamedTuple):
    """An `Iteration` over the signals of the samples that were seen."""

    model: Generalised
    likelihood: Likelihood
    gamma: Scalar

    @classmethod
    def of(cls, model: Generalised, y: Samples, gamma: Scalar) -> "OverSignals":
        return cls(model, model.likelihood(y, gamma), gamma)

    def start(self, method: str) -> Point:
        """A whole step from the samples themselves, which the prior need not allow."""
        return self._smoothed(method, self.likelihood.working(self.likelihood.anchor))

    def proposal(self, method: str, point: Point) -> Proposal:
        def moved(length: Scalar) -> Point:
            return Point(point.signal + length * change, point.pull + length * (target.pull - point.pull))

        def rise(length: Scalar) -> Scalar:
            of_prior = length * change * moved(length / 2).pull
            return (of_prior + here - self.likelihood.log_density(moved(length).signal)).sum()

        working, here = self.likelihood.working(point.signal), self.likelihood.log_density(point.signal)
        target = self._smoothed(method, working)
        change = target.signal - point.signal
        unit = root(
            ratio(self.likelihood.seen.sum(0).astype(change.dtype), (self.likelihood.seen * working.weight).sum(0))
        )
        return Proposal(change, unit, self._distance(working, change), moved, rise)

    def reference(self, point: Point, unit: Vector) -> tuple[Signals, Vector]:
        return point.signal, unit

    def stand_in(self, signal: Signals) -> StandIn:
        return self._stand_in(self.likelihood.working(signal))

    def updated(self, method: str, signal: Signals) -> Signals:
        """The mode is its fixed point whatever the weights, so that they need no derivatives."""
        signal, value, weight = self.likelihood.working(signal)
        fixed = lax.stop_gradient(weight)
        return self._smoothed(method, Working(signal, signal + (value - signal) * weight / fixed, fixed)).signal

    def is_loose(self, method: str, mode: Signals) -> Bool[Array, " T"]:
        """Whether a sample's signal would move on, if the tether let go."""
        working = self.likelihood.working(mode)
        untied = working._replace(value=working.value - self.likelihood.pull_of_tether(working.signal) / working.weight)
        change = self._smoothed(method, untied).signal - working.signal
        return (abs(change) * root(self.likelihood.anchor_weight) > LOOSE).any(1)

    def _stand_in(self, working: Working) -> StandIn:
        noise = 1 / (self.gamma * working.weight)
        linear = replaced(
            self.model.linear, noise_cov=noise[..., None] * jnp.eye(self.model.outputs, dtype=noise.dtype)
        )
        return StandIn(linear, jnp.where(self.likelihood.seen, working.value, jnp.nan))

    def _smoothed(self, method: str, working: Working) -> Point:
        states = posterior(method, *self._stand_in(working), self.gamma).mean
        signal = jnp.where(self.likelihood.seen, self.model.signal(states), working.signal)
        return Point(signal, working.weight * (working.value - signal))

    def _distance(self, working: Working, change: Signals) -> Float[Array, " T"]:
        """A sample of next to no weight may still have far to go, which shows in the change of that weight."""
        rounding = ROUNDINGS * jnp.finfo(change.dtype).eps * abs(working.signal).max(0)
        change = change - change.clip(-rounding, rounding)
        of_weight = jnp.log(self.likelihood.working(working.signal + change).weight / working.weight)
        return jnp.maximum(jnp.sqrt(working.weight) * abs(change), abs(of_weight)).max(1)
