"""What loggers write that is no measurement: codes for missing, rows written twice, and readings that are held."""

from typing import NamedTuple

import numpy as np

from gcvax.codes import is_customary_code
from gcvax.denoising.record import LASTING, ONE_COUNT, resolution_of

CUSTOM_ODDS = 1000  # that a customary value is a code, against any other value
FEWEST_HELD = 16  # runs. Fewer could be the steps of a signal with no noise
SHORTEST_STUCK = 10  # samples
LEAP = 10  # usual changes, which noise alone does not make
NEARLY_ALL = 0.9  # of the rows with a repeated time. Replicates that are rounded agree less often (judged)


class Artefacts(NamedTuple):
    """Flags on samples in order of time. None of these is fitted."""

    codes: np.ndarray
    copies: np.ndarray
    held: np.ndarray
    stuck: np.ndarray
    dropouts: np.ndarray  # those among the codes that only their runs give away

    @property
    def measured(self) -> np.ndarray:
        return np.flatnonzero(~np.any(self, 0))


def artefacts_in(t: np.ndarray, y: np.ndarray, may_hold_codes: bool) -> Artefacts:
    artefacts = Artefacts(*np.zeros((len(Artefacts._fields), len(y)), bool))
    if may_hold_codes and len(y):
        artefacts.codes[:] = _codes(y)
        artefacts.dropouts[~artefacts.codes] = _dropouts(y[~artefacts.codes] / (abs(y).max() or 1))
        artefacts.codes[artefacts.dropouts] = True
    rows = artefacts.measured
    artefacts.copies[rows] = _copies(t[rows], y[rows])
    rows = artefacts.measured
    if len(rows) > 1 and y[rows].min() < y[rows].max():
        artefacts.held[rows], artefacts.stuck[rows] = _held_and_stuck(y[rows] / abs(y[rows]).max())
    return artefacts


def _codes(y: np.ndarray) -> np.ndarray:
    """Values far beyond all others. The more often one comes, and the more customary it is, the nearer it may be."""
    values, counts = np.unique(y, return_counts=True)
    odds = counts.clip(max=10) / CUSTOM_ODDS
    outermost = {*range(min(3, len(values))), *range(max(len(values) - 3, 0), len(values))}
    customary = [k for k in outermost if is_customary_code(values[k])]
    odds[customary] *= CUSTOM_ODDS
    is_code = np.zeros(len(values), bool)
    for suspects in (customary, [0], [len(values) - 1]):
        others = (
            np.delete(values, [*suspects, *np.flatnonzero(is_code)]) / 2
        )  # halves have a range that cannot overflow
        if len(others) >= 3:
            beyond = np.maximum(others[0] - values[suspects] / 2, values[suspects] / 2 - others[-1])
            is_code[suspects] |= beyond > (others[-1] - others[0]) / odds[suspects]
    return np.isin(y, values[is_code])


def _dropouts(y: np.ndarray) -> np.ndarray:
    """One value that stands still where all others jitter, and that the series leaps to and from.

    Zero is no such value, as things do switch off. Nor is the limit of a sensor that saturates, which others come near.
    """
    repeated = y[1:][(y[1:] == y[:-1]) & (y[1:] != 0)]
    if not repeated.size:
        return np.zeros(len(y), bool)
    values, counts = np.unique(repeated, return_counts=True)
    is_value = y == (value := values[counts.argmax()])
    others, changes = y[~is_value], abs(np.diff(y))
    jitter, leaps = changes[~is_value[1:] & ~is_value[:-1]], changes[is_value[1:] != is_value[:-1]]
    if len(jitter) < FEWEST_HELD or np.mean(jitter == 0) > 0.5:
        return np.zeros(len(y), bool)
    by_chance = ((np.sum(jitter == 0) + 1) / len(jitter)) ** counts.max()
    is_abrupt = np.quantile(leaps, 0.25) > LEAP * np.median(jitter)
    beyond = max(others.min() - value, value - others.max())
    may_be_a_limit = 0 < beyond < np.ptp(others) and not value < 0 <= others.min()
    return is_value & (by_chance < CUSTOM_ODDS**-2 and is_abrupt and not may_be_a_limit)


def _copies(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rows that repeat the time and the value. Replicates that agree now and then are no copies."""
    same_time = np.diff(t, prepend=np.nan) == 0
    same_row = same_time & (y == np.roll(y, 1))
    return same_row & (same_row.sum() > NEARLY_ALL * same_time.sum())


def _held_and_stuck(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeats that rounding does not explain: throughout the record, or in one run amid values that jitter.

    The least and the largest value may repeat, as zero rain and a saturated sensor do.
    """
    begins = np.append(True, y[1:] != y[:-1])
    run, values = begins.cumsum() - 1, y[begins]
    lengths, changes = np.bincount(run), np.diff(values)
    is_inner = (values > y.min()) & (values < y.max())
    is_leap = abs(changes) > ONE_COUNT * resolution_of(y)[0]
    if is_inner.sum() >= FEWEST_HELD and (lengths[is_inner] > 1).mean() > 0.5 and is_leap.mean() > 0.5:
        return ~begins, np.zeros(len(y), bool)
    is_stuck = is_inner & (lengths >= SHORTEST_STUCK)
    for k in np.flatnonzero(is_stuck):
        before, after = slice(max(k - LASTING, 0), k), slice(k + 1, k + 1 + LASTING)
        sides = [side for side in (before, after) if len(values[side]) == LASTING]
        jitters = [(lengths[side] == 1).all() and np.ptp(np.sign(np.diff(values[side]))) > 0 for side in sides]
        is_stuck[k] = bool(sides) and all(jitters)
    return np.zeros(len(y), bool), is_stuck[run] & ~begins
