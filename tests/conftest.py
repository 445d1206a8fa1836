import gc
import logging
import math
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from gcvax.compilation import notice, program
from gcvax.denoising import filter_smoother
from gcvax.numerics.settings import enable_x64

matplotlib.use("agg")
gc.set_threshold(100_000)  # tracing makes many objects and little garbage
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
QUICK_COMPILATION = "--xla_cpu_opt_preset=FAST_COMPILE --xla_cpu_parallel_codegen_split_count=1"
OPTIMISED = {"xla_backend_optimization_level": 3, "xla_cpu_opt_preset": "CPU_OPT_PRESET_DEFAULT"}


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="Leave XLA's optimisations on, as users have them.")


def pytest_configure(config):
    """Most of the suite's time is compilation. Commands started as processes always compile as they do for a user."""
    if config.getoption("--optimised"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):  # another release may not know these flags, and would abort
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} {QUICK_COMPILATION}")
            jax.jit(abs)(1.0)  # XLA reads them once


@pytest.fixture(scope="session", autouse=True)
def command_cache(tmp_path_factory):
    """The workers and the commands that they run share caches of compilations, and leave the user's alone.

    So do several runs, if GCVAX_TEST_CACHE names a folder.
    """
    shared = Path(os.environ.get("GCVAX_TEST_CACHE") or tmp_path_factory.getbasetemp().parent)
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session", autouse=True)
def quick_passes():
    """`denoise` runs these two programs thousands of times, which pays for optimising them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "TUNED", program.TUNED | OPTIMISED)
        for one in (filter_smoother._forward, filter_smoother._backward):
            one._form(False, True)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program takes some of the 65,530 memory maps that Linux allows a process, which then crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def float64():
    with enable_x64(True):
        yield


@pytest.fixture
def notes(caplog, monkeypatch):
    """What the reader of tables has said."""
    monkeypatch.setattr(logging.getLogger("gcvax.tables"), "propagate", True)
    return caplog


@pytest.fixture(scope="module")
def tuned():
    """Small work takes every fast path from its first call on."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "PLAIN_CALLS", 0)
        yield


@pytest.fixture(scope="module")
def optimised():
    """For tests that run few programs many times."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "TUNED", program.TUNED | OPTIMISED)
        yield


@pytest.fixture
def plain(monkeypatch):
    """Small work stays on plain programs, however often it repeats."""
    monkeypatch.setattr(program, "PLAIN_CALLS", math.inf)


@pytest.fixture
def compilations(monkeypatch):
    """The names of the programs that are traced."""
    names = []
    monkeypatch.setattr(notice, "compiling", lambda program: names.append(program.__name__))
    return names
