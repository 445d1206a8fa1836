"""When a single sample could be a spike or could be signal, and the curve hangs on which."""

import numpy as np

from gcvax.denoising.averaging import Pool
from gcvax.denoising.findings import Account
from gcvax.denoising.parts.family import Linked
from gcvax.denoising.parts.jumps import Jumps
from gcvax.denoising.record import LASTING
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
    at_stake = _at_stake(account)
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


def _at_stake(account: Account) -> np.ndarray:
    """The squared error at each sample that stands apart near a jump, if the curve should lie halfway across that.

    One that is kept as caught on the way counts only if the record has spikes. In a short record, a few samples between
    it and the jump could be a burst.
    """
    from scipy.ndimage import maximum_filter1d

    best = account.trial
    jumps = abs(np.append(best.draft.jump * best.smoothed.r, 0))
    beside = np.maximum(jumps[:-1], jumps[1:])
    near = maximum_filter1d(beside, LASTING + 1) if len(beside) <= SHORT else beside
    is_alone = np.convolve(~account.is_quiet, np.ones(3), "same") == 1
    is_suspect = ~account.is_kept | (~account.is_quiet & is_alone & ~account.is_kept.all())
    return (near / 2) ** 2 * is_suspect
