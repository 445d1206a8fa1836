"""`Timeline.build` functions for a process sampled at uneven times."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gcvax.models.discretisation import integrator
from gcvax.models.model import Model
from gcvax.numerics.linalg import Matrix, Scalar
from gcvax.numerics.trees import replaced


@cache
def polynomial_sample(order: int) -> Callable[[None, tuple[Scalar, Scalar]], Model]:
    """For rows (step, noise). Its zeros and ones are constants, and fold away."""
    return partial(_polynomial_sample, order)


def _polynomial_sample(order: int, _: None, row: tuple[Scalar, Scalar]) -> Model:
    step, noise = row
    A, Q = integrator(order, step)
    return Model(A, np.eye(order, dtype=step.dtype)[0], Q, diffuse=True, noise_cov=noise)


def matrix_sample(first: Model, row: tuple[Matrix, Matrix, Scalar]) -> Model:
    """For rows (A, Q, noise)."""
    A, Q, noise = row
    return replaced(first, transition=A, process_cov=Q, noise_cov=noise.reshape(1, 1))
