"""How the estimators minimise: the best point of a grid, then L-BFGS driven from the host.

This compiles a gradient once, where a descent under `jit` holds three copies of it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpy.typing import ArrayLike


def best_of(value: Callable, grid: Sequence[PyTree]) -> PyTree:
    """The point of the grid with the lowest value."""
    values = np.array([value(point) for point in grid])
    return grid[int(np.where(np.isnan(values), np.inf, values).argmin())]


def descended(value_and_gradient: Callable, start: PyTree, low: ArrayLike, high: ArrayLike) -> PyTree:
    """The minimiser of the logarithm of a score, with every entry between `low` and `high`."""
    from scipy.optimize import Bounds, minimize

    flat, unravel = ravel_pytree(start)

    def objective(x: Any) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(unravel(x))
        slope = np.asarray(ravel_pytree(gradient)[0])
        # SciPy steps back from a high value, but stops at an infinite one.
        return (float(value), slope) if np.isfinite([value, *slope]).all() else (1e3, 0 * x)

    options = {"ftol": 1e-10, "gtol": 1e-5, "maxfun": 100}
    return unravel(minimize(objective, flat, jac=True, bounds=Bounds(low, high), options=options).x)
