"""The noise that a plain spline has followed.

To reach a tall, narrow peak, it may pass through nearly every sample. Its residuals then show next to no noise, and its
band takes every wiggle for signal. The samples themselves still show the noise, in their high differences.
"""

from collections.abc import Callable

import numpy as np

from gcvax.curves.fit import Fit

HIGHEST_DIFFERENCE = 8  # which leaves a three-hundredth of a wave of 7 samples
WINDOW = 65  # samples, whose median tells the noise to a fifth
MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


def widening(fit: Fit) -> Callable[[np.ndarray], np.ndarray]:
    """For any times, the factor by which the noise there exceeds the fit's estimate, or 1."""
    from scipy.ndimage import median_filter

    figures, rows = fit.posterior.figures, fit.kept()
    has_own_noise = fit.findings is not None or fit.samples.noise_std is not None
    if has_own_noise or not figures.noise_std or figures.dof < figures.samples / 2:
        return np.ones_like
    t, members = np.unique(fit.samples.t[rows], return_inverse=True)
    weights = np.bincount(members, fit.samples.weights[rows])
    means = np.bincount(members, fit.samples.weights[rows] * fit.samples.y[rows]) / weights
    order = min(HIGHEST_DIFFERENCE, len(t) // 2)
    sizes = abs(_differences(t, (means - np.median(means)) / figures.noise_std, weights, order)) / MEDIAN_OF_NORMAL
    factors = median_filter(sizes, min(WINDOW, len(sizes)), mode="mirror").clip(max(np.median(sizes), 1))
    return lambda times: np.interp(times, t[order // 2 :][: len(factors)], factors)


def _differences(t: np.ndarray, y: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    """Divided differences, scaled to the noise of a sample of weight 1."""
    times, values, precisions = (np.lib.stride_tricks.sliding_window_view(x, order + 1) for x in (t, y, weights))
    places = (times - times[:, :1]) / (np.ptp(times, axis=1, keepdims=True) if order else 1)
    others = [np.delete(places, k, 1) - places[:, k, None] for k in range(order + 1)]
    coefficients = 1 / np.transpose([distances.prod(1) for distances in others])
    return (coefficients * values).sum(1) / np.sqrt((coefficients**2 / precisions).sum(1))
