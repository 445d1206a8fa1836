"""The autocorrelation of residuals."""

from collections.abc import Iterable

import numpy as np


def autocorrelation(residuals: np.ndarray, lags: Iterable[int]) -> np.ndarray:
    """About zero, along the last axis, at these positive lags. It is zero if the residuals are."""
    products = np.array([np.vecdot(residuals[..., lag:], residuals[..., :-lag]) for lag in lags])
    total = np.vecdot(residuals, residuals)
    return products / np.where(total > 0, total, 1)
