"""Tests of whether residuals are white, normal and of one variance, as in section 2.12 of Durbin and Koopman (2012)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gcvax.numerics.correlation import autocorrelation

MOST_LAGS, SAMPLES_PER_LAG = 10, 5  # as Hyndman and Athanasopoulos advise, and statsmodels does


class Verdict(NamedTuple):
    name: str
    statistic: float
    p_value: float


def ljung_box(residuals: np.ndarray) -> Verdict:
    """NaN is missing. Each lag is then weighed by the pairs that it has (Stoffer and Toloi 1992)."""
    is_seen = ~np.isnan(residuals)
    count = int(is_seen.sum())
    lags = range(1, min(MOST_LAGS, count // SAMPLES_PER_LAG) + 1)
    pairs = np.round(count * autocorrelation(is_seen.astype(float), lags))
    correlations = autocorrelation(np.nan_to_num(residuals - np.nanmean(residuals)), lags)
    statistic = count * (count + 2) * np.sum(correlations**2 / pairs.clip(1))
    return Verdict(f"Ljung-Box, {len(lags)} lags", statistic, special.chdtrc(np.count_nonzero(pairs), statistic))


def jarque_bera(residuals: np.ndarray) -> Verdict:
    seen = residuals[~np.isnan(residuals)]
    scaled = (seen - seen.mean()) / seen.std()
    statistic = len(seen) * (np.mean(scaled**3) ** 2 / 6 + (np.mean(scaled**4) - 3) ** 2 / 24)
    return Verdict("normality (Jarque-Bera)", statistic, special.chdtrc(2, statistic))


def variance_ratio(series: np.ndarray) -> Verdict:
    """Of the last third over the first, in each row. The p-value is two-sided."""
    squares = [row[~np.isnan(row)] ** 2 for row in series]
    thirds = [round(len(row) / 3) for row in squares]
    first = sum(row[:third].sum() for row, third in zip(squares, thirds, strict=True))
    last = sum(row[len(row) - third :].sum() for row, third in zip(squares, thirds, strict=True))
    tail = special.fdtrc(sum(thirds), sum(thirds), max(last / first, first / last))
    return Verdict("constant variance", last / first, 2 * tail)


def verdicts(series: np.ndarray, *, of_normality: bool = True) -> list[Verdict]:
    """On rows of residuals that are independent of each other. There are none if they are too few, or all alike."""
    joined = np.pad(series, ((0, 0), (0, MOST_LAGS)), constant_values=np.nan).ravel()
    if np.sum(~np.isnan(joined)) < SAMPLES_PER_LAG or not np.nanstd(joined):
        return []
    with np.errstate(all="ignore"):
        return [ljung_box(joined), *[jarque_bera(joined)] * of_normality, variance_ratio(series)]
