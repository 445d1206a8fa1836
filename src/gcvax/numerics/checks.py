"""Refusing bad arguments. Traced values cannot raise an error."""

import inspect
import reprlib
import traceback
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

_LIBRARIES = ("gcvax", "jax", "equinox")


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values are known now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require(condition: ArrayLike, message: str) -> None:
    """Raise a ValueError if `condition` is known to be false anywhere."""
    if is_concrete(condition) and not np.asarray(condition).all():
        raise ValueError(message)


def checked_values(values: Any, condition: ArrayLike, message: str) -> Any:
    """`require`, where traced code cannot raise and must not mislead: it gets NaN in place of the values."""
    require(condition, message)
    return values if is_concrete(condition) else values * jnp.where(jnp.all(condition), 1, jnp.nan)


def shown(value: object) -> str:
    """A value for a message, without the name of its NumPy type."""
    is_array = isinstance(value, np.generic | np.ndarray | jax.Array) and is_concrete(value)
    return reprlib.repr(np.asarray(value).tolist() if is_array else value)


def checked_choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, but is {shown(value)}.")
    return value


def checked_count(name: str, value: object, least: int = 1, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, but is {shown(value)}.")
    return int(value)


def checked_level(level: float) -> float:
    require((level > 0) & (level < 1), f"level is a probability such as 0.95, but is {level}.")
    return level


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line from which gcvax was called, however deep the call has gone."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outside = (depth for depth, name in enumerate(modules, 1) if name.partition(".")[0] not in _LIBRARIES)
    warnings.warn(message, category, stacklevel=next(outside, 1))
