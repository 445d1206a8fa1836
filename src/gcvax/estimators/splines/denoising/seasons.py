"""Which harmonics of each period a series holds, by least squares beside a stiff trend."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_HARMONICS = 10  # of one period
MOST_ROWS = 50_000  # that the choice is made on


class Seasons(NamedTuple):
    """Harmonics, and the mean of each, about which the model lets it drift."""

    frequencies: np.ndarray
    owners: np.ndarray  # the period of each
    amplitudes: np.ndarray  # complex
    prior: float  # the variance of a harmonic about its mean at the start

    @classmethod
    def none(cls) -> "Seasons":
        return cls(np.zeros(0), np.zeros(0, int), np.zeros(0, complex), 0.0)

    def mean(self, t: np.ndarray, nu: int, shown: np.ndarray | slice) -> np.ndarray:
        """Derivative `nu` of the sum of the harmonics that are flagged."""
        total = np.zeros(len(t))
        for frequency, amplitude in zip(self.frequencies[shown], self.amplitudes[shown], strict=True):
            total += (amplitude * (-1j * frequency) ** nu * np.exp(-1j * frequency * t)).real
        return total


def seasons_of(t: np.ndarray, y: np.ndarray, periods: Sequence[float], harmonics: int | None) -> Seasons:
    """For times in units of the typical step. `harmonics` fixes their number for each period."""
    if not periods:
        return Seasons.none()
    frequencies, owners, ranks = _candidates(periods, harmonics or MOST_HARMONICS)
    rows = np.sort(np.random.default_rng(0).permutation(len(t))[:MOST_ROWS])
    angles = np.outer(t[rows], frequencies)
    waves = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(rows), -1)
    table = _less_a_trend(t[rows], np.column_stack([waves, y[rows]]), max(periods))
    triangle = np.asarray(np.linalg.qr(table, mode="r"))

    def fitted(kept: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Schwarz's criterion, the coefficients and the variance that is left."""
        columns = triangle[:, :-1][:, np.repeat(kept, 2)]
        coefficients = np.linalg.lstsq(columns, triangle[:, -1], rcond=1e-6)[0]
        left = max(np.sum((triangle[:, -1] - columns @ coefficients) ** 2) / len(rows), np.finfo(float).tiny)
        return len(rows) * np.log(left) + columns.shape[1] * np.log(len(rows)), coefficients, left

    kept = np.ones(len(frequencies), bool)
    for period in range(0 if harmonics else len(periods)):
        options = [kept & ((owners != period) | (ranks <= count)) for count in range(1, MOST_HARMONICS + 1)]
        kept = min(options, key=lambda option: fitted(option)[0])
    _, coefficients, left = fitted(kept)
    return Seasons(frequencies[kept], owners[kept], coefficients[::2] + 1j * coefficients[1::2], 100 * max(left, 1))


def _candidates(periods: Sequence[float], most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequency, period and rank of each harmonic that samples resolve. A shared one goes to the shorter period."""
    found: list[tuple[float, int, int]] = []
    for owner in np.argsort(periods):
        for rank in range(1, most + 1):
            frequency = 2 * np.pi * rank / periods[owner]
            is_new = not any(abs(frequency / other[0] - 1) < 1e-6 for other in found)
            if is_new and (rank == 1 or frequency < 1.02 * np.pi):
                found.append((frequency, int(owner), rank))
    frequencies, owners, ranks = map(np.array, zip(*found, strict=True))
    return frequencies, owners, ranks


def _less_a_trend(t: np.ndarray, columns: np.ndarray, period: float) -> np.ndarray:
    """The columns less their least-squares fit by a cubic spline with knots too far apart to follow the period."""
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import splu

    pieces = int(np.clip((t[-1] - t[0]) / (2 * period), 1, len(t) / 10))
    knots = np.pad(np.linspace(t[0], t[-1], pieces + 1), 3, "edge")
    basis = BSpline.design_matrix(t, knots, 3)
    normal = basis.T @ basis + 1e-10 * sparse.identity(basis.shape[1])  # a gap may leave a piece empty
    return columns - basis @ splu(sparse.csc_matrix(normal)).solve(basis.T @ columns)
