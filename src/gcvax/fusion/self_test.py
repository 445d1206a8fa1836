"""A trial of the fast path against `lax.scan`, for a release of JAX that the tests have not seen."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from gcvax.fusion import loops

# One for each rewrite of a step.
SIZES = (2, 5)


def run() -> None:
    """Raise if the value, its `vmap` or its gradient is wrong."""
    # A new thread is outside whatever the caller is tracing.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(_compare).result()


def _compare() -> None:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        fused, plain = (_results(scan) for scan in (partial(loops.scan, lax.scan), lax.scan))
    if not np.allclose(fused, plain, rtol=1e-3, atol=0):
        raise ArithmeticError("its results differ from those of lax.scan")


def _results(scan: Callable) -> np.ndarray:
    def total(noise: Array) -> Array:
        return jnp.stack([_small_filter(scan, size, noise) for size in SIZES]).sum()

    @jax.jit
    def transformed(noises: Array) -> Array:
        return jnp.hstack([total(noises[0]), *jax.vmap(jax.value_and_grad(total))(noises)])

    return np.asarray(transformed(jnp.array([0.5, 2.0])))


def _small_filter(scan: Callable, size: int, noise: Array) -> Array:
    """A likelihood with the operations that the real steps are made of, and a result that goes unread."""
    unit = jnp.eye(size)
    transition, row = 0.9 * unit + 0.3 * jnp.eye(size, k=1), jnp.linspace(1, 0.2, size)

    def step(state: PyTree, y: Array) -> tuple[PyTree, PyTree]:
        x, P = state
        error, variance = jnp.where(jnp.isnan(y), 0, y) - row @ x, row @ P @ row + noise
        gain = P @ row / variance
        P = transition @ (P - variance * jnp.outer(gain, gain)) @ transition.T + unit
        x = jnp.concatenate([jnp.flip(x[1:]), x[:1]]) + gain * error
        return (x, jnp.tril(P) + jnp.tril(P, -1).T), (error**2 / variance + jnp.log(variance), P.sum())

    _, (terms, _) = scan(step, (jnp.zeros(size), unit), jnp.array([1.0, jnp.nan, -2.0, 0.5]), reverse=False)
    return terms.sum()
