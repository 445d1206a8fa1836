"""Compiling for the least wait: no rewrites and no optimisation. The code runs some tens of times slower."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from gcvax.fusion import switch

OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def hasty_jit(function: Callable, **settings: Any) -> Callable:
    """`jax.jit(function, **settings)`. The options hold for this function alone."""

    @wraps(function)
    def unfused(*arguments: object) -> object:
        token = switch.paused.set(True)
        try:
            return function(*arguments)
        finally:
            switch.paused.reset(token)

    return jax.jit(unfused, compiler_options={name: OPTIONS[name] for name in OPTIONS if _is_known(name)}, **settings)


@cache
def _is_known(option: str) -> bool:
    """XLA's options come and go."""
    try:
        jax.jit(lambda: None, compiler_options={option: OPTIONS[option]}).lower().compile()
    except Exception:  # each release fails in its own way
        return False
    return True
