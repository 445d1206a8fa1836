"""Which floating-point type a computation runs in, and sums that keep their digits."""

from datetime import date, timedelta
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcvax.compilation.program import is_staged
from gcvax.numerics.checks import is_concrete, warn_caller


def common_dtype(*values: Any) -> np.dtype:
    """The float type of the arrays among `values`; Python numbers and integers adapt to it."""
    typed = [x.dtype for x in values if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in typed]  # pandas' nullable types wrap NumPy's
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes):
        raise TypeError("Complex input is not supported. Treat the real and imaginary parts as two outputs.")
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if floats and np.float64 not in floats else np.float64)
    if dtype == np.float32 and np.float64 in floats:
        warn_caller(
            "JAX is cutting float64 input to float32. Call jax.config.update('jax_enable_x64', True) "
            "to keep the digits, or pass float32 arrays."
        )
    return np.dtype(dtype)


def refuse_dates(value: Any) -> None:
    """As numbers they would be counts of their type's ticks, which may be days or nanoseconds."""
    if isinstance(value, float) or not is_concrete(value):
        return
    values = np.asarray(value)
    is_an_object = values.dtype.kind == "O" and any(isinstance(x, date | timedelta) for x in values.flat[:1])
    if values.dtype.kind in "mM" or is_an_object:
        raise TypeError(
            "A model takes numbers, and dates or durations have no unit of their own. Count them in the unit of the "
            'process, as in (t - t[0]) / np.timedelta64(1, "D").'
        )


def cast(value: Any, dtype: np.dtype) -> Array:
    """`value` as a JAX array of this type, with masked entries and NA as NaN."""
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)
    refuse_dates(value)
    if hasattr(value, "isna"):
        value = value.to_numpy(dtype=dtype, na_value=np.nan)
    if not is_concrete(value):
        return jnp.asarray(value, dtype)
    value = np.ma.filled(value.astype(dtype), np.nan) if np.ma.isMaskedArray(value) else np.array(value, dtype)
    # `asarray` would compile a copy for each new shape.
    return jnp.asarray(value, dtype) if is_staged() else jax.device_put(value)


def compensated_add(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """One step of Kahan summation: the new total, and the rounding error to carry."""
    term = term + lost
    rounded = total + term
    return rounded, term - (rounded - total)
