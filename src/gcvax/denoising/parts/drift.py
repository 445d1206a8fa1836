"""A season that changes from one cycle to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.parts.filters import LOG_VARIANCES
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.trend import at_best_bandwidth
from gcvax.denoising.record import LASTING, Record
from gcvax.denoising.trial import Draft, Parameter, Part, Rotations, Trial
from gcvax.denoising.wording import Wording
from gcvax.models.coloured_noise import parameters_penalty

MOST_DRIFTING = 2  # harmonics. Each adds two states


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
        return -parameters_penalty(2, len(trial.errors))

    def parameters(self, record: Record) -> list[Parameter]:
        longest_period = 2 * np.pi / self.frequencies.min()
        memory = Parameter(self.log_memory, np.log(max(longest_period, LASTING)), np.log(10 * record.t[-1]))
        return [Parameter(self.log_variance, *LOG_VARIANCES), memory]

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, log_variance=values[0], log_memory=values[1])

    def described(self, trial: Trial, words: Wording) -> list[str]:
        return [f"Season drifting: its largest harmonics change over about {words.span(np.exp(self.log_memory))}."]


def drifting(branch: Branch) -> Proposals:
    if not (seasons := branch.best.decomposition.all(Season)):
        return
    amplitudes = np.concatenate([season.amplitudes for season in seasons])
    frequencies = np.concatenate([season.frequencies for season in seasons])
    terms = np.concatenate([np.full(len(season.frequencies), season.term) for season in seasons])
    largest = np.argsort(-amplitudes)[:MOST_DRIFTING]
    shares = amplitudes[largest] / amplitudes.max()
    drift = Drift(frequencies[largest], terms[largest], shares, 0.0, np.log(branch.record.t[-1]))
    yield Climb(at_best_bandwidth(branch.best.having(drift)), branch.best)
