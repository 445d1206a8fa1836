"""Several devices, two processes, and code for a GPU."""

import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import gcvax
from experiments import device_check
from gcvax.filters import methods
from gcvax.numerics.settings import chosen_device, on_host
from gcvax.runs.devices import working_on
from tests.processes import python


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_a_mesh_gives_the_results_of_one_device(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, Path(__file__).with_name("on_a_mesh.py"), str(4 // processes)]
    roles = [[]] if processes == 1 else [[address, "0"], [address, "1"]]
    running = [subprocess.Popen(command + role, stdout=subprocess.PIPE, text=True) for role in roles]
    try:
        assert all(process.communicate(timeout=200)[0].endswith("equal\n") for process in running)
    finally:
        for process in running:
            process.kill()


@pytest.mark.core
@pytest.mark.slow
def test_inside_a_callers_mesh():
    assert python(Path(__file__).with_name("in_a_callers_mesh.py").read_text()) == "equal\n"


def test_estimators_stay_on_the_cpu_unless_a_device_is_chosen(monkeypatch):
    device_in_use, cpu = on_host(chosen_device), jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert device_in_use() == cpu and chosen_device() is None
    with jax.default_device("gpu"):
        assert device_in_use() == "gpu"


Y, KEY = np.sin(np.arange(20.0)), jax.random.key(0)


def model(x):
    return gcvax.Model([[x]], [1.0], [[x]], diffuse=True)


def static(x):
    return gcvax.Model(None, [1.0], initial_cov=[[x]])


FILTERS = ["covariance", "square_root", "information", "parallel", "steady"]
SMOOTHERS = ["disturbance", "rts", "square_root", "information", "parallel", "paige"]
CALLS = {
    **{f"filter {m}": lambda x, m=m: gcvax.filter(model(x), Y, x, method=m).gcv[-1] for m in FILTERS},
    **{f"smooth {m}": lambda x, m=m: gcvax.smooth(model(x), Y, x, method=m).cov for m in SMOOTHERS},
    "blocked": lambda x: gcvax.score(static(x), Y, x * np.ones(2), method="blocked").gcv,
    "step": lambda x: gcvax.step(static(x), gcvax.init(static(x)), 1.0, x)[0].mean,
    "disturbances": lambda x: gcvax.disturbances(static(x), Y, x).observation,
    "sample": lambda x: gcvax.sample(KEY, static(x), Y, x) + gcvax.sample_disturbances(KEY, static(x), Y, x)[0],
    "simulate": lambda x: gcvax.simulate(KEY, model(x), x, 3)[1],
    "forecast": lambda x: gcvax.forecast(static(x), Y, x, 2).interval()[0],
    "steady state": lambda x: gcvax.steady_state(model(x), x).gain + gcvax.gamma_for_ratio(model(x), x),
    "best gamma": lambda x: gcvax.best_gamma(model(x), Y),
    "process": lambda x: gcvax.Process.autocorrelated(x).model(np.arange(3.0)).process_cov,
    "bank": lambda x: gcvax.Bank(lambda p: (static(x), p["gamma"]), {"gamma": [1.0, 2.0]}).run(Y)[1].mean,
}


def lowered_for_cuda(function):
    """Under JAX's strictest settings, with no help from the host, and with every product in full precision."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = export.export(jax.jit(function), platforms=["cuda"])(0.5).mlir_module()
    assert "callback" not in text and "xla_cpu" not in text
    assert all(
        "precision = [HIGHEST, HIGHEST]" in line for line in text.splitlines() if "stablehlo.dot_general" in line
    )
    return text


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_values_and_gradients_lower_for_cuda(float64, name):
    assert "stablehlo" in lowered_for_cuda(jax.value_and_grad(lambda x: jnp.sum(CALLS[name](x))))


def test_tune_lowers_for_cuda(float64):
    assert "while" in lowered_for_cuda(lambda x: gcvax.tune(lambda g: (static(1.0), g), gcvax.Positive(x), Y).score)


def test_auto_is_parallel_for_one_long_series_on_an_accelerator(float64, monkeypatch):
    def chosen(samples, gammas):
        return methods.chosen("auto", model(0.5), np.zeros(samples), np.ones(gammas))

    assert chosen(10**5, 1) == "covariance"
    monkeypatch.setattr(methods, "platform", lambda: "gpu")
    assert [chosen(10**5, 1), chosen(100, 1), chosen(10**5, 128)] == ["parallel", "covariance", "covariance"]


def test_an_experiment_on_a_gpu_leaves_the_estimators_on_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with working_on(SimpleNamespace(platform="gpu")):
        assert on_host(chosen_device)() == jax.devices("cpu")[0]


def test_the_device_check_finds_a_wrong_gradient(monkeypatch):
    def faulty(x, y, method):
        return (x**2 if method == "right" else x * jax.lax.stop_gradient(x),)

    monkeypatch.setitem(device_check.CASES, "faulty", device_check.Case(faulty, "right", ("wrong",), ("right",)))
    assert [passes for _, passes in device_check.checked("faulty")] == [False, True]
