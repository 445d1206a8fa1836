"""`identify_fir`: an impulse response under a prior that the data tune. Section 4.3 of the paper."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from gcvax.estimators.fir_search import Layout, identified
from gcvax.estimators.inputs import DoubtfulFitWarning
from gcvax.estimators.records import checked_inputs, checked_record, fit_percent, size_of
from gcvax.filters.scores import Scores
from gcvax.models.regression import KERNELS, lagged
from gcvax.numerics.checks import checked_choice, checked_count, require, warn_caller
from gcvax.numerics.settings import on_host
from gcvax.tuning.criteria import CRITERIA

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from scipy.signal import dlti

MOST_COEFFICIENTS = 2000
BLOCK = 8192  # rows of regressors held at a time


class FrequencyResponse(NamedTuple):
    frequency: np.ndarray
    response: np.ndarray
    std: np.ndarray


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
    """

    def __init__(self, response: np.ndarray, cov: np.ndarray, offset: float, scores: Scores, params: dict) -> None:
        self._cov, self.offset, self.params = cov, offset, params
        variances = np.einsum("...ii->i...", cov), np.einsum("...ii->i...", cov.cumsum(-1).cumsum(-2))
        self.impulse_response, self.step_response = response, response.cumsum(0)
        self.impulse_std, self.step_std = (np.sqrt(variance.clip(0)) for variance in variances)
        self.dof, self.gcv, self.noise_std = float(scores.dof), float(scores.gcv), float(np.sqrt(scores.noise_var))
        self.fit, self._rest = np.nan, np.zeros(1)
        self.doubts: tuple[str, ...] = ()

    def predict(self, u: Any) -> np.ndarray:
        """The output for this input. Before it, the input is zero, or with an offset its mean in the record."""
        responses = self.impulse_response.reshape(len(self.impulse_response), -1)
        u = checked_inputs(u, responses.shape[1]) - self._rest
        parts = (np.convolve(signal, response)[: len(u)] for signal, response in zip(u.T, responses.T, strict=True))
        return sum(parts) + self.offset + (self._rest * responses).sum()

    def fit_percent(self, u: Any, y: Any) -> float:
        """100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for ŷ = `predict(u)`. Mark the samples to leave out with NaN in y."""
        return fit_percent(checked_record(u, y)[1], self.predict(u))

    def frequency_response(self, frequency: Any = None, dt: float = 1.0) -> FrequencyResponse:
        """The frequencies in cycles per unit of `dt`, the complex response, and its standard error."""
        frequency = np.geomspace(1e-3, 0.5, 400) / dt if frequency is None else np.atleast_1d(frequency)
        waves = np.exp(-2j * np.pi * dt * np.outer(frequency, np.arange(len(self.impulse_response))))
        variance = ((waves @ self._cov) * waves.conj()).sum(-1).real.T
        return FrequencyResponse(frequency, waves @ self.impulse_response, np.sqrt(variance.clip(0)))

    def to_scipy(self, dt: float = 1.0) -> "dlti":
        """The same system as a `scipy.signal` state-space model, without the offset."""
        from scipy.signal import dlti

        g = self.impulse_response.reshape(len(self.impulse_response), -1)
        return dlti(np.eye(len(g), k=1), np.vstack([g[1:], 0 * g[:1]]), np.eye(1, len(g)), g[:1], dt=dt)

    def to_frame(self) -> "pd.DataFrame":
        """The impulse and step responses with their standard errors, one row per lag."""
        import pandas as pd

        columns: dict[str, np.ndarray] = {}
        for name in ("impulse_response", "impulse_std", "step_response", "step_std"):
            values = getattr(self, name)
            columns |= {name: values} if values.ndim == 1 else {f"{name}_{i}": x for i, x in enumerate(values.T)}
        return pd.DataFrame(columns).rename_axis("lag")

    def plot(self) -> "Figure":
        """The impulse, step and frequency responses with 95% bands."""
        from gcvax.estimators.plots import fir_figure

        return fir_figure(self)

    def __repr__(self) -> str:
        figures = f"fit={self.fit:.1f}%, dof={self.dof:.4g}, gcv={self.gcv:.6g}, noise_std={self.noise_std:.4g}"
        return f"FIR(lags={len(self.impulse_response)}, {figures})"


@on_host
def identify_fir(
    u: Any,
    y: Any,
    length: int = 200,
    kernel: str = "tc",
    *,
    delay: int = 0,
    offset: bool = False,
    at_rest: bool = False,
    criterion: str = "gcv",
) -> FIR:
    """Estimate the impulse response from u to y, sampled at even steps.

    Args:
        u: The input, `(T,)`, or `(T, m)` for several.
        y: The output, `(T,)`. NaN is missing.
        length: The coefficients per input; at most 2,000 over all inputs.
        kernel: The prior: "tc" (the paper's α^max(i,j)), "dc", "ss" (second-order stable spline) or "ridge".
        delay: The lags known to be zero, before those coefficients.
        offset: Estimate a constant in the output too.
        at_rest: Whether the input was zero before the record. If not, its effect is estimated.
        criterion: "gcv" or "likelihood".
    """
    checked_choice("kernel", kernel, KERNELS)
    checked_choice("criterion", criterion, CRITERIA)
    single, (u, y) = np.ndim(u) == 1, checked_record(u, y)
    inputs, seen = u.shape[1], ~np.isnan(y)
    length = checked_count("length", length, 1, MOST_COEFFICIENTS // inputs)
    delay = checked_count("delay", delay, 0, len(y) - 1)
    # With an offset, the input's mean is taken for its resting level, unless that is known to be zero.
    rest = u.mean(0) * (offset and not at_rest)
    for i, signal in enumerate(u[: np.flatnonzero(seen)[-1] + 1 - delay].T):
        moves = np.ptp(np.append(signal, 0) if at_rest and not offset else signal) > 0
        require(moves, f"Input {i + 1} never changes, so the record says nothing about its effect. Excite the system.")
    level = float(y[seen].mean()) if offset else 0.0
    u_size, y_size = size_of(u - rest), size_of(y - level)
    signals, values = (u - rest) / u_size, (y - level) / y_size

    seen = seen & (at_rest | (np.arange(len(y)) >= delay))

    def blocks() -> Iterator[np.ndarray]:
        """The regressors of the response, the transient and the offset, and the output beside them."""
        for start in range(0, len(y), BLOCK):
            first, times = max(0, start - delay - length), np.arange(start, min(start + BLOCK, len(y)))
            past = lagged(signals[first : start + BLOCK], range(delay, delay + length))[start - first :]
            transient = times[:, None] - delay == np.arange(0 if at_rest else length)
            yield np.column_stack([past, transient, np.ones((len(times), int(offset))), values[times]])[seen[times]]

    params, scores, mean, cov = identified(
        blocks(), Layout(kernel, length, inputs, not at_rest, bool(offset)), criterion
    )
    gain, own = y_size / u_size, np.arange(inputs * length).reshape(inputs, length)
    response = np.pad(mean[own] * gain[:, None], ((0, 0), (delay, 0))).T
    cov = cov[own[:, :, None], own[:, None]] * gain[:, None, None] ** 2
    cov = np.pad(cov, ((0, 0), (delay, 0), (delay, 0)))
    constant = float(level + y_size * mean[-1] - (rest * response).sum()) if offset else 0.0
    scores = eqx.tree_at(lambda s: (s.gcv, s.noise_var), scores, replace_fn=lambda x: x * y_size**2)
    params = {name: value.squeeze().tolist() for name, value in params.items() if value.size}
    result = FIR(response[:, 0] if single else response, cov[0] if single else cov, constant, scores, params)
    result.fit = fit_percent(values[seen], np.concatenate([block[:, :-1] @ mean for block in blocks()]))
    result._rest, result.doubts = rest, _doubts(result, values)
    for doubt in result.doubts:
        warn_caller(doubt, DoubtfulFitWarning)
    return result


def _doubts(fir: FIR, y: np.ndarray) -> tuple[str, ...]:
    size, std = abs(fir.impulse_response), fir.impulse_std
    tail, doubts = slice(-max(1, len(size) // 20), None), []
    if len(size) > 4 and ((size > 0.1 * size.max(0)) & (size > 3 * std))[tail].all(0).any():
        doubts.append("The response has not died out by the last lag. Raise length, or allow an offset.")
    if fir.dof > np.isfinite(y).sum() / 2:
        doubts.append(
            "The model uses over half the degrees of freedom, as correlated noise makes it do. "
            'Try criterion="likelihood", or record more.'
        )
    return tuple(doubts)
