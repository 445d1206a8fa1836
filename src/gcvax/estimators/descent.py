"""How the estimators minimise: the best point of a grid, then L-BFGS driven from the host.

This compiles a gradient once, where a descent under `jit` holds three copies of it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike


def best_of(value: Callable, grid: Sequence[PyTree]) -> PyTree:
    """The point of the grid with the lowest value."""
    values = np.array([value(point) for point in grid])
    return grid[int(np.where(np.isnan(values), np.inf, values).argmin())]


def descended(value_and_gradient: Callable, start: PyTree, low: float, high: float) -> PyTree:
    """The minimiser of the logarithm of a score over a pytree, with every entry between `low` and `high`."""
    leaves, structure = jax.tree.flatten(start)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def unravel(x: np.ndarray) -> PyTree:
        parts = zip(np.split(x, ends), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf)) for part, leaf in parts])

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(unravel(x))
        return float(value), _ravel(gradient)

    return unravel(minimised(objective, _ravel(start), low, high, ftol=1e-10, gtol=1e-5, maxfun=100))


def _ravel(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def minimised(objective: Callable, start: np.ndarray, low: ArrayLike, high: ArrayLike, **options: float) -> Any:
    """The minimiser of a function that returns its value and gradient. `options` are those of SciPy's L-BFGS-B."""
    from scipy.optimize import Bounds, minimize

    def finite(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(x)
        # SciPy steps back from a high value, but stops at an infinite one.
        return (value, slope) if np.isfinite([value, *slope]).all() else (1e3, 0 * x)

    return minimize(finite, start, jac=True, bounds=Bounds(low, high), method="L-BFGS-B", options=options).x
