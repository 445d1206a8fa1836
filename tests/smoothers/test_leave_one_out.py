"""Leave-one-out and exact sensors, against the dense joint Gaussian."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import gcvax
from gcvax import Model
from tests.oracles import dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")
PARTLY = (True, False, True)


def by_blocks(fields, y, gamma):
    """From the inverse of each sample's block of the precision."""
    right, owners = dense(fields, y, gamma), np.nonzero(~np.isnan(y))[0]
    residual, cov, density = np.full(y.shape, np.nan), np.full((*y.shape, y.shape[1]), np.nan), 0.0
    for k in np.unique(owners):
        seen, block = ~np.isnan(y[k]), np.linalg.inv(right.precision[owners == k][:, owners == k])
        residual[k, seen], cov[k][np.ix_(seen, seen)] = block @ right.precision[owners == k] @ right.residual, block
        density += multivariate_normal.logpdf(residual[k, seen], cov=block)
    return residual, cov, density


@given(seed=st.integers(0, 1000), gamma=st.sampled_from([0.01, 1.0, 50.0]))
def test_correlated_outputs_gaps_and_a_diffuse_start(seed, gamma):
    fields, y = random_fields(seed, diffuse=PARTLY)
    found = gcvax.leave_one_out(Model(**fields), y, gamma)
    for ours, right in zip((found.residual, found.cov, found.log_density), by_blocks(fields, y, gamma), strict=True):
        np.testing.assert_allclose(ours, right, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_the_gradient():
    fields, y = random_fields(3, diffuse=PARTLY)

    def scaled(x):
        return fields | {"transition": x * fields["transition"], "noise_cov": fields["noise_cov"] + x}

    slope = jax.jit(jax.grad(lambda x: gcvax.leave_one_out(Model(**scaled(x)), y, x).log_density))(1.0)
    above, below = (by_blocks(scaled(x), y, x)[2] for x in (1 + 1e-5, 1 - 1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(("dtype", "gamma", "tolerance"), [("float64", 0.0, 1e-8), ("float32", 2.0, 1e-4)])
def test_a_sample_that_alone_shows_a_coefficient_is_not_predicted(dtype, gamma, tolerance):
    y, is_marked = np.random.default_rng(0).normal(size=20).cumsum(), np.arange(20) == 7
    level = Model.trend(np.ones((), dtype))
    found = gcvax.leave_one_out(level + Model.regression(0.3 * is_marked.astype(dtype)), y.astype(dtype), gamma)
    right = gcvax.leave_one_out(level, np.where(is_marked, np.nan, y).astype(dtype), gamma)
    assert np.isinf(found.cov[7, 0, 0]) and found.residual.dtype == dtype
    np.testing.assert_allclose(found.residual, right.residual, atol=tolerance)
    assert found.log_density == pytest.approx(right.log_density, rel=tolerance)
    if not gamma:  # between its neighbours
        assert found.residual[3, 0] == pytest.approx(y[3] - (y[2] + y[4]) / 2)


@pytest.mark.parametrize(("outputs", "diffuse"), [(3, PARTLY), (9, False)])
def test_one_exact_sensor_among_noisy_ones(outputs, diffuse):
    fields, y = random_fields(5, outputs=outputs, diffuse=diffuse)
    is_noisy = np.arange(outputs) != 1
    noise = fields["noise_cov"][0] * is_noisy * is_noisy[:, None]
    fields["initial_cov"] *= np.logical_not(diffuse) * np.logical_not(diffuse)[..., None]
    model = Model(**fields | {"noise_cov": noise})
    # A finite variance on what is diffuse changes nothing, and lets the dense matrix be inverted.
    fields |= {"noise_cov": np.tile(noise, (len(y), 1, 1))}
    fields["initial_cov"] += np.diag(np.broadcast_to(diffuse, 3))
    right, scores, smoothed = dense(fields, y, 2.0), gcvax.score(model, y, 2.0), gcvax.smooth(model, y, 2.0)
    assert (scores.log_likelihood, scores.gcv) == pytest.approx((right.log_likelihood, right.gcv))
    for name in ("mean", "cov", "leverage"):
        np.testing.assert_allclose(getattr(smoothed, name), getattr(right, name), atol=1e-8)
    if outputs == 3:
        np.testing.assert_allclose(gcvax.leave_one_out(model, y, 2.0).cov, by_blocks(fields, y, 2.0)[1], atol=1e-8)
    with pytest.raises(ValueError, match="noise_cov, which is singular"):
        gcvax.score(model, y, 2.0, method="information")
