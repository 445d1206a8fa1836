"""L-BFGS driven from the host. It compiles a gradient once, where a descent under `jit` holds three copies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree


def polished(value_and_gradient: Callable, start: PyTree, low: float, high: float) -> PyTree:
    """The minimiser of the logarithm of a score, with every entry between `low` and `high`."""
    from scipy.optimize import minimize

    flat, unravel = ravel_pytree(start)

    def objective(x: Any) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(unravel(x))
        slope = np.asarray(ravel_pytree(gradient)[0])
        # SciPy steps back from a high value, but stops at an infinite one.
        return (float(value), slope) if np.isfinite([value, *slope]).all() else (1e3, 0 * x)

    options = {"ftol": 1e-10, "gtol": 1e-5, "maxfun": 100}
    return unravel(minimize(objective, flat, jac=True, bounds=[(low, high)] * len(flat), options=options).x)
