"""A figure with its standard error, to the digits that mean something."""

import numpy as np


def with_error(value: float, error: float) -> str:
    decimals = max(1 - int(np.floor(np.log10(error))), 0) if 0 < error < np.inf else 6  # two digits of the error
    if decimals > 6:
        return f"{round(float(value), decimals):.8g} ± {error:.2g}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
