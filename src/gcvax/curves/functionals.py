"""The variances of weighted sums of a curve's values, exactly and in one pass of the smoother.

The model gains a state that adds up the values of one sum and then starts again for the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gcvax.compilation.program import program
from gcvax.models.model import Model
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.smoothers.methods import SMOOTHING_SECONDS, posterior


class Functionals(NamedTuple):
    """Each is Σ weight · f(t) over its own nodes. No two overlap in time."""

    t: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]
    owners: np.ndarray  # the functional of each node, counted from 0

    def of(self, values: Float[np.ndarray, " nodes"]) -> np.ndarray:
        return np.bincount(self.owners, self.weights * values)

    def times(self, factors: np.ndarray) -> "Functionals":
        return self._replace(weights=self.weights * factors)

    def variances(
        self, model: Model, y: np.ndarray, gamma: float, rows: np.ndarray, readers: np.ndarray, method: str
    ) -> np.ndarray:
        """Given y. The nodes are these `rows` of the model, never its last. `readers` read f off the state."""
        length, count = len(y), self.owners.max() + 1
        first, last = np.full(count, length), np.zeros(count, int)
        np.minimum.at(first, self.owners, rows)
        np.maximum.at(last, self.owners, rows)
        gains, keeps = np.zeros((length, model.states)), np.ones(length)
        np.add.at(gains, rows, self.weights[:, None] * readers)
        keeps[first] = 0
        return np.asarray(_variances_of_the_total(model, y, gamma, gains, keeps, method))[last + 1].clip(0)


@program(5, plain_seconds=lambda _, y, *__: SMOOTHING_SECONDS * len(y), is_minor=True)
def _variances_of_the_total(
    model: Model, y: Vector, gamma: Scalar, gains: Matrix, keeps: Vector, method: str
) -> Vector:
    """From one row to the next, the total becomes keep · total + gain · state."""

    def bordered(matrices: Matrix | None) -> Matrix:
        matrices = jnp.asarray(matrices)
        return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, 1), (0, 1)])

    totalling = replaced(
        model,
        transition=bordered(model.transition).at[:, -1].set(jnp.column_stack([gains, keeps])),
        process_cov=bordered(model.process_cov),
        observation=jnp.pad(model.observation, (0, 1)),
        initial_mean=jnp.pad(model.initial_mean, (0, 1)),
        initial_cov=bordered(model.initial_cov),
        diffuse=(*model.diffuse, False),
    )
    return posterior(method, totalling, y[:, None], jnp.asarray(gamma, y.dtype)).cov[:, -1, -1]
