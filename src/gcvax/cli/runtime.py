"""How JAX runs inside a command: on the CPU, with its compilations kept for the next run."""

import atexit
import gc
import os
import shutil
import stat
import sys
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

from gcvax.compilation import store

MOST_CACHED_BYTES = 256 * 2**20
DEVICE_VARIABLES = ("JAX_PLATFORMS", "JAX_PLATFORM_NAME", "JAX_DEFAULT_DEVICE")


def stay_on_the_cpu() -> None:
    """Unless the user has chosen a device. Starting a GPU would by default reserve most of its memory."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not any(map(os.environ.get, DEVICE_VARIABLES)):
        jax.config.update("jax_platforms", "cpu")


def spare_the_collector() -> None:
    """It would search all that the imports made, again and again and at exit, for a tenth of a short run."""
    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)


def open_the_channels() -> None:
    """A program with no console has none, and `print` would then mix notes into a table."""
    for name in ("stdout", "stderr"):
        if (channel := getattr(sys, name)) is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        elif hasattr(channel, "reconfigure"):
            channel.reconfigure(errors="backslashreplace")


def keep_compilations() -> None:
    """A second run then starts in a fraction of the time. A cache that fails only costs that time."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError, KeyError, ValueError):  # each system has its own for a missing home folder
        if not (folder := user_cache_path("gcvax", appauthor=False)).is_absolute():
            return
        make_private(folder)
        trim(folder, MOST_CACHED_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if jax.config.jax_platforms == "cpu":  # type: ignore[attr-defined]
            store.open_at(folder)


def make_private(folder: Path) -> None:
    """Create the folder for its owner alone: whoever can write compiled code there can run it as this user."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private
        return
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user")
    if _is_open_to_others(folder):
        shutil.rmtree(folder)  # what others could write to cannot be trusted
        folder.mkdir(0o700)
    folder.chmod(0o700)
    if _is_open_to_others(folder):  # some mounted file systems ignore chmod
        raise PermissionError(f"{folder} cannot be made private")


def _is_open_to_others(folder: Path) -> bool:
    return bool(folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the files that were used longest ago, until the rest fit."""
    files = [(path, path.stat()) for path in folder.iterdir() if path.is_file()]
    total = 0
    for path, found in sorted(files, key=lambda file: max(file[1].st_atime, file[1].st_mtime), reverse=True):
        total += found.st_size
        if total > most_bytes:
            path.unlink(missing_ok=True)
