"""The autocorrelation of residuals."""

from collections.abc import Iterable

import numpy as np


def autocorrelation(residuals: np.ndarray, lags: Iterable[int]) -> np.ndarray:
    """About zero, at these positive lags. It is zero if the residuals are."""
    products = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags])
    return products / (residuals @ residuals or 1)
