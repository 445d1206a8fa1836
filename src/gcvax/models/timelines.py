"""A model as a loop sees it, and those of a process that is sampled at uneven times."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from gcvax.models.approximated import AnyModel, Approximated
from gcvax.models.discretisation import integrator
from gcvax.models.model import Model, spelled_out, varying_fields
from gcvax.numerics.linalg import Matrix, Scalar
from gcvax.numerics.loop import anywhere
from gcvax.numerics.trees import replaced, take


class Timeline(eqx.Module):
    """A model as a loop sees it: `build(fixed, row)` is the constant model of one sample, or an `Adaptive` one.

    Matrices built inside the loop are never stored, and their zeros and ones cost nothing.

    Attributes:
        leads_in: Whether a row's transition leads into its sample, as a stream learns it, and not out of it.
    """

    build: Callable[[PyTree, PyTree], Any] = eqx.field(static=True)
    fixed: PyTree
    rows: PyTree
    leads_in: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, model: AnyModel) -> "Timeline":
        if isinstance(model, Approximated):
            varying, fixed = model.split()
            return cls(eqx.combine, fixed, varying)
        rows = {name: getattr(model, name) for name in varying_fields(model)}
        return cls(_with_fields, replaced(model, **dict.fromkeys(rows)), rows)

    def __call__(self, row: PyTree) -> Any:
        return self.build(self.fixed, row)

    def at(self, k: int | Array) -> Model:
        return self(take(self.rows, k))

    def transition_entries(self) -> Bool[Array, "n n"]:
        """Where the transition of any sample is not zero, here or in another lane of an enclosing `vmap`."""

        def entries(row: PyTree) -> Array:
            return anywhere(spelled_out(self(row)).transition != 0)  # a constant one is not repeated for each row

        return jax.vmap(entries, out_axes=None)(self.rows) if jax.tree.leaves(self.rows) else entries(self.rows)

    def part(self, samples: slice) -> "Timeline":
        return replaced(self, rows=take(self.rows, samples))

    def beside(self, others: PyTree) -> "Timeline":
        """The same models, from rows that are paired with those of `others`."""
        return replaced(self, build=lambda fixed, pair: self.build(fixed, pair[0]), rows=(self.rows, others))


def _with_fields(model: Model, fields: dict[str, Array]) -> Model:
    return replaced(model, **fields)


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
