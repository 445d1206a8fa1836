"""Which samples that stand apart are signal: smooth runs, runs that come on a beat, and runs at a sudden event.

Each is a second prior for the same samples. It is taken where it is likelier than that of outliers.
"""

from typing import NamedTuple

import numpy as np

from gcvax.denoising.parts.priors import ENTRY_PENALTY

PULSE_PENALTY, BEAT_PENALTY = 3.5, 4.0  # set on the survey. At 3, spikes passed for pulses
ON_THE_BEAT = 0.8  # the chance that a pulse of a train has a successor one beat later
JITTER = 0.05  # of the beat
MOST_BEATS = 60  # that are tried
SHORTEST_PULSE = 3  # samples: a rise, a top and a fall
FEWEST_BEATS = 4  # pulses: two to set a beat, and two to keep it


class Pulses(NamedTuple):
    rows: np.ndarray
    gain: float  # in the log prior


class Events(NamedTuple):
    """Where the signal does something sudden, at each sample."""

    other_levels: np.ndarray  # across a jump before it and one after it, from the curve. Zero if there is none
    is_loose: np.ndarray


def pulses_among(
    t: np.ndarray, rows: np.ndarray, sizes: np.ndarray, log_densities: np.ndarray, events: Events
) -> Pulses:
    """`log_densities` are those of the sizes as outliers."""
    begins = np.append(True, np.diff(rows) > 1)
    run = begins.cumsum() - 1
    gains = _smoothness_gains(run, begins, sizes, log_densities)
    is_pulse, gain = gains > 0, gains.clip(0).sum()
    centres, signs = np.bincount(run, t[rows]) / np.bincount(run), np.sign(np.bincount(run, sizes))
    for sign in (1, -1):
        on_beat, beat_gain = _train(centres[signs == sign], t[-1])
        is_pulse[signs == sign] |= on_beat
        gain += beat_gain
    # A jump often overshoots, or is caught halfway, and an outlier seldom falls just there.
    is_transient = _transients(run, rows, sizes, events) & ~is_pulse
    return Pulses(rows[(is_pulse | is_transient)[run]], float(gain + ENTRY_PENALTY * is_transient.sum()))


def _transients(run: np.ndarray, rows: np.ndarray, sizes: np.ndarray, events: Events) -> np.ndarray:
    """Longer runs at a jump, samples caught between its levels, and all at events if more are there than by chance."""
    at_jump, others = np.count_nonzero(events.other_levels, 0) > 0, events.other_levels[:, rows]
    is_caught = ((sizes * others > 0) & (abs(sizes) < abs(others))).any(0)
    rings = (np.bincount(run, at_jump[rows]) > 0) & (np.bincount(run) > 1)
    at_event = at_jump | events.is_loose
    touches, share = np.bincount(run, at_event[rows]) > 0, at_event.mean()
    # One says nothing, as a jump or a bend is apt to be placed beside it.
    are_too_many = (touches.sum() - 1) / len(touches) > share + 2 * np.sqrt(share * (1 - share) / len(touches))
    return rings | (np.bincount(run, is_caught) > 0) | (touches & are_too_many)


def _smoothness_gains(run: np.ndarray, begins: np.ndarray, sizes: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """For each run, as a Brownian bridge from the curve and back, with the variance that suits it best."""
    lengths, ends = np.bincount(run), np.append(begins[1:], True)
    rises = np.where(begins, sizes, np.diff(sizes, prepend=0))
    squares = np.bincount(run, rises**2 + ends * sizes**2)
    as_bridge = (np.log(lengths + 1) - lengths * (np.log(2 * np.pi * squares / lengths) + 1)) / 2
    return np.where(lengths >= SHORTEST_PULSE, as_bridge - np.bincount(run, log_densities) - PULSE_PENALTY, 0)


def _train(times: np.ndarray, span: float) -> tuple[np.ndarray, float]:
    """Which of the times keep a beat, and what that gains over times at random."""
    none = np.zeros(len(times), bool), 0.0
    if len(times) < FEWEST_BEATS:
        return none
    intervals = np.sort(np.append(np.diff(times), times[2:] - times[:-2]))
    beats = intervals[:: -(-len(intervals) // MOST_BEATS), None]
    slack = np.maximum(JITTER * beats, 0.5)

    def has_one_at(wanted: np.ndarray) -> np.ndarray:
        return np.searchsorted(times, wanted + slack, "right") > np.searchsorted(times, wanted - slack)

    is_followed, by_chance = has_one_at(times + beats), -np.expm1(-2 * slack * len(times) / span)
    log_ratios = np.log(np.where(is_followed, ON_THE_BEAT / by_chance, (1 - ON_THE_BEAT) / (1 - by_chance)))
    gains = (log_ratios * (times + beats <= span)).sum(1) - np.log(len(beats)) - BEAT_PENALTY
    best = gains.argmax()
    return ((is_followed | has_one_at(times - beats))[best], float(gains[best])) if gains[best] > 0 else none
