"""python -m experiments.device_check: every pure function and its gradient on JAX's default device.

Each is held, in both precisions, against the sequential filter in float64 on the CPU. Then the main ones are timed.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gcvax
from experiments.benchmark.timing import duration, race
from gcvax import Model, Positive
from gcvax.numerics.settings import chosen_device, enable_x64

SAMPLES, LONG = 300, 100_000
TOLERANCES = {np.float64: 1e-6, np.float32: 5e-3}  # relative to the largest entry of a result or of a gradient
POINT = 0.8, 0.5, 2.0  # a pole, the variance of the process noise, and γ


def model(x: Array) -> Model:
    """A diffuse level beside an autoregression."""
    one = jnp.ones_like(x[0])
    A, Q = jnp.diag(jnp.stack([one, x[0]])), x[1] * jnp.diag(jnp.stack([one / 10, one]))
    return Model(A, jnp.stack([one, one]), Q, initial_cov=Q, diffuse=[True, False])


def stationary(x: Array) -> Model:
    return Model(x[0].reshape(1, 1), jnp.ones_like(x[:1]), x[1].reshape(1, 1), initial_cov="stationary")


def filtered(x: Array, y: Array, method: str) -> tuple:
    found = gcvax.filter(model(x), y, x[2], method=method)
    return found.gcv[-1], found.log_likelihood[-1], found.mean[10:], found.cov[10:]


def without_noise(x: Array, y: Array, method: str) -> tuple:
    arima = Model.arima(x[:1], -x[1:2], x[2], 1)
    return (gcvax.score(arima, y, 0 * x[2], method=method).log_likelihood,)


def regression(x: Array, y: Array, method: str) -> tuple:
    X = jnp.cos(jnp.outer(jnp.arange(len(y), dtype=y.dtype) / len(y), jnp.arange(3, dtype=y.dtype)) * 3)
    static = Model(None, X[:, None], initial_cov=x[1] * jnp.eye(3, dtype=y.dtype))
    return (gcvax.score(static, y, x, method=method).gcv,)


def smoothed(x: Array, y: Array, method: str) -> tuple:
    found = gcvax.smooth(model(x), y[: 40 if method == "paige" else None], x[2], method=method)
    return found.mean, found.cov


def stepped(x: Array, y: Array, _: str) -> tuple:
    own = stationary(x)
    state, scores = jax.lax.scan(lambda state, y: gcvax.step(own, state, y, x[2]), gcvax.init(own), y)
    return scores.gcv[-1], state.mean


def ahead(x: Array, y: Array, method: str) -> tuple:
    noises = gcvax.disturbances(stationary(x), y, x[2])
    return *gcvax.forecast(stationary(x), y, x[2], 5, method=method).interval(), noises.process, noises.observation_cov


def drawn(x: Array, y: Array, method: str) -> tuple:
    key, own = jax.random.key(0), stationary(x)
    paths = gcvax.sample(key, own, y, x[2], 2, method=method)
    return paths, *gcvax.sample_disturbances(key, own, y, x[2], method=method), *gcvax.simulate(key, own, x[2], 50)


def steady(x: Array, y: Array, _: str) -> tuple:
    limit, scores = gcvax.steady_state(stationary(x), x[2]), gcvax.score(stationary(x), y[-40:], x[2], method="steady")
    return limit.gain, limit.smoothing_ratio, gcvax.gamma_for_ratio(stationary(x), x[1]), scores.gcv


def process(x: Array, y: Array, _: str) -> tuple:
    both = (x[1] * gcvax.Process.matern(x[2]) + gcvax.Process.oscillator(5 * x[0], 0.1)).model(abs(y[-9:]).cumsum())
    return both.transition, both.process_cov


def best(x: Array, y: Array, method: str) -> tuple:
    return (gcvax.best_gamma(stationary(x), jnp.diff(y), "log_likelihood", method=method),)


def tuned(x: Array, y: Array, method: str) -> tuple:
    own, start = stationary(x), Positive(jnp.ones_like(x[2]))
    found = gcvax.tune(lambda gamma: (own, gamma), start, jnp.diff(y), criterion="log_likelihood", method=method)
    return found.params, found.log_likelihood


def bank(x: Array, y: Array, method: str) -> tuple:
    grid = {"gamma": x[2] * jnp.array([0.1, 1, 10], y.dtype)}
    later, choices = gcvax.Bank(lambda point: (stationary(x), point["gamma"]), grid, method=method).run(y)
    mesh = jax.sharding.Mesh([chosen_device()], ["devices"])
    each = gcvax.shard(lambda gamma, x, y: gcvax.score(stationary(x), y, gamma).gcv, mesh, (0, None, None))
    return later.scores.gcv, choices.mean[-1], each(grid["gamma"], x, y)


def approximated(x: Array, y: Array, method: str) -> tuple:
    one = jnp.ones_like(x[:1])
    bent = gcvax.Nonlinear(lambda state: x[0] * state, jnp.arcsinh, x[1] * one[None], 0 * one, one[None])
    counts = gcvax.Generalised(stationary(x), gcvax.families.Poisson())
    scores = gcvax.score(bent, jnp.diff(y), x[2]), gcvax.score(counts, abs(y).round(), one[0])
    return tuple(score.log_likelihood for score in scores)


def recursive(x: Array, y: Array, method: str) -> tuple:
    """The gradient is that of the filter at the last γ."""
    own, start = jax.lax.stop_gradient((stationary(x), x[2]))
    tuner = gcvax.RecursiveTuner(lambda gamma: (own, gamma), Positive(start), "log_likelihood")
    gamma = tuner.run(jnp.diff(y))[0].params
    return gamma, gcvax.score(stationary(x), y, gamma).gcv


class Case(NamedTuple):
    function: Callable[[Array, Array, str], tuple]
    reference: str  # the method on the CPU
    in_float64: tuple[str, ...] = ("auto",)
    in_float32: tuple[str, ...] = ("auto",)


CASES = {
    "filter": Case(filtered, "covariance", ("covariance", "parallel", "information")),
    "score, ARIMA without noise": Case(without_noise, "covariance", ("covariance", "parallel")),
    "score, static": Case(regression, "covariance", ("blocked",)),
    "smooth": Case(smoothed, "disturbance", ("disturbance", "parallel", "rts", "information")),
    "smooth, dense": Case(smoothed, "paige", ("paige",), ()),
    "init, step": Case(stepped, "auto"),
    "forecast, disturbances": Case(ahead, "auto"),
    "sample, sample_disturbances, simulate": Case(drawn, "auto"),
    "steady_state, gamma_for_ratio": Case(steady, "auto"),
    "Process.model": Case(process, "auto"),
    "best_gamma": Case(best, "auto"),
    "tune": Case(tuned, "auto"),
    "Bank, shard": Case(bank, "auto"),
    "Nonlinear, Generalised": Case(approximated, "auto"),
    "RecursiveTuner": Case(recursive, "auto"),
}


def samples(length: int, dtype: type) -> np.ndarray:
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=length).cumsum() + 1.5 * rng.normal(size=length)
    y[20:-40:17] = np.nan
    return y.astype(np.float32).astype(dtype)


@partial(jax.jit, static_argnums=(0, 1))
def with_gradient(function: Callable, method: str, x: Array, y: Array) -> list[Array]:
    """Its results, and the gradient of the sum of the logs of their squared norms."""

    def size(x: Array) -> tuple[Array, tuple]:
        results = function(x, y, method)
        return sum(jnp.log(jnp.square(result).sum()) for result in results), results

    gradient, results = jax.grad(size, has_aux=True)(x)
    return [*results, gradient]


def results_on(device: jax.Device, function: Callable, method: str, dtype: type) -> list[np.ndarray]:
    with enable_x64(dtype is np.float64), jax.default_device(device):
        return jax.device_get(with_gradient(function, method, np.array(POINT, dtype), samples(SAMPLES, dtype)))


def checked(name: str) -> list[tuple[str, bool]]:
    """A line for each method and precision, and whether it passes."""
    case, cpu, lines = CASES[name], jax.devices("cpu")[0], []
    right = results_on(cpu, case.function, case.reference, np.float64)
    for dtype, methods in ((np.float64, case.in_float64), (np.float32, case.in_float32)):
        # A key gives other numbers in float32, so those draws are held against the CPU's in float32.
        wanted = results_on(cpu, drawn, "auto", dtype) if case.function is drawn else right
        for method in methods:
            found = results_on(jax.devices()[0], case.function, method, dtype)
            errors = [abs(ours - own).max() / abs(own).max() for ours, own in zip(found, wanted, strict=True)]
            of_value, passes = np.max(errors[:-1]), bool(np.max(errors) < TOLERANCES[dtype])
            figures = f"{of_value:.0e} | {errors[-1]:.0e} | {'ok' if passes else 'WRONG'}"
            lines.append((f"| {name} | {method} | {dtype.__name__} | {figures} |", passes))
    return lines


def likelihood(x: Array, y: Array) -> Array:
    return gcvax.score(model(x), y, x[2]).log_likelihood


TIMED = {
    "`score`": likelihood,
    "its gradient": jax.grad(likelihood),
    "`score` at 1,024 values of γ, on a tenth of the samples": lambda x, y: (
        gcvax.score(model(x), y[: LONG // 10], x[2] * jnp.geomspace(0.01, 100, 1024, dtype=y.dtype)).gcv
    ),
    "`smooth`": lambda x, y: gcvax.smooth(model(x), y, x[2]).mean,
}


def timed(function: Callable, dtype: type) -> str:
    with enable_x64(dtype is np.float64):
        x, y = jnp.array(POINT, dtype), jnp.asarray(samples(LONG, dtype))
        first, (later,) = race(partial(jax.jit(function), x, y), rounds=2)
    return f"{duration(later)} | {duration(first)}"


def main() -> int:
    print(f"gcvax {gcvax.__version__} and JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| function | method | precision | error of values | of the gradient | |\n" + "|---" * 6 + "|")
    faults = 0
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:  # compiling takes nearly all of the time
        for lines in pool.map(checked, CASES):
            print(*(line for line, _ in lines), sep="\n", flush=True)
            faults += sum(not passes for _, passes in lines)
    print(f"\n| {LONG:,} samples, 2 states | float64 | first call | float32 | first call |\n" + "|---" * 5 + "|")
    for name, function in TIMED.items():
        print(f"| {name} | {timed(function, np.float64)} | {timed(function, np.float32)} |", flush=True)
    print(f"\n{faults} results are wrong on this device." if faults else "\nAll results agree.")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
