"""The result of `identify_arx`."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import Doubt
from gcvax.identification.difference_equation import Structure
from gcvax.identification.records import checked_inputs
from gcvax.identification.responses import Quality, Tracks
from gcvax.inputs.arrays import numbers
from gcvax.numerics.checks import require

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy.signal import dlti


class ARX:
    """Tracks of ARX coefficients, each `(T, n)` with columns `names`.

    Attributes:
        names: a1…, then b0… for each input, then c for an offset.
        coefficients: Given the whole record.
        coefficients_std: Their standard errors.
        filtered: Given the record up to each sample.
        filtered_std: Their standard errors.
        drift: Each coefficient's variance per step, over the noise variance.
        dof: The degrees of freedom.
        gcv: The GCV score.
        noise_std: The standard deviation of e.
        na: The number of past outputs, as given or chosen. So are `nb` and `delay`.
        one_step_fit: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for the filter's predictions one step ahead. It is high for
            nearly any model of a slow system. `fit` is the same.
        simulation_fit: The same for the record simulated from its inputs, under the last coefficients.
        doubts: Reasons not to trust the result.

    Examples:
        >>> import scipy.signal
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.7], u + 0.05 * noise)
        >>> arx = gcvax.identify_arx(u, y, na=1, nb=1, delay=1)
        >>> print(*arx.names, arx.coefficients.shape)
        a1 b0 (300, 2)
    """

    doubts: tuple[Doubt, ...] = ()

    def __init__(
        self,
        structure: Structure,
        inputs: int,
        tracks: Tracks,
        drift: np.ndarray,
        quality: Quality,
        simulation_fit: float,
    ) -> None:
        self._structure, self._inputs, self.tracks, self.drift = structure, inputs, tracks, drift
        self.names, self.coefficients, self.coefficients_std, self.filtered, self.filtered_std = tracks
        self.dof, self.gcv, self.noise_std, self.fit = quality
        self.one_step_fit, self.simulation_fit = self.fit, simulation_fit
        self.na, self.nb, self.delay = structure.na, structure.nb, structure.delay

    def predict(self, u: ArrayLike, y: ArrayLike | None = None) -> np.ndarray:
        """The output under the last coefficients.

        With a y as long as u, each value is predicted one step ahead, and is NaN where the past
        is unknown. With a shorter y, the system is simulated on from it; with none, from rest.
        """
        u, y = checked_inputs(u, self._inputs), numbers("y", [] if y is None else y)
        require(y.ndim == 1 and len(y) <= len(u), f"y must be 1-D and no longer than u, but has shape {y.shape}.")
        if len(y) == len(u):
            return self._structure.regressors(u, y) @ self.coefficients[-1]
        return self._structure.simulated(self.coefficients[-1], u, y)

    def to_scipy(self, dt: float = 1.0) -> "dlti":
        """The last coefficients as a `scipy.signal` model from u to y, without the offset."""
        from gcvax.identification.export import scipy_system

        a, b = np.split(self.coefficients[-1, : self.na + self._inputs * self.nb], [self.na])
        return scipy_system(np.pad(b.reshape(-1, self.nb).T, ((self.delay, 0), (0, 0))), np.append(1, -a), dt)

    def to_frame(self) -> "pd.DataFrame":
        """Each coefficient's tracks and their standard errors, one row per sample."""
        import pandas as pd

        tracks = self.coefficients, self.coefficients_std, self.filtered, self.filtered_std
        parts = list(zip(("", "_std", "_filtered", "_filtered_std"), tracks, strict=True))
        columns = {name + suffix: track[:, i] for i, name in enumerate(self.names) for suffix, track in parts}
        return pd.DataFrame(columns).rename_axis("sample")

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each coefficient over time: filtered, and smoothed with its 95% band. With `ax`, the smoothed ones there."""
        from gcvax.identification.plots import arx_figure, curves_into

        if ax is None:
            return arx_figure(self.tracks)
        curves = {name: (self.coefficients[:, i], self.coefficients_std[:, i]) for i, name in enumerate(self.names)}
        return curves_into(ax, "coefficient", "sample", curves)

    def __repr__(self) -> str:
        last = ", ".join(f"{name}={value:.4g}" for name, value in zip(self.names, self.coefficients[-1], strict=True))
        fits = f"simulation_fit={self.simulation_fit:.1f}%, one_step_fit={self.one_step_fit:.1f}%"
        return f"ARX({last}, delay={self.delay}, {fits}, dof={self.dof:.4g}, noise_std={self.noise_std:.4g})"
