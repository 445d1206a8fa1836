"""Whether a record shows drift, judged many steps ahead.

One step ahead, drifting coefficients can make up for a wrong model by following its errors.
"""

from collections.abc import Callable

import numpy as np

ORIGINS = 200  # of forecasts, which bounds the time
CLEARLY = 0.8  # of the error without drift
AS_GOOD = 1.1  # times the least error of forecast, within which less drift is preferred (judged)


def shown_drift(tuned: np.ndarray, filtered: Callable[[np.ndarray], np.ndarray], error: Callable) -> np.ndarray:
    """The tuned drift or a tenth, a hundredth… of it, if that forecasts clearly better than none. Else zero.

    `filtered(drift)` gives the coefficients known at each sample, and `error` what forecasts with them miss by.
    """
    errors = np.array([error(filtered(tuned / 10**k)) for k in range(5)])
    if not errors.min() < CLEARLY * error(filtered(np.zeros_like(tuned))):
        return np.zeros_like(tuned)
    return tuned / 10.0 ** np.argmax(errors < AS_GOOD * errors.min())


def forecast_error(regressors: np.ndarray, y: np.ndarray, lags: np.ndarray, coefficients: np.ndarray) -> float:
    """The RMS error of simulations from many origins, each with the coefficients known there, for signals of unit size.

    `lags` has the slope and the intercept that make each of the first regressors from a past output.
    """
    horizon, (slopes, intercepts) = int(np.clip(len(y) // 5, 5, 100)), lags
    usable = np.flatnonzero(~np.isnan(y))
    usable = usable[(usable >= usable[len(usable) // 5]) & (usable < len(y) - horizon)]
    if not usable.size:
        return np.inf
    origins = usable[:: 1 + len(usable) // ORIGINS]
    a, b = np.split(coefficients[origins - 1], [len(slopes)], 1)
    past, misses = (regressors[origins, : len(slopes)] - intercepts) / slopes, []
    for rows in origins + np.arange(horizon)[:, None]:
        ahead = np.vecdot(a, past * slopes + intercepts) + np.vecdot(b, regressors[rows, len(slopes) :])
        ahead = ahead.clip(-10, 10)  # an unstable model counts as bad, and no worse
        past = np.column_stack([ahead, past])[:, :-1]
        misses.append(ahead - y[rows])
    return float(np.sqrt(np.nanmean(np.square(misses))))
