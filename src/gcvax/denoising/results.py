"""The results of `denoise`."""

import numpy as np

from gcvax.curves.collection import Fits
from gcvax.curves.fit import Fit
from gcvax.curves.results import Spline, Splines
from gcvax.inputs.clock import Times


class Denoised(Spline):
    """A `Spline` of the signal, without its correlated noise. Print it to read what was found.

    With periods, `term=0` is the trend, and `term=1`, `term=2`… the season of each. `samples` counts those that
    were kept, and `gamma` is that of a plain spline with the typical amount of smoothing.

    Attributes:
        outliers: Whether each sample was set aside, in the caller's order.
        jumps: The time of each jump, halfway between its two samples. Dates with a time zone come back in UTC.
        parts: What was chosen: order, correlation, varying_noise, varying_smoothness, heavy_tails and harmonics.
        explanation: The same in a few plain lines, with figures.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> y[50] += 3
        >>> print(np.flatnonzero(gcvax.denoise(t, y).outliers))
        [50]
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        assert fit.findings is not None
        self.outliers, self.parts = fit.findings.outliers, fit.findings.parts
        self.jumps = fit.samples.clock.given(fit.findings.jumps)
        self.explanation = "\n".join(fit.findings.lines)

    def __repr__(self) -> str:
        return "\n".join([f"{self.name}, denoised", self.explanation, *(f"Doubt: {doubt}" for doubt in self.doubts)])


class DenoisedSplines(Splines):
    """Several `Denoised` series. It acts as one whose results are shaped like y, `outliers` too.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> print(np.round(gcvax.denoise(t, np.column_stack([y, -2 * y]))(1.5), 1))
        [ 1.  -2.1]
    """

    def __init__(self, fits: Fits) -> None:
        super().__init__(fits, Denoised)
        self.outliers = fits.data.arranged(np.stack([fit.flags()["outlier"] for fit in fits]), fits.data.t.shape)

    @property
    def jumps(self) -> list[Times]:
        """Those of each series."""
        return [self._fits.data.clock.given(fit.findings.jumps) for fit in self._fits if fit.findings]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))
