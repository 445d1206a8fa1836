"""A first look for outliers, before there is a model that they could spoil."""

from itertools import count
from typing import NamedTuple

import numpy as np

LONGEST_BURST = 5
WINDOW, WIDE_WINDOW, SCALE_WINDOW = 2 * LONGEST_BURST + 1, 31, 61
WILD = 5.0  # local standard deviations


class Screen(NamedTuple):
    wild: np.ndarray
    stuck: np.ndarray  # those of the wild that nothing can bring back
    shaped: np.ndarray  # samples that stand out together, as a signal does


def screened(t: np.ndarray, y: np.ndarray, noise: np.ndarray, *, keep_pulses: bool) -> Screen:
    """By a running median, which a step does not disturb."""
    from scipy.ndimage import percentile_filter

    stuck = _stuck_far_out(y)
    rest = _levelled(t[~stuck], y[~stuck])
    excess = np.array([rest - _running_median(rest, width) for width in (WINDOW, WIDE_WINDOW)]) / np.sqrt(noise[~stuck])
    local = percentile_filter(abs(excess[0]), 70, SCALE_WINDOW, mode="mirror")
    least = max(0.3 * noise_guess(y[~stuck]), rounding_step(y[~stuck]) / 2) or np.inf
    near, wide = scores = np.zeros((2, len(y)))
    scores[:, ~stuck] = excess / np.maximum(local, least)
    wild = abs(near) > WILD
    # The narrow median climbs the flanks of a broad pulse, whose shape the wide one sees whole.
    juts_out = abs(np.convolve(wide, [-0.5, 1, -0.5], "same")) > abs(wide) / 4
    is_broad = has_a_shape(wide, wild, keep_pulses=keep_pulses) & ~juts_out
    shaped = has_a_shape(near, wild, keep_pulses=keep_pulses) | is_broad
    return Screen(stuck | (wild & ~shaped), stuck, shaped)


def _levelled(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The values less their steep climbs, on which a running median would miss a spike or take it for a pulse."""
    from scipy.ndimage import binary_dilation, gaussian_filter1d, median_filter, uniform_filter1d

    rises = np.diff(y)
    steps = np.diff(t) if (np.diff(t) > 0).all() else np.ones(len(t) - 1)
    shares = steps / gaussian_filter1d(steps, 2)

    def smoothed(rises: np.ndarray) -> np.ndarray:
        return gaussian_filter1d(rises, 2) * shares

    expected = typical = _running_median(rises / steps, WINDOW) * steps
    for _ in range(3):
        misses = rises - expected
        scatter = median_filter(abs(misses), SCALE_WINDOW, mode="mirror")
        but_for_jumps = np.where(binary_dilation(abs(misses) > WILD * scatter), expected, rises)
        blurred = smoothed(but_for_jumps)
        expected = blurred + smoothed(but_for_jumps - blurred)  # the second pass restores the bends
    is_steep = uniform_filter1d(1.0 * (abs(typical) > 4 * scatter), WIDE_WINDOW) > 1 / 3
    return y - np.append(0, np.cumsum(is_steep * expected))


def _running_median(y: np.ndarray, width: int) -> np.ndarray:
    """Near an end it is that of the first whole window."""
    from scipy.ndimage import median_filter

    reach = min(width // 2, (len(y) - 1) // 2)
    return np.pad(median_filter(y, 2 * reach + 1)[reach : len(y) - reach], reach, "edge")


def noise_guess(y: np.ndarray) -> float:
    """From second differences. If most are zero, as under coarse rounding, their mean square decides."""
    bends = abs(np.diff(y, 2)) / np.sqrt(6)
    return float(max(np.median(bends) / 0.6745, np.median(bends[bends > 0]) / 2 if bends.any() else 0))


def rounding_step(y: np.ndarray) -> float:
    """The step that the values are rounded to, if that is so coarse that neighbours are often equal. Else zero."""
    changes = abs(np.diff(y))
    return float(changes[changes > 0].min()) if 0.25 < np.mean(changes == 0) < 1 else 0.0


def has_a_shape(scores: np.ndarray, wild: np.ndarray, *, keep_pulses: bool) -> np.ndarray:
    """The samples in runs that are too long for a burst, or that rise and fall like a pulse."""
    from scipy import ndimage

    crowded = np.convolve(wild, np.ones(3 * LONGEST_BURST), "same") >= 2 * LONGEST_BURST
    shaped = ndimage.binary_dilation(crowded, iterations=LONGEST_BURST) & (abs(scores) > 2)
    narrowest = _narrowest_pulse(scores, wild)
    for sign in (1, -1):
        heights = sign * scores
        edges = np.flatnonzero(np.diff(heights > 2, prepend=False, append=False)).reshape(-1, 2)
        lengths = np.diff(edges)[:, 0]
        for start, stop in edges[(lengths >= 3) & (lengths <= WIDE_WINDOW // 2)]:
            run = heights[start:stop]
            if wild[start:stop].any():
                width = np.count_nonzero(run > run.max() / 10)
                is_wide = width >= narrowest or start == 0 or stop == len(scores)  # an end may cut it in half
                is_pulse = keep_pulses and is_wide and _is_a_pulse(heights, start + run.argmax())
                shaped[start:stop] |= is_pulse or width > max(LONGEST_BURST, narrowest)
    return shaped


def _narrowest_pulse(scores: np.ndarray, wild: np.ndarray) -> int:
    """The least width that spikes of one sign, with noise at their side, are unlikely to make anywhere by chance."""
    is_lone = wild & (np.convolve(abs(scores) > 2, np.ones(3), "same") == 1)
    rate = is_lone.mean() / 2
    return next(width for width in count(3) if 2 * len(scores) * rate ** (width - 2) * (rate + 0.025) ** 2 < 0.1)


def _pulses() -> np.ndarray:
    """Bells, and jumps that die away, each with its peak in the middle."""
    k = np.arange(-3, 4)
    bells = [
        np.exp(-(((k - shift) / width) ** 2) / 2)
        for width in np.geomspace(0.7, 2, 8)
        for shift in np.linspace(-0.5, 0.5, 9)
    ]
    decays = [
        np.where(k < 0, 0, kept ** k.clip(0)) + rise * (k == -1)
        for kept in (0.4, 0.5, 0.6, 0.7)
        for rise in (0, 0.3, 0.6, 0.9)
    ]
    shapes = np.array(bells + decays)
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


PULSES = _pulses()


def _is_a_pulse(heights: np.ndarray, peak: int) -> bool:
    """Whether the shape of a pulse fits, and clearly better than a flat burst does."""
    reach = PULSES.shape[1] // 2
    last = len(heights) - 1
    window = heights[last - abs(last - abs(np.arange(peak - reach, peak + reach + 1)))]  # mirrored at the ends
    energy, as_pulse = window @ window, (PULSES @ window).max() ** 2
    as_burst = max(np.convolve(window, np.ones(length)).max() ** 2 / length for length in range(1, LONGEST_BURST + 1))
    return bool(energy - as_pulse < 15 + 0.02 * energy and as_pulse > as_burst + 4 + 0.03 * energy)


def _stuck_far_out(y: np.ndarray) -> np.ndarray:
    """A code such as −9999, which may last for any number of samples."""
    low, middle, high = np.quantile(y, [0.2, 0.5, 0.8])
    far = abs(y - middle) > 100 * (high - low) if high > low else np.zeros(len(y), bool)
    values, counts = np.unique(y[far], return_counts=True)
    return np.isin(y, values[counts > LONGEST_BURST])
