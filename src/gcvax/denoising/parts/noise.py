"""The noise: its colour, a level that varies, and heavy tails."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.parts.filters import Filter
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.priors import log_student
from gcvax.denoising.parts.profiles import Penalty
from gcvax.denoising.record import Record
from gcvax.denoising.trial import NOISE, Draft, Parameter, Part, Trial
from gcvax.models.coloured_noise import FREE_FLOOR, LONGEST_MEMORY, SIZE_WIDTH, SLOW_AND_LARGE, hinge

SIZE = (-1.9, 1.2)  # the centre and width of the log of the noise's size over the spread of the values
FEWEST_MEMORIES = 80  # that a record holds, at no cost
LEVEL_PRICE, LEVEL_STIFFNESS, LEVEL_ROOM = 3.0, 20.0, 80.0  # set on the survey
TAILS_PRICE, TAIL_DEGREES = 2.0, 4  # 4 is the usual choice for robust fits


@dataclass(frozen=True)
class Noise(Part):
    """White, or filtered with a white floor."""

    filter: Filter | None = None
    floor: float = -3.0  # the log odds of the white share of the variance

    @classmethod
    def behind(cls, poles: int) -> Self:
        return cls(Filter(poles, np.log(1.2)) if poles else None)

    @property
    def poles(self) -> int:
        return self.filter.poles if self.filter else 0

    @property
    def variant(self) -> Hashable:
        return self.poles

    @property
    def white_share(self) -> float:
        return 1 / (1 + math.exp(-self.floor)) if self.filter else 1.0

    @property
    def neighbours(self) -> float:
        """The correlation from one sample to the next."""
        return float(self.correlation(np.ones(1))[0])

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        return (1 - self.white_share) * self.filter.correlation(lags) if self.filter else np.zeros(len(lags))

    def contribute(self, draft: Draft) -> None:
        if self.filter:
            draft.white_share = draft.white_share * self.white_share
            draft.rotations.append(self.filter.rotations(1 - self.white_share, NOISE))

    def log_prior(self, trial: Trial) -> float:
        log_size = np.log(trial.noise_std / trial.draft.spread)
        of_size = float(log_student(log_size, *SIZE))
        if not self.filter:
            return of_size
        slowness = self.slowness(trial)
        free_floor = max(FREE_FLOOR, np.log(trial.record.dither / trial.noise_std**2))
        floor = self.floor - (0 if trial.decomposition.all(Season) else free_floor)
        of_shape = self.filter.price(slowness, floor, len(trial.errors))
        return of_size - of_shape - hinge(slowness + log_size - np.log(SLOW_AND_LARGE), SIZE_WIDTH)

    def slowness(self, trial: Trial) -> float:
        """The log of the memory over the longest that costs nothing. Beside a season, weather is noise."""
        assert self.filter is not None
        longest = max([LONGEST_MEMORY[self.poles], *(season.period / 4 for season in trial.decomposition.all(Season))])
        return self.filter.log_memory - np.log(min(longest, len(trial.errors) / FEWEST_MEMORIES))

    def parameters(self, record: Record) -> list[Parameter]:
        return [Parameter(self.floor, -14, 6), *self.filter.parameters(record)] if self.filter else []

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, floor=values[0], filter=self.filter.with_values(values[1:])) if self.filter else self


@dataclass(frozen=True)
class Level(Part):
    """Noise that grows and fades along the record."""

    profile: np.ndarray  # the log of its variance

    def contribute(self, draft: Draft) -> None:
        draft.level = draft.level * np.exp(self.profile)

    def log_prior(self, trial: Trial) -> float:
        return -LEVEL_PRICE

    def prices(self, trial: Trial) -> np.ndarray:
        return self._penalty().prices(self.profile, self._dof(trial))

    def improved(self, trial: Trial) -> Self:
        asked = (trial.draft.white * trial.smoothed.u**2 + trial.smoothed.noise_asked).clip(0) / trial.scale
        return replace(self, profile=self._penalty().improved(self.profile, asked, self._dof(trial)))

    def _penalty(self) -> Penalty:
        """A longer record may change more in all, and less from one sample to the next."""
        return Penalty(LEVEL_STIFFNESS, LEVEL_ROOM * len(self.profile) ** (-4 / 3))

    @staticmethod
    def _dof(trial: Trial) -> np.ndarray:
        return (trial.draft.white * trial.smoothed.D + trial.smoothed.noise_dof).clip(0)


@dataclass(frozen=True)
class Tails(Part):
    """Student's noise, as normal noise with a weight on each sample. The score is then a variational bound."""

    weights: np.ndarray

    def overconfidence(self, trial: Trial) -> float:
        return 1 + 2 / (TAIL_DEGREES + 1)

    def contribute(self, draft: Draft) -> None:
        draft.white_share = draft.white_share / self.weights

    def log_prior(self, trial: Trial) -> float:
        return -TAILS_PRICE

    def prices(self, trial: Trial) -> np.ndarray:
        half, more = TAIL_DEGREES / 2, (TAIL_DEGREES + 1) / 2
        constant = math.lgamma(more) - math.lgamma(half) + half * math.log(half) - more * math.log(more) + more
        return half * (self.weights - np.log(self.weights)) - constant

    def improved(self, trial: Trial) -> Self:
        white, smoothed = trial.draft.white, trial.smoothed
        expected_square = (white * (smoothed.u**2 / trial.scale - smoothed.D) + 1) / self.weights
        return replace(self, weights=(TAIL_DEGREES + 1) / (TAIL_DEGREES + expected_square.clip(0)))
