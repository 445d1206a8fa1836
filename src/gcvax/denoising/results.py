"""The results of `denoise`."""

from typing import TYPE_CHECKING

import numpy as np

from gcvax.curves.collection import Fits
from gcvax.curves.fit import Fit
from gcvax.curves.integrals import jump_sizes
from gcvax.curves.results import Spline
from gcvax.curves.several import Splines
from gcvax.inputs.clock import Times
from gcvax.numerics.spelling import with_error

if TYPE_CHECKING:
    import pandas as pd


class Denoised(Spline):
    """A `Spline` of the signal, without its correlated noise. Print it to read what was found.

    With periods, `term=0` is the trend, and `term=1`, `term=2`… the season of each. `samples` counts those that
    were kept, and `gamma` is that of a plain spline with the typical amount of smoothing.

    Attributes:
        outliers: Whether each sample was set aside, in the caller's order.
        jumps: The time of each jump, halfway between its two samples. Dates with a time zone come back in UTC.
        parts: What was chosen: order, correlation, varying_noise, varying_smoothness, heavy_tails and harmonics.
            With `sigma`, extra_scatter is the standard deviation that the samples have beyond it.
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

    @property
    def jump_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """By how much the curve rises at each of the `jumps`, and the standard errors of that."""
        return jump_sizes(self._fit)

    @property
    def effects(self) -> "pd.DataFrame":
        """The `value` and `value_std` of each covariate's coefficient, and of each offset, named `column=label`."""
        import pandas as pd

        names, value, std, _ = self._fit.effects or ([], [], [], None)
        return pd.DataFrame({"value": value, "value_std": std}, pd.Index(names, name="effect"), dtype=float)

    def __repr__(self) -> str:
        effects = [f"Effect of {name}: {with_error(*row)}" for name, *row in self.effects.itertuples()]
        return "\n".join(
            [f"{self.name}, denoised", self.explanation, *effects, *(f"Doubt: {doubt}" for doubt in self.doubts)]
        )


class DenoisedSplines(Splines):
    """Several `Denoised` series. It acts as one whose results are shaped like y, `outliers` too.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> print(np.round(gcvax.denoise(t, np.column_stack([y, -y]))(1.5), 1))
        [ 1. -1.]
    """

    def __init__(self, fits: Fits) -> None:
        super().__init__(fits, Denoised)
        self.outliers = fits.data.arranged(np.stack([fit.of_samples()["outlier"] for fit in fits]), fits.data.t.shape)

    @property
    def jumps(self) -> list[Times]:
        """Those of each series."""
        return [self._fits.data.clock.given(fit.findings.jumps) for fit in self._fits if fit.findings]

    @property
    def jump_sizes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Those of each series."""
        return list(map(jump_sizes, self._fits))

    @property
    def effects(self) -> "pd.DataFrame":
        """One series below the other, with its name in the index."""
        return self._stacked([Denoised(fit).effects for fit in self._fits])

    @property
    def residuals(self) -> np.ndarray:
        """Each value less its curve and its effects, shaped like y."""
        return self._fits.data.arranged(np.stack([fit.residuals for fit in self._fits]), self._fits.data.t.shape)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))
