"""Each sample as predicted from the filtered state before it, at O(n²) a sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gcvax.filters.recursion.step import Carry, Step, read
from gcvax.models.approximated import linear_part
from gcvax.models.generalised import Generalised
from gcvax.models.model import Model, spelled_out
from gcvax.models.predictive import Predictive
from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    identity,
    ldl,
    solve_lower,
)
from gcvax.numerics.trees import prepend, take

Moments = tuple[Float[Array, "*T p"], Float[Array, "*T p p"]]


class Ahead(NamedTuple):
    """y[k+1] = readers[k] · x[k] + a part that does not depend on x[k]."""

    readers: Float[Array, "T p n"]
    offset: Float[Array, "T p"]  # the mean of that part, for y[k]
    process_cov: Float[Array, "T p p"]  # and its covariance, less that of the measurement noise
    noise_cov: Float[Array, "*T p p"]
    first_reader: Float[Array, "p n"]  # of y[0] from x[0]

    @classmethod
    def of(cls, model: Model, length: int) -> "Ahead":
        full = spelled_out(model)
        C = jnp.roll(full.observation, -1, 0) if full.observation.ndim == 3 else full.observation
        readers = C if model.transition is None else C @ model.transition

        def delayed(terms: Array, *shape: int) -> Array:
            rows = jnp.broadcast_to(terms, (length, *shape))
            return prepend(jnp.zeros_like(rows[0]), rows[:-1])

        p = model.outputs
        offset = full.observation_offset + delayed(jnp.matvec(C, full.state_offset), p)
        spread = delayed(C @ full.process_cov @ C.mT, p, p)
        readers = jnp.broadcast_to(readers, (length, p, model.states))
        return cls(readers, offset, spread, full.noise_cov, full.at(0).observation)

    def read(self, step: Step, gamma: Scalar) -> Moments:
        _, reader = step.row
        return read(step.filtered, reader)

    def completed(self, prior: Carry, later: Moments, gamma: Scalar) -> Moments:
        """The predictions, from the prior and from what `read` gave for each step."""
        mean, cov = prepend(read(prior, self.first_reader), take(later, slice(-1)))
        return mean + self.offset, cov + self.process_cov + gamma * self.noise_cov


class AsMet:
    """In place of `Ahead`, where the linear model of a sample is known only when the filter gets there."""

    readers = None

    def read(self, step: Step, gamma: Scalar) -> Moments:
        return of_the_sample(step, gamma)

    def completed(self, prior: Carry, later: Moments, gamma: Scalar) -> Moments:
        return later


def of_the_sample(step: Step, gamma: Scalar) -> Moments:
    """Of a step of the sequential filter. An output may be determined though the states that it reads are not."""
    model = spelled_out(linear_part(step.model))
    signal, spread = read(step.predicted, model.observation)
    signal = signal + model.observation_offset
    if not isinstance(step.model, Generalised):
        return signal, spread + gamma * model.noise_cov
    mean, variance, slope = Predictive(
        step.model.family, signal, diagonal(spread), step.model.dispersion(gamma)
    ).moments()
    across = jnp.outer(slope, slope) * jnp.where(jnp.isinf(spread), 0, spread)
    return mean, jnp.where(identity(spread) == 1, variance, across)


def standardised(innovation: Vector, cov: Matrix) -> Vector:
    """Each output given those before it, over its standard deviation."""
    known = ~jnp.isnan(innovation) & jnp.isfinite(diagonal(cov))
    lower, variances = ldl(jnp.where(known & known[:, None], cov, identity(cov)))
    whitened = solve_lower(lower, jnp.where(known, innovation, 0)[:, None])[:, 0] / jnp.sqrt(variances)
    return jnp.where(known, whitened, jnp.nan)
