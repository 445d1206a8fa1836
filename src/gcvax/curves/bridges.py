"""Long gaps in which a free fit strays from its shape. A curve of that shape crosses them in a straight line.

The samples say nothing of such a gap. Bending the free curve inside it would bend it on either side too, and cost more
digits than there are. So the gap is cut out of time, with a jump in its place, and is put back afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

LONG_GAP, OVER_THE_MEAN = 10, 4  # times the median step, and the mean one. Runs of replicates pass only the first
STRAYS = 3.0  # standard errors of the curve at the ends of the gap
WILD = 100.0  # times the range of the curve at the samples, which costs two digits
SHARES = np.linspace(0, 1, 18)[1:-1]  # of a gap, at which the curve is looked at


class Bridges(NamedTuple):
    """Each begins and ends half a step inside its gap. *Cut* times leave them out, and count from `origin`."""

    starts: np.ndarray
    ends: np.ndarray
    origin: float
    step: float

    @classmethod
    def of(cls, curve: Callable, t: np.ndarray, std: np.ndarray, direction: int) -> "Bridges":
        """For a curve that should rise (1), fall (−1) or be never negative (0), with these errors at the times t."""
        steps, values = np.diff(t), curve(t, 0)
        step = np.median(steps)
        gaps = np.flatnonzero((steps > LONG_GAP * step) & (steps > OVER_THE_MEAN * steps.mean()))
        inside = curve((t[gaps, None] + steps[gaps, None] * SHARES).ravel(), 0).reshape(len(gaps), len(SHARES))
        sides = np.sort([values[gaps], values[gaps + 1]], 0)
        below, above = sides[0] - inside.min(1), inside.max(1) - sides[1]
        beyond = np.maximum(below, above)
        strays = (beyond if direction else -inside.min(1)) > STRAYS * np.maximum(std[gaps], std[gaps + 1])
        gaps = gaps[strays | (beyond > WILD * np.ptp(values))]
        return cls(t[gaps] + step / 2, t[gaps + 1] - step / 2, t[0], step)

    @property
    def places(self) -> np.ndarray:
        """In cut time."""
        return self.starts - self._origins[:-1]

    def cut(self, t: np.ndarray) -> np.ndarray:
        """Of times outside all bridges."""
        return t - self._origins[np.searchsorted(self.starts, t)]

    def uncut(self, cut: np.ndarray) -> np.ndarray:
        return cut + self._origins[np.searchsorted(self.places, cut)]

    def in_cut_time(self, curve: Callable, cut: np.ndarray) -> np.ndarray:
        """`curve(t, nu)`, which goes on straight from a sample to its bridge. In the gap it may have no digits left."""
        piece = np.searchsorted(self.places, cut)
        first, last = np.append(-np.inf, self.ends + self.step / 2), np.append(self.starts - self.step / 2, np.inf)
        t = self.uncut(cut).clip(first[piece], last[piece])
        values, beyond = curve(t, 0), cut - self.cut(t)
        if (is_beyond := abs(beyond) > 1e-9 * self.step).any():
            values[is_beyond] += beyond[is_beyond] * curve(t[is_beyond], 1)
        return values

    def jumps_among(self, jumps: np.ndarray) -> np.ndarray:
        """In cut time: these, unless they lie on a bridge, and one for each bridge."""
        is_outside = np.searchsorted(self.starts, jumps, "right") == np.searchsorted(self.ends, jumps)
        return np.union1d(self.cut(jumps[is_outside]), self.places)

    def put_back(self, spline: BSpline) -> BSpline:
        """A spline in cut time as one in real time. Coefficients in equal steps make a line, and keep the shape."""
        knots, degree = self.uncut(spline.t), spline.k
        firsts = np.searchsorted(spline.t, self.places)  # of the knots of each jump, of which there are degree + 1
        between = np.linspace(spline.c[firsts - 1], spline.c[firsts], degree + 1)[1:-1]
        coefficients = np.insert(spline.c, firsts.repeat(degree - 1), between.T.ravel())
        others = knots[~np.isin(spline.t, self.places)]
        return BSpline(np.sort(np.append(others, np.repeat([self.starts, self.ends], degree))), coefficients, degree)

    @property
    def _origins(self) -> np.ndarray:
        """Of cut time, before each bridge and after the last."""
        return self.origin + np.append(0, np.cumsum(self.ends - self.starts))
