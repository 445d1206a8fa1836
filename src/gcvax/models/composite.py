"""A trend, correlated noise and seasons as one model, whose parts are switched by numbers and not by its shape.

The state is the trend and its derivatives, two states of noise, and two for each harmonic.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from gcvax.models.discretisation import Steps, integrator
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar, block_diagonal

NOISE_STATES = 2


class Sample(NamedTuple):
    """The noise of one sample, and the step from it to the next."""

    white: Scalar
    step: Scalar
    roughness: Scalar  # the variance per unit time of the noise that drives the trend
    noise_transition: Float[Array, "2 2"]
    noise_cov: Float[Array, "2 2"]
    cosines: Float[Array, " h"]  # of the angle that each harmonic turns through
    sines: Float[Array, " h"]
    drift: Float[Array, " h"]  # the variance that each state of a harmonic gains


def composite(order: Float[Array, " m"], sample: Sample) -> Model:
    """`order` holds a 1 at the trend's order, from 1 to m. The states above that order stay zero."""
    slots, harmonics = len(order), len(sample.drift)
    trend_transition, _ = integrator(slots, sample.step)
    each_order = [jnp.pad(integrator(m, sample.step)[1], (0, slots - m)) for m in range(1, slots + 1)]
    trend_cov = ((sample.roughness * order)[:, None, None] * jnp.stack(each_order)).sum(0)
    A = block_diagonal(trend_transition, sample.noise_transition)
    Q = block_diagonal(trend_cov, sample.noise_cov)
    if harmonics:
        unit, turn = np.eye(2 * harmonics), np.kron(np.eye(harmonics), [[0, 1], [-1, 0]])
        A = block_diagonal(A, _twice(sample.cosines) * unit + _twice(sample.sines) * turn)
        Q = block_diagonal(Q, _twice(sample.drift) * unit)
    observation = np.concatenate([np.eye(slots)[0], np.tile([1.0, 0], 1 + harmonics)])
    return Model(A, observation, Q, diffuse=np.arange(len(A)) < slots, noise_cov=sample.white)  # type: ignore[arg-type]


def noise_transition(lag: Steps, damping: Scalar, second_order: Array) -> Float[Array, "*steps 2 2"]:
    """For noise whose states have unit covariance, over a lag in units of its time scale.

    Of first order, it is that of `Process.autocorrelated`. Of second order, it is that of
    `Process.oscillator` with ω = 1 and a damping below 1.
    """

    def oscillating() -> tuple[Steps, Steps, Steps]:
        frequency = jnp.sqrt(1 - damping**2)
        return jnp.exp(-damping * lag), jnp.cos(frequency * lag), jnp.sin(frequency * lag) / frequency

    decay, cosine, sine = lax.cond(
        second_order, oscillating, lambda: (jnp.exp(-lag), jnp.ones_like(lag), jnp.zeros_like(lag))
    )
    rows = [cosine + damping * sine, sine], [-sine, cosine - damping * sine]
    return jnp.stack([jnp.stack([decay * entry for entry in row], -1) for row in rows], -2)


def _twice(values: Float[Array, " h"]) -> Float[Array, "2*h 1"]:
    return jnp.stack([values, values], 1).reshape(-1, 1)
