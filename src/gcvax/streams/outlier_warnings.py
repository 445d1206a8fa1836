"""Warning of the wild samples that a stream takes in when it is not robust."""

import numpy as np

from gcvax.doubts import Argument, Doubt, Remedy, raise_doubts
from gcvax.streams.estimates import Estimate

SPOILS = 4.0  # the factor by which a wild sample raises the score
SPOILER = "Sample {sample}, {value:g}, lies far from the others, and spoils the estimate of the noise from here on."
CODE = "Sample {sample}, {value:g}, is a customary code for a missing value, and such codes are set aside."
ROBUST = Remedy("to set all wild samples aside, start with {}", Argument("robust", True))


def spoilers(score: np.ndarray, estimate: Estimate, y: np.ndarray, count: int, *, is_coloured: bool) -> np.ndarray:
    """The samples that alone multiply the score, which was `score` after the `count` samples before them."""
    scores = np.append(score, estimate.gcv)
    before, after = scores[:-1], scores[1:]
    is_wild = after > SPOILS * before
    if is_wild.any():
        counts = count + 1.0 + np.arange(len(y))  # the score of few samples swings by itself
        factors = SPOILS + (100 / counts) ** 3 + (20 / counts) ** 10
        is_wild &= (before > (1e-10 * y) ** 2) & (after / factors > before) & (after < np.inf)
        # A wild sample makes any noise look white. The score also leaps as the curve lets go of coloured noise.
        is_wild &= (estimate.correlation == 0) | is_coloured
    return is_wild


def warn(finding: str, value: float, sample: int | np.integer) -> None:
    raise_doubts([Doubt.of("wild", finding, [ROBUST], value=value, sample=sample)])
