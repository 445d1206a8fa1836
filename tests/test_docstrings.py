"""What `help()` shows for each public name: its arguments, and an example that runs."""

import doctest
import inspect
import re
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvax
from gcvax.numerics.settings import enable_x64
from tests.oracles import PUBLIC

CONSTRUCTORS = [
    f"{kind.__name__}.{name}"
    for kind in (gcvax.Model, gcvax.Nonlinear, gcvax.Process)
    for name, member in vars(kind).items()
    if isinstance(member, classmethod | staticmethod) and name[0] != "_"
]
NAMES = [*PUBLIC, *CONSTRUCTORS]
BUILT_BY_USERS = "Bank Bounded Model Nonlinear OnlineARX OnlineFIR OnlineSpline Positive Process Stable"
BUILT_BY_USERS += " Generalised RecursiveTuner " + " ".join(f"families.{name}" for name in gcvax.families.__all__)


@pytest.mark.parametrize("name", NAMES)
def test_arguments_are_described(name):
    found = attrgetter(name)(gcvax)
    assert "\nExamples:\n" in inspect.getdoc(found)
    if not inspect.isclass(found) or name in BUILT_BY_USERS.split():
        described = re.findall(r"^    (\w+): ", inspect.getdoc(found), re.MULTILINE)
        assert set(inspect.signature(found).parameters) <= set(described)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"gcvax": gcvax, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(attrgetter(name)(gcvax)), imported, name, None, 0)
    with enable_x64(False):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
