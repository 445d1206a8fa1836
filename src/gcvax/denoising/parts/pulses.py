"""Which samples that stand apart are signal: runs that are smooth, keep a beat, top a summit or come at an event.

Each is a second prior for the same samples. It is taken where it is likelier than that of outliers.
"""

from typing import NamedTuple

import numpy as np

from gcvax.denoising.parts.priors import ENTRY_PENALTY

PULSE_PENALTY = 3.5  # for each, set on the survey. At less, spikes and bursts passed for pulses
CLOSE_CALL = np.log(4)  # the log odds, either way, within which a reading is in doubt
ON_THE_BEAT = 0.8  # the chance that a pulse of a train has a successor one beat later
JITTER = 0.05  # of the beat
MOST_MISSED = 2  # beats in a row, past which a train goes on
MOST_BEATS = 60  # that are tried
SHORTEST_PULSE = 3  # samples: a rise, a top and a fall
LONGER_HUMP = 6  # how much likelier a hump is than a burst of faults to last one sample more
FEWEST_BEATS = 4  # pulses: two to set a beat, and two to keep it


class Pulses(NamedTuple):
    rows: np.ndarray
    gain: float  # in the log prior
    close_calls: np.ndarray  # the rows that could as well be read the other way


class Reading(NamedTuple):
    """Runs that could be pulses of one kind, and what the log prior gains if they are."""

    runs: np.ndarray
    gain: float

    @property
    def log_odds(self) -> float:
        """The more faults it leaves over, the likelier it is that chance has arranged a few more."""
        return self.gain - np.log1p((~self.runs).sum())


class Events(NamedTuple):
    """Where the signal does something sudden, at each sample."""

    other_levels: np.ndarray  # across a jump before it and one after it, from the curve. Zero if there is none
    is_loose: np.ndarray
    summits: np.ndarray  # 1 where the curve has a sharp peak, and −1 where it has a sharp trough


def pulses_among(
    t: np.ndarray, rows: np.ndarray, sizes: np.ndarray, log_densities: np.ndarray, events: Events
) -> Pulses:
    """`log_densities` are those of the sizes as outliers."""
    begins = np.append(True, np.diff(rows) > 1)
    run = begins.cumsum() - 1
    centres, signs = np.bincount(run, t[rows]) / np.bincount(run), np.sign(np.bincount(run, sizes))
    readings = [_smooth_runs(run, begins, sizes, log_densities)]
    for sign in (1, -1):
        readings.append(_train(centres, signs == sign, t[-1]))
        readings.append(_tips(run, rows, sign * sizes > 0, events.summits == sign))
    log_odds = np.max([np.where(reading.runs, reading.log_odds, -np.inf) for reading in readings], 0)
    is_pulse, is_close = log_odds > 0, abs(log_odds) < CLOSE_CALL
    # A jump often overshoots, or is caught halfway, and an outlier seldom falls just there.
    is_transient = _transients(run, rows, sizes, events) & ~is_pulse
    gain = sum(max(reading.log_odds, 0) for reading in readings) + ENTRY_PENALTY * is_transient.sum()
    return Pulses(rows[(is_pulse | is_transient)[run]], float(gain), rows[(is_close & ~is_transient)[run]])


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


def _smooth_runs(run: np.ndarray, begins: np.ndarray, sizes: np.ndarray, log_densities: np.ndarray) -> Reading:
    """Those that are likelier as a Brownian bridge from the curve and back, with the variance that suits each."""
    lengths, ends = np.bincount(run), np.append(begins[1:], True)
    rises = np.where(begins, sizes, np.diff(sizes, prepend=0))
    squares = np.bincount(run, rises**2 + ends * sizes**2)
    as_bridge = (np.log(lengths + 1) - lengths * (np.log(2 * np.pi * squares / lengths) + 1)) / 2
    heights = np.maximum.reduceat(abs(sizes), np.flatnonzero(begins))
    is_hump = np.isclose(np.bincount(run, abs(rises) + ends * abs(sizes)), 2 * heights)  # once up and once down
    of_length = is_hump * (lengths - SHORTEST_PULSE) * np.log(LONGER_HUMP)
    gains = as_bridge + of_length - np.bincount(run, log_densities) - PULSE_PENALTY
    is_smooth = (lengths >= SHORTEST_PULSE) & (gains > 0)
    return Reading(is_smooth, gains[is_smooth].sum())


def _tips(run: np.ndarray, rows: np.ndarray, is_candidate: np.ndarray, is_summit: np.ndarray) -> Reading:
    """The runs that top the curve's own summits. An unknown share of those has a tip, and faults fall anywhere."""
    from scipy.special import betaln

    is_tip = is_candidate & is_summit[rows]
    tips, topped = np.bincount(run, is_tip) > 0, is_tip.sum()
    if not topped:
        return Reading(tips, 0.0)
    bare, by_chance = is_summit.sum() - topped, is_candidate.sum() / len(is_summit)
    as_faults = topped * np.log(by_chance) + bare * np.log1p(-by_chance)
    gain = betaln(topped + 1, bare + 1) - as_faults - ENTRY_PENALTY
    return Reading(tips, gain if topped > 1 else min(gain, 0))  # a spike is apt to raise a summit under itself


def _train(centres: np.ndarray, is_candidate: np.ndarray, span: float) -> Reading:
    """Those of the candidates that follow each other on a beat, against times at random."""
    times, on_beat = centres[is_candidate], np.zeros(len(centres), bool)
    if len(times) < FEWEST_BEATS:
        return Reading(on_beat, 0.0)
    intervals = np.sort(np.append(np.diff(times), times[2:] - times[:-2]))
    beats = intervals[:: -(-len(intervals) // MOST_BEATS), None]
    (_, is_preceded), (_, is_followed) = _nearest(times, -beats), _nearest(times, beats)
    by_chance = -np.expm1(-2 * _slack(beats) * len(times) / span)
    by_the_beat = np.where(is_preceded, ON_THE_BEAT, 1 / len(times))  # a train goes on, or any one of them starts it
    log_ratios = np.log(1 - by_the_beat + is_followed * by_the_beat / by_chance)
    gains = (log_ratios * (times + beats <= span)).sum(1) - np.log(len(beats)) - ENTRY_PENALTY
    best = gains.argmax()
    on_beat[is_candidate] = _extended(times, (is_preceded & is_followed)[best], beats[best])
    return Reading(on_beat, gains[best] if on_beat.any() else 0.0)


def _extended(times: np.ndarray, on_beat: np.ndarray, beat: np.ndarray) -> np.ndarray:
    """These pulses and all that they lead to."""
    neighbours, on_beat = np.array([_neighbours(times, -beat), _neighbours(times, beat)]), on_beat.copy()
    while not on_beat[reached := neighbours[:, on_beat]].all():
        on_beat[reached] = True
    return on_beat


def _neighbours(times: np.ndarray, beat: np.ndarray) -> np.ndarray:
    """The pulse that each leads to: one beat on, or else past those that failed to come. Itself, if there is none."""
    neighbours = np.arange(len(times))
    for beats in range(MOST_MISSED + 1, 0, -1):
        nearest, is_there = _nearest(times, beats * beat)
        neighbours = np.where(is_there, nearest, neighbours)
    return neighbours


def _nearest(times: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The one that comes nearest to so long after each, and whether it is near enough."""
    wanted = times + shifts
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, wanted)
    return nearest, abs(times[nearest] - wanted) <= _slack(shifts)


def _slack(shifts: np.ndarray) -> np.ndarray:
    return np.maximum(JITTER * abs(shifts), 0.5)
