"""System identification on a live stream of inputs and outputs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gcvax.identification.difference_equation import Structure, usable
from gcvax.identification.records import checked_inputs
from gcvax.inputs.arrays import numbers
from gcvax.models.model import Model
from gcvax.models.regression import KERNELS, arx_model, kernel_matrix
from gcvax.numerics.checks import checked_choice, checked_count, require
from gcvax.streams.estimates import Estimate, Moments, Units
from gcvax.streams.online import Online
from gcvax.streams.stream_state import Builder

MOST_FIR_COEFFICIENTS, MOST_INPUTS = 256, 32


class OnlineSystem(Online):
    """A regression of y on past signals. The memory is their last rows, with y in the last column."""

    def __init__(self, settings: dict[str, Any], structure: Structure, *, at_rest: bool) -> None:
        self._structure, self._inputs = structure, settings["inputs"]
        widths = [structure.na, *[structure.nb] * self._inputs, int(structure.offset)]
        channels = np.concatenate([np.full(width, i) for i, width in enumerate(filter(None, widths))])
        super().__init__(
            settings, channels, np.full((structure.memory, self._inputs + 1), 0 if at_rest else np.nan, float)
        )

    def update(self, u: ArrayLike, y: ArrayLike) -> Estimate:
        """Take one sample or a chunk, and return the estimate after each. NaN in y is a missing value.

        Raises:
            ValueError: If a sample is infinite or of the wrong shape. Then none is taken.
        """
        y = numbers("y", y)
        if not y.size and not np.size(u):
            return self._no_estimates()
        u = checked_inputs(u if y.ndim else numbers("u", u)[None], self._inputs)
        require(y.ndim < 2 and y.size == len(u), f"y must have one value for each of the {len(u)} rows of u.")
        signals = np.vstack([self._progress.memory, np.column_stack([u, y.ravel()])])
        regressors, values = usable(self._regressors(signals), y.ravel())
        return self._take(values, regressors, signals[len(u) :].copy(), single=not y.ndim)

    @property
    def coefficients(self) -> np.ndarray:
        """The current coefficients."""
        return self.estimate.mean

    @property
    def coefficients_std(self) -> np.ndarray:
        """Their standard errors."""
        return self.estimate.std

    def forecast(self, u: ArrayLike) -> Moments:
        """The outputs for the inputs to come, under the current coefficients.

        Its `std` holds the noise and, to first order, the coefficients' error, but no further drift.
        """
        from scipy.signal import lfilter

        mean, cov = self._state()
        u, past = checked_inputs(np.atleast_1d(u), self._inputs), self._progress.memory
        inputs = np.vstack([past[:, :-1], u])
        y = self._structure.simulated(mean, inputs, past[:, -1])
        poles = np.append(1, -mean[: self._structure.na])
        slopes = lfilter([1], poles, self._regressors(np.column_stack([inputs, y])), axis=0)
        echoes = lfilter([1], poles, np.eye(1, len(u))[0])
        variance = (slopes @ cov * slopes).sum(1) + self.noise_std**2 * np.cumsum(echoes**2)
        return Moments(y[len(past) :], np.sqrt(variance))

    def _regressors(self, signals: np.ndarray) -> np.ndarray:
        return self._structure.regressors(signals[:, :-1], signals[:, -1])[self._structure.memory :]


class OnlineFIR(OnlineSystem):
    """An impulse response from a stream, by the bank of section 4.3: 7 decays by 21 noise levels.

    Args:
        length: The coefficients per input; at most 256 in all. They start at lag `delay`.
        kernel: As in `identify_fir`. "dc" has its correlation fixed at 0.9.
        inputs: The number of inputs.
        delay: The lags known to be zero.
        at_rest: Whether the input was zero before the stream. If not, outputs count once `length` inputs are known.
        criterion: As in `OnlineSpline`.
        forgetting: As in `OnlineSpline`. It discounts the scores, and not what is known of the response.

    Examples:
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = np.convolve(u, [1.0, 0.5, 0.25])[:300] + 0.05 * noise
        >>> live = gcvax.OnlineFIR(length=3)
        >>> estimates = live.update(u, y)
        >>> print(np.round(live.coefficients, 2))
        [1.   0.5  0.25]

    References:
        Bottegal and Pillonetto (2018), section 4.3.
    """

    def __init__(
        self,
        length: int = 50,
        kernel: str = "tc",
        *,
        inputs: int = 1,
        delay: int = 0,
        at_rest: bool = False,
        criterion: str | None = None,
        forgetting: float = 1.0,
    ) -> None:
        inputs = checked_count("inputs", inputs, 1, MOST_INPUTS)
        length = checked_count("length", length, 1, MOST_FIR_COEFFICIENTS // inputs)
        structure = Structure(0, length, checked_count("delay", delay, 0, 10**6), False)
        settings = {"length": length, "kernel": checked_choice("kernel", kernel, KERNELS), "inputs": inputs}
        settings |= {
            "delay": structure.delay,
            "at_rest": bool(at_rest),
            "criterion": criterion,
            "forgetting": forgetting,
        }
        super().__init__(settings, structure, at_rest=at_rest)

    @property
    def impulse_response(self) -> np.ndarray:
        """Lag 0 first; with several inputs, one column each."""
        columns = np.pad(self.coefficients.reshape(self._inputs, -1), ((0, 0), (self._structure.delay, 0))).T
        return columns if self._inputs > 1 else columns[:, 0]

    def _default_grid(self) -> dict[str, np.ndarray]:
        memories = np.geomspace(0.7, 2 * self._structure.nb, 1 if self._settings["kernel"] == "ridge" else 7)
        return {"decay": np.exp(-1 / memories), "gamma": np.logspace(-7, 3, 21)}

    def _builder(self) -> Builder:
        return Builder(_fir_sample, (self._settings["kernel"], self._structure.nb, self._inputs))

    def _units(self, scale: np.ndarray, memory: np.ndarray) -> Units:
        return Units({"decay": 1, "gamma": scale[0] ** 2}, 1 / scale[self._channels])


class OnlineARX(OnlineSystem):
    """Drifting ARX coefficients from a stream, with the drift chosen from 48 values.

    `params["drift"]` is the variance per step over the noise variance, for regressors of unit size.

    Args:
        na: The number of past outputs.
        nb: The number of values of each input.
        delay: The lag of the first of them.
        inputs: The number of inputs.
        offset: Track a constant in the equation too.
        criterion: As in `OnlineSpline`.
        forgetting: Likewise.
        lag: Likewise.

    Examples:
        >>> import scipy.signal
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.7], u + 0.05 * noise)
        >>> live = gcvax.OnlineARX(na=1, nb=1, delay=1)
        >>> estimates = live.update(u, y)
        >>> print(np.round(live.coefficients, 2))
        [0.7 1. ]
    """

    def __init__(
        self,
        na: int = 2,
        nb: int = 2,
        delay: int = 1,
        *,
        inputs: int = 1,
        offset: bool = False,
        criterion: str | None = None,
        forgetting: float = 1.0,
        lag: int = 0,
    ) -> None:
        inputs = checked_count("inputs", inputs, 1, MOST_INPUTS)
        structure = Structure.of(na, nb, delay, offset, inputs)
        settings = {
            "inputs": inputs,
            "criterion": criterion,
            "forgetting": forgetting,
            "lag": checked_count("lag", lag, 0),
        }
        super().__init__(structure._asdict() | settings, structure, at_rest=False)

    @property
    def names(self) -> list[str]:
        """The names of the coefficients."""
        return self._structure.names(self._inputs)

    def _default_grid(self) -> dict[str, np.ndarray]:
        return {"drift": np.logspace(-14, 2, 48)}

    def _builder(self) -> Builder:
        return Builder(_arx_sample)

    def _units(self, scale: np.ndarray, memory: np.ndarray) -> Units:
        return Units({"drift": 1}, 1 / scale[self._channels])


def _fir_sample(kernel: str, length: int, inputs: int, params: dict, row: Array) -> tuple[Model, Array]:
    prior = jnp.kron(jnp.eye(inputs), kernel_matrix(kernel, length, params["decay"], jnp.asarray(0.9)))
    return Model(None, row, initial_cov=prior), params["gamma"]


def _arx_sample(params: dict, row: Array) -> tuple[Model, float]:
    return arx_model(row, params["drift"]), 1.0
