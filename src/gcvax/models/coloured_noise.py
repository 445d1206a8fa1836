"""Noise behind a sensor's low-pass filter: its forms, and what is believed of it before any data.

A penalty is minus a log prior, in nats. Times are in typical steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcvax.numerics.control_flow import Either, library

SECOND_DAMPING = 0.93  # of four poles. Butterworth's filter has 0.92 there, and Bessel's 0.96
COLOUR_PENALTY = 1.0  # this and the limits below were set on the survey
LONGEST_MEMORY = {1: 6.0, 2: 3.0, 4: 2.5}  # by poles, that costs nothing
LEAST_DAMPING = {2: 0.6, 4: 0.3}  # likewise
SLOW_AND_LARGE = 0.6  # the free limit of the memory over the longest, times the size over the spread of the values
HINGE_WIDTH = 0.3  # in the log of a value, beyond its free limit
MEMORY_WIDTH = 0.5  # the same for a memory
FREE_FLOOR, FLOOR_WIDTH = -8.0, 2.5  # in the log odds of the white share of the noise


@dataclass(frozen=True)
class LowPass:
    """White noise behind one, two or four poles, as a sum of damped rotations."""

    poles: int
    log_memory: float  # of the time scale, which is 1 over the natural frequency
    log_damping: float = np.log(0.7)

    @property
    def memory(self) -> float:
        return float(np.exp(self.log_memory))

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        poles, cov = self.modes
        return (np.exp(np.outer(lags, poles)) @ cov[::2].sum(0).view(complex)).real

    def penalty(self, slowness: float, floor: float, samples: int) -> float:
        """As noise. A sensor's filter is short, does not ring, and leaves little white noise under it.

        `slowness` is the log of the memory over the longest that is free, and `floor` the log odds beyond those.
        """
        penalty = COLOUR_PENALTY + parameters_penalty(min(self.poles, 2) + 1, samples)
        penalty += hinge(floor, FLOOR_WIDTH) + hinge(slowness, MEMORY_WIDTH)
        return penalty + (hinge(np.log(LEAST_DAMPING[self.poles]) - self.log_damping, 0.15) if self.poles > 1 else 0)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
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


def hinge(excess: Either, width: float = HINGE_WIDTH) -> Either:
    """The penalty of a value that is free up to a limit, and half-normal beyond it."""
    return (library(excess).maximum(excess, 0) / width) ** 2 / 2


def parameters_penalty(count: int, samples: int) -> float:
    """Half of Schwarz's penalty, since a filter's settings are known within a narrow range beforehand."""
    return count * np.log(samples) / 4
