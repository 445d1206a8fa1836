"""The rewritten loops against `lax.scan`."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from gcvax.fusion import switch
from gcvax.numerics import loop
from tests.oracles import close

pytestmark = [pytest.mark.usefixtures("float64", "tuned"), pytest.mark.core]


def total(scan, size, scale):
    mixing, rows = scale * np.random.default_rng(0).normal(size=(size, size)) / size, np.linspace(-1, 1, 23)

    def step(state, row):
        matrix = jnp.tanh(mixing @ state["matrix"] + row)
        return {"matrix": matrix, "idle": state["idle"], "empty": state["empty"]}, matrix.sum(0) * row

    state, outputs = scan(step, {"matrix": mixing, "idle": 0 * scale, "empty": jnp.zeros(0)}, rows, reverse=True)
    return state["matrix"].sum() + (outputs**2 * rows[:, None]).sum()


@pytest.mark.parametrize("size", [2, 6, 22])
def test_values_and_derivatives(size, monkeypatch):
    monkeypatch.setattr(loop, "HISTORY_LIMIT", 100)
    scales = jnp.array([0.5, 1.0, 2.0])
    ours, theirs = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda scale, scan=scan: total(scan, size, scale))))(scales)
        for scan in (loop.scan, jax.lax.scan)
    )
    close(ours, theirs, 1e-12)


def test_a_traced_index_reads_and_writes_like_lax():
    def step(matrix, place):
        window = jax.lax.dynamic_slice(matrix, place, (2, 2))
        return jax.lax.dynamic_update_slice(matrix, 1 + window.T, place[::-1]), window

    start, places = jnp.arange(12.0).reshape(4, 3), np.array([[0, 0], [1, 1], [2, 0], [7, 9], [-1, 1]])
    ours, theirs = (jax.jit(partial(scan, step))(start, places) for scan in (loop.scan, jax.lax.scan))
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def loops_outside_kernels(function, *arguments):
    """How many loops the compiled program dispatches step by step, and how many it has in all."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def count(name):
        lines = [line for line in bodies[name].splitlines() if 'xla_cpu_small_call="true"' not in line]
        called = {word for line in lines for word in re.findall(r"%([\w.-]+)", line.partition(" = ")[2])}
        return sum(" while(" in line for line in lines) + sum(map(count, called & bodies.keys()))

    return count(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1]), text.count(" while(")


@pytest.mark.skipif(not switch.is_on(), reason="the fast path is switched off")
@pytest.mark.parametrize("states", [2, 5])
def test_the_compiled_loops_of_a_bank_and_its_gradient_are_kernels(states):
    model = gcvax.Model(0.5 * np.eye(states) + 0.05, np.ones(states), np.eye(states), diffuse=np.arange(states) == 0)
    total = jax.value_and_grad(lambda gammas: gcvax.score(model, np.ones(300), gammas).gcv.sum())
    outside, in_all = loops_outside_kernels(total, np.ones(64))
    assert outside == 0 and in_all >= 2


def test_the_switch_leaves_a_plain_loop(monkeypatch):
    """Newer releases of XLA may make a kernel of it by themselves, so the test is of what they are given."""
    monkeypatch.setenv("GCVAX_FAST_PATH", "0")
    text = jax.jit(jax.vmap(lambda scale: total(loop.scan, 4, scale))).lower(np.ones(64)).as_text()
    assert text.count("stablehlo.while") == 1 and "dot_general" in text and "xla_cpu_small_call" not in text
