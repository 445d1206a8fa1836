"""Compiled programs on disk, found by the shapes of their arguments.

JAX's own cache is keyed by the lowered program, so each process still traces and lowers it. This one is keyed by name.
So a program that is kept must be a function at the top of a module, and all that its arguments hold besides arrays must
have a `repr` that says what it is. It may not call LAPACK, which JAX loads while it lowers.

A file that is damaged or cannot be read or written costs a compilation. One from other code has another name.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from gcvax.files import atomically

VARIABLES = ("XLA_FLAGS", "GCVAX_FAST_PATH")  # that change the code, with those of JAX
_folders: list[Path] = []
_loaded: dict[Hashable, Callable] = {}
_compiling = threading.Lock()


def open_at(folder: Path) -> None:
    """Keep programs there from now on. Whoever can write to it can run code as this user."""
    _folders[:] = [folder]


def is_open() -> bool:
    return bool(_folders)


def signature(arguments: tuple, static: tuple[int, ...]) -> tuple:
    """What a compilation depends on."""
    leaves, structure = jax.tree.flatten(_arrays_among(arguments, static))
    types = tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)
    return tuple(arguments[i] for i in static), structure, types


def call(form: Any, variant: Hashable, arguments: tuple, static: tuple[int, ...]) -> Any:
    """`form(*arguments)` for a result of `jax.jit`. `variant` tells it from others of the same function."""
    shapes, arrays = signature(arguments, static), _arrays_among(arguments, static)
    if (form, shapes) in _loaded:
        return _loaded[form, shapes](*arrays)
    path = _folders[0] / f"{form.__name__}-{_digest(form.__module__, variant, shapes)}.program"
    with suppress(Exception):  # loading rests on an experimental part of JAX, and may fail in any way, even when run
        stored = _read(path, arrays)
        result = jax.block_until_ready(stored(*arrays))
        _loaded[form, shapes] = stored
        return result
    _loaded[form, shapes] = compiled = _compiled_afresh(form.lower(*arguments))
    with suppress(Exception):
        _write(path, compiled)
    return compiled(*arrays)


def _arrays_among(arguments: tuple, static: tuple[int, ...]) -> list:
    return [argument for i, argument in enumerate(arguments) if i not in static]


def _digest(*parts: object) -> str:
    without_addresses = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(parts))
    return hashlib.sha256(_surroundings() + without_addresses.encode()).hexdigest()[:32]


@cache
def _surroundings() -> bytes:
    """The source, the libraries and the processor. Machines of several kinds may share a home folder."""
    settings = sorted(item for item in os.environ.items() if item[0] in VARIABLES or item[0].startswith("JAX_"))
    versions = sys.version, jax.__version__, jaxlib.__version__, eqx.__version__, np.__version__
    instructions = np.show_config("dicts")["SIMD Extensions"]
    digest = hashlib.sha256(repr((settings, versions, platform.node(), platform.machine(), instructions)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _read(path: Path, arrays: list) -> Callable:
    from jax.experimental.serialize_executable import deserialize_and_load

    checksum, _, content = path.read_bytes().partition(b"\n")
    if checksum != _checksum(path, content):
        raise ValueError(f"{path} is damaged.")
    code, results = pickle.loads(content)
    in_tree, out_tree = jax.tree.structure((tuple(arrays), {})), jax.tree.structure(results)
    return deserialize_and_load(code, in_tree, out_tree, execution_devices=jax.devices("cpu")[:1])


def _compiled_afresh(lowered: Any) -> Any:
    """A program that came from JAX's own cache would be written without its kernels."""
    with _compiling:
        was_on = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
        _switch_the_cache_of_jax(False)
        try:
            return lowered.compile()
        finally:
            _switch_the_cache_of_jax(was_on)


def _switch_the_cache_of_jax(is_on: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", is_on)
    reset_cache()  # or the setting is not read again


def _write(path: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    code, _, out_tree = serialize(compiled)
    content = pickle.dumps((code, out_tree.unflatten([0] * out_tree.num_leaves)))
    with atomically(path) as file:
        file.write(_checksum(path, content) + b"\n" + content)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()
