"""Spread independent work over the CPU's cores; a fused loop uses only one."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from gcvax.compilation.program import runs_on_a_cpu_now
from gcvax.numerics.checks import is_concrete
from gcvax.numerics.settings import chosen_device, enable_x64, own_settings
from gcvax.numerics.trees import concatenate, take

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# A block of filters fills the vector units from 32 up and leaves the first-level cache past 128.
SMALLEST_BLOCK, LARGEST_BLOCK = 32, 128
# Below this many filter steps, handing work to a thread costs more than it saves.
WORTH_A_THREAD = 50_000
LONG_PASS = 100_000  # samples times the square of the states, which one filter takes about a millisecond over
MOST_PASSES = 4  # at once, which bounds their memory
ONE_THREAD = 512  # rows, up to which more threads of BLAS gained nothing

_depth = ContextVar("depth", default=0)  # of calls of `in_threads` within one another
_limits: list[Any] = []  # on the threads of BLAS, one for each caller that holds one now
_limiting = threading.Lock()


@cache
def _pool(depth: int) -> ThreadPoolExecutor:
    """Each depth has its own, since threads that wait for work in their own pool would deadlock it."""
    return ThreadPoolExecutor(CORES, thread_name_prefix="gcvax")


def in_threads(function: Callable, items: Sequence) -> list:
    """`[function(item) for item in items]`, side by side, in the caller's context, precision and device."""
    if len(items) == 1:
        return [function(items[0])]
    return list(_in_the_pool(lambda item: jax.block_until_ready(function(item)), items))


def each_pass(function: Callable, items: Sequence, *, samples: int, states: int) -> list:
    """`in_threads` for passes of a filter. Short ones are made in turn, as threads would wait for Python's lock."""
    is_worthwhile = samples * states**2 > LONG_PASS and runs_on_a_cpu_now(())
    at_once = MOST_PASSES if is_worthwhile else 1
    groups = (items[first : first + at_once] for first in range(0, len(items), at_once))
    return [result for group in groups for result in in_threads(function, group)]


def aside(program: Callable, *arguments: PyTree) -> PyTree:
    """Start a program from another thread, to run beside the caller's. JAX runs those of one thread in turn."""
    return next(_in_the_pool(lambda given: program(*given), [arguments]))


def _in_the_pool(function: Callable, items: Sequence) -> Iterator:
    x64, device, depth, context = jax.config.read("jax_enable_x64"), chosen_device(), _depth.get(), copy_context()

    @own_settings
    def call(item: PyTree) -> PyTree:
        _depth.set(depth + 1)
        with enable_x64(x64), jax.default_device(device):
            return function(item)

    try:
        return _pool(depth).map(lambda item: context.copy().run(call, item), items)
    except RuntimeError:  # Python closes its pools when the main thread ends, though the caller's thread goes on
        return map(function, items)


def library_threads_for(size: int) -> AbstractContextManager:
    """One thread of BLAS for matrices of up to 512 rows. More gain nothing there, and spin on XLA's cores."""
    return _one_library_thread() if size <= ONE_THREAD else nullcontext()


@contextmanager
def _one_library_thread() -> Iterator[None]:
    """The setting is the process's. Callers may leave in any order, and the last restores what the first found."""
    with _limiting:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limiting:
            _limits.pop().restore_original_limits()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (JAX calls this LAPACK, which is found only once it is loaded)

    return ThreadpoolController()


def across_cores(function: Callable, batch: PyTree, *shared: PyTree, samples: int) -> list[PyTree]:
    """`function(block, *shared)` for blocks of the leading axis, when it runs now on one CPU device.

    The last block is filled with copies of the last point, so that all share one compilation.
    Under a transformation, on an accelerator or on a mesh there is one block, for XLA to place.
    """
    leaves = jax.tree.leaves(batch)
    size = len(leaves[0])
    blocks = max(min(CORES, size // SMALLEST_BLOCK), -(-size // LARGEST_BLOCK))
    if blocks == 1 or size * samples < WORTH_A_THREAD or not is_concrete(batch, shared):
        return [function(batch, *shared)]
    if not jax.sharding.get_abstract_mesh().empty or not all(map(_is_on_one_cpu, leaves)):
        return [function(batch, *shared)]
    indices = np.minimum(np.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)
    host = jax.tree.map(np.asarray, batch)
    return in_threads(lambda index: function(take(host, index), *shared), list(indices))


def _is_on_one_cpu(array: Any) -> bool:
    return [device.platform for device in array.sharding.device_set] == ["cpu"]


def joined(blocks: list[PyTree], size: int) -> PyTree:
    """The results of `across_cores` as one, without the filling."""
    return blocks[0] if len(blocks) == 1 else _joined(blocks, size)


@partial(jax.jit, static_argnums=1)
def _joined(blocks: list[PyTree], size: int) -> PyTree:
    return take(concatenate(blocks), slice(size))
