"""Values that wrap around, as headings, phases and counters do."""

import math

import numpy as np

from gcvax.doubts import Argument, Doubt, Remedy

KNOWN = (round(2 * math.pi, 9), 180, 360, 2**12, 2**16, 2**24, 2**32)
PERIODS = np.array(KNOWN)
NEARLY_A_TURN = 0.75  # of a period, which values span if they wrap in steps of under a quarter
LIKE_THE_OTHERS = 3  # times the usual step, that one across a wrap may be (judged)


def unwrapped(t: np.ndarray, y: np.ndarray, period: float) -> np.ndarray:
    """With whole periods added, so that each step in time is the shortest. The earliest value stays."""
    rows = np.flatnonzero(~np.isnan(y))
    rows, result = rows[np.argsort(t[rows], kind="stable")], y.copy()
    result[rows] = np.unwrap(y[rows], period=period)
    return result


def doubts(y: np.ndarray) -> dict[int, list[Doubt]]:
    """For the rows of y, in order of time, whose jumps look like wraps."""
    low, high, found = np.nanmin(y, 1)[:, None], np.nanmax(y, 1)[:, None], {}
    half = 0.5001 * PERIODS
    is_inside = ((low >= 0) & (high <= 2 * half)) | ((low >= -half) & (high <= half))
    for row, k in np.argwhere(is_inside & (high - low > NEARLY_A_TURN * PERIODS)).tolist():
        period, steps = KNOWN[k], abs(np.diff(y[row][~np.isnan(y[row])]))
        is_jump = steps > period / 2
        if not is_jump.any() or is_jump.all():
            continue
        # Once the period is taken off, a wrap is a step like the others.
        usual, across = np.quantile(steps[~is_jump], 0.9), np.median(period - steps[is_jump])
        if max(usual, across) < period / 4 and across <= LIKE_THE_OTHERS * usual:
            finding = "The values jump by nearly {period:.6g} at {count} places, as an angle does when it wraps."
            remedy = Remedy("if they do, give {}", Argument("wrap", period))
            found[row] = [Doubt.of("wraps", finding, [remedy], period=float(period), count=int(is_jump.sum()))]
    return found
