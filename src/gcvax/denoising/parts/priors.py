"""The prior on a size that several parts share."""

import numpy as np
from numpy.typing import ArrayLike


def log_student(x: ArrayLike, centre: float, width: float) -> np.ndarray:
    """The log density of Student's t with 4 degrees of freedom: a belief that data can overrule."""
    return np.log(3 / 8 / width) - 2.5 * np.log1p((np.subtract(x, centre) / width) ** 2 / 4)
