"""Check a call's arguments and give them one dtype. Values are checked where they are known."""

from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from gcvax.models.approximated import AnyModel, Approximated, M, linear_part, unnamed
from gcvax.models.generalised import Generalised, require_possible
from gcvax.numerics.checks import is_concrete
from gcvax.numerics.linalg import TINY
from gcvax.numerics.meshes import varying_like
from gcvax.numerics.precision import cast, common_dtype
from gcvax.numerics.settings import Arguments, Result

# Seconds that a plain loop was measured to take for each measurement: in all, and for each n³.
PLAIN_OVERHEAD, PLAIN_PRODUCT = 5e-6, 1e-8


def takes_a_model(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function whose name invites a call on times and values, which would fail for a missing argument."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if args and not isinstance(args[0], AnyModel):
            raise TypeError(
                f"gcvax.{function.__name__}(model, y, gamma) takes a gcvax.Model, and not a {type(args[0]).__name__}. "
                "For a noisy series, call gcvax.denoise(t, y) or gcvax.smoothing_spline(t, y)."
            )
        return function(*args, **kwargs)

    return wrapper


def checked_model(model: M, *others: ArrayLike) -> M:
    """The model as a pytree of arrays, in the dtype that it shares with `others`."""
    if not isinstance(model, AnyModel):
        raise TypeError(f"model must be a gcvax.Model, but is a {type(model).__name__}.")
    if model.initial_mean.ndim > 1:
        raise ValueError("This model is a stack of models. Map the call over it with jax.vmap.")
    arrays: Any = model.of_arrays() if isinstance(model, Approximated) else model
    dtype = common_dtype(linear_part(model).observation, *others)
    if dtype == linear_part(model).observation.dtype:
        return arrays
    return jax.tree.map(lambda leaf: cast(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, arrays)


def checked_gamma(gamma: ArrayLike, model: AnyModel, *, grid: bool = False, zero: bool = True) -> Float[Array, "*grid"]:
    """It is NaN if it, or a variance of the model, is traced and negative. `zero` says whether it may be 0."""
    dtype = linear_part(model).observation.dtype
    # Moving a Python number to the device would take longer than filtering a short series.
    value = dtype.type(gamma) if isinstance(gamma, float) else cast(gamma, dtype)
    if value.ndim > grid or not value.size:
        wanted = "a number or a 1-D grid" if grid else "one number (jax.vmap maps over several)"
        raise ValueError(f"gamma must be {wanted}, but has shape {value.shape}.")
    if is_concrete(value):
        known = np.asarray(value)
        is_cut = (known == 0) & (np.asarray(gamma) != 0)
        if not np.all((known >= 0 if zero else known > 0) & (known < np.inf) & ~is_cut):
            wanted = "0 or positive" if zero else "positive"
            raise ValueError(f"gamma is a variance and must be {wanted} and finite in {dtype}, but is {gamma}.")
    else:
        value = jnp.where(value >= 0, value, np.nan)
    covs = jax.tree.leaves((model.process_cov, model.initial_cov, model.noise_cov))
    traced = [cov for cov in covs if not is_concrete(cov)]
    if not traced:
        return value
    return jnp.where(jnp.stack(list(map(_has_a_negative_variance, traced))).any(), np.nan, value)


def _has_a_negative_variance(cov: Array) -> Array:
    """Beyond rounding."""
    cov, rounding = jax.lax.stop_gradient(cov), np.sqrt(np.finfo(cov.dtype).eps)
    if (size := cov.shape[-1]) <= TINY:  # XLA reduces a short axis several times slower than it compares its entries
        entries = [cov[..., i, i] for i in range(size)]
        least, most = reduce(jnp.minimum, entries), reduce(jnp.maximum, entries)
    else:
        variances = jnp.diagonal(cov, 0, -2, -1)
        least, most = variances.min(-1), variances.max(-1)
    return (least < -rounding * most.clip(0)).any()


def checked_samples(y: ArrayLike, outputs: int, dtype: np.dtype) -> Float[Array, "T p"]:
    y = cast(y, dtype)
    if not y.size or not (y.shape[1:] == (outputs,) or (y.ndim == 1 and outputs == 1)):
        wanted = "(T,) or (T, 1)" if outputs == 1 else f"(T, {outputs})"
        raise ValueError(f"y must have shape {wanted} with T > 0 to suit the model, but has shape {y.shape}.")
    if is_concrete(y) and (infinite := np.isinf(np.asarray(y))).any():
        raise ValueError(f"y is infinite at sample {np.argwhere(infinite)[0, 0]}. Mark a missing value with NaN.")
    return y


def checked(model: M, y: ArrayLike, gamma: ArrayLike, *, grid: bool = False, ahead: int = 0) -> tuple[M, Array, Array]:
    """The model, the samples in the shape they were given, and γ."""
    model = unnamed(checked_model(model, y, gamma))
    y = checked_samples(y, model.outputs, linear_part(model).observation.dtype)
    if model.length not in (None, len(y) + ahead):
        wanted = f"{len(y)} samples" + (f" and {ahead} steps ahead" if ahead else "")
        raise ValueError(f"The model has {model.length} rows, but needs one for each of {wanted}.")
    if isinstance(model, Generalised):
        require_possible(model.family, y)
    value = checked_gamma(gamma, model, grid=grid, zero=not (isinstance(model, Approximated) and model.needs_noise))
    # In a `shard_map`, a shared model's gradient is then summed over the devices once, and not at every sample.
    return varying_like((model, y, value))


def plain_seconds(model: AnyModel, y: Array | np.ndarray, gamma: Array | np.ndarray, *_: object) -> float:
    """What plain loops take to run a filter for each γ. It takes the arguments of a `Program`."""
    return gamma.size * y.size * (PLAIN_OVERHEAD + PLAIN_PRODUCT * model.states**3)
