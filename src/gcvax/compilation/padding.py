"""Every new shape costs a compilation, so host data is padded to one of a few lengths."""

import numpy as np
from numpy.typing import ArrayLike

SHORTEST = 512


def size_class(length: int) -> int:
    """A power of two, and for long series a multiple of a sixteenth of one."""
    power = max(SHORTEST, 1 << (length - 1).bit_length())
    step = power if power <= 2**14 else power // 16
    return -(-length // step) * step


def fine_size_class(length: int) -> int:
    """A multiple of an eighth of a power of two, for a program that runs so often that padding has a price."""
    step = max(SHORTEST // 8, (1 << (length - 1).bit_length()) // 8)
    return -(-length // step) * step


def padded(array: np.ndarray, size: int, value: ArrayLike | None = None) -> np.ndarray:
    """With copies of the last row, or with `value`."""
    if len(array) == size:
        return array
    result = np.empty((size, *array.shape[1:]), np.float32 if array.dtype == np.float32 else float)
    result[: len(array)] = array
    result[len(array) :] = array[-1] if value is None else value
    return result
