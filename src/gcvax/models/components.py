"""The matrices of the usual components of a time series, as in chapter 3 of Durbin and Koopman (2012)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from gcvax.numerics.checks import checked_count, checked_values, is_concrete, require
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.precision import cast, common_dtype

MOST_STATES = 2000  # of a season or an ARIMA model. Its matrices then take 32 MB each, and a step 1e10 products


class Component(NamedTuple):
    """The first arguments of a `Model`."""

    transition: Matrix | None
    observation: Float[Array, "*T n"]
    process_cov: Matrix | None
    initial_mean: None = None
    initial_cov: str | None = None
    diffuse: bool | tuple[bool, ...] = True


class Arima(NamedTuple):
    """One factor of an ARIMA model, in lags of `period` samples."""

    ar: Any
    ma: Any
    differences: int
    period: int | None = 1


def trend(level: ArrayLike, slope: ArrayLike | None) -> Component:
    dtype, given = common_dtype(level, slope), {"level": level} | ({} if slope is None else {"slope": slope})
    variances = jnp.stack([_variance(name, value, dtype) for name, value in given.items()])
    unit = jnp.eye(len(given), dtype=dtype)
    return Component(jnp.triu(jnp.ones_like(unit)), unit[0], jnp.diag(variances))


def season(period: float, variance: ArrayLike, harmonics: int | None) -> Component:
    dtype = common_dtype(variance)
    variance = _variance("variance", variance, dtype)
    if harmonics is None:
        require(period % 1 == 0, f"Dummies need a whole period, which {period} is not. Give harmonics.")
        states = checked_count("period", int(period), 2) - 1
        _require_few(states, "Give a few harmonics in place of a dummy for each sample")
        first = jnp.eye(states, dtype=dtype)[0]
        return Component(_companion(-jnp.ones(states, dtype)), first, variance * jnp.diag(first))
    require(is_concrete(period), "A season's period must be known. To tune one, use Process.seasonal.")
    require(2 <= period < np.inf, f"period must be at least 2 samples, but is {period}.")
    _require_few(2 * checked_count("harmonics", harmonics, 1, int(period // 2)), "Give fewer harmonics")
    angles = 2 * np.pi / period * np.arange(1, harmonics + 1)
    turns = np.kron(np.diag(np.cos(angles)), np.eye(2)) + np.kron(np.diag(np.sin(angles)), [[0, 1], [-1, 0]])
    states = len(turns) - (len(turns) == period)  # a wave of two samples has no sine
    cosines = np.arange(states) % 2 == 0
    return Component(
        cast(turns[:states, :states], dtype), cast(cosines, dtype), variance * jnp.eye(states, dtype=dtype)
    )


def regression(X: ArrayLike, drift: ArrayLike) -> Component:
    dtype = common_dtype(np.asarray(X) if hasattr(X, "columns") else X, drift)
    X = cast(X, dtype)
    require(X.ndim in (1, 2) and X.size > 0, f"X must have shape (T, k), one column per regressor, but has {X.shape}.")
    require(jnp.isfinite(X), "X holds NaN or infinity. Put 0 there, and mark that sample as missing in y.")
    rows = X.reshape(len(X), 1, -1)
    variances = _variance("drift", drift, dtype, rows.shape[-1:])
    is_fixed = is_concrete(drift) and not np.any(drift)
    return Component(None, rows, None if is_fixed else jnp.diag(variances))


def column_names(X: ArrayLike, count: int) -> list[str]:
    """Those of a DataFrame or a Series, or else x0, x1 and so on."""
    names = list(X.columns) if hasattr(X, "columns") else [getattr(X, "name", None)] * count
    return [name if name and isinstance(name, str) else f"x{k}" for k, name in enumerate(names)]


def arima(plain: Arima, seasonal: Arima, variance: ArrayLike) -> Component:
    """The state is the last values of the autoregression z, then the last samples that the differences need.

    The differenced series is z with the moving average applied (Hamilton 1994, section 13.1).
    """
    dtype = common_dtype(*jax.tree.leaves((plain[:2], seasonal[:2], variance)))
    of_ar, of_ma, of_differences = map(sum, zip(_degrees(plain), _degrees(seasonal), strict=True))
    _require_few(max(of_ar, of_ma + 1) + of_differences, "Add Model.season with a few harmonics to a shorter model")
    first, second = _polynomials(plain, "", dtype), _polynomials(seasonal, "seasonal_", dtype)
    ar, ma, differences = map(jnp.convolve, first, second)
    own, past = max(len(ar) - 1, len(ma)), len(differences) - 1
    observation = jnp.concatenate([jnp.pad(ma, (0, own - len(ma))), -differences[1:]])
    transition = _companion(jnp.pad(-ar[1:], (0, own + past + 1 - len(ar))))
    transition = transition.at[own].set(observation) if past else transition
    shocked = jnp.eye(own + past, dtype=dtype)[0] * _variance("variance", variance, dtype)
    return Component(transition, observation, jnp.diag(shocked), None, "stationary", (False,) * own + (True,) * past)


def _require_few(states: int, remedy: str) -> None:
    require(states <= MOST_STATES, f"This model would have {states:,} states, and may have {MOST_STATES:,}. {remedy}.")


def _degrees(factor: Arima) -> list[int]:
    """Those of its three polynomials, as far as its arguments are valid."""
    period, differences = (x if isinstance(x, int | np.integer) else 0 for x in (factor.period, factor.differences))
    sizes = [sum(map(np.size, jax.tree.leaves(terms))) for terms in (factor.ar, factor.ma)]
    return [int(period * count) for count in (*sizes, differences)]


def _polynomials(factor: Arima, prefix: str, dtype: np.dtype) -> list[Vector]:
    """Those of the autoregression, the moving average and the differences, from lag 0 up."""

    def in_lags(name: str, coefficients: Any, sign: int) -> Vector:
        terms = jnp.atleast_1d(cast(coefficients, dtype))
        require(terms.ndim == 1, f"{prefix}{name} must be a list of coefficients, but has shape {terms.shape}.")
        period = checked_count("period", factor.period) if len(terms) else 1
        lags = period * np.arange(len(terms) + 1)
        return jnp.zeros(lags[-1] + 1, dtype).at[lags].set(jnp.append(1, sign * terms))

    binomial = np.atleast_1d(np.poly(np.ones(checked_count(f"{prefix}differences", factor.differences, 0))))
    return [in_lags("ar", factor.ar, -1), in_lags("ma", factor.ma, 1), in_lags("differences", binomial[1:], 1)]


def _companion(first_row: Vector) -> Matrix:
    return jnp.eye(len(first_row), k=-1, dtype=first_row.dtype).at[0].set(first_row)


def _variance(name: str, value: ArrayLike, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Scalar | Vector:
    variance = cast(value, dtype)
    wanted = f"one variance or {shape[0]}" if shape else "one variance"
    require(variance.shape in ((), shape), f"{name} must be {wanted}, but has shape {variance.shape}.")
    is_valid = (np.asarray(value) if is_concrete(value) else variance) >= 0
    return jnp.broadcast_to(checked_values(variance, is_valid, f"{name} is a variance, and cannot be negative."), shape)
