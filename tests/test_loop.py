"""The rewritten loops against `lax.scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gcvax.numerics import kernel, loop
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")


def total(scan, size, scale):
    mixing, rows = scale * np.random.default_rng(0).normal(size=(size, size)) / size, np.linspace(-1, 1, 23)

    def step(state, row):
        matrix = jnp.tanh(mixing @ state["matrix"] + row)
        return {"matrix": matrix, "idle": state["idle"], "empty": state["empty"]}, matrix.sum(0) * row

    state, outputs = scan(step, {"matrix": mixing, "idle": 0 * scale, "empty": jnp.zeros(0)}, rows, reverse=True)
    return state["matrix"].sum() + (outputs**2 * rows[:, None]).sum()


@pytest.mark.parametrize("size", [2, 6, 14])
def test_values_and_derivatives(size, monkeypatch):
    monkeypatch.setattr(loop, "HISTORY_LIMIT", 100)
    scales = jnp.array([0.5, 1.0, 2.0])
    ours, theirs = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda scale, scan=scan: total(scan, size, scale))))(scales)
        for scan in (loop.scan, jax.lax.scan)
    )
    close(ours, theirs, 1e-12)


def test_results_do_not_depend_on_the_experimental_attribute(monkeypatch):
    fused = jax.jit(lambda scale: total(loop.scan, 2, scale))
    assert "xla_cpu_small_call" in fused.lower(1.0).as_text()
    expected = fused(1.0)
    monkeypatch.setattr(kernel, "set_xla_metadata", None)
    plain = jax.jit(lambda scale: total(loop.scan, 2, scale))
    assert "xla_cpu_small_call" not in plain.lower(1.0).as_text()
    close(plain(1.0), expected, 1e-13)
