"""The units of a stream, learned from its first samples, so that one grid serves any units."""

from typing import NamedTuple

import numpy as np

from gcvax.inputs.clock import PAUSE

VALUES, PATIENCE = 32, 256


class Calibration(NamedTuple):
    """Each channel's scale is the median size of its first nonzero values.

    It is revised at 1, 2, 4 … 32 values, or until 256 samples after the first. Before that one,
    nothing depends on it. So it depends on the samples alone, and not on how they were cut.
    """

    sizes: np.ndarray  # (channels, 32), zero where not yet seen
    age: np.ndarray  # samples since each channel's first nonzero value
    scale: np.ndarray

    @classmethod
    def of(cls, channels: int) -> "Calibration":
        return cls(np.zeros((channels, VALUES)), np.zeros(channels), np.ones(channels))

    @property
    def is_open(self) -> bool:
        """Whether some scale may yet be revised for samples already taken."""
        return bool(((self.age > 0) & (self.age < PATIENCE)).any())

    def quiet_run(self, sizes: np.ndarray) -> int:
        """How many of these samples can be taken with no scale changing."""
        if self.age.min() >= PATIENCE:
            return len(sizes)
        wakes = sizes[:, self.age == 0].any(1)
        return 0 if self.is_open else int(wakes.argmax()) if wakes.any() else len(sizes)

    def after(self, sample: np.ndarray, has_steps: bool = False) -> "Calibration":
        """With `has_steps`, the first channel holds the steps in time.

        If those come in bursts, their scale is their mean. One pause may be an outage, so it waits for a second.
        """
        sizes, age, scale = (part.copy() for part in self)
        for channel in np.flatnonzero((age < PATIENCE) & ((age > 0) | (sample > 0))):
            age[channel] += 1
            own, count = sizes[channel], int(np.count_nonzero(sizes[channel]))
            pause = PAUSE * np.median(own[:count]) if has_steps and channel == 0 and count else np.inf
            if sample[channel] <= (pause if count == VALUES else 0):
                continue
            own[own.argmin()], count = sample[channel], min(count + 1, VALUES)
            pauses = own[own > pause]
            if count & (count - 1) == 0:
                scale[channel] = np.median(own[:count]) + (len(pauses) > 1) * pauses.sum() / age[channel]
            if count == VALUES and len(pauses) != 1:
                age[channel] = PATIENCE
        return Calibration(sizes, age, scale)
