"""What the numerical forms of the filter have in common."""

from typing import Protocol, Self, TypeVar

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.information import Information
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.square_root import SquareRoot
from gcvax.filters.recursion.univariate import Innovation, Measurement
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar, Vector


class Form(Protocol):
    """A Gaussian belief about the state with its derivative in γ, as a pytree."""

    @classmethod
    def initial(cls, model: Model) -> Self:
        """The prior."""

    def observe(self, measurement: Measurement, gamma: Scalar) -> tuple[Self, Innovation]:
        """The belief after one scalar measurement, and how that differed from its prediction."""

    def gain(self, row: Vector, variance: Scalar) -> Vector:
        """P Cᵀ / F, for a measurement that is yet to be observed."""

    def advance(self, model: Model) -> tuple[Self, Sums | None]:
        """The belief about the next state, and what the step adds to the sums, if anything."""

    def moments(self) -> Covariance:
        """x, ζ, P and Σ."""


Belief = TypeVar("Belief", bound=Form)
FORMS: dict[str, type[Form]] = {"covariance": Covariance, "square_root": SquareRoot, "information": Information}
