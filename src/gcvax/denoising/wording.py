"""Times and sizes of a record, as the caller would say them."""

from typing import NamedTuple

import numpy as np

from gcvax.denoising.record import Units
from gcvax.inputs.clock import Clock

MOST_LISTED = 6


class Wording(NamedTuple):
    clock: Clock
    units: Units
    sample_times: np.ndarray  # on the clock, in the record's order
    is_linked: bool  # whether the parts describe the log of the signal

    def span(self, steps: float, digits: int = 3) -> str:
        return f"{steps * abs(self.units.step):.{digits}g}" + (
            "" if self.clock.kind == "numbers" else f" {self.clock.unit}"
        )

    def swing(self, size: float) -> str:
        return f"a factor of {np.exp(size):.3g}" if self.is_linked else f"{size * self.units.size:.3g}"

    def time(self, elapsed: float) -> str:
        return self.clock.spelled(elapsed, abs(self.units.step))

    def near(self, row: int | np.integer) -> str:
        return self.time(self.sample_times[row])

    def times(self, elapsed: np.ndarray) -> str:
        return listed([self.time(one) for one in np.sort(elapsed)[:MOST_LISTED]], len(elapsed))


def listed(items: list[str], count: int | None = None) -> str:
    more = (count or len(items)) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
