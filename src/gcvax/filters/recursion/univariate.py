"""A vector sample as independent scalar measurements, so that one recursion serves all."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from gcvax.models.approximated import WithResidual
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar, identity, ldl, solve_lower
from gcvax.numerics.loop import plain_scan
from gcvax.numerics.trees import replaced, take


class Measurement(NamedTuple):
    """value = row · x + e, with Var e = γ · noise + excess. A missing one has a zero row and value."""

    row: Float[Array, "*p n"]
    value: Float[Array, "*p"]
    noise: Float[Array, "*p"]
    seen: Bool[Array, "*p"]
    excess: Float[Array, "*p"] | None = None  # what a linearisation adds. It does not follow γ

    def variance(self, gamma: Float[Array, ""]) -> Float[Array, "*p"]:
        """Of e. That of a missing measurement is never zero, as the filter divides by it."""
        variance = gamma * self.noise + (~self.seen & (gamma * self.noise == 0))
        return variance if self.excess is None else variance + self.excess


class Innovation(NamedTuple):
    """A prediction error e and its variance F, and their derivatives in γ.

    `spent` marks a measurement that went wholly into fixing a diffuse state.
    """

    error: Float[Array, " d+1"]
    variance: Float[Array, ""]
    error_sensitivity: Float[Array, " d+1"]
    variance_sensitivity: Float[Array, ""]
    spent: Bool[Array, ""] | bool = False


class Update(NamedTuple):
    """What the filter did with a measurement: all that a backward pass needs of it."""

    row: Float[Array, "*p n"]
    gain: Float[Array, "*p n"]
    error: Float[Array, "*p d+1"]
    variance: Float[Array, "*p"]


def observed_noise(model: Model, seen: Bool[Array, " p"]) -> Float[Array, "p p"]:
    """R, with each missing output cut loose from the others."""
    unit = identity(model.observation, model.outputs)
    return unit if model.noise_cov is None else jnp.where(seen & seen[:, None], model.noise_cov, unit)


def measurements(model: Model, y: Float[Array, "p *series"] | Measurement) -> Measurement:
    """Decorrelate the outputs that are present, unless that is done. Series that share their gaps may come together."""
    if isinstance(y, Measurement):
        return y
    values = y.reshape(len(y), -1)
    seen = ~jnp.isnan(values[:, 0])
    values = jnp.where(seen[:, None], values, 0)  # NaN goes first, or it would reach the gradients
    if model.observation_offset is not None:
        values = values - model.observation_offset[:, None]
    equations = jnp.where(seen[:, None], jnp.hstack([jnp.atleast_2d(model.observation), values]), 0)
    if model.noise_cov is None:
        noise = jnp.ones(len(y), y.dtype)
    elif model.outputs == 1:
        noise = model.noise_cov[0]
    else:
        lower, noise = ldl(observed_noise(model, seen))
        equations = solve_lower(lower, equations)
    return Measurement(equations[:, : model.states], equations[:, model.states :].reshape(y.shape), noise, seen)


def with_excess_apart(measured: Measurement, model: WithResidual, y: Float[Array, " p"], gamma: Scalar) -> Measurement:
    """The same variances, of which only the sensor's part counts as noise. Else GCV would fall to zero with γ."""
    noise = measurements(replaced(model, noise_cov=model.sensor_cov), y).noise
    return measured._replace(noise=noise, excess=gamma * (measured.noise - noise))


def in_turn(step: Callable, state: PyTree, rows: PyTree, *, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the outputs of one sample, unrolled when they are few."""
    count = len(jax.tree.leaves(rows)[0])
    if count > 3:
        return plain_scan(step, state, rows, reverse=reverse)
    results: list[PyTree] = [None] * count
    for i in reversed(range(count)) if reverse else range(count):
        state, results[i] = step(state, take(rows, i))
    return state, jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
