"""The result of `identify_fir`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import Doubt
from gcvax.identification.records import checked_inputs, checked_record, fit_percent
from gcvax.identification.responses import FrequencyResponse, Quality, Responses

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy.signal import dlti


class FIR:
    """An identified impulse response. With several inputs, responses have a last axis of inputs.

    Attributes:
        impulse_response: Lag 0 first; the lags of the delay are zero.
        impulse_std: Its standard errors.
        step_response: Its running sum.
        step_std: The standard errors of that.
        offset: The constant in the output; zero unless one was asked for.
        params: The tuned parameters of the kernel, for u and y scaled to unit size.
        dof: The degrees of freedom.
        gcv: The GCV score.
        noise_std: The standard deviation of the output noise.
        fit: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) on the record, its transient allowed for.
        doubts: Reasons not to trust the result.

    Examples:
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = np.convolve(u, [1.0, 0.5, 0.25])[:300] + 0.05 * noise
        >>> print(np.round(gcvax.identify_fir(u, y, length=10).step_response[-1], 1))
        1.8
    """

    def __init__(
        self,
        responses: Sequence[Responses],
        several: bool,
        offset: float,
        rest: np.ndarray,
        quality: Quality,
        params: dict,
    ) -> None:
        """`several` says that u had an axis of inputs, and `rest` is their level before a record."""
        self.responses, self._several, self._rest = responses, several, rest
        self.offset, self.params = offset, params
        self.dof, self.gcv, self.noise_std, self.fit = quality
        self.impulse_response = self._by_input([one.impulse for one in responses])
        self.impulse_std = self._by_input([one.impulse_std for one in responses])
        self.step_response = self._by_input([one.step for one in responses])
        self.step_std = self._by_input([one.step_std for one in responses])
        self.doubts: tuple[Doubt, ...] = ()

    def predict(self, u: ArrayLike) -> np.ndarray:
        """The output for this input. Before it, the input is zero, or with an offset its mean in the record."""
        responses = self.impulse_response.reshape(len(self.impulse_response), -1)
        u = checked_inputs(u, responses.shape[1]) - self._rest
        parts = (np.convolve(signal, response)[: len(u)] for signal, response in zip(u.T, responses.T, strict=True))
        return sum(parts) + self.offset + (self._rest * responses).sum()

    def fit_percent(self, u: ArrayLike, y: ArrayLike) -> float:
        """100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for ŷ = `predict(u)`. Mark the samples to leave out with NaN in y."""
        return fit_percent(checked_record(u, y)[1], self.predict(u))

    def frequency_response(self, frequency: ArrayLike | None = None, dt: float = 1.0) -> FrequencyResponse:
        """The frequencies in cycles per unit of `dt`, the complex response, and its standard error."""
        frequencies, responses, stds = zip(*(one.at_frequencies(frequency, dt) for one in self.responses), strict=True)
        return FrequencyResponse(frequencies[0], self._by_input(responses), self._by_input(stds))

    def to_scipy(self, dt: float = 1.0) -> "dlti":
        """The same system as a `scipy.signal` state-space model, without the offset."""
        from gcvax.identification.export import scipy_system

        return scipy_system(self.impulse_response.reshape(len(self.impulse_response), -1), np.ones(1), dt)

    def to_frame(self) -> "pd.DataFrame":
        """The impulse and step responses with their standard errors, one row per lag."""
        import pandas as pd

        columns: dict[str, np.ndarray] = {}
        for name in ("impulse_response", "impulse_std", "step_response", "step_std"):
            values = getattr(self, name)
            columns |= {name: values} if values.ndim == 1 else {f"{name}_{i}": x for i, x in enumerate(values.T)}
        return pd.DataFrame(columns).rename_axis("lag")

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The impulse, step and frequency responses with 95% bands. With `ax`, the first alone, drawn there."""
        from gcvax.identification.plots import curves_into, fir_figure

        if ax is None:
            return fir_figure(self.responses)
        curves = {f"input {i}": (one.impulse, one.impulse_std) for i, one in enumerate(self.responses)}
        return curves_into(ax, "impulse response", "lag", curves)

    def __repr__(self) -> str:
        figures = f"fit={self.fit:.1f}%, dof={self.dof:.4g}, gcv={self.gcv:.6g}, noise_std={self.noise_std:.4g}"
        return f"FIR(lags={len(self.impulse_response)}, {figures})"

    def _by_input(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack(parts, -1) if self._several else parts[0]
