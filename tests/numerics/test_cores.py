"""Work that is spread over threads gives what it gives in turn."""

import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gcvax
from gcvax.numerics import cores
from gcvax.numerics.settings import enable_x64


@pytest.mark.parametrize(("samples", "stays"), [(100, True), (100_000, False)])
def test_only_long_passes_leave_the_callers_thread(samples, stays):
    found = cores.each_pass(lambda k: (k, threading.get_ident()), range(6), samples=samples, states=4)
    order, threads = zip(*found, strict=True)
    assert order == tuple(range(6))
    assert (threading.get_ident() in threads) == stays


def test_traced_passes_stay_in_the_callers_thread():
    def total(x):
        return sum(cores.each_pass(lambda k: k * x, range(4), samples=10**6, states=4))

    assert jax.grad(total)(1.0) == 6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_program_set_aside_has_the_callers_precision(dtype):
    with enable_x64(dtype == np.float64):
        assert cores.aside(jax.jit(lambda x: x + 1), np.ones(2)).dtype == dtype


@pytest.mark.usefixtures("tuned", "float64")
def test_tune_finds_the_same_bits_in_threads(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=200).cumsum() + rng.normal(size=200)

    def build(variances):
        return gcvax.Model.trend(variances[0]) + gcvax.Model.season(5, 0.0), variances[1]

    def tuned(long_pass):
        monkeypatch.setattr(cores, "LONG_PASS", long_pass)
        result = gcvax.tune(build, gcvax.Positive(np.ones(2)), y, criterion="log_likelihood")
        return [result.params, result.std]

    np.testing.assert_array_equal(tuned(0), tuned(np.inf))


def test_a_thread_that_outlives_the_main_one_still_gets_its_results():
    script = """
import threading
from gcvax.numerics import cores

def later():
    threading.main_thread().join()
    print(cores.in_threads(abs, [-1, -2]), cores.aside(abs, -3))

threading.Thread(target=later).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[1, 2] 3"


def test_callers_that_overlap_leave_blas_as_they_found_it():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    import scipy.linalg  # noqa: F401 (it brings a second BLAS)

    first, second = cores.library_threads_for(1), cores.library_threads_for(1)
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
