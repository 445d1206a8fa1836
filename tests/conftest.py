import os

import jax
import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
# Most of the suite's time is compilation. Commands started as processes compile as they do for a user.
jax.config.update("jax_disable_most_optimizations", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def command_cache(tmp_path_factory):
    """Commands run by the tests share a cache of compilations, and leave the user's alone."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.getbasetemp().parent / "cache")


@pytest.fixture(scope="module")
def float64():
    with jax.enable_x64(True):
        yield
