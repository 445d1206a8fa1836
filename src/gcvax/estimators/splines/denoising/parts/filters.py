"""White noise behind a low-pass filter of one, two or four poles, as a sum of damped rotations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcvax.estimators.splines.denoising.record import Record
from gcvax.estimators.splines.denoising.trial import Dial, Rotations

SHORTEST_MEMORY = 0.3  # steps. Samples cannot tell less from white noise
SECOND_DAMPING = 0.93  # of four poles. Butterworth's filter has 0.92 there, and Bessel's 0.96
DAMPINGS = {2: (0.003, 0.97), 4: (0.003, 0.85)}  # short of a double pole, which rotations cannot hold


@dataclass(frozen=True)
class Filter:
    poles: int
    log_memory: float  # of the time scale in steps, which is 1 over the natural frequency
    log_damping: float = np.log(0.7)

    @property
    def memory(self) -> float:
        return float(np.exp(self.log_memory))

    def dials(self, record: Record) -> list[Dial]:
        memory = Dial(self.log_memory, np.log(SHORTEST_MEMORY), np.log(record.t[-1]))
        return [memory] if self.poles == 1 else [memory, Dial(self.log_damping, *np.log(DAMPINGS[self.poles]))]

    def turned(self, values: Sequence[float]) -> "Filter":
        return Filter(self.poles, *values)

    def rotations(self, variance: float, term: int) -> Rotations:
        poles, cov = self._modes
        return Rotations(poles, variance * cov, np.full(len(poles), term))

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        poles, cov = self._modes
        return (np.exp(np.outer(lags, poles)) @ cov[::2].sum(0).view(complex)).real

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """One pole of each conjugate pair, and the covariance of their rotations when the output has variance 1."""
        if self.poles == 1:
            return np.array([-1 / self.memory + 0j]), np.diag([1.0, 0])
        dampings = np.array([np.exp(self.log_damping), SECOND_DAMPING][: self.poles // 2])
        poles = -dampings + 1j * np.sqrt(1 - dampings**2)
        distances = poles[:, None] - np.append(poles, poles.conj())
        residues = 1 / np.where(distances == 0, 1, distances).prod(1)
        with_conjugate = -np.outer(residues, residues.conj()) / np.add.outer(poles, poles.conj())
        with_itself = -np.outer(residues, residues) / np.add.outer(poles, poles)
        plus, minus = with_itself + with_conjugate, with_itself - with_conjugate
        cov = np.empty((self.poles, self.poles))
        cov[::2, ::2], cov[::2, 1::2], cov[1::2, ::2], cov[1::2, 1::2] = plus.real, minus.imag, plus.imag, -minus.real
        return poles / self.memory, cov / plus.real.sum()
