"""`identify_fir`: an impulse response under a prior that the data tune. Section 4.3 of the paper."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import raise_doubts
from gcvax.identification.fir_diagnostics import doubts_of
from gcvax.identification.fir_prior import Layout, identified
from gcvax.identification.fir_result import FIR
from gcvax.identification.records import backcast, checked_record, fit_percent, size_of
from gcvax.identification.responses import Quality, Responses
from gcvax.models.regression import KERNELS, lagged
from gcvax.numerics.checks import checked_choice, checked_count, require
from gcvax.numerics.cores import library_threads_for
from gcvax.numerics.settings import on_host
from gcvax.tuning.criteria import CRITERIA

MOST_COEFFICIENTS = 2000
BLOCK = 8192  # rows of regressors held at a time


@on_host
def identify_fir(
    u: ArrayLike,
    y: ArrayLike,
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

    Examples:
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = np.convolve(u, [1.0, 0.5, 0.25])[:300] + 0.05 * noise
        >>> fir = gcvax.identify_fir(u, y, length=10)
        >>> print(np.round(fir.impulse_response[:3], 2))
        [1.   0.5  0.25]

    References:
        Bottegal and Pillonetto (2018), section 4.3; Chen, Ohlsson and Ljung (2012) for the kernels.
    """
    checked_choice("kernel", kernel, KERNELS)
    checked_choice("criterion", criterion, CRITERIA)
    several, (u, y) = np.ndim(u) > 1, checked_record(u, y)
    inputs = u.shape[1]
    length = checked_count("length", length, 1, MOST_COEFFICIENTS // inputs)
    delay = checked_count("delay", delay, 0, len(y) - 1)
    last_output = np.flatnonzero(~np.isnan(y))[-1]
    _require_excitation(u[: last_output + 1 - delay], from_zero=at_rest and not offset)

    # With an offset, the input's mean is taken for its resting level, unless that is known to be zero.
    rest = u.mean(0) * (offset and not at_rest)
    level = float(np.nanmean(y)) if offset else 0.0
    u_size, y_size = size_of(u - rest), float(size_of(y - level))
    signals, values = (u - rest) / u_size, (y - level) / y_size
    seen = ~np.isnan(y) & (at_rest | (np.arange(len(y)) >= delay))
    layout = Layout(kernel, length, inputs, not at_rest, bool(offset))
    past = np.zeros((length + delay, inputs)) if at_rest else backcast(signals, length + delay)
    equations = partial(_equations, np.vstack([past, signals]), values, seen, layout, delay)
    with library_threads_for(length * inputs):
        params, scores, mean, cov = identified(equations(), layout, criterion)

    responses = []
    for i, gain in enumerate(y_size / u_size):
        own = slice(i * length, (i + 1) * length)
        responses.append(Responses(np.pad(gain * mean[own], (delay, 0)), np.pad(gain**2 * cov[own, own], (delay, 0))))
    resting_output = rest @ [response.step[-1] for response in responses]
    constant = float(level + y_size * mean[-1] - resting_output) if offset else 0.0
    fit = fit_percent(values[seen], np.concatenate([block[:, :-1] @ mean for block in equations()]))
    quality = Quality(float(scores.dof), float(scores.gcv) * y_size**2, float(np.sqrt(scores.noise_var)) * y_size, fit)
    tuned = {name: value.squeeze().tolist() for name, value in params.items() if value.size}
    result = FIR(responses, several, constant, rest, quality, tuned)
    result.doubts = doubts_of(result, u, y, bool(offset))
    raise_doubts(result.doubts)
    return result


def _require_excitation(u: np.ndarray, *, from_zero: bool) -> None:
    for i, signal in enumerate(u.T):
        moves = np.ptp(np.append(signal, 0) if from_zero else signal) > 0
        require(moves, f"Input {i + 1} never changes, so the record says nothing about its effect. Excite the system.")


def _equations(u: np.ndarray, y: np.ndarray, seen: np.ndarray, layout: Layout, delay: int) -> Iterator[np.ndarray]:
    """Blocks of rows: the regressors of the response, the transient and the offset, and the output beside them.

    u begins `length + delay` samples before y.
    """
    for start in range(0, len(y), BLOCK):
        times = np.arange(start, min(start + BLOCK, len(y)))
        memory = delay + layout.length
        past = lagged(u[start : start + memory + BLOCK], range(delay, memory))[memory:]
        transient = times[:, None] - delay == np.arange(layout.length * layout.transient)
        constant = np.ones((len(times), int(layout.offset)))
        yield np.column_stack([past, transient, constant, y[times]])[seen[times]]
