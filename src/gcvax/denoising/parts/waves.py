"""Signal that keeps swinging about the trend: a wave of no fixed period, and the drift of a season."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.parts.filters import Filter
from gcvax.denoising.parts.noise import Noise
from gcvax.denoising.parts.profiles import Penalty
from gcvax.denoising.record import Record
from gcvax.denoising.trial import Draft, Parameter, Part, Rotations, Trial
from gcvax.models.coloured_noise import hinge, parameters_price

WAVE_PRICE = 2.0  # this and the figures below were set on the survey
BESIDE_COLOUR_PRICE = 3.0  # two filters can mimic one steeper filter, which is the likelier
LARGEST_COLOUR = 0.35  # beside a wave and at no cost, over the spread of the values
SHORTEST_MEMORY = 2.5  # steps, that cost nothing in a wave that does not ring
QUICK_AND_SMALL = 4.0  # the free limit of the shortest memory over its own, times the spread over its size
RINGING = 0.3  # the damping below which a wave may be faster in proportion
SLOWER_THAN_NOISE = 1.8  # times its memory, at no cost
ENVELOPE_PRICE, ENVELOPE_STIFFNESS = 2.0, 1.0
CLOSELY, HIDDEN_NOISE = 0.3, 20  # degrees of freedom for each sample, and how fast the band widens beyond them
LOG_VARIANCES = (-12, 28)  # from far below the noise to where the filter would lose its digits


@dataclass(frozen=True)
class Wave(Part):
    """The same process as filtered noise. Only the priors tell them apart: what is slow, or rings, is signal."""

    filter: Filter
    log_variance: float
    envelope: np.ndarray | None = None  # the log of what multiplies the variance that drives it

    @property
    def variant(self) -> Hashable:
        return self.filter.poles, self.envelope is None

    def overconfidence(self, trial: Trial) -> float:
        """A wave that follows the samples closely may hold filtered noise, which the data cannot show."""
        return 1 + HIDDEN_NOISE * max(trial.smoothed.wave_dof.mean() - CLOSELY, 0)

    def contribute(self, draft: Draft) -> None:
        draft.rotations.append(self.filter.rotations(np.exp(self.log_variance), 0))
        if self.envelope is not None:
            draft.wave_level = np.exp(self.envelope)

    def log_prior(self, trial: Trial) -> float:
        price = WAVE_PRICE + parameters_price(3, len(trial.errors)) + ENVELOPE_PRICE * (self.envelope is not None)
        shortest = SHORTEST_MEMORY
        if colour := trial.decomposition[Noise].filter:
            size = np.sqrt(trial.scale * np.mean(trial.draft.level)) / trial.draft.spread
            price += BESIDE_COLOUR_PRICE + hinge(np.log(size / LARGEST_COLOUR), 0.2)
            shortest = max(shortest, SLOWER_THAN_NOISE * colour.memory)
        ringing = max(np.log(RINGING) - self.filter.log_damping, 0)
        quickness = np.log(shortest) - self.filter.log_memory - ringing
        log_size = self.log_variance / 2 + np.log(trial.scale) / 2 - np.log(trial.draft.spread)
        return -price - hinge(quickness, 0.25) - hinge(quickness - log_size - np.log(QUICK_AND_SMALL), 0.4)

    def prices(self, trial: Trial) -> np.ndarray | float:
        dof = trial.smoothed.wave_dof.clip(0)
        return 0.0 if self.envelope is None else self._penalty(dof).prices(self.envelope, dof)

    def parameters(self, record: Record) -> list[Parameter]:
        return [Parameter(self.log_variance, *LOG_VARIANCES), *self.filter.parameters(record)]

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, log_variance=values[0], filter=self.filter.with_values(values[1:]))

    def improved(self, trial: Trial) -> Self:
        if self.envelope is None:
            return self
        asked, dof = trial.smoothed.wave_asked.clip(0) / trial.scale, trial.smoothed.wave_dof.clip(0)
        return replace(self, envelope=self._penalty(dof).improved(self.envelope, asked, dof).clip(-20, 10))

    @staticmethod
    def _penalty(dof: np.ndarray) -> Penalty:
        return Penalty(ENVELOPE_STIFFNESS, dof[1:] + 0.5 / len(dof))


@dataclass(frozen=True)
class Drift(Part):
    """The largest harmonics of the seasons wander about their means, each in proportion to its size."""

    frequencies: np.ndarray
    terms: np.ndarray
    shares: np.ndarray
    log_variance: float
    log_memory: float

    def contribute(self, draft: Draft) -> None:
        cov = np.diag(np.repeat(self.shares, 2) * np.exp(self.log_variance))
        draft.rotations.append(Rotations(1j * self.frequencies - np.exp(-self.log_memory), cov, self.terms))

    def log_prior(self, trial: Trial) -> float:
        return -parameters_price(2, len(trial.errors))

    def parameters(self, record: Record) -> list[Parameter]:
        longest_period = 2 * np.pi / self.frequencies.min()
        memory = Parameter(self.log_memory, np.log(longest_period), np.log(10 * record.t[-1]))
        return [Parameter(self.log_variance, *LOG_VARIANCES), memory]

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, log_variance=values[0], log_memory=values[1])
