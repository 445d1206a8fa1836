"""The search for a scalar, on functions whose minima are known, in NumPy and traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcvax.tuning.scalar_search import Values, minima
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64")
GRID = np.linspace(-10, 10, 21)


def searched(function, xp=np):
    grid = xp.asarray(GRID)
    return minima(
        lambda points, _: Values(function(points), 3 * points), grid, Values(function(grid)[None], 3 * grid[None])
    )


@given(st.floats(-8, 8), st.floats(-30, 30))
def test_a_minimum_its_curvature_and_what_goes_with_it_in_any_unit(centre, log_unit):
    unit = 10**log_unit
    found = searched(lambda x: unit * (np.exp(x - centre) - (x - centre)))
    assert abs(found.at[0, 0] - centre) < 1e-8
    assert abs(found.values.dof[0, 0] - 3 * centre) < 1e-7
    close([found.values.score[0, 0] / unit, found.curvature[0, 0] / unit], [1, 1], 1e-6)
    assert found.end[0, 0] == 0 and np.isinf(found.values.score[0, 1:]).all()


def test_the_lowest_minimum_need_not_be_the_lowest_on_the_grid():
    found = searched(lambda x: -np.exp(-((x + 5) ** 2)) - 1.1 * np.exp(-((x - 4.5) ** 2)))
    close(found.at[0, :2], [4.5, -5], 1e-6)


@pytest.mark.parametrize("slope", [-1, 1])
def test_an_end_is_flagged_and_has_no_curvature(slope):
    found = searched(lambda x: slope * x)
    assert (found.at[0, 0], found.end[0, 0], found.curvature[0, 0]) == (-10 * slope, -slope, 0)


@pytest.mark.parametrize("xp", [np, jnp])
def test_it_closes_in_beside_values_that_fail(xp):
    def search():
        return searched(lambda x: xp.where(x < 2.1, xp.inf, xp.cosh(x - 2.3)), xp)

    found = search() if xp is np else jax.jit(search)()
    close([found.at[0, 0], found.curvature[0, 0]], [2.3, 1], 1e-6)
