"""Two climbs of one model may each be right in other stretches of the record. A splice takes the better of each."""

from itertools import accumulate

import numpy as np

from gcvax.denoising.branch import Climb, Proposals
from gcvax.denoising.parts.priors import ENTRY_PENALTY
from gcvax.denoising.trial import Trial


def spliced(*pair: Trial) -> Proposals:
    """The better of two trials, with the stretches in which the other scores better."""
    leader, other = sorted(pair, key=lambda trial: -trial.score)
    if not other.is_sound:
        return
    where = _better_stretches(other.sample_scores() - leader.sample_scores())
    if where.any() and not where.all():
        others, ratio = {part.place: part for part in other.decomposition}, other.scale / leader.scale
        parts = [part.spliced(others[part.place], where, ratio) for part in leader.decomposition]
        yield Climb(leader.having(*parts), leader)


def _better_stretches(gains: np.ndarray) -> np.ndarray:
    """The flags with the largest sum of gains, less a penalty for each switch, by Viterbi's algorithm."""
    leads = accumulate(gains.tolist(), lambda lead, gain: min(max(lead, -ENTRY_PENALTY), ENTRY_PENALTY) + gain)
    lead = np.fromiter(leads, float)
    decided = np.append(np.flatnonzero(abs(lead[:-1]) > ENTRY_PENALTY), len(lead) - 1)
    return lead[decided[np.searchsorted(decided, np.arange(len(lead)))]] > 0
