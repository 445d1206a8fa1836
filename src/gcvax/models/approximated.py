"""What the filters need of a model that is not linear and Gaussian: a `Model` that stands in for it near a belief."""

from abc import abstractmethod
from typing import NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from gcvax.models.model import Model, varying_fields
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced, take


class Gaussian(NamedTuple):
    """A belief about one state, or about each state of a path."""

    mean: Float[Array, "*T n"]
    cov: Float[Array, "*T n n"]


class WithResidual(Model):
    """A model whose `noise_cov` holds the error of a linearisation too. To GCV, only the sensor's part is noise."""

    sensor_cov: Float[Array, "p p"]


class Adaptive(Protocol):
    """The model of one sample, as the step meets it: it gives a `Model` for the filter's present belief."""

    def observing(self, near: Gaussian, y: Vector, gamma: Scalar) -> Model: ...

    def advancing(self, near: Gaussian) -> Model: ...


class Approximated(eqx.Module):
    """The model of a series. The methods that take a state are for one sample."""

    linear: Model  # the prior, the sizes, and all else that needs no approximation

    @property
    def states(self) -> int:
        """n."""
        return self.linear.states

    @property
    def outputs(self) -> int:
        """p."""
        return self.linear.outputs

    @property
    def length(self) -> int | None:
        """T, or None for a time-invariant model."""
        return next(map(len, jax.tree.leaves(self.split()[0])), None)

    @property
    def initial_mean(self) -> Float[Array, " n"]:
        return self.linear.initial_mean

    @property
    def initial_cov(self) -> Float[Array, "n n"]:
        return self.linear.initial_cov

    @property
    def diffuse(self) -> tuple[bool, ...]:
        return self.linear.diffuse

    @property
    def process_cov(self) -> Float[Array, "*T n n"] | None:
        return self.linear.process_cov

    @property
    def noise_cov(self) -> Float[Array, "*T p p"] | None:
        return self.linear.noise_cov

    def at(self, k: ArrayLike | slice) -> Self:
        """The constant model of sample k, or the time-varying model of a slice of samples."""
        if isinstance(k, int | np.integer) and self.length is not None and not -self.length <= k < self.length:
            raise IndexError(f"The model has {self.length} samples, so there is no sample {k}.")
        rows, fixed = self.split()
        return eqx.combine(take(rows, k), fixed)

    def split(self) -> tuple[Self, Self]:
        """The arrays that have a row for each sample, and the others. Each part has None for what the other holds."""
        nowhere = jax.tree.map(lambda _: False, self)
        in_linear = replaced(nowhere.linear, **dict.fromkeys(varying_fields(self.linear), True))
        return eqx.partition(self, replaced(nowhere, linear=in_linear, **self.varying()))

    @abstractmethod
    def varying(self) -> dict[str, PyTree]:
        """For other fields than `linear`, flags on what has a row for each sample."""

    @abstractmethod
    def of_arrays(self) -> Self:
        """The same model with no leaf but arrays, as a compiled program takes it."""

    @property
    @abstractmethod
    def needs_noise(self) -> bool:
        """Whether γ must be positive."""

    @abstractmethod
    def advancing(self, near: Gaussian) -> Model:
        """The stand-in for the step to the next sample. Its observation means nothing."""

    @abstractmethod
    def next_state(self, x: Vector, white: Vector) -> Vector:
        """A draw of it, made of these independent normal values."""

    @abstractmethod
    def random_sample(self, key: PRNGKeyArray, x: Vector, gamma: Scalar) -> Vector:
        """A draw of y in this state."""


AnyModel = Model | Approximated
M = TypeVar("M", bound=AnyModel)


def unnamed(model: M) -> M:
    """Without the names of its coefficients, which would keep it from sharing a compilation."""
    if linear_part(model).coefficients is None:
        return model
    return (
        replaced(model, coefficients=None)
        if isinstance(model, Model)
        else replaced(model, linear=unnamed(model.linear))
    )


def linear_part(model: AnyModel) -> Model:
    return model if isinstance(model, Model) else model.linear
