"""The priors that several parts share."""

import math

import numpy as np
from numpy.typing import ArrayLike

ENTRY_PENALTY = 3.0  # nats, for anything that a series need not hold: odds of 1 to 20
TAIL_DEGREES = 4  # of Student's t, as is usual in robust fits


def log_student(x: ArrayLike, centre: float, width: float) -> np.ndarray:
    """The log density of Student's t: a belief that data can overrule."""
    half, more = TAIL_DEGREES / 2, (TAIL_DEGREES + 1) / 2
    log_peak = math.lgamma(more) - math.lgamma(half) - math.log(math.pi * TAIL_DEGREES * width**2) / 2
    return log_peak - more * np.log1p((np.subtract(x, centre) / width) ** 2 / TAIL_DEGREES)
