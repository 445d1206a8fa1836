"""Which parts a series needs. Each must raise the log-likelihood by more than its price."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gcvax.estimators.correlation import autocorrelation
from gcvax.estimators.progress import Stage
from gcvax.estimators.splines.denoising import outliers, tuning
from gcvax.estimators.splines.denoising.reading import Reading, Record, Trial
from gcvax.estimators.splines.denoising.screening import WILD, Screen

# The order and the kind of noise of a long series are chosen on evenly spread blocks of it.
LONG, BLOCKS, BLOCK = 12_000, 8, 512
# Of two orders that score alike, the higher gives better derivatives. It gets this head start for each to be read.
HEAD_START = 5.0
ALIKE = 3.0  # merits that differ by less than this


class Parts(NamedTuple):
    """The values that each part may take."""

    orders: Sequence[int]
    noise_orders: Sequence[int]
    rough_varies: Sequence[bool]
    level_varies: Sequence[bool]
    outliers: bool | None  # None if they may or may not be there


class Selected(NamedTuple):
    trial: Trial
    rival: Trial | None  # a reading as good or better that differs on whether the noise is correlated
    tail_degrees: float


def selected(record: Record, screen: Screen, parts: Parts, report: Stage) -> Selected:
    whole, count = _Selection(record, screen, parts, report), len(record.t)
    if not whole.is_long:
        best, rival = whole.chosen()
    else:
        rows = (np.linspace(0, count - BLOCK, BLOCKS).astype(int)[:, None] + np.arange(BLOCK)).ravel()
        pilot, rival = _Selection(record.at(rows), Screen(*(flags[rows] for flags in screen)), parts, report).chosen()
        best = whole.following(pilot.reading, rows)
    if parts.outliers is False:
        return Selected(best, rival, np.inf)
    report("outliers")
    best, degrees = outliers.with_heavy_tails(whole.cleaned(best))
    return Selected(best, rival, degrees)


class _Selection:
    def __init__(self, record: Record, screen: Screen, parts: Parts, report: Stage) -> None:
        self.record, self.parts, self.report, self.screen = record, parts, report, screen
        self.is_long = len(record.t) > LONG
        self.trust = np.ones(len(record.t)) if parts.outliers is False else 1.0 * ~screen.wild

    def chosen(self) -> tuple[Trial, Trial | None]:
        """The best reading, and its rival if it has one."""
        self.report("white noise")
        plain = self._keeping_masked_spikes_aside(self.cleaned(self._plain()))
        white = [self._varied(plain)] if 0 in self.parts.noise_orders else []
        self.report("correlated noise")
        correlated = [trial for trial in self._correlated(plain) if not (white and _oscillates(trial))]
        credible = [trial for trial in correlated if not (white and _is_slow(trial))]
        is_hopeful = credible and (not white or _best(*credible).merit > plain.merit - ALIKE)
        coloured = [self._varied(_best(*credible))] if is_hopeful else []
        best = _best(*white, *coloured)
        rivals = white if best.reading.noise_order else coloured + correlated
        rival = _best(*rivals) if rivals and _best(*rivals).merit > best.merit - ALIKE else None

        self.report("the order")
        others = [order for order in self.parts.orders if order != best.reading.order or best.reading.rough_varies]
        candidates = [best, *(_at_order(best, order) for order in others)]
        head_start = min(HEAD_START * self.record.derivatives, best.trend_dof - best.reading.order)
        return max(candidates, key=lambda trial: trial.merit + head_start * trial.reading.order), rival

    def following(self, pilot: Reading, rows: np.ndarray) -> Trial:
        """The best reading with the order and the noise of one that was found on these rows, in few passes."""
        self.report("all samples")
        everywhere = np.arange(len(self.record.t))
        roughness, level = (np.interp(everywhere, rows, profile) for profile in (pilot.roughness, pilot.level))
        start = Trial(self.record, replace(pilot, roughness=roughness, level=level, trust=self.trust))
        even = best = self.cleaned(start if pilot.rough_varies else tuning.swept(start, least=1))
        if True in self.parts.rough_varies:
            self.report("varying smoothness")
            best = _best(even, tuning.swept(_seeded(even) or even.changed(rough_varies=True), least=2))
        if True in self.parts.level_varies and not pilot.level_varies:
            tested = tuning.with_a_varying_level(best)
            best = tuning.swept(tested, least=1) if _level_pays(tested, best, even) else best
        return best

    def cleaned(self, trial: Trial) -> Trial:
        """Set outliers aside and take others back, until the fit agrees with itself."""
        for _ in range(0 if self.parts.outliers is False else 2 if self.is_long else 4):
            aside = outliers.reconsidered(trial, self.screen, expected=bool(self.parts.outliers))
            if (aside == (trial.reading.trust == 0)).all():
                break
            trial = trial.changed(trust=1.0 * ~aside)
            trial = trial if self.is_long else tuning.retuned(trial)
        return trial

    def _keeping_masked_spikes_aside(self, plain: Trial) -> Trial:
        """An even trend misses a tall step by so much that spikes pass for noise. So an uneven one judges them."""
        taken_back = (self.trust == 0) & (plain.reading.trust > 0)
        doubting = plain.changed(trust=plain.reading.trust * self.trust)
        if not (taken_back.any() and True in self.parts.rough_varies and (seeded := _seeded(doubting))):
            return plain
        uneven = tuning.retuned(tuning.swept(seeded))
        masked = taken_back & (abs(outliers.standard_scores(uneven)) > 2 * WILD)
        return tuning.retuned(plain.changed(trust=plain.reading.trust * ~masked)) if masked.any() else plain

    def _plain(self) -> Trial:
        zeros = np.zeros(len(self.record.t))
        # A season starts out free to drift by a few times the noise over the whole record.
        drifts = np.full(len(set(self.record.seasons.owners)), 2 - np.log(len(zeros)))
        blank = Reading(max(self.parts.orders), zeros, zeros, self.trust, drifts)
        return tuning.descended(tuning.on_a_grid(self.record, blank))

    def _correlated(self, plain: Trial) -> list[Trial]:
        """A reading for each order of correlated noise, unless the plain one leaves no sign of any."""
        if 0 in self.parts.noise_orders and not _may_be_coloured(plain):
            return []
        # The plain trend has followed such noise, so these start much smoother.
        bandwidth, order = plain.reading.bandwidths()[0], plain.reading.order
        smoother = tuning.roughness_for(max(4 * bandwidth, min(len(self.record.t) / 30, 20)), order)
        roughness = np.full(len(self.record.t), max(smoother, tuning.smoothest(self.record, order)))
        time_scale = np.log(np.clip(bandwidth, 1.5, 4))
        start, found = replace(plain.reading, roughness=roughness, white_odds=-1.0), []
        for noise_order in filter(None, self.parts.noise_orders):
            start = replace(
                start, noise_order=noise_order, log_time_scale=time_scale, white_odds=max(start.white_odds, -2.0)
            )
            found.append(tuning.descended(Trial(self.record, start)))
            start = found[-1].reading
        return found

    def _varied(self, even: Trial) -> Trial:
        """Let the roughness and the level vary, where that pays."""
        parts = self.parts
        found = [even] if False in parts.rough_varies else []
        if True in parts.rough_varies:
            found.append(tuning.swept(even.changed(rough_varies=True)))
            if seeded := _seeded(even):
                found.append(tuning.retuned(tuning.swept(seeded)))
        best = _best(*found)
        if True in parts.level_varies:
            tested = tuning.with_a_varying_level(best)
            if _level_pays(tested, best, even) or False not in parts.level_varies:
                levelled = replace(even.reading, level=tested.reading.level, level_varies=True)
                starts = [Trial(self.record, replace(levelled, rough_varies=flag)) for flag in parts.rough_varies]
                best = _best(*map(tuning.swept, [*starts, tested]))
        return best if best is even else tuning.retuned(best)


def _level_pays(tested: Trial, steady: Trial, even: Trial) -> bool:
    """Fast signal could pass for loud noise. So a level must pay with the signal as it is, the more if that is fast."""
    return tested.merit > steady.merit + ALIKE + (steady.merit - even.merit) / 20


def _best(*trials: Trial) -> Trial:
    return max(trials, key=lambda trial: trial.merit)


def _at_order(trial: Trial, order: int) -> Trial:
    """The same reading at some order, starting from the same bandwidths."""
    from scipy.ndimage import maximum_filter1d

    reading = trial.reading
    relative = (reading.roughness - reading.level) * order / reading.order
    if not reading.rough_varies:
        return tuning.retuned(trial.changed(order=order, roughness=np.full(len(relative), relative.mean())))
    # Sweeps seldom take up fast signal that they have let go, so they start again from rougher.
    rougher = maximum_filter1d(relative, len(relative) // 10 + 1) + 2
    return tuning.swept(trial.changed(order=order, roughness=reading.level + rougher))


def _may_be_coloured(plain: Trial) -> bool:
    """Whether the residuals of a fit for white noise correlate at all, or the fit may have swallowed that."""
    scores = outliers.standard_scores(plain)[plain.reading.trust > 0]
    correlations = autocorrelation(scores, np.arange(1, 4))
    return plain.trend_dof > len(scores) / 30 or abs(correlations).max() ** 2 * len(scores) > 5


def _oscillates(trial: Trial) -> bool:
    """Whether the noise's correlation swings below zero and back. Such noise is signal."""
    noise = trial.residuals[trial.reading.trust > 0]
    reach = min(12 * np.exp(trial.reading.log_time_scale) + 4, len(noise) / 3)
    spacing = 1 + int(reach // 60)
    correlations = autocorrelation(noise, range(spacing, int(reach) + 1, spacing))
    trough = correlations.argmin()
    swing = correlations[trough:].max() - correlations[trough]
    first_lobe = correlations[: np.argmax(correlations < 0)]
    chance = np.sqrt((1 + 2 * spacing * first_lobe @ first_lobe) / len(noise))  # Bartlett's standard error
    # No low-pass filter leaves a correlation below −0.22, and a trough at the first lag is no wave.
    return bool(trough > 0 and correlations[trough] < -0.25 and swing > max(0.5, 5 * chance))


def _is_slow(trial: Trial) -> bool:
    return trial.reading.log_time_scale > tuning.longest_memory(trial.record) - 0.01


def _seeded(even: Trial) -> Trial | None:
    """The reading, made rough wherever it misses the samples by far. A smooth trend cannot feel a fast feature."""
    from scipy.ndimage import maximum_filter1d, median_filter

    misses = abs(even.residuals) / np.sqrt(even.record.noise) * (even.reading.trust > 0)
    spread = np.median(misses) / 0.6745
    is_far = median_filter(misses, 3) > np.sqrt(2 * np.log(3 * len(misses))) * spread  # two of three, so no lone spike
    if not is_far.any():
        return None
    near = maximum_filter1d(is_far, 9)
    roughness = np.where(near, even.reading.roughness.clip(0), even.reading.roughness)
    return even.changed(roughness=roughness, rough_varies=True)
