"""A low-pass filter as a part sees it: with parameters, and as rotations of the model."""

from collections.abc import Sequence

import numpy as np

from gcvax.denoising.record import Record
from gcvax.denoising.trial import Parameter, Rotations
from gcvax.models.coloured_noise import LowPass

SHORTEST_MEMORY = 0.3  # steps. Samples cannot tell less from white noise
LOG_VARIANCES = (-12, 28)  # of a signal: from far below the noise to where the filter would lose its digits
DAMPINGS = (0.003, 0.85)  # short of a double pole, which rotations cannot hold


class Filter(LowPass):
    def parameters(self, record: Record) -> list[Parameter]:
        memory = Parameter(self.log_memory, np.log(SHORTEST_MEMORY * record.within_bursts), np.log(record.t[-1]))
        return [memory] if self.poles == 1 else [memory, Parameter(self.log_damping, *np.log(DAMPINGS))]

    def with_values(self, values: Sequence[float]) -> "Filter":
        return Filter(self.poles, *values)

    def rotations(self, variance: float, term: int) -> Rotations:
        poles, cov = self.modes
        return Rotations(poles, variance * cov, np.full(len(poles), term))
