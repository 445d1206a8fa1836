"""When a single sample could be a spike or could be signal, and the curve hangs on which."""

import numpy as np

from gcvax.denoising.averaging import Pool
from gcvax.denoising.findings import Account
from gcvax.denoising.parts.family import Linked
from gcvax.denoising.parts.jumps import Jumps
from gcvax.doubts import Doubt, Remedy

# These figures were set on the survey, where each doubts under 1 in 20 of the good fits.
SHORT = 50  # samples
DISAGREEMENT = 0.3  # the variance between the decompositions, over that within the best
LOUD = 0.6  # the noise, over the spread of the values

AT_A_JUMP = "The sample at {time} stands apart beside a jump, so the curve there could lie on either side of that."
UNSETTLED = "Several curves fit these few samples alike. They differ near {time}, where a spike could be signal."
TOO_LOUD = "Most of the variation is taken for noise. In so few samples, it could be a few spikes or a quick signal."
LOOK = Remedy("look at the plot"), Remedy("delete a sample that you know to be wrong")


def of_spikes(account: Account, pool: Pool) -> Doubt | None:
    best = pool.best
    if best.decomposition.get(Linked):
        return None
    own_variance = best.scale * best.smoothed.variance[account.is_quiet].sum()
    jumps = abs(np.append(best.draft.jump * best.smoothed.r, 0))
    at_stake = (np.maximum(jumps[:-1], jumps[1:]) / 2) ** 2 * ~account.is_kept
    if at_stake.sum() > own_variance and not best.decomposition[Jumps].are_given:
        remedy = Remedy("give the time of the jump, if you know it")
        return Doubt.of("spike_at_a_jump", AT_A_JUMP, [remedy], time=account.words.near(at_stake.argmax()))
    if len(best.errors) > SHORT:
        return None
    alike = zip(pool.weights(), pool.trials, strict=True)
    between = sum(w * (trial.signal - best.signal) ** 2 for w, trial in alike if not trial.decomposition.get(Linked))
    if np.sum(between) > DISAGREEMENT * own_variance:
        return Doubt.of("unsettled", UNSETTLED, LOOK, time=account.words.near(np.argmax(between)))
    if best.record.scale is None and best.noise_std > LOUD * best.record.y[account.is_quiet].std():
        return Doubt.of("unsettled", TOO_LOUD, LOOK)
    return None
