from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

import gcvax
from tests.processes import python, shell


def test_importing_loads_no_table_or_plot_library_and_changes_no_setting():
    code = "import sys, jax; before = dict(jax.config.values); import gcvax; assert before == jax.config.values; "
    code += "print(sorted({'pandas', 'matplotlib', 'typer', 'openpyxl'} & set(sys.modules)))"
    assert shell(f'python -c "{code}"').stdout == "[]\n"


FORK = """
import multiprocessing, numpy as np, gcvax
t = np.arange(30.0)
def fit(y): return gcvax.smoothing_spline(t, y, 1, gamma=1.0)
earlier = fit(np.sin(t))
def read(at): return earlier(at)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply(read, [2.5]) == earlier(2.5)
    try:
        pool.apply(fit, [np.cos(t)])
    except RuntimeError as error:
        print(error)
"""


def test_a_fork_after_a_fit_fails_at_once_and_can_still_read_the_fit():
    assert 'get_context("spawn")' in python(FORK)


def test_the_paths_of_the_first_release_still_import():
    from gcvax.estimators.fit import Spline
    from gcvax.estimators.online import Estimate

    from gcvax.tuning.bank import Choice

    assert (Spline, Estimate, Choice) == (gcvax.Spline, gcvax.Estimate, gcvax.Choice)
    assert gcvax.estimators.spline.smoothing_spline is gcvax.smoothing_spline


def test_the_first_release_has_lost_no_member():
    for line in Path(__file__).with_name("first_release.txt").read_text().splitlines():
        path, *members = line.split()
        assert set(members) <= set(dir(resolve_name(path))), path


def test_a_first_guess_is_pointed_to_the_right_call():
    with pytest.raises(TypeError, match=r"call gcvax.denoise\(t, y\)"):
        gcvax.smooth([0, 1], [1, 2])
    with pytest.raises(ValueError, match=r"but is -1\.0\.$"):
        gcvax.smoothing_spline([0, 1, 2], [1, 2, 4], dof_factor=np.float64(-1))
