"""When a few samples could be spikes or could be signal, and the curve hangs on which."""

import numpy as np

from gcvax.denoising.averaging import Pool
from gcvax.denoising.findings import Account
from gcvax.denoising.parts.family import Linked
from gcvax.denoising.parts.jumps import Jumps
from gcvax.denoising.parts.outliers import Outliers
from gcvax.denoising.parts.pulses import CLOSE_CALL
from gcvax.denoising.record import LASTING
from gcvax.doubts import Argument, Doubt, Remedy

# These figures were set on the survey, where each doubts under 1 in 20 of the good fits.
SHORT = 50  # samples
DISAGREEMENT = 0.3  # the variance between the decompositions, over that within the best
INFLUENCE = 3.0  # how far one sample may move the curve, squared, over the variance of the whole curve
SAME_LEVEL = 3  # standard deviations of the noise
CLEAN, LOUD = 0.01, 0.6  # the noise, over the spread of the values

AT_A_JUMP = "The sample at {time} stands apart beside a jump, so the curve there could lie on either side of that."
BRIEF_LEVEL = "The sample at {time} is set aside, but among so many jumps it could be a level that soon ended."
KEPT = "The sample at {time} is kept as a pulse, but it could as well be a spike."
SET_ASIDE = "The sample at {time} is set aside, but it could as well be a pulse."
UNSETTLED = "Several curves fit these few samples alike. They differ near {time}, where a spike could be signal."
UNCHECKED = "The curve follows the sample at {time}, which its neighbours cannot check. A spike there would be kept."
TOO_LOUD = "Most of the variation is taken for noise. In so few samples, it could be a few spikes or a quick signal."
LOOK = Remedy("look at the plot"), Remedy("delete a sample that you know to be wrong")
KEEP_ALL = Remedy("if it is signal, give {}", Argument("outliers", False))
KEEP_NONE = Remedy("if it is a fault, give {}", Argument("outliers", True))


def of_spikes(account: Account, pool: Pool) -> Doubt | None:
    """The first that applies."""
    if account.decomposition.get(Linked):
        return None
    doubt = _of_a_spike_at_a_jump(account) or _of_a_close_call(account) or _of_a_brief_level(account)
    if doubt or len(account.rows) > SHORT:
        return doubt
    return _of_disagreement(account, pool) or _of_loud_noise(account) or _of_an_unchecked_sample(account)


def _of_a_spike_at_a_jump(account: Account) -> Doubt | None:
    """The curve might lie halfway across the jump.

    A few samples between the two could be a burst, if the record is short or the spike lies at the level beyond them.
    A sample that is kept as caught on the way counts only if the record has spikes.
    """
    from scipy.ndimage import maximum_filter1d

    best = account.trial
    if best.decomposition[Jumps].are_given:
        return None
    jumps = abs(np.append(best.draft.jump * best.smoothed.r, 0))
    beside = np.maximum(jumps[:-1], jumps[1:])
    near = maximum_filter1d(beside, LASTING + 1)
    padded = np.pad(best.signal, LASTING // 2, "edge")
    levels_around = np.array([padded[:-LASTING], padded[LASTING:]])
    is_at_other_level = abs(best.record.y - levels_around).min(0) < SAME_LEVEL * best.noise_std
    across = np.where(is_at_other_level | (len(near) <= SHORT), near, beside)
    is_alone = np.convolve(~account.is_quiet, np.ones(3), "same") == 1
    is_suspect = ~account.is_kept | (~account.is_quiet & is_alone & ~account.is_kept.all())
    at_stake = (across / 2) ** 2 * is_suspect
    if at_stake.sum() <= _own_variance(account):
        return None
    remedy = Remedy("give the time of the jump, if you know it")
    return Doubt.of("spike_at_a_jump", AT_A_JUMP, [remedy], time=account.words.near(at_stake.argmax()))


def _of_a_close_call(account: Account) -> Doubt | None:
    outliers = account.decomposition.get(Outliers)
    if not outliers or (row := _gravest(account, outliers.pulses(account.trial).close_calls)) is None:
        return None
    finding, remedy = (KEPT, KEEP_NONE) if account.is_kept[row] else (SET_ASIDE, KEEP_ALL)
    return Doubt.of("spike_or_pulse", finding, [remedy], time=account.words.near(row))


def _of_a_brief_level(account: Account) -> Doubt | None:
    """Two jumps that come too close, one up and one down, are read as a run of outliers."""
    jumps, set_aside = account.decomposition[Jumps], np.flatnonzero(~account.is_kept)
    rate = len(jumps.rows) / len(account.rows)
    expected = len(jumps.rows) * rate * (LASTING - 1) / 2
    runs = np.count_nonzero(np.diff(set_aside, prepend=-2) > 1)
    if jumps.are_given or expected * np.exp(CLOSE_CALL) <= runs or (row := _gravest(account, set_aside)) is None:
        return None
    return Doubt.of("spike_or_pulse", BRIEF_LEVEL, [KEEP_ALL], time=account.words.near(row))


def _of_disagreement(account: Account, pool: Pool) -> Doubt | None:
    alike = zip(pool.weights(), pool.trials, strict=True)
    signal = pool.best.signal
    between = sum(w * (trial.signal - signal) ** 2 for w, trial in alike if not trial.decomposition.get(Linked))
    if np.sum(between) <= DISAGREEMENT * _own_variance(account):
        return None
    return Doubt.of("unsettled", UNSETTLED, LOOK, time=account.words.near(np.argmax(between)))


def _of_loud_noise(account: Account) -> Doubt | None:
    """Heavy tails can hold far more than the scale of the noise says."""
    best = account.trial
    values, residuals = best.record.y[account.is_quiet], (best.record.y - best.signal)[account.is_quiet]
    is_loud = max(best.noise_std, residuals.std()) > LOUD * values.std()
    return Doubt.of("unsettled", TOO_LOUD, LOOK) if is_loud and best.record.scale is None else None


def _of_an_unchecked_sample(account: Account) -> Doubt | None:
    """As Cook's distance, for an error that the other samples would not show. Clean readings are trusted."""
    best = account.trial
    leverage, left_out_variance = 1 - best.rows.white * best.smoothed.D, best.scale / best.smoothed.D
    influence = leverage**2 * left_out_variance * account.is_quiet
    if best.noise_std < CLEAN * best.draft.spread or influence.max() <= INFLUENCE * _own_variance(account):
        return None
    return Doubt.of("unsettled", UNCHECKED, LOOK, time=account.words.near(influence.argmax()))


def _gravest(account: Account, rows: np.ndarray) -> int | None:
    """The one of these samples that stands farthest apart, if together they outweigh the band."""
    best = account.trial
    at_stake = (best.record.y - best.signal)[rows] ** 2
    return rows[at_stake.argmax()] if at_stake.sum() > _own_variance(account) else None


def _own_variance(account: Account) -> float:
    """The squared error that the band allows the whole curve."""
    return account.trial.scale * account.trial.smoothed.variance[account.is_quiet].sum()
