"""Noise beyond the errors that the caller has stated, as astronomers add a jitter."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.parts.priors import ENTRY_PENALTY
from gcvax.denoising.record import Record
from gcvax.denoising.trial import Draft, Part, Trial


@dataclass(frozen=True)
class Scatter(Part):
    """The scale may rise above the stated one. What it gains is the same for all samples, whatever their errors."""

    excess: float = 0.0  # its variance, over the typical stated one

    def factors(self, record: Record) -> np.ndarray:
        """By which each sample's share of the scale changes."""
        return (1 + self.excess / record.noise) / (1 + self.excess)

    def contribute(self, draft: Draft) -> None:
        draft.most_scale, draft.white_share = np.inf, draft.white_share * self.factors(draft.record)

    def log_prior(self, trial: Trial) -> float:
        return -ENTRY_PENALTY

    def improved(self, trial: Trial) -> Self:
        return replace(self, excess=trial.scale / trial.draft.least_scale - 1)
