"""What a stream reports."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gcvax.numerics.control_flow import Either, library
from gcvax.numerics.tabular import Tabular
from gcvax.streams.noise_kinds import BANDWIDTHS, kinds


class Moments(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(Tabular):
    """What a stream implies after one sample, or after each of a chunk, in the caller's units.

    Attributes:
        ready: Whether there is a score yet. Until then `gcv` is `inf`, and the numbers below it NaN.
        at_edge: Whether the best point is on the edge of the grid.
        gcv: Its GCV score, discounted if the stream forgets. A spline with a period keeps none, and gives NaN.
        dof: Its degrees of freedom, likewise.
        noise_std: The estimated noise.
        params: Its parameters.
        mean: The value and its derivatives, or the coefficients.
        std: Their standard errors.
        wild: Whether the sample lay far from a spline's prediction. A robust one has set it aside, as any
            but the paper's filter does with a code such as −9999.
        correlation: That of a spline's noise from one sample to the next. It is 0 while the noise seems white.
        stuck: Whether a spline's value has stayed the same for far longer than it ever did.
        trend: Of a spline with a period, the `mean` and `std` of its trend and that trend's derivatives. They are NaN
            during the first period. Other streams have None.
        season: Likewise. The two add up to `mean`.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> estimates = gcvax.OnlineSpline(correlation=False).update(t, y)
        >>> print(estimates.ready[[0, -1]], estimates.mean.shape)
        [False  True] (200, 2)
    """

    ready: np.ndarray
    at_edge: np.ndarray
    gcv: np.ndarray
    dof: np.ndarray
    noise_std: np.ndarray
    params: dict[str, np.ndarray]
    mean: np.ndarray
    std: np.ndarray
    wild: np.ndarray
    correlation: np.ndarray | float = 0.0
    stuck: np.ndarray | bool = False
    trend: Moments | None = None
    season: Moments | None = None

    def _public(self) -> list[tuple[str, Any]]:
        return [(name, value) for name, value in super()._public() if value is not None]


def part_of(estimate: Estimate, samples: int | slice) -> Estimate:
    return Estimate(**jax.tree.map(lambda column: column[samples], vars(estimate)))


def joined(parts: Sequence[Estimate]) -> Estimate:
    """Those of consecutive chunks as one."""
    if len(parts) == 1:
        return parts[0]
    return Estimate(**jax.tree.map(lambda *columns: np.concatenate(columns), *map(vars, parts)))


class Units(NamedTuple):
    """What turns the filters' numbers into the caller's."""

    params: dict[str, float]
    state: np.ndarray
    variance: float = 1.0
    level: np.ndarray | float = 0.0


NO_MEMBER = -1  # of the noise bank: the noise seems white, or the stream has no such bank


class Best(NamedTuple):
    """The best filter after a sample, or after each of several, in the filters' units.

    It leaves the device, and is saved, as a row of floats: its fields in this order, so that is a format.
    """

    point: Either  # its index in the grid
    ready: Either
    at_edge: Either
    gcv: Either
    dof: Either
    noise_var: Either
    mean: Either
    variance: Either
    member: Either = None  # of the noise bank. A row has it only if the stream has that bank

    def packed(self) -> Either:
        return library(self).column_stack([field for field in self if field is not None])

    @classmethod
    def unpacked(cls, rows: np.ndarray) -> "Best":
        scalars = cls._fields.index("mean")
        point, ready, at_edge, gcv, dof, noise_var = rows.T[:scalars]
        states, has_member = divmod(rows.shape[-1] - scalars, 2)
        moments = rows[..., scalars:]
        mean, variance = moments[..., :states], moments[..., states : 2 * states]
        member = rows[..., -1].astype(int) if has_member else np.full(point.shape, NO_MEMBER)
        return cls(point.astype(int), ready > 0, at_edge > 0, gcv, dof, noise_var, mean, variance, member)

    @classmethod
    def blank(cls, states: int, *, has_member: bool) -> np.ndarray:
        """Packed, before any sample."""
        moment = np.zeros((1, states))
        return cls(0, False, False, 0, 0, 0, moment, moment, NO_MEMBER if has_member else None).packed().ravel()

    @property
    def is_coloured(self) -> np.ndarray:
        return self.member != NO_MEMBER

    @property
    def kind(self) -> np.ndarray:
        """Of the noise, in the table of kinds. The first is white."""
        return np.maximum(self.member, 0) // BANDWIDTHS

    def in_units(self, units: Units, points: dict[str, np.ndarray]) -> Estimate:
        """`points` holds each parameter's value at each point of the grid."""
        known, unflagged = np.where(self.ready, 1, np.nan), np.zeros_like(self.ready)[()]
        return Estimate(
            ready=self.ready,
            at_edge=self.at_edge & self.ready,
            gcv=np.where(self.ready, self.gcv * units.variance, np.inf)[()],
            dof=self.dof * known,
            noise_std=np.sqrt(self.noise_var * known * units.variance),
            params={name: values[self.point] * units.params[name] * known for name, values in points.items()},
            mean=self.mean * known[..., None] * units.state + units.level,
            std=np.sqrt(self.variance * (known * self.error_scale(points))[..., None]) * units.state,
            wild=unflagged,
            correlation=kinds().neighbours[self.kind] * known,
            stuck=unflagged,
        )

    def error_scale(self, points: dict[str, np.ndarray]) -> np.ndarray:
        """What turns the filter's covariances into those of its errors."""
        return self.noise_var / points["gamma"][self.point] if "gamma" in points else self.noise_var
