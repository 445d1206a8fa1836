"""What samples of a family say about their signals, and the normal samples that say the same near some point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from gcvax.models.family import Family, typical_sample
from gcvax.numerics.linalg import ratio
from gcvax.numerics.peak import Entries, derivative, peak


class Working(NamedTuple):
    """Normal samples whose log density has the family's slope at `signal`, and the family's weight as its curvature."""

    signal: Entries
    value: Entries  # finite where a sample is missing, too
    weight: Entries


class Likelihood(NamedTuple):
    """It works entry by entry. Each signal is tied very weakly to its `anchor`, so that zeros alone have a mode too."""

    family: Family
    y: Entries  # with a harmless value where it is missing
    dispersion: Entries  # NaN where y is impossible
    seen: Bool[Array, "*shape"]
    anchor: Entries  # a signal that suits the sample
    anchor_weight: Entries

    @classmethod
    def of(cls, family: Family, y: Entries, dispersion: Entries) -> "Likelihood":
        is_given = ~jnp.isnan(y)
        seen = is_given & family.is_informative()
        dispersion = dispersion * jnp.where(is_given & ~family.is_possible(y), jnp.nan, jnp.ones_like(y))
        y = jnp.where(seen, y, lax.stop_gradient(typical_sample(family, jnp.zeros_like(y))))
        anchor = lax.stop_gradient(family.start(y, dispersion))
        return cls(family, y, dispersion, seen, anchor, lax.stop_gradient(family.weight(y, anchor, dispersion)))

    @property
    def tether(self) -> float:
        """The greatest pull towards the anchor, in units of that of a sample one standard deviation away."""
        return float(jnp.finfo(self.y.dtype).eps) ** (2 / 3)

    def log_density(self, signal: Entries) -> Entries:
        """With the tether."""
        signal = self._where_seen(signal)
        untied = self.family.log_density(self.y, signal, self.dispersion)
        return jnp.where(self.seen, untied - self.tether * self._stretch(signal), 0)

    def working(self, signal: Entries) -> Working:
        signal = self._where_seen(signal)
        of_tether = self.tether * self.anchor_weight / self._stretch(signal)
        weight = jnp.where(self.seen, self.family.weight(self.y, signal, self.dispersion) + of_tether, 1)
        value = signal + ratio(derivative(self.log_density)(signal), weight)
        # A value of NaN would pass for a missing one.
        is_sound = jnp.isfinite(value + self.dispersion)
        return Working(signal, jnp.where(is_sound, value, 0), jnp.where(is_sound, weight, jnp.nan))

    def mode(self, mean: Entries, variance: Entries) -> Entries:
        """Of the signal, under a normal prior. It is the anchor if the variance is infinite."""
        is_known = variance != jnp.inf
        mean, variance = jnp.where(is_known, mean, self.anchor), jnp.where(is_known, variance.clip(0), 0)
        found = _searched_mode(*lax.stop_gradient((self, mean, variance)))

        def imbalance(signal: Entries) -> Entries:
            return mean + variance * derivative(self.log_density)(signal) - signal

        return lax.custom_root(imbalance, found, lambda _, x: x, lambda linear, x: x / linear(jnp.ones_like(x)))

    def beyond_the_normal(self, working: Working) -> tuple[Entries, Entries]:
        """What the family's log density and its deviance over the dispersion have more than the working samples'."""
        arguments, squares = (
            (self.y, working.signal, self.dispersion),
            working.weight * (working.value - working.signal) ** 2,
        )
        as_normal = (jnp.log(working.weight / math.tau) - squares) / 2
        of_density = self.family.log_density(*arguments) - as_normal
        of_deviance = self.family.deviance(*arguments) / self.dispersion - squares
        return jnp.where(self.seen, of_density, 0), jnp.where(self.seen, of_deviance, 0)

    def pull_of_tether(self, signal: Entries) -> Entries:
        """Its part in the slope of the log density."""
        return -self.tether * derivative(self._stretch)(signal)

    def _where_seen(self, signal: Entries) -> Entries:
        return jnp.where(self.seen, signal, self.anchor)

    def _stretch(self, signal: Entries) -> Entries:
        return jnp.sqrt(1 + self.anchor_weight * (signal - self.anchor) ** 2)


def _searched_mode(likelihood: Likelihood, mean: Entries, variance: Entries) -> Entries:
    """From the prior's mean or from the sample, whichever is likelier. Heavy tails may have a mode near each."""

    def log_posterior(signal: Entries) -> Entries:
        return likelihood.log_density(signal) - ratio((signal - mean) ** 2, 2 * variance)

    start = jnp.where(log_posterior(mean) > log_posterior(likelihood.anchor), mean, likelihood.anchor)
    return jnp.where(variance > 0, peak(log_posterior, start), mean)
