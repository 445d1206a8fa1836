"""Sinusoids that keep their phase: the harmonics of a season, and tones that are found in the data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Self

import numpy as np

from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.parts.priors import ENTRY_PENALTY
from gcvax.denoising.parts.regression import ROUNDS, Error, Regression, none
from gcvax.denoising.parts.trend import at_best_bandwidth
from gcvax.denoising.record import ROUNDING, SEGMENT
from gcvax.denoising.trial import Trial
from gcvax.denoising.wording import Wording, listed

MOST_TONES = 24  # which bounds the time
MOST_NEW_TONES = 6  # at a time
UNSEEN = 1.6  # what widens the errors of tones, for those of their frequencies and for tones too weak to find
FEWEST_CYCLES = 4  # of a tone in the record
MOST_NUMBERS = 10**8  # in the whitened columns
SPARSEST = 32  # half steps for each sample, beyond which the periodogram counts rows, to bound its memory
OVERSAMPLING = 4  # frequencies in the periodogram, for each that the record resolves
MAIN_LOBE = 2 * OVERSAMPLING  # of them, on either side of a tone
MOST_BANDS = 256  # in which the periodogram's median is taken


@dataclass(frozen=True, kw_only=True)
class Lines(Regression):
    """Its coefficients are those of the cosine and the sine of each frequency."""

    frequencies: np.ndarray = field(default_factory=none)

    @property
    def amplitudes(self) -> np.ndarray:
        return abs(self.coefficients.view(complex))

    def __call__(self, t: np.ndarray, nu: int = 0) -> np.ndarray:
        return _sum(self.frequencies, self.coefficients, t, nu)

    def columns(self, t: np.ndarray) -> Iterator[np.ndarray]:
        return _columns(self.frequencies, t)

    def _gram(self, trial: Trial, columns: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The information about the columns' coefficients, and its product with their estimate."""
        rows, values = self.whitened(trial, columns)
        gram = rows @ rows.T
        return gram + np.eye(len(gram)) * max(vague_precision(trial), ROUNDING * gram.max()), rows @ values

    def _fitted(self, t: np.ndarray, frequencies: np.ndarray, gram: np.ndarray, moments: np.ndarray) -> Self:
        factor = np.linalg.inv(np.linalg.cholesky(gram))
        coefficients = factor.T @ (factor @ moments)
        values = _sum(frequencies, coefficients, t)
        return replace(self, frequencies=frequencies, coefficients=coefficients, cov_factor=factor, at_samples=values)


@dataclass(frozen=True, kw_only=True)
class Season(Lines):
    """The first harmonics of a period, as many as pay their penalty."""

    period: float
    shorter_periods: tuple[float, ...] = ()  # which own the harmonics that they share with this one
    harmonics: int | None = None
    resolved: int  # the harmonics that the times of the samples tell apart

    def improved(self, trial: Trial) -> Self:
        t = trial.record.t
        most = self.harmonics or min(2 * len(self.frequencies) + 8, MOST_NUMBERS // (2 * len(t)), len(t) // 4)
        frequencies = self._candidates(most)
        gram, moments = self._gram(trial, _columns(frequencies, t))
        z2 = (np.linalg.solve(np.linalg.cholesky(gram), moments) ** 2).reshape(-1, 2).sum(1)  # beyond those before
        penalties = _amplitude_penalty(z2) + ENTRY_PENALTY / 2
        count = len(frequencies) if self.harmonics else 1 + int(np.cumsum(z2 / 2 - penalties).argmax())
        kept = slice(2 * count)
        fitted = self._fitted(t, frequencies[:count], gram[kept, kept], moments[kept])
        return replace(fitted, penalty=penalties[:count].sum())

    def described(self, trial: Trial, words: Wording) -> list[str]:
        count, swing = len(self.frequencies), np.ptp(self(np.linspace(0, self.period, 1000)))
        harmonics = "1 harmonic" if count == 1 else f"{count} harmonics"
        return [f"Season of period {words.span(self.period)}: {harmonics}, {words.swing(swing)} from trough to peak."]

    def _candidates(self, most: int) -> np.ndarray:
        ranks = np.arange(1, min(most, self.resolved) + 1)
        for other in self.shorter_periods:
            of_other = ranks * other / self.period
            ranks = ranks[abs(of_other - of_other.round()) > 1e-6]
        return 2 * np.pi * ranks / self.period


@dataclass(frozen=True, kw_only=True)
class Tones(Lines):
    """Each pays for its amplitude, and for its frequency among all that the record resolves."""

    def improved(self, trial: Trial) -> Self:
        t = trial.record.t
        room = min(MOST_TONES, MOST_NUMBERS // (2 * len(t))) - len(self.frequencies)
        frequencies = np.append(self._retuned(trial), peaks(trial, self.frequencies)[:room])
        if not frequencies.size:
            return self
        gram, moments = self._gram(trial, _columns(frequencies, t))
        while frequencies.size:
            z2 = _own_evidence(gram, moments)
            penalties = _tone_penalty(z2, len(t))
            weakest = (z2 / 2 - penalties).argmin()
            if z2[weakest] / 2 > penalties[weakest]:
                return replace(self._fitted(t, frequencies, gram, moments), penalty=penalties.sum())
            kept = np.arange(len(moments)) // 2 != weakest
            frequencies, gram, moments = frequencies[kept[::2]], gram[kept][:, kept], moments[kept]
        return type(self)()

    def errors(self, samples: np.ndarray, t: np.ndarray, nu: int, term: int | None) -> Iterator[Error]:
        return (Error(UNSEEN * one.in_samples, UNSEEN * one.in_curve) for one in super().errors(samples, t, nu, term))

    def described(self, trial: Trial, words: Wording) -> list[str]:
        periods = [words.span(2 * np.pi / frequency) for frequency in self.frequencies[np.argsort(-self.amplitudes)]]
        return [f"Tones: {len(periods)}, of period {listed(periods)}."] if periods else []

    def _retuned(self, trial: Trial) -> np.ndarray:
        """A step of Gauss and Newton's in each frequency, about the middle of the record."""
        if not self.frequencies.size:
            return self.frequencies
        t, pairs = trial.record.t, zip(self.frequencies, self.coefficients.reshape(-1, 2), strict=True)
        quadratures = (_sum(frequency[None], own, t, 1) / frequency for frequency, own in pairs)
        rows = trial.run.whitened(chain((column for one in quadratures for column in (one, t * one)), [trial.rows.y]))
        by_phase, by_frequency, values = rows[:-1:2], rows[1:-1:2], rows[-1]
        by_frequency -= by_phase * (np.vecdot(by_phase, by_frequency) / np.vecdot(by_phase, by_phase))[:, None]
        changes = by_frequency @ values / np.vecdot(by_frequency, by_frequency)
        return self.frequencies + np.clip(changes, -2 / t[-1], 2 / t[-1])


def vague_precision(trial: Trial) -> float:
    """Of an amplitude. It holds what the samples cannot see, such as a sine at half the sampling rate."""
    return 1e-2 / trial.draft.spread**2


def with_tones(branch: Branch) -> Proposals:
    """If they beat the start, all else is sought again beside them."""
    if branch.allowed.tones is False:
        return
    plain = branch.first
    trial = next((trial for trial in (plain, branch.best) if peaks(trial, none()).size), None)
    if trial is None:
        return
    tones = Tones().improved(trial)
    for _ in range(ROUNDS - 1):  # each lets the trend stiffen, which shows more of them
        trial = at_best_bandwidth(trial.having(tones))
        tones = tones.improved(trial)
    yield Climb(at_best_bandwidth(plain.of(branch.afresh(tones))), plain)
    if branch.latest.decomposition[Tones].frequencies.size and branch.latest.score > plain.score:
        yield branch.latest.decomposition


def peaks(trial: Trial, known: np.ndarray) -> np.ndarray:
    """The frequencies at which the innovations stand out enough from those around to pay for a tone, best first."""
    from scipy.fft import next_fast_len
    from scipy.ndimage import maximum_filter1d

    samples = len(trial.errors)
    places = np.rint(2 * trial.record.steps.clip(max=samples).cumsum()).astype(int)  # half steps, for uneven times
    if places[-1] > SPARSEST * samples:
        places = 2 * np.arange(samples)
    if not (places % 2).any():
        places, rate = places // 2, 1
    else:
        rate = 2
    length = next_fast_len(OVERSAMPLING * (places[-1] + 1), real=True)
    power = abs(np.fft.rfft(np.bincount(places, trial.whitened), length)[: length // (2 * rate) + 1]) ** 2
    frequencies = 2 * np.pi * rate * np.arange(len(power)) / length
    bands = np.array_split(np.arange(len(power)), np.clip(samples // SEGMENT, 1, MOST_BANDS))
    around = np.interp(np.arange(len(power)), [band.mean() for band in bands], [np.median(power[b]) for b in bands])
    z2 = 2 * np.log(2) * power / around
    cycle = 2 * np.pi * rate / places[-1]
    is_peak = power == maximum_filter1d(power, 2 * MAIN_LOBE + 1)
    found = np.flatnonzero(is_peak & (frequencies > FEWEST_CYCLES * cycle))
    found = found[z2[found] / 2 > _tone_penalty(z2[found], samples)]
    found = found[(abs(frequencies[found, None] - known) > cycle).all(1)]
    return frequencies[found[np.argsort(-z2[found])][:MOST_NEW_TONES]]


def _columns(frequencies: np.ndarray, t: np.ndarray) -> Iterator[np.ndarray]:
    return (wave(frequency * t) for frequency in frequencies for wave in (np.cos, np.sin))


def _sum(frequencies: np.ndarray, coefficients: np.ndarray, t: np.ndarray, nu: int = 0) -> np.ndarray:
    total = np.zeros(len(t))
    for frequency, (cosine, sine) in zip(frequencies, coefficients.reshape(-1, 2), strict=True):
        phase = nu * np.pi / 2 - np.arctan2(sine, cosine)
        total += np.hypot(cosine, sine) * frequency**nu * np.cos(frequency * t + phase)
    return total


def _own_evidence(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The χ² of each pair of coefficients, with all the others fitted."""
    cov, pairs = np.linalg.inv(gram), np.arange(len(gram)).reshape(-1, 2)
    estimates, blocks = (cov @ moments)[pairs], cov[pairs[:, :, None], pairs[:, None]]
    return (estimates * np.linalg.solve(blocks, estimates[..., None])[..., 0]).sum(1)


def _amplitude_penalty(z2: np.ndarray) -> np.ndarray:
    """Under a normal prior whose variance suits the amplitude best."""
    return np.log(z2.clip(2) / 2) + z2.clip(max=2) / 2


def _tone_penalty(z2: np.ndarray, samples: int) -> np.ndarray:
    return _amplitude_penalty(z2) + np.log(samples) + ENTRY_PENALTY
