"""Input-output records, as the identification routines take them."""

import numpy as np
from numpy.typing import ArrayLike

from gcvax.inputs.arrays import numbers
from gcvax.numerics.checks import require

NORMAL_QUARTILE = 0.6745


def checked_inputs(u: ArrayLike, inputs: int | None = None) -> np.ndarray:
    """u as `(T, m)`."""
    u = numbers("u", u)
    if u.ndim not in (1, 2) or not u.size or inputs not in (None, u[0].size):
        raise ValueError(f"u must have shape (T,) or (T, {inputs or 'm'}), one column per input, but has {u.shape}.")
    if (missing := np.isnan(u)).any():
        raise ValueError(f"u is missing at sample {np.argwhere(missing)[0, 0]}. Only y may be; fill the input in.")
    return u.reshape(len(u), -1)


def checked_outputs(y: ArrayLike, most: int, outputs: int | None = None) -> np.ndarray:
    """y as `(T, p)`, with at `most` so many rows."""
    y = numbers("y", y)
    if y.ndim not in (1, 2) or not y.size or len(y) > most or outputs not in (None, y[0].size):
        wanted = f"(T,) or (T, {outputs or 'p'}), one column per output and no more rows than the {most} of u"
        raise ValueError(f"y must have shape {wanted}, but has {y.shape}.")
    return y.reshape(len(y), -1)


def checked_record(u: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    u, y = checked_inputs(u), numbers("y", y)
    if y.shape not in ((len(u),), (len(u), 1)):
        raise ValueError(f"y must have shape ({len(u)},) to suit u, but has shape {y.shape}.")
    require(np.isfinite(y).sum() > 2, "y has fewer than three values. Record more.")
    return u, y.ravel()


def size_of(signals: np.ndarray) -> np.ndarray:
    """The root mean square of each column, or 1 where it is zero."""
    peak = np.nanmax(abs(signals), 0)
    peak = np.where(peak > 0, peak, 1)
    size = peak * np.sqrt(np.nanmean((signals / peak) ** 2, 0))
    return np.where(size > 0, size, 1)


def backcast(u: np.ndarray, count: int) -> np.ndarray:
    """The likely inputs before a record of unit size: each fades back from its first value as an autoregression would.

    Its pole comes from the median change, so an input that moves in rare steps stays where it was.
    """
    typical_change = np.median(abs(np.diff(u, axis=0)), 0) / NORMAL_QUARTILE
    poles = (1 - typical_change**2 / 2).clip(0)
    return u[0] * poles ** np.arange(count, 0, -1)[:, None]


def fit_percent(y: np.ndarray, predicted: np.ndarray) -> float:
    """100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) over the samples that have both."""
    both = np.isfinite(y) & ~np.isnan(predicted)
    y, predicted = y[both], predicted[both]
    if not y.size or not np.ptp(y):
        return np.nan
    with np.errstate(over="ignore", invalid="ignore"):  # an unstable simulation has a fit of minus infinity
        return float(100 * (1 - np.linalg.norm(y - predicted) / np.linalg.norm(y - y.mean())))


def filled(y: np.ndarray) -> np.ndarray:
    """With straight lines across its gaps, as a simulation needs outputs to start from."""
    seen = np.flatnonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), seen, y[seen])


def from_sample(start: int, values: np.ndarray) -> np.ndarray:
    """With NaN before `start`."""
    return np.where(np.arange(len(values)) < start, np.nan, values)
