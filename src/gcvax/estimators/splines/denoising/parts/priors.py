"""The shapes that the parts' priors share. A price is minus a log prior, in nats."""

import numpy as np
from numpy.typing import ArrayLike


def log_student(x: ArrayLike, centre: float, width: float) -> np.ndarray:
    """The log density of Student's t with 4 degrees of freedom: a belief that data can overrule."""
    return np.log(3 / 8 / width) - 2.5 * np.log1p((np.subtract(x, centre) / width) ** 2 / 4)


def hinge(excess: float, width: float) -> float:
    """The price of a value that is free up to a limit, and half-normal beyond it."""
    return (max(excess, 0) / width) ** 2 / 2


def dials_price(dials: int, samples: int) -> float:
    """Half of Schwarz's price, since a filter's settings are known within a narrow range beforehand."""
    return dials * np.log(samples) / 4
