"""Which of a stream's values are a logger's code for missing, and not a reading that happens to equal one."""

import math

import numpy as np

from gcvax.codes import is_customary_code

REMEMBERED = 16  # readings
FAR = 20.0  # times their median deviation, which is 13 standard deviations
LEAST_CODE = 9000  # before any reading. 99.9 and 999 are everyday percentages and pressures


def codes_among(y: np.ndarray, recent: list[float]) -> tuple[np.ndarray, list[float]]:
    """With the latest readings, which are the `recent` ones of the next call."""
    is_code, readings = is_customary_code(y), list(recent)
    for k, value in enumerate(y.tolist()):
        is_code[k] = is_code[k] and _stands_apart(value, readings[-REMEMBERED:])
        if not is_code[k] and not math.isnan(value):
            readings.append(value)
    return is_code, readings[-REMEMBERED:]


def _stands_apart(code: float, readings: list[float]) -> bool:
    if not readings:
        return code < 0 or code > LEAST_CODE
    level = np.median(readings)
    return bool(abs(code - level) > max(abs(code) / 2, FAR * np.median(abs(np.array(readings) - level))))
