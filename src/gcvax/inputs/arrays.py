"""Host data as float64 arrays: NumPy, JAX, pandas and lists."""

from typing import Any

import numpy as np

from gcvax.numerics.checks import shown


def is_pandas(values: object) -> bool:
    """Told without importing pandas."""
    return hasattr(values, "isna") and hasattr(values, "to_numpy")


def numbers(name: str, values: Any) -> np.ndarray:
    """A float64 copy, with NaN for what is masked or NA. Infinity is refused."""
    if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
        raise ValueError(f"{name} must hold real numbers, but holds {np.asarray(values).dtype}.")
    try:
        if is_pandas(values):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if (infinite := np.isinf(array)).any():
        place = f" at position {np.argwhere(infinite)[0, 0]}" if array.ndim else ""
        raise ValueError(f"{name} is infinite{place}. Mark a missing value with NaN, or leave the sample out.")
    return array


def positive(name: str, value: float) -> float:
    if np.ndim(value) or not 0 < (number := float(value)) < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, but is {shown(value)}.")
    return number
