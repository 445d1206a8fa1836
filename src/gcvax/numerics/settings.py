"""The settings that gcvax's own code runs under. Each holds for one call, and the caller's come back after it."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import jax

from gcvax.numerics.meshes import no_mesh, placed_by_the_compiler

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_first_process: list[int] = []


def own_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with NumPy's broadcasting and promotion, and with products in full precision.

    A GPU would otherwise round the factors of a float32 product to ten bits.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _refuse_a_fork()
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapper


def pure(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public JAX function: under `own_settings`, and on any kind of mesh."""
    return own_settings(wraps(function)(partial(placed_by_the_compiler, function)))


def on_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run an estimator: under `own_settings`, in float64, and on one CPU unless the caller has chosen a device."""

    @own_settings
    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with enable_x64(True), no_mesh(), jax.default_device(chosen_device() or _cpu()):
            return function(*args, **kwargs)

    return wrapper


def enable_x64(enabled: bool) -> AbstractContextManager:
    owner = jax if hasattr(jax, "enable_x64") else jax.experimental  # JAX 0.7
    return owner.enable_x64(enabled)


def chosen_device() -> jax.Device | str | None:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _cpu() -> jax.Device | None:
    """None if the CPU is the default already, or if JAX was started without it."""
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _refuse_a_fork() -> None:
    """JAX's threads do not survive a fork, and the child would wait for them for ever."""
    if not _first_process:
        _first_process.append(os.getpid())
    if _first_process[0] != os.getpid():
        raise RuntimeError(
            "This process was forked after JAX had started, and would hang. Start workers with "
            'multiprocessing.get_context("spawn"), or create the pool before the first call of gcvax.'
        )
