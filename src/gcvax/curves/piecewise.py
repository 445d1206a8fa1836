"""A polynomial spline between and beyond its knots, from the smoother's states and adjoints."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class Piecewise(NamedTuple):
    """The states and pulls may have a leading axis of series."""

    knots: np.ndarray
    states: np.ndarray  # the derivatives below the order at each knot
    pulls: np.ndarray  # for each step, the adjoint at its end times the variance rate of the noise that drives it

    def __call__(self, t: np.ndarray, nu: int) -> np.ndarray:
        if nu < self.states.shape[-1] and np.array_equal(t, self.knots):
            return self.states[..., nu].copy()
        piece = np.searchsorted(self.knots, t, side="right") - 1
        since, values = t - self.knots[piece.clip(0)], np.zeros((*self.states.shape[:-2], len(t)))
        for power, derivative in reversed(list(enumerate(self._derivatives(piece)[nu:]))):
            values = derivative + values * since / (power + 1)
        return values

    def to_scipy(self, origin: float, level: float) -> "PPoly":
        """With `origin` added to the times and `level` to the values."""
        from scipy.interpolate import PPoly

        pieces = np.flatnonzero(np.append(np.diff(self.knots) > 0, True))
        first, last = self.knots[[0, -1]]
        # A piece at each end carries the natural extension; the first has no width, to keep its origin.
        knots = np.hstack([first, self.knots[pieces], last + ((last - first) / len(pieces) or 1)])
        derivatives = self._derivatives(np.append(-1, pieces))
        coefficients = [derivative / math.factorial(power) for power, derivative in enumerate(derivatives)]
        coefficients[0] += level
        return PPoly(coefficients[::-1], knots + origin)

    def _derivatives(self, piece: np.ndarray) -> list[np.ndarray]:
        """All derivatives just after these knots. Piece −1 lies before the data."""
        order, inside = self.states.shape[-1], piece.clip(0, len(self.knots) - 2)
        pull = self.pulls[..., inside, :] * (piece == inside)[:, None]
        step = self.knots[inside + 1] - self.knots[inside]
        higher = []
        for k, i in enumerate(reversed(range(order))):
            pulled_back = sum(pull[..., j] * step ** (i - j) / math.factorial(i - j) for j in range(i + 1))
            higher.append((-1) ** k * np.asarray(pulled_back))
        return [*np.moveaxis(self.states[..., piece.clip(0), :], -1, 0), *higher]
