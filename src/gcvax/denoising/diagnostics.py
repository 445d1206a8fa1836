"""When a user should look at what `denoise` made of a series, and what to try."""

import numpy as np

from gcvax.denoising.averaging import CLOSE, Pool
from gcvax.denoising.findings import Account
from gcvax.denoising.parts.lines import Tones
from gcvax.denoising.parts.noise import Noise
from gcvax.denoising.parts.trend import at_best_bandwidth
from gcvax.denoising.parts.waves import Wave
from gcvax.denoising.spike_doubts import SHORT, of_spikes
from gcvax.denoising.trial import Trial
from gcvax.doubts import Argument, Doubt, Remedy
from gcvax.splines.diagnostics import SIGMA_SLACK, of_known_errors

NOTABLE = 0.2  # correlation between neighbours
RIVAL_WEIGHT = 0.1  # that decompositions of the other kind must have, to be worth a look
TOO_CLOSELY = 0.43  # a wave's degrees of freedom for each sample. On the survey, all with more held filtered noise
LONE_TONES = 2  # as from a hum or a resonance. More are the head of a series, as in a tide
NEARLY_ALL = 0.9  # of the samples, as degrees of freedom

STUCK = "The sensor seems stuck from {time}: {count} samples that repeat its last value are left out."
RIVAL = "Two readings of the data score alike: the finer wiggles are taken for {taken}, and could be {other}."
MOSTLY_NOISE = "Most of the variation is taken for correlated noise. It could be a fast signal instead."
FINE_SIGNAL = "Beside the swings of the signal, finer ones are taken for correlated noise. They could be signal too."
SLOW_NOISE = "The noise is so slow that it is hard to tell from signal, and the band may be too narrow."
HIDDEN_NOISE = "The waves follow the samples so closely that they could hold correlated noise."
INTERPOLATES = "The curve passes through nearly every sample: the values hold next to no noise."
SCATTERS = "The samples scatter {ratio:.2g} times as much as their stated errors. The band allows for the rest."
CODE = "Runs of the value {value:g} are taken for dropouts, and its {count} samples are set aside."
ALIAS = "The tones may be aliases: at these uneven times, a period near {period} fits clearly better."
FINEST_TONE = 2**15  # cycles in the record, up to which a quicker one is sought
LIVELY = 0.02  # degrees of freedom for each sample, from which a wave swings within some 50 of them


def doubts_of(account: Account, pool: Pool, is_colour_open: bool) -> list[Doubt]:
    of_the_sensor = _of_the_sensor(account), _of_a_guessed_code(account), *_of_known_errors(account)
    found = (
        *of_the_sensor,
        _of_an_alias(account),
        _of_the_decomposition(account, pool, is_colour_open) or of_spikes(account, pool),
    )
    return [doubt for doubt in found if doubt]


def _of_known_errors(account: Account) -> list[Doubt]:
    best, known = account.trial, account.trial.record.scale
    if known is None:
        return []
    if account.scatter:
        ratio = np.sqrt(best.scale / known)
        doubt = Doubt.of("sigma_contradicted", SCATTERS, [Remedy("check {}", Argument("sigma"))], ratio=ratio)
        return [doubt] if ratio > SIGMA_SLACK else []
    if best.decomposition[Noise].filter:  # slow noise can fill errors that are too large, with signal
        white = at_best_bandwidth(Trial(best.record._replace(scale=None), best.decomposition.having(Noise())))
        best = white if white.score > best.score + CLOSE else best
    residuals = ((best.record.y - best.signal) / np.sqrt(best.record.noise))[account.is_quiet]
    left = max(len(residuals) - best.dof, 1)
    return of_known_errors(np.sqrt(known), np.sqrt(residuals @ residuals / left), left)


def _of_the_sensor(account: Account) -> Doubt | None:
    stuck = account.samples.t[account.usable[account.artefacts.stuck]]
    if not stuck.size:
        return None
    return Doubt.of("stuck", STUCK, [Remedy("check it")], time=account.words.time(stuck[0]), count=len(stuck))


def _of_a_guessed_code(account: Account) -> Doubt | None:
    values = account.samples.y[account.usable[account.artefacts.dropouts]]
    remedy = Remedy("if it is a real reading, give {}", Argument("outliers", False))
    return Doubt.of("dropouts", CODE, [remedy], value=values[0], count=len(values)) if values.size else None


def _of_an_alias(account: Account) -> Doubt | None:
    """Tones are sought down to two typical steps."""
    best, tones = account.trial, account.decomposition.get(Tones)
    if not tones or not tones.frequencies.size or best.record.is_on_a_grid or len(best.record.t) > FINEST_TONE:
        return None
    values, places = (best.record.y - best.signal + tones.at_samples) * account.is_quiet, 32 * FINEST_TONE
    binned = np.bincount(np.rint(best.record.t / best.record.t[-1] * places / 4).astype(int), values)
    gains = abs(np.fft.rfft(binned, places)[: 4 * FINEST_TONE]) ** 2 / (len(values) * best.scale)
    slow = int(2 * best.record.t[-1])
    if gains[slow:].max(initial=0) < gains[:slow].max() + CLOSE:
        return None
    period = 4 * best.record.t[-1] / (slow + gains[slow:].argmax())
    return Doubt.of("aliased", ALIAS, [Remedy("give {}", Argument("period"))], period=account.words.span(period, 6))


def _of_the_decomposition(account: Account, pool: Pool, is_colour_open: bool) -> Doubt | None:
    """The gravest."""
    best, noise = pool.best, pool.best.decomposition[Noise]
    is_coloured = noise.neighbours > NOTABLE
    other = Remedy("look at the other with {}", Argument("correlation", not is_coloured))
    is_rounding = best.record.dither > best.noise_std**2 / 4  # whose staircase is known to be noise
    if not is_rounding and pool.weights() @ [_are_rivals(best, trial) for trial in pool.trials] > RIVAL_WEIGHT:
        options = "correlated noise about a smoother curve", "signal"
        taken, alternative = options if is_coloured else options[::-1]
        return Doubt.of("rival_reading", RIVAL, [other], taken=taken, other=alternative)
    if is_coloured and account.variances.mean() * (1 - noise.white_share) > np.var(account.signal):
        return Doubt.of("mostly_noise", MOSTLY_NOISE, [other])
    if is_coloured and is_colour_open and _swings_freely(best):
        return Doubt.of("fine_signal", FINE_SIGNAL, [other])
    if is_coloured and noise.slowness(best) > 0 and not is_rounding:
        return Doubt.of("slow_noise", SLOW_NOISE, [other])
    if best.dof > NEARLY_ALL * account.is_kept.sum():
        return Doubt.of("interpolates", INTERPOLATES, [Remedy("if they do, try {}", Argument("correlation", True))])
    follows_closely = len(best.errors) > SHORT and best.smoothed.wave_dof.mean() > TOO_CLOSELY
    if follows_closely and is_colour_open and not is_coloured:
        return Doubt.of("hidden_noise", HIDDEN_NOISE, [other])
    return None


def _swings_freely(trial: Trial) -> bool:
    """A signal that swings fast at periods of its own seldom stops at those that were found."""
    has_waves = trial.decomposition.get(Wave) and trial.smoothed.wave_dof.mean() > LIVELY
    return bool(has_waves or any(tones.frequencies.size > LONE_TONES for tones in trial.decomposition.all(Tones)))


def _are_rivals(best: Trial, other: Trial) -> bool:
    """Whether one takes for noise what the other takes for signal, by more than the band allows."""
    if abs(other.decomposition[Noise].neighbours - best.decomposition[Noise].neighbours) < NOTABLE:
        return False
    return bool(np.mean((other.signal - best.signal) ** 2) > best.scale * best.smoothed.variance.mean())
