"""Sudden changes in the level of the trend."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.parts.priors import log_student
from gcvax.denoising.parts.shocks import LOG_SPREAD, UNTRIED, Evidence, Shocks, count_odds, count_penalty
from gcvax.denoising.record import LASTING, ONE_COUNT, ROUNDING, Record
from gcvax.denoising.trial import Draft, Trial
from gcvax.denoising.wording import Wording

JUMP_SIZE = (0.0, 1.0)  # the centre and width of the log of its size over the spread of the values
FARTHEST_REACH = 1000  # samples, within which two jumps are not found in the same sweep


@dataclass(frozen=True)
class Jumps(Shocks):
    """Each is in the step into a sample. They leave the trend's derivatives alone."""

    def contribute(self, draft: Draft) -> None:
        draft.jump = self.variances.clip(max=1 / ROUNDING)  # more would cost the filter its digits

    def penalties(self, trial: Trial) -> np.ndarray:
        return np.zeros_like(self.variances) if self.are_given else super().penalties(trial)

    def gain(self, trial: Trial) -> np.ndarray:
        return np.zeros_like(self.variances) if self.are_given else super().gain(trial)

    def improved(self, trial: Trial) -> Self:
        if self.are_given:
            variances = self.evidence(trial).variance
            return replace(self, variances=np.where((self.variances > 0) & (variances > 0), variances, self.variances))
        improved = super().improved(trial)
        return replace(self, variances=self._shifted(improved.variances, trial)) if self.rows.size else improved

    def times(self, sample_times: np.ndarray) -> np.ndarray:
        """Halfway between two samples."""
        return np.sort(sample_times[self.rows - 1] + sample_times[self.rows]) / 2

    def described(self, trial: Trial, words: Wording) -> list[str]:
        times = self.times(words.sample_times)
        return [f"Jumps: {len(times)}, at {words.times(times)}."] if times.size else []

    def _shifted(self, variances: np.ndarray, trial: Trial) -> np.ndarray:
        """A jump moves past a sample that lies nearer to the level on its other side."""
        residuals, steps = trial.smoothed.u / trial.smoothed.D, np.append(trial.record.steps, 0)
        for shift in (1, -1):
            rows = np.flatnonzero((variances > 0) & (self.variances > 0))
            passed, size = residuals[rows + min(shift, 0)], shift * self.evidence(trial).size[rows]
            rows = rows[(abs(passed + size) < abs(passed)) & (steps[rows + shift] > 0)]
            variances[rows + shift], variances[rows] = variances[rows], 0
        return variances

    def _evidence(self, trial: Trial) -> Evidence:
        found = super()._evidence(trial)
        is_rounding = abs(found.size) < ONE_COUNT * trial.record.resolution
        is_quiet = np.broadcast_to(trial.draft.wild == 0, self.variances.shape)
        places = is_quiet.cumsum() - is_quiet  # a level lasts only through samples that are no outliers
        first, last = np.searchsorted(places[self.rows], [places - LASTING + 1, places + LASTING])
        is_crowded = last - first > (self.variances > 0)
        found.log_odds[is_rounding | is_crowded | (trial.record.steps == 0)] = -np.inf
        return found

    def _adjoint(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return trial.smoothed.r, trial.smoothed.N

    def _log_size(self, trial: Trial, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return LOG_SPREAD + log_student(np.log(variances * trial.scale / trial.draft.spread**2) / 2, *JUMP_SIZE)

    def _places_penalty(self, rows: np.ndarray) -> float:
        return count_penalty(len(rows), len(self.variances))

    def _log_place_odds(self, rows: np.ndarray) -> np.ndarray:
        others = len(self.rows) - (self.variances[rows] > 0)
        return np.log(count_odds(others, len(self.variances)))

    def _reach(self, trial: Trial) -> int:
        return int(np.clip(len(self.variances) / max(trial.dof, 1), LASTING, FARTHEST_REACH))


def first_jumps(record: Record, times: np.ndarray | None) -> Jumps:
    """At the times that are given. With None, there are none yet, and they are sought."""
    variances = np.zeros(len(record.t))
    if times is not None:
        variances[np.searchsorted(record.t, times)] = UNTRIED
    return Jumps(variances, are_given=times is not None)
