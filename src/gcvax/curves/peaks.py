"""The peaks of a fitted curve, or of a derivative, that the data support.

A peak is supported if every curve inside a band about the fit has one: the band rises clear of itself before it, and
falls clear of itself after it. The band is wide enough that noise makes such a peak in fewer than 1 record in 20.
"""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gcvax.curves import hidden_noise
from gcvax.curves.fit import Fit
from gcvax.curves.functionals import Functionals
from gcvax.curves.integrals import FINEST_MESH, subdivided

FALSE_ALARM = 0.05  # the chance for a record, at the customary level
POINTS_PER_DOF, FEWEST_POINTS = 8, 200  # at which the curve is looked at
ZOOM, ZOOMS = np.linspace(0, 1, 33), 6  # each narrows a bracket 16 times, down to where rounding flattens the top
HALF_WIDTHS = 3.0 ** -np.arange(5)  # of the chords that measure a peak's error in time, over the width of its top


class Peaks(NamedTuple):
    time: np.ndarray
    time_std: np.ndarray
    value: np.ndarray
    value_std: np.ndarray


class Band(NamedTuple):
    """A curve and its error, at times that are close enough to show all its turns."""

    t: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, fit: Fit, nu: int, term: int | None) -> "Band":
        """Peaks, troughs and crossings share it."""
        if (nu, term) not in fit.bands:
            fit.bands[nu, term] = cls._computed(fit, nu, term)
        return fit.bands[nu, term]

    @classmethod
    def _computed(cls, fit: Fit, nu: int, term: int | None) -> "Band":
        posterior, times = fit.posterior, fit.times()
        for_the_curve = max(POINTS_PER_DOF * posterior.figures.dof, FEWEST_POINTS) / len(times)
        for_a_season = POINTS_PER_DOF / 2 * np.diff(times) / (np.inf if term == 0 else fit.finest_period)
        for_a_season *= FINEST_MESH / max(for_a_season.sum(), FINEST_MESH)
        t = subdivided(times, np.ceil(np.maximum(for_the_curve, for_a_season)).astype(int))
        mean = posterior.mean(t, nu, term)
        rounding = 1e-12 * np.ptp(mean) + 16 * np.spacing(abs(mean).max())  # where there is no noise
        return cls(t, mean, posterior.std(t, nu, term) * hidden_noise.widening(fit)(t) + rounding)


def peaks(fit: Fit, nu: int, term: int | None = None, sign: int = 1) -> Peaks:
    """With a `sign` of −1, the troughs."""
    if fit.is_blank:
        return Peaks(*np.zeros((4, 0)))

    def curve(t: np.ndarray) -> np.ndarray:
        return sign * fit.posterior.mean(t, nu, term)

    posterior, widening, (t, mean, std) = fit.posterior, hidden_noise.widening(fit), Band.of(fit, nu, term)
    # Any of about dof² / 2 pairs of points may differ by chance. The error of a difference is √2 that of a value.
    errors = -NormalDist().inv_cdf(FALSE_ALARM / (max(posterior.figures.dof, 2) ** 2 / 2)) / np.sqrt(2)
    mean = sign * mean
    lower, upper = mean - errors * std, mean + errors * std
    hills = list(_hills(lower, upper))
    if not hills:
        return Peaks(*np.zeros((4, 0)))
    tops = np.array([left + mean[left:right].argmax() for left, right in hills])
    time = _highest(curve, t[tops - 1], t[tops + 1])
    widths = np.array([_width(t, lower, upper, hill, top, at) for hill, top, at in zip(hills, tops, time, strict=True)])
    crests = _crests(t, mean, fit.jumps)
    of_rivals = np.array([_of_rivals(t, mean, std, crests, hill, top) for hill, top in zip(hills, tops, strict=True)])
    of_noise = _time_std(curve, partial(posterior.stds, nu=nu, term=term), time, widths, widening(time))
    time_std = np.linalg.norm([of_noise, of_rivals, of_jumps(fit, time)], axis=0)
    return Peaks(time, time_std, sign * curve(time), posterior.std(time, nu, term) * widening(time))


def _hills(lower: np.ndarray, upper: np.ndarray) -> Iterator[tuple[int, int]]:
    """The troughs on either side of each stretch over which the band rises and then falls."""
    low, high = lower.tolist(), upper.tolist()
    left, top, trough = -1, -1, 0  # there is a top while the band is rising, and a left trough once it has risen
    for k in range(len(low)):
        if top >= 0:
            if high[k] < low[top]:
                top, trough = -1, k
            elif low[k] > low[top]:
                top = k
        elif low[k] > high[trough]:
            if left >= 0:
                yield left, trough
            left, top = trough, k
        elif high[k] < high[trough]:
            trough = k
    if left >= 0 and top < 0:
        yield left, trough


def _highest(curve: Callable, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """It needs no derivative, since a peak may be a corner or the edge of a jump."""
    rows = np.arange(len(low))
    for _ in range(ZOOMS):
        t = low[:, None] + (high - low)[:, None] * ZOOM
        values = curve(t.ravel()).reshape(t.shape)
        best = (values.argmax(1) + len(ZOOM) - 1 - values[:, ::-1].argmax(1)) // 2  # the middle of a level top
        low, high = t[rows, (best - 1).clip(0)], t[rows, (best + 1).clip(max=len(ZOOM) - 1)]
    return t[rows, best]


def _width(t: np.ndarray, lower: np.ndarray, upper: np.ndarray, hill: tuple[int, int], top: int, time: float) -> float:
    """How far from its time the curve may be as high as the peak. It stops short of both troughs."""
    left, right = hill
    as_high = left + np.flatnonzero(upper[left:right] >= lower[top])
    reach = max(time - t[max(as_high[0] - 1, left)], t[as_high[-1] + 1] - time)
    return 0.99 * min(reach, time - t[left], t[right] - time)


def _time_std(
    curve: Callable, stds: Callable, time: np.ndarray, widths: np.ndarray, widening: np.ndarray
) -> np.ndarray:
    """The error of the middle of a level chord under each peak, for the chord whose half-width is that error.

    For a smooth error this is the delta method. Where the error is as rough as a random walk, as that of a cubic
    spline's slope is, it comes within 3% of Chernoff's exact result.
    """
    count = len(time)
    signs, owners = np.tile([-1.0, 1.0], count), np.arange(count).repeat(2)
    top, log_ratios = curve(time), []
    for half_width in np.outer(HALF_WIDTHS, widths):
        chords = Functionals(time[owners] + signs * half_width[owners], signs, owners)
        sag = 2 * top - np.bincount(owners, curve(chords.t))
        tilt = widening * stds(chords)
        with np.errstate(all="ignore"):
            log_ratios.append(np.nan_to_num(np.log(tilt / (2 * sag.clip(0)))))  # of the error to the half-width

    def balanced(log_ratio: np.ndarray) -> float:
        if log_ratio.max() < 0:
            return HALF_WIDTHS[-1] * np.exp(log_ratio[-1])
        return np.exp(np.interp(0, np.maximum.accumulate(log_ratio.clip(-50, 50)), np.log(HALF_WIDTHS)))

    return widths * np.array(list(map(balanced, np.transpose(log_ratios))))


def _crests(t: np.ndarray, mean: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The rows of local maxima, and of the upper edge of each jump: either end of a plateau may be its highest."""
    local = 1 + np.flatnonzero((mean[1:-1] > mean[:-2]) & (mean[1:-1] >= mean[2:]))
    around = (np.searchsorted(t, jumps)[:, None] + [-1, 0, 1]).clip(0, len(t) - 1)
    return np.union1d(local, around[np.arange(len(jumps)), mean[around].argmax(1)])


def _of_rivals(
    t: np.ndarray, mean: np.ndarray, std: np.ndarray, crests: np.ndarray, hill: tuple[int, int], top: int
) -> float:
    """A flat top has several crests. Each may be the highest, at the odds that its error lifts it above this one."""
    crests = crests[(crests > hill[0]) & (crests < hill[1])]
    shortfalls = (mean[top] - mean[crests]) / np.hypot(std[top], std[crests])
    chances = np.array([NormalDist().cdf(-shortfall) for shortfall in shortfalls.tolist()])
    odds = chances / (1 - chances)
    return float(np.sqrt(odds @ (t[crests] - t[top]) ** 2 / max(odds.sum(), 1)))


def of_jumps(fit: Fit, time: np.ndarray) -> np.ndarray:
    """A jump may be anywhere between its two samples, and so may a peak at its edge, or a crossing."""
    times = fit.times()
    after = np.searchsorted(times, time).clip(1, len(times) - 1)
    is_at_a_jump = np.isin(after, np.searchsorted(times, fit.jumps))
    return is_at_a_jump * (times[after] - times[after - 1]) / np.sqrt(12)
