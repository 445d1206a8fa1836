"""A plot by which to judge a model."""

from typing import TYPE_CHECKING

import numpy as np

from gcvax.filters.drivers import Filtered
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.correlation import autocorrelation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_residuals(filtered: Filtered, lags: int = 30) -> "Figure":
    """Each output's standardised residuals from `filter`, and their autocorrelation. They should show no pattern.

    Args:
        filtered: The result of `filter`.
        lags: How many lags of the autocorrelation to show.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> figure = gcvax.plot_residuals(gcvax.filter(gcvax.Model.trend(level=1.0), y, gamma=4.0))
        >>> figure.savefig("residuals.png")

    References:
        Durbin and Koopman (2012).
    """
    import matplotlib.pyplot as plt

    from gcvax.display.drawing import BLUE, correlogram, legend, styled

    require(
        isinstance(filtered, Filtered) and filtered.innovation.ndim == 2,
        "plot_residuals takes the result of one gcvax.filter.",
    )
    outputs = np.asarray(filtered.standardised).T
    shown = range(1, min(checked_count("lags", lags), outputs.shape[1] - 1) + 1)
    size = 10, 2.6 * len(outputs)
    figure, panels = plt.subplots(
        len(outputs), 2, figsize=size, width_ratios=[2, 1], squeeze=False, layout="constrained"
    )
    for number, (residuals, (left, right)) in enumerate(zip(outputs, panels, strict=True)):
        count, known = max(int(np.isfinite(residuals).sum()), 1), np.nan_to_num(residuals)
        name = "standardised residual" + f" {number}" * (len(outputs) > 1)
        styled(left, "sample", name).plot(residuals, ".-", color=BLUE, linewidth=0.4, markersize=3)
        left.set_title(f"root mean square {np.sqrt(known @ known / count):.3g}", loc="left", fontsize="medium")
        correlogram(styled(right, "lag", "autocorrelation"), autocorrelation(known, shown), count)
        legend(right)
    return figure
