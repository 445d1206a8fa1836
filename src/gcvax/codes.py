"""The numbers that loggers customarily write for a missing value."""

import numpy as np
from numpy.typing import ArrayLike

# From 99.9 to 9999999: up to the seven digits that single precision keeps apart from a round number.
NINES = [10**whole - 10.0**-decimals for whole in range(2, 8) for decimals in range(8 - whole)]
LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31, 2**32]  # of integer types
OF_MAKERS = [-999.25, -6999, -7999]  # well logs, and Campbell's loggers
CODES = np.sort(np.array([*NINES[1:], *np.negative(NINES), *LIMITS, *np.negative(LIMITS), *OF_MAKERS], np.float32))


def is_customary_code(values: ArrayLike) -> np.ndarray:
    """Compared in single precision, in which many loggers write."""
    singles = np.asarray(values).clip(-1e30, 1e30).astype(np.float32)
    return CODES.take(CODES.searchsorted(singles), mode="clip") == singles
