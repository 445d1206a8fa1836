"""The times at which a fitted curve, or a derivative, crosses a level.

A crossing is supported if a band about the fit goes from wholly on one side of the level to wholly on the other.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gcvax.curves.fit import Fit
from gcvax.curves.peaks import FALSE_ALARM, Band, of_jumps

HALVINGS = 40  # of a bracket, which leave a millionth of a millionth of it


class Crossings(NamedTuple):
    time: np.ndarray
    time_std: np.ndarray
    is_rising: np.ndarray

    @classmethod
    def none(cls) -> "Crossings":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0, bool))


def crossings(fit: Fit, level: float, nu: int, term: int | None = None) -> Crossings:
    if fit.is_blank:
        return Crossings.none()

    def excess(t: np.ndarray) -> np.ndarray:
        return fit.posterior.mean(t, nu, term) - level

    t, mean, std = Band.of(fit, nu, term)
    z = (mean - level) / std
    clear = np.flatnonzero(abs(z) > -NormalDist().inv_cdf(FALSE_ALARM / max(fit.posterior.figures.dof, 2)))
    turns = np.flatnonzero(np.diff(z[clear] > 0))
    if not turns.size:
        return Crossings.none()
    before, after = clear[turns], clear[turns + 1]
    signs = np.sign(z[after])

    # Between the two, the curve may meet the level several times. The middle one stands for them all.
    meetings = [
        start + np.flatnonzero(np.diff(z[start : stop + 1] > 0)) for start, stop in zip(before, after, strict=True)
    ]
    middle = np.array([rows[len(rows) // 2] for rows in meetings])
    time = _root(excess, t[middle], t[middle + 1])

    # The error is half the time that the curve takes from one error short of the level to one beyond it.
    stretches = [(start, sign * z[start : stop + 1]) for start, stop, sign in zip(before, after, signs, strict=True)]
    first = np.array([start + np.argmax(own > -1) - 1 for start, own in stretches])
    last = np.array([start + np.flatnonzero(own < 1)[-1] for start, own in stretches])

    def reaching(errors: int, rows: np.ndarray) -> np.ndarray:
        return _root(lambda at: excess(at) - errors * signs * np.interp(at, t, std), t[rows], t[rows + 1])

    return Crossings(time, np.hypot((reaching(1, last) - reaching(-1, first)) / 2, of_jumps(fit, time)), signs > 0)


def _root(function: Callable, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By bisection, as the curve may jump."""
    at_low = np.sign(function(low))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_beyond = np.sign(function(middle)) != at_low
        low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
    return (low + high) / 2
