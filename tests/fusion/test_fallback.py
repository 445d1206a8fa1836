"""A release of JAX may cost speed, and never a result. Each case breaks a real internal, in a process of its own."""

import json

import jax
import numpy as np
import pytest

from gcvax.fusion import switch
from gcvax.numerics import loop
from tests.oracles import close
from tests.processes import python

PROGRAM = """
import json, warnings, jax, numpy as np
from jax.interpreters import ad, partial_eval
jax.config.update("jax_disable_most_optimizations", True)
{damage}
import gcvax

def score(gamma, samples):
    return gcvax.score(gcvax.Model([[0.5]], [1.0], [[1.0]]), np.ones(samples, "f"), gamma).log_likelihood

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda gamma: score(gamma, 2))))(np.float32([1, 2]))
    score(1.0, 3)
print(json.dumps([values.tolist(), slopes.tolist(), [str(warning.message) for warning in caught]]))
"""
NEWER = 'jax.__version__ = "99.0"\n'
BROKEN = {
    "an import": "import equinox; del ad.primitive_transposes",
    "a rule": "partial_eval.dce_jaxpr = None",
    "a registry": NEWER + "ad.primitive_jvps = {}",
    "a result": NEWER + "real = jax.lax.mul; jax.lax.mul = lambda a, b: real(a, b) * 1.01",
}


def run(damage, **variables):
    """The warnings of the program, once its results are checked against the closed form."""
    values, slopes, warned = json.loads(python(PROGRAM.format(damage=damage), **variables))
    variances = np.array([[1.0, 2], [2, 3]])  # of the two samples, at each γ
    close(values, -(np.log(2 * np.pi * variances) + 1 / variances).sum(0) / 2, 1e-5)
    close(slopes, -(1 / variances - 1 / variances**2).sum(0) / 2, 1e-5)
    return warned


@pytest.mark.parametrize("part", BROKEN)
@pytest.mark.slow
def test_a_broken_internal_costs_one_warning(part):
    (warning,) = run(BROKEN[part])
    assert f"<={switch.NEWEST_TESTED}" in warning


@pytest.mark.core
def test_a_newer_release_that_works_passes_its_trial():
    assert run(NEWER) == []


def test_switched_off_it_imports_no_internal():
    assert run(BROKEN["an import"], GCVAX_FAST_PATH="0") == []


def test_a_rewrite_declines_a_parameter_that_it_does_not_know(monkeypatch):
    from jax.extend.core import Primitive
    from jax.interpreters import mlir

    # A sum that has learned to scale, which the rule that drops "+ 0" would get wrong.
    add = Primitive("add")
    add.def_abstract_eval(lambda a, b, scale: a)
    mlir.register_lowering(add, mlir.lower_fun(lambda a, b, scale: scale * (a + b), multiple_results=False))
    monkeypatch.setattr(switch, "_failures", [])

    def powers(start):
        return loop.scan(lambda x, _: (add.bind(x, 0.0, scale=2.0), None), start, np.zeros(3))[0]

    with pytest.warns(RuntimeWarning, match="add has the unknown parameter scale"):
        assert jax.jit(powers)(np.float32(1)) == 8


def test_a_fault_in_the_callers_step_is_raised_and_leaves_the_fast_path_on():
    with pytest.raises(ZeroDivisionError):
        loop.scan(lambda state, row: 1 / 0, np.zeros(1), np.zeros(3))
    assert switch.is_on()
