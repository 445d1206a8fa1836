"""A trend and damped rotations as one model, whose parts are switched by numbers and not by its shape.

The state is the trend and its derivatives, then the real and the imaginary part of each rotation.
Any stationary process with distinct poles is a sum of such rotations, so one form serves filtered
noise, waves and drifting seasons, exactly and at any times.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gcvax.models.discretisation import integrator
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar, block_diagonal


class Sample(NamedTuple):
    """The step to a sample, and that sample's white noise."""

    white: Scalar
    length: Scalar
    roughness: Scalar  # the variance per unit time of the noise that drives the trend
    jump: Scalar  # the variance of a jump in the trend's level
    cosines: Float[Array, " h"]  # of the angle that each rotation turns through, times its decay
    sines: Float[Array, " h"]
    levels: Float[Array, " h"]  # what multiplies the variance of the noise that drives each rotation


def composite(order: Float[Array, " m"], settled_cov: Float[Array, "2*h 2*h"], step: Sample) -> Model:
    """`order` holds a 1 at the trend's order, from 1 to m. The states above that order stay zero."""
    slots, pairs = len(order), len(step.levels)
    A, _ = integrator(slots, step.length)
    each_order = [jnp.pad(integrator(m, step.length)[1], (0, slots - m)) for m in range(1, slots + 1)]
    level_alone = np.diag(np.eye(slots)[0])
    Q = ((step.roughness * order)[:, None, None] * jnp.stack(each_order)).sum(0) + step.jump * level_alone
    if pairs:
        unit, turn = np.eye(2 * pairs), np.kron(np.eye(pairs), [[0, -1], [1, 0]])
        rotation = _twice(step.cosines) * unit + _twice(step.sines) * turn
        renewed = settled_cov - rotation @ settled_cov @ rotation.T
        A, Q = block_diagonal(A, rotation), block_diagonal(Q, _twice(step.levels) * renewed)
    observation = np.concatenate([np.eye(slots)[0], np.tile([1.0, 0], pairs)])
    return Model(A, observation, Q, diffuse=np.arange(len(A)) < slots, noise_cov=step.white)  # type: ignore[arg-type]


def _twice(values: Float[Array, " h"]) -> Float[Array, "2*h 1"]:
    return jnp.stack([values, values], 1).reshape(-1, 1)
