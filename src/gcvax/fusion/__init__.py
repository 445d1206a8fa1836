"""`lax.scan` as one CPU kernel, with the same results.

This module is the package's only door. The rest rests on JAX's internals, is imported on
first use, and may fail on any release: then the plain function runs in its place.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial
from importlib import import_module
from types import ModuleType

import jax
from jaxtyping import PyTree

from gcvax.fusion import switch

Scan = Callable[..., tuple[PyTree, PyTree]]
long_work = switch.long_work


def scan(plain: Scan, step: Callable, state: PyTree, rows: PyTree, *, reverse: bool) -> tuple[PyTree, PyTree]:
    """`plain(step, state, rows, reverse=reverse)`, where `plain` acts as `lax.scan`."""

    def fused() -> tuple[PyTree, PyTree]:
        return _loops().scan(plain, step, state, rows, reverse)

    return switch.attempt(fused, partial(plain, step, state, rows, reverse=reverse))


def inner_scan(plain: Scan, step: Callable, state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """`scan` for a short loop on vectors, which may become part of the kernel of a loop around it."""

    def fused() -> tuple[PyTree, PyTree]:
        return _loops().scan_by_rows(plain, step, state, rows, False)

    return switch.attempt(fused, partial(plain, step, state, rows))


def while_loop(goes_on: Callable, step: Callable, state: PyTree) -> PyTree:
    """`lax.while_loop`."""

    def fused() -> PyTree:
        return _loops().while_loop(goes_on, step, state)

    return switch.attempt(fused, partial(jax.lax.while_loop, goes_on, step, state))


def each(function: Callable, rows: PyTree) -> PyTree:
    """`jax.vmap(function)(rows)`."""

    def fused() -> PyTree:
        return _loops().each(function, rows)

    return switch.attempt(fused, partial(jax.vmap(function), rows))


def checking_indices() -> AbstractContextManager:
    """Refuse a constant index past the end of an array, which JAX would take for the last. Older releases cannot."""
    with suppress(AttributeError, ImportError):
        return import_module("jax._src.config").check_static_indices(True)
    return nullcontext()


def is_under_a_transformation() -> bool | None:
    """Whether `grad`, `vmap`, `jit` or the like is active. None if this release of JAX does not say."""
    state_now, at_top_level = _trace_states()
    return None if at_top_level is None else state_now() != at_top_level


@cache
def _trace_states() -> tuple[Callable[[], object], object]:
    for module in ("jax.extend.core", "jax.core"):  # it moved
        with suppress(AttributeError, ImportError):
            state_now = import_module(module).get_opaque_trace_state
            with jax.core.eval_context():
                return state_now, state_now()
    return lambda: None, None


@cache
def _loops() -> ModuleType:
    """On a release of JAX that the tests have not seen, only after a test of their own. Either may raise."""
    if not switch.is_tested():
        import_module("gcvax.fusion.self_test").run()
    return import_module("gcvax.fusion.loops")
