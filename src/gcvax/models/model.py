"""The linear state-space model that every filter and smoother takes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from gcvax.models import components
from gcvax.models.stationary import stationary_moments
from gcvax.numerics.checks import checked_choice, is_concrete
from gcvax.numerics.linalg import block_diagonal
from gcvax.numerics.precision import cast, common_dtype
from gcvax.numerics.settings import own_settings
from gcvax.numerics.trees import replaced

# The fields that may vary with time, and how many axes each has at one sample.
_RANKS = {
    "transition": 2,
    "observation": 2,
    "process_cov": 2,
    "noise_cov": 2,
    "state_offset": 1,
    "observation_offset": 1,
    "start_log_det": 0,
}


class Model(eqx.Module):
    """x[k+1] = A x[k] + b + w and y[k] = C x[k] + d + e, with Var w = Q and Var e = γ R.

    There are n states, p outputs and T samples. All but the prior may vary with time, by a
    leading axis of length T.

    Args:
        transition: A, `(n, n)` or `(T, n, n)`; row k leads from sample k to k + 1. None is
            the identity, at no cost.
        observation: C, `(n,)`, `(p, n)` or `(T, p, n)`.
        process_cov: Q, shaped like A. It may be singular. None is zero.
        initial_mean: The mean of the state at the first sample, `(n,)`. Zero by default.
        initial_cov: Its covariance, `(n, n)`. Zero by default. With "stationary", the states that are not diffuse
            start as they would settle under the first sample's A, Q and b, in their mean too unless that is given.
        diffuse: True if nothing is known about the first state, or one flag per state.
        noise_cov: R, `(p, p)` or `(T, p, p)`; for one output also a number or `(T,)`. A weight
            w is R = 1 / w. A variance of 0 marks an exact sensor. The identity by default.
        state_offset: b, the effect of a known input, `(n,)` or `(T, n)`.
        observation_offset: d, `(p,)` or `(T, p)`; for one output also a number or `(T,)`.
        coefficients: For each state, a name under which `Tuned.summary` lists it, or None. `regression` sets them.

    Examples:
        >>> model = gcvax.Model([[1.0, 1.0], [0.0, 1.0]], [1.0, 0.0], [[0.0, 0.0], [0.0, 0.1]], diffuse=True)
        >>> model.states, model.outputs
        (2, 1)

    References:
        Durbin and Koopman (2012).
    """

    transition: Float[Array, "*T n n"] | None
    observation: Float[Array, "*T p n"] | Float[Array, " n"]
    process_cov: Float[Array, "*T n n"] | None
    initial_mean: Float[Array, " n"]
    initial_cov: Float[Array, "n n"]
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    noise_cov: Float[Array, "*T p p"] | None
    state_offset: Float[Array, "*T n"] | None
    observation_offset: Float[Array, "*T p"] | None
    coefficients: tuple[str | None, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        transition: ArrayLike | None,
        observation: ArrayLike,
        process_cov: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | str | None = None,
        diffuse: bool | Sequence[bool] = False,
        noise_cov: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        coefficients: Sequence[str | None] | None = None,
    ) -> None:
        given = (transition, observation, process_cov, initial_mean, initial_cov)
        dtype = common_dtype(*jax.tree.leaves((given, noise_cov, state_offset, observation_offset)))
        matrix = cast(observation, dtype)
        if not 1 <= matrix.ndim <= 3 or 0 in matrix.shape:
            raise ValueError(f"observation must have shape (n,), (p, n) or (T, p, n), but has shape {matrix.shape}.")
        p, n = (1, *matrix.shape)[-2:]

        def checked(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Any:
            return None if value is None else _checked(name, cast(value, dtype), shape, matrix.shape)

        self.observation = _checked("observation", matrix, matrix.shape[-2:], matrix.shape)
        self.transition = checked("transition", transition, (n, n))
        self.process_cov = checked("process_cov", process_cov, (n, n))
        self.noise_cov = checked("noise_cov", noise_cov, (p, p))
        self.state_offset = checked("state_offset", state_offset, (n,))
        self.observation_offset = checked("observation_offset", observation_offset, (p,))
        flags = np.asarray(diffuse)
        if flags.shape not in ((), (n,)) or not np.isin(flags, (0, 1)).all():
            raise ValueError(f"diffuse must be True, False or {n} flags, one per state, but is {diffuse!r}.")
        self.diffuse = tuple(bool(flag) for flag in np.broadcast_to(flags, n))
        if coefficients is not None and (isinstance(coefficients, str) or len(coefficients) != n):
            raise ValueError(f"coefficients must hold a name or None for each of {n} states, but is {coefficients!r}.")
        self.coefficients = None if coefficients is None or not any(coefficients) else tuple(coefficients)
        lengths = {name: len(getattr(self, name)) for name in varying_fields(self)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Time-varying fields need one row per sample, but their lengths differ: {lengths}.")
        mean: ArrayLike = np.zeros(n)
        cov = np.zeros((n, n)) if initial_cov is None else initial_cov
        if isinstance(cov, str):
            checked_choice("initial_cov, if it is no matrix,", cov, ["stationary"])
            mean, cov = _settled(self)
        self.initial_mean = checked("initial_mean", mean if initial_mean is None else initial_mean, (n,))
        self.initial_cov = checked("initial_cov", cov, (n, n))

    @classmethod
    @own_settings
    def trend(cls, level: ArrayLike, slope: ArrayLike | None = None) -> "Model":
        """A level that walks at random, and a slope that does if it is given. Both start diffuse.

        Args:
            level: The variance of the level's steps. With 0 and a slope, the trend is smooth.
            slope: That of the slope's. 0 is a constant slope, and None is no slope.

        Examples:
            >>> gcvax.Model.trend(level=0.0, slope=0.1).states
            2
        """
        return cls(*components.trend(level, slope))

    @classmethod
    @own_settings
    def season(cls, period: float, variance: ArrayLike, harmonics: int | None = None) -> "Model":
        """A pattern that repeats, changes slowly, and starts diffuse.

        Args:
            period: In samples. With `harmonics` it need not be whole.
            variance: Of the sum over a period, or with `harmonics` of each wave's step. 0 fixes the pattern.
            harmonics: The number of waves, of period / 1, period / 2 and so on. None is a dummy for each sample.

        Examples:
            >>> (gcvax.Model.trend(level=1.0) + gcvax.Model.season(12, 0.01)).states
            12
        """
        return cls(*components.season(period, variance, harmonics))

    @classmethod
    @own_settings
    def regression(cls, X: ArrayLike, drift: ArrayLike = 0.0) -> "Model":
        """X β, with the coefficients β as diffuse states.

        Args:
            X: `(T, k)`, with rows for the steps of a forecast too. The columns of a DataFrame name the coefficients.
            drift: The variance of a coefficient's steps, or one for each.

        Examples:
            >>> X = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
            >>> print(np.round(gcvax.filter(gcvax.Model.regression(X), [3.0, 5.0, 7.0], 1.0).mean[-1], 2))
            [3. 2.]
        """
        component = components.regression(X, drift)
        return cls(*component, coefficients=components.column_names(X, component.observation.shape[-1]))

    @classmethod
    @own_settings
    def arima(
        cls,
        ar: ArrayLike | Sequence = (),
        ma: ArrayLike | Sequence = (),
        variance: ArrayLike = 1.0,
        differences: int = 0,
        *,
        period: int | None = None,
        seasonal_ar: ArrayLike | Sequence = (),
        seasonal_ma: ArrayLike | Sequence = (),
        seasonal_differences: int = 0,
    ) -> "Model":
        """(1 − Σ ar[k] Bᵏ⁺¹) (1 − B)ᵈ y = (1 + Σ ma[k] Bᵏ⁺¹) e for the lag B, with statsmodels' signs. Give it γ = 0.

        The differenced series starts stationary, and the samples before the first are diffuse.

        Args:
            ar: The autoregression, which must be stable. Tune it as `Stable`.
            ma: The moving average. Minus a `Stable` keeps it invertible.
            variance: That of e.
            differences: d.
            period: The lag, in samples, of the next three. Each multiplies its namesake's polynomial.
            seasonal_ar: As `ar`.
            seasonal_ma: As `ma`.
            seasonal_differences: As `differences`.

        Examples:
            >>> print(np.round(gcvax.forecast(gcvax.Model.arima(ar=[0.5]), [1.0, 8.0], 0.0, 3).value, 2))
            [4. 2. 1.]
        """
        seasonal = components.Arima(seasonal_ar, seasonal_ma, seasonal_differences, period)
        return cls(*components.arima(components.Arima(ar, ma, differences), seasonal, variance))

    @property
    def states(self) -> int:
        """n."""
        return self.observation.shape[-1]

    @property
    def outputs(self) -> int:
        """p."""
        return (1, *self.observation.shape)[-2]

    @property
    def length(self) -> int | None:
        """T, or None for a time-invariant model."""
        return next((len(getattr(self, name)) for name in varying_fields(self)), None)

    def at(self, k: ArrayLike | slice) -> "Model":
        """The constant model of sample k, or the time-varying model of a slice of samples."""
        if isinstance(k, int | np.integer) and self.length is not None and not -self.length <= k < self.length:
            raise IndexError(f"The model has {self.length} samples, so there is no sample {k}.")
        return replaced(self, **{name: getattr(self, name)[k] for name in varying_fields(self)})

    @own_settings
    def __add__(self, other: "Model") -> "Model":
        """The model of the sum of two independent signals. There is one measurement noise for both."""
        if not isinstance(other, Model):
            return NotImplemented
        if self.outputs != other.outputs or len({self.length, other.length} - {None}) > 1:
            raise ValueError(
                f"Models in a sum need the same outputs and samples, but have {self.outputs} and {other.outputs} "
                f"outputs, and lengths {self.length} and {other.length}."
            )
        if self.noise_cov is not None and other.noise_cov is not None:
            raise ValueError("A sum has one measurement noise. Give noise_cov to only one of the models.")
        first, second = spelled_out(self), spelled_out(other)
        observation = _side_by_side(first.observation, second.observation)
        return Model(
            transition=block_diagonal(first.transition, second.transition),
            observation=observation[0] if self.observation.ndim == other.observation.ndim == 1 else observation,
            process_cov=block_diagonal(first.process_cov, second.process_cov),
            initial_mean=_side_by_side(first.initial_mean, second.initial_mean),
            initial_cov=block_diagonal(first.initial_cov, second.initial_cov),
            diffuse=self.diffuse + other.diffuse,
            noise_cov=other.noise_cov if self.noise_cov is None else self.noise_cov,
            state_offset=_side_by_side(first.state_offset, second.state_offset),
            observation_offset=first.observation_offset + second.observation_offset,
            coefficients=[name for part in (self, other) for name in part.coefficients or [None] * part.states],
        )


def varying_fields(model: Model) -> list[str]:
    """The names of the fields that have a row for each sample."""
    fields = vars(model)
    return [name for name, rank in _RANKS.items() if getattr(fields.get(name), "ndim", 0) > rank]


def spelled_out(model: Model) -> Any:
    """The same model with an array in every field, and a matrix for C."""
    n, p, dtype = model.states, model.outputs, model.observation.dtype
    defaults = {
        "transition": jnp.eye(n, dtype=dtype),
        "process_cov": jnp.zeros((n, n), dtype),
        "noise_cov": jnp.eye(p, dtype=dtype),
        "state_offset": jnp.zeros(n, dtype),
        "observation_offset": jnp.zeros(p, dtype),
    }
    absent = {name: value for name, value in defaults.items() if getattr(model, name) is None}
    return replaced(model, observation=jnp.atleast_2d(model.observation), **absent)


def _settled(model: Model) -> tuple[Array, Array]:
    """Of a model under construction, which has no prior yet."""
    n, dtype = model.states, model.observation.dtype

    def first(name: str, default: np.ndarray) -> Array:
        value = cast(default if getattr(model, name) is None else getattr(model, name), dtype)
        return value[0] if value.ndim > default.ndim else value

    A, Q = first("transition", np.eye(n)), first("process_cov", np.zeros((n, n)))
    return stationary_moments(A, Q, first("state_offset", np.zeros(n)), model.diffuse)


def _side_by_side(left: Array, right: Array) -> Array:
    leading = jnp.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return jnp.concatenate([jnp.broadcast_to(x, (*leading, x.shape[-1])) for x in (left, right)], -1)


def _checked(name: str, array: Array, shape: tuple[int, ...], observation: tuple[int, ...]) -> Array:
    if name in ("noise_cov", "observation_offset") and shape[0] == 1 and array.ndim <= 1:
        array = array.reshape(shape if array.size == 1 else (-1, *shape))
    if array.shape != shape and not (name in _RANKS and array.shape[1:] == shape):
        varying = f" or (T, {', '.join(map(str, shape))})" if name in _RANKS else ""
        raise ValueError(
            f"{name} must have shape {shape}{varying} to suit an observation of shape {observation}, "
            f"but has shape {array.shape}."
        )
    if is_concrete(array):
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinity. Keep the model finite, and mark missing values in y.")
        if name.endswith("_cov"):
            check_covariance(name, np.asarray(array))
    return array


def check_covariance(name: str, cov: np.ndarray) -> None:
    slack = np.sqrt(np.finfo(cov.dtype).eps)
    scale = np.sqrt(abs(np.einsum("...ii->...i", cov)))
    scale = np.where(scale > 0, scale, scale.max(-1, keepdims=True))
    scale = np.where(scale > 0, scale, 1)
    correlation = cov / scale[..., None] / scale[..., None, :]
    if abs(correlation - correlation.swapaxes(-1, -2)).max() > slack:
        raise ValueError(f"{name} must be symmetric. If it is a factor L, pass L @ L.T.")
    if np.linalg.eigvalsh(correlation).min() < -slack:
        raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue.")
    if name == "noise_cov" and not cov.any():
        raise ValueError("noise_cov is zero. If all outputs are exact, leave it out and give gamma=0.")
