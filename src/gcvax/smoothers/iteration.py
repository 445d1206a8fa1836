"""What a model that is not linear tells the iterated smoother."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.scans.sequential import Samples
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar

ROUNDINGS = 64  # of a point's own size, within which the linear smoother cannot place it


class StandIn(NamedTuple):
    """A linear model, and the samples to smooth with it."""

    linear: Model
    samples: Samples


class Proposal(NamedTuple):
    """The line from a point to where the linear smoother puts it."""

    change: Float[Array, "T k"]
    unit: Float[Array, " k"]  # of each column of that
    distance: Float[Array, " T"]  # to its end, in standard deviations
    moved: Callable[[Scalar], PyTree]  # the point after this share of the change
    rise: Callable[[Scalar], Scalar]  # in minus the log of the posterior density, on the way there


class Iteration(Protocol):
    """A model with its samples and γ, as a pytree. `method` is a smoother that gives the adjoint."""

    def start(self, method: str) -> PyTree:
        """The first point."""

    def proposal(self, method: str, point: PyTree) -> Proposal: ...

    def reference(self, point: PyTree, unit: Float[Array, " k"]) -> tuple[PyTree, PyTree]:
        """What of a point the stand-in depends on, and the units of that."""

    def stand_in(self, reference: PyTree) -> StandIn: ...

    def updated(self, method: str, reference: PyTree) -> PyTree:
        """The reference after a whole step."""
