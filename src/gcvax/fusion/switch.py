"""Whether the fast path is on, and what happens when it fails."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax

OLDEST_TESTED, NEWEST_TESTED = "0.7.2", "0.12.2"
VARIABLE = "GCVAX_FAST_PATH"

Result = TypeVar("Result")
_failures: list[Exception] = []
_is_long_work = ContextVar("is_long_work", default=False)


def is_on() -> bool:
    return not _failures and os.environ.get(VARIABLE, "").lower() not in ("0", "false", "no", "off")


def is_tested() -> bool:
    return _numbers(OLDEST_TESTED) <= _numbers(jax.__version__) <= _numbers(NEWEST_TESTED)


def attempt(fused: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    """`fused()`, or `plain()` if the fast path is off or fails. A failure turns it off for good."""
    if not is_on():
        return plain()
    try:
        return fused()
    except Exception as error:  # internals fail in any way
        failure = error
    # If this raises too, the fault is in the caller's function and the fast path is not to blame.
    result = plain()
    _give_up(failure)
    return result


def _give_up(error: Exception) -> None:
    _failures.append(error)
    if len(_failures) == 1:
        cause = str(error).partition("\n")[0][:200]
        warnings.warn(
            f"gcvax's fast path does not work on JAX {jax.__version__} ({type(error).__name__}: {cause}). "
            "Results are the same, but may take tens of times longer. For full speed, upgrade gcvax or run "
            f"pip install 'jax>={OLDEST_TESTED},<={NEWEST_TESTED}'. {VARIABLE}=0 silences this.",
            RuntimeWarning,
            stacklevel=1,
        )


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)))


@contextmanager
def long_work(is_long: bool = True) -> Iterator[None]:
    """Say that the loops traced within will run so long that some seconds more of compilation pay."""
    token = _is_long_work.set(is_long)
    try:
        yield
    finally:
        _is_long_work.reset(token)


def is_long_work() -> bool:
    return _is_long_work.get()
