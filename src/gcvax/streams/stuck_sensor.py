"""Whether a sensor is stuck. One that rounds or holds repeats its values too, but never for much longer than before."""

import math
from typing import NamedTuple

import numpy as np

SHORTEST = 20  # samples
TIMES_LONGEST = 10  # the longest run so far (judged)
FEWEST_RUNS = 8  # that show what is usual. Until then, any run up to `PATIENT` is
PATIENT = 1000  # samples (judged)


class Repeats(NamedTuple):
    """It is saved as JSON."""

    value: float | None = None
    length: int = 0  # of the current run of that value
    longest: int = 0  # of the runs before it that were not stuck
    runs: int = 0

    @property
    def is_stuck(self) -> bool:
        usual = SHORTEST if self.runs >= FEWEST_RUNS else PATIENT
        return self.length > max(usual, TIMES_LONGEST * self.longest)

    def after(self, y: np.ndarray) -> tuple["Repeats", np.ndarray]:
        """With whether it is stuck at each of these values."""
        now, flags = self, []
        for value in y.tolist():
            if value == now.value:
                now = Repeats(value, now.length + 1, now.longest, now.runs)
            elif not math.isnan(value):
                longest = now.longest if now.length > SHORTEST and now.is_stuck else max(now.longest, now.length)
                now = Repeats(value, 1, longest, now.runs + 1)
            flags.append(now.length > SHORTEST and now.is_stuck)
        return now, np.array(flags)
