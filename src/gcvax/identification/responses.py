"""What an identification finds, as plain arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class FrequencyResponse(NamedTuple):
    frequency: np.ndarray
    response: np.ndarray
    std: np.ndarray


class Responses(NamedTuple):
    """The impulse response to one input, lag 0 first, and what follows from it."""

    impulse: np.ndarray
    cov: np.ndarray

    @property
    def impulse_std(self) -> np.ndarray:
        return _deviations(self.cov)

    @property
    def step(self) -> np.ndarray:
        return self.impulse.cumsum()

    @property
    def step_std(self) -> np.ndarray:
        return _deviations(self.cov.cumsum(1).cumsum(0))

    def at_frequencies(self, frequency: ArrayLike | None = None, dt: float = 1.0) -> FrequencyResponse:
        frequency = np.geomspace(1e-3, 0.5, 400) / dt if frequency is None else np.atleast_1d(frequency)
        waves = np.exp(-2j * np.pi * dt * np.outer(frequency, np.arange(len(self.impulse))))
        variance = ((waves @ self.cov) * waves.conj()).sum(1).real
        return FrequencyResponse(frequency, waves @ self.impulse, np.sqrt(variance.clip(0)))


class Tracks(NamedTuple):
    """Coefficients over time, each `(T, n)`."""

    names: list[str]
    smoothed: np.ndarray
    smoothed_std: np.ndarray
    filtered: np.ndarray
    filtered_std: np.ndarray


class Quality(NamedTuple):
    dof: float
    gcv: float
    noise_std: float
    fit: float


class Validation(NamedTuple):
    """An output beside what a model makes of its input."""

    name: str
    measured: np.ndarray
    predicted: np.ndarray
    split: int  # the first sample that was held out


def _deviations(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diag(cov).clip(0))
