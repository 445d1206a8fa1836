"""A plant and its noise as a `Model`, and the greatest likelihood near a first estimate.

The noise has three parts: one that drives the plant's states, a disturbance of each output that fades at its own rate,
and white noise. Without the second, a drift in the record would take the plant's states for itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from gcvax.compilation.program import Program
from gcvax.identification.plant import FLOOR, SLOWEST, Plant, symmetric_root
from gcvax.identification.plant_order import Record, error_of, price_of_a_parameter
from gcvax.models.model import Model
from gcvax.numerics.control_flow import Either
from gcvax.numerics.correlation import autocorrelation
from gcvax.numerics.linalg import Matrix, block_diagonal
from gcvax.tuning.bounded_search import descended
from gcvax.tuning.problem import Problem
from gcvax.tuning.space import Space
from gcvax.tuning.stages import Stages

SETTLED = 0.1  # of a standard error, within which each coordinate is found
REACH = 1e3  # of a coordinate, whose unit is a large change


class Noise(NamedTuple):
    """Factors of the three covariances, and the poles of the disturbances."""

    process: Either
    disturbance: Either
    white: Either
    poles: Either


class Refined(NamedTuple):
    plant: Plant
    noise: Noise
    likeliest_radius: float  # of the likeliest plant, whether or not that was kept


def as_model(plant: Plant, noise: Noise, u: Either) -> Model:
    """For γ = 1. Its states are the plant's, which start with unit variance, and then the disturbances."""
    (p, n), drives = plant.C.shape, block_diagonal(noise.process, noise.disturbance)
    settled = noise.disturbance @ noise.disturbance.T / (1 - jnp.outer(noise.poles, noise.poles))
    return Model(
        transition=block_diagonal(jnp.asarray(plant.A), jnp.diag(noise.poles)),
        observation=jnp.hstack([plant.C, jnp.eye(p)]),
        process_cov=drives @ drives.T,
        initial_mean=jnp.pad(plant.first, (0, p)),
        initial_cov=block_diagonal(jnp.eye(n), settled),
        noise_cov=noise.white @ noise.white.T,
        state_offset=jnp.pad(u @ plant.B.T, ((0, 0), (0, p))),
        observation_offset=u @ plant.D.T + plant.offset,
    )


class _Frame(NamedTuple):
    """A first estimate, and the units in which a step from it changes the likelihood about alike in all directions."""

    plant: Plant
    noise: Noise
    of_states: Either  # a change of the next state that moves the outputs by their noise
    of_outputs: Either
    of_causes: Either  # it whitens the state, the input and the constant

    def at(self, step: PyTree) -> tuple[Plant, Noise]:
        (A, B, C, D, offset, first), (process, disturbance, white, poles), n = self.plant, self.noise, len(self.plant.A)
        of_next = self.of_states @ step["plant"][:n] @ self.of_causes
        of_output = self.of_outputs[:, None] * step["plant"][n:] @ self.of_causes
        dA, dB, _ = jnp.split(of_next, [n, n + B.shape[1]], 1)
        dC, dD, d_offset = jnp.split(of_output, [n, n + B.shape[1]], 1)
        plant = Plant(A + dA, B + dB, C + dC, D + dD, offset + d_offset[:, 0], first)
        noise = Noise(
            process + self.of_states @ step["process"],
            disturbance @ _triangle(step["disturbance"]),
            white @ _triangle(step["white"]),
            jnp.tanh(jnp.arctanh(poles) + step["poles"]),
        )
        return plant, noise


def _triangle(step: Matrix) -> Matrix:
    return jnp.tril(step, -1) + jnp.diag(jnp.exp(jnp.diag(step)))


def _built(frame: _Frame, u: Matrix, step: PyTree) -> tuple[Model, float]:
    return as_model(*frame.at(step), u), 1.0


_estimate = Program(_Frame.at)


def refined(plant: Plant, record: Record) -> Refined:
    """The noise first, and then both. The likelihood judges one step ahead, so a wrong model may lose in simulation."""
    frame = _frame(plant, record)
    (p, n), causes = plant.C.shape, len(frame.of_causes)
    shapes = {"plant": (n + p, causes), "process": (n, n), "disturbance": (p, p), "white": (p, p), "poles": (p,)}
    space = Space({name: np.zeros(shape) for name, shape in shapes.items()})
    problem = Problem(Partial(_built, frame, record.u), jax.device_put(record.y), "log_likelihood", "auto")
    stages = Stages(problem, space, may_augment=True)
    is_of_noise = np.asarray(space.ravel({name: np.full(shape, name != "plant") for name, shape in shapes.items()}))

    def descent(start: np.ndarray, may_move: np.ndarray | bool) -> np.ndarray:
        def value_and_gradient(x: np.ndarray) -> tuple:
            _, value, gradient = stages.point(x)
            return value, gradient * may_move

        return descended(value_and_gradient, start, -REACH, REACH, enough)

    def estimate(x: Either) -> tuple[Plant, Noise]:
        return jax.device_get(_estimate.plain(frame, space.unravel(x)))

    enough = SETTLED / np.sqrt(np.isfinite(record.y).sum())
    of_noise = descent(stages.start, is_of_noise)
    likeliest, noise = estimate(descent(of_noise, True))
    # The first estimate was fitted for its simulation, which flatters it by about the price of its parameters.
    allowed = error_of(plant, record) + plant.parameters * price_of_a_parameter(plant, record)
    kept = (likeliest, noise) if error_of(likeliest, record) <= allowed else estimate(of_noise)
    return Refined(*kept, likeliest.radius)


def _frame(plant: Plant, record: Record) -> _Frame:
    u, y, has_offset = record
    plant = plant.in_basis(symmetric_root(np.cov(plant.states(u).T)))
    misses = np.nan_to_num(y - plant.simulated(u))
    poles = autocorrelation(misses.T, [1])[0].clip(0, SLOWEST)
    sizes = np.sqrt((1 - poles**2) * (misses**2).sum(0) / np.isfinite(y).sum(0) + FLOOR)
    # A change of the state is seen until it fades, or until the disturbances have made up for it.
    seen = (plant.C @ plant.A - poles[:, None] * plant.C) / sizes[:, None]
    gramian = plant.observability(seen)
    of_states = np.linalg.inv(symmetric_root(gramian + (plant.C.T / sizes**2) @ plant.C))
    causes = np.column_stack([plant.states(u), u, *[np.ones(len(u))] * has_offset])
    of_causes = np.pad(np.linalg.inv(symmetric_root(causes.T @ causes / len(causes))), (0, int(not has_offset)))
    noise = Noise(of_states / 4, np.diag(sizes) / 2, np.diag(sizes) / 2, (1 + poles) / 2)
    return _Frame(plant, noise, of_states, sizes, of_causes)
