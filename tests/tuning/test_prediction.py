"""Criteria that judge prediction, whole covariances, and the summary."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import gcvax
from gcvax import Model, Positive, PositiveDefinite
from gcvax.filters.horizon import Horizon
from gcvax.numerics.residual_tests import ljung_box
from tests.oracles import dense, random_fields

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
WALK = RNG.normal(size=200).cumsum()
Y = WALK + 2 * RNG.normal(size=200)


def level(gamma):
    return Model.trend(1.0), gamma


def test_forecast_errors_are_those_of_the_dense_posterior():
    fields, y = random_fields(1)
    errors = []
    for k in range(3, len(y)):
        state = dense(fields, np.where(np.arange(len(y))[:, None] <= k - 3, y, np.nan), 2.0).mean[k]
        errors.append(y[k] - fields["observation"][k] @ state - fields["observation_offset"][k])
    assert Horizon(3)(Model(**fields), y, 2.0, "auto").gml() == pytest.approx(np.nanmean(np.square(errors)))


def test_a_forecast_is_not_judged_on_an_effect_that_it_could_not_know():
    has_begun = np.arange(200) >= 150
    model = Model.trend(1.0) + Model.regression(has_begun.astype(float))
    small, huge = (Horizon(4)(model, Y + size * has_begun, 4.0, "auto") for size in (0, 1e4))
    assert huge.gml() == pytest.approx(small.gml()) and huge.samples == pytest.approx(200 - 4 - 4, abs=0.1)


def test_the_first_forecasts_of_a_season_do_not_swamp_the_rest():
    noise = np.random.default_rng(3).normal(size=600)
    model = Model.trend(1e-6) + Model.season(100, 0.0, harmonics=2)
    assert Horizon(6)(model, noise, 1.0, "auto").gml() == pytest.approx(noise.var(), rel=0.25)


def test_counts_are_forecast_by_their_mean():
    counts = np.random.default_rng(3).poisson(9, 200)
    model = gcvax.Generalised(Model.trend(1e-6) + Model.season(12, 0.0, harmonics=2), gcvax.families.Poisson())
    assert Horizon(3)(model, counts, 1.0, "auto").gml() == pytest.approx(counts.var(), rel=0.25)


def test_a_nonlinear_model_is_forecast_as_forecast_does_it():
    model = gcvax.Nonlinear(lambda x: x - 0.1 * jnp.sin(x), lambda x: x, [[1.0]], [0.0], [[4.0]])
    ahead = jax.vmap(lambda k: gcvax.filter(model, jnp.where(np.arange(12) <= k, Y[:12], np.nan), 2.0))
    means = ahead(np.arange(10)).mean[np.arange(10), np.arange(2, 12), 0]
    assert Horizon(2)(model, Y[:12], 2.0, "auto").gml() == pytest.approx(np.mean((Y[2:12] - means) ** 2))


@pytest.mark.parametrize("options", [{"criterion": "loo"}, {"criterion": "forecast", "horizon": 5}])
@pytest.mark.slow
def test_tune_finds_the_least_and_claims_no_errors(options):
    def by_hand(log_gamma):
        if "horizon" in options:
            return np.mean((Y[5:] - np.ravel(gcvax.filter(Model.trend(1.0), Y, np.exp(log_gamma)).mean)[:-5]) ** 2)
        return -float(gcvax.leave_one_out(Model.trend(1.0), Y, np.exp(log_gamma)).log_density)

    right, found = minimize_scalar(by_hand, (0, 2)), gcvax.tune(level, Positive(1.0), Y, **options)
    assert found.params == pytest.approx(np.exp(right.x), rel=1e-4) and found.score == pytest.approx(right.fun)
    assert np.isnan([found.std, found.aic, found.bic]).all()
    assert found.summary_frame().loc["fit", "value"].tolist() == [found.score]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"horizon": 2}, "only criterion"), ({"criterion": "forecast", "horizon": 199}, "horizon")],
)
def test_a_horizon_is_checked(options, message):
    with pytest.raises(ValueError, match=message):
        gcvax.tune(level, Positive(1.0), Y, **options)


@given(st.integers(0, 1000))
def test_the_coordinates_of_a_covariance_in_any_units(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(3, 5)) * 10 ** rng.uniform(-8, 8, (3, 1))
    declared = PositiveDefinite(rows @ rows.T)
    np.testing.assert_allclose(declared.at(declared.free()), rows @ rows.T, rtol=1e-9)


@pytest.mark.parametrize("matrix", [[1.0, 2.0], [[1.0, 0.0], [0.5, 1.0]], np.ones((2, 2)), [[np.nan]]])
def test_a_start_that_is_no_covariance_is_refused(matrix):
    with pytest.raises(ValueError, match="PositiveDefinite"):
        PositiveDefinite(matrix)


@pytest.mark.slow
def test_a_covariance_has_the_errors_of_wishart():
    y = (
        np.random.default_rng(1).normal(size=(200, 3))
        @ np.array([[1, 0.5, -1], [0, 1, 0.3], [0, 0, 1]])
        * [1e3, 1, 1e-2]
    )
    found = gcvax.tune(
        lambda cov: (Model([[0.0]], np.zeros((3, 1)), noise_cov=cov), 1.0),
        PositiveDefinite(np.eye(3)),
        y,
        criterion="log_likelihood",
    )
    right = y.T @ y / 200
    np.testing.assert_allclose(found.params, right, rtol=1e-4)
    np.testing.assert_allclose(found.std, np.sqrt((right**2 + np.outer(*[np.diag(right)] * 2)) / 200), rtol=1e-3)
    assert found.converged and found.flat.shape == (3, 3) and len(found.summary_frame().loc["parameter"]) == 6


def test_the_summary_agrees_with_statsmodels():
    X = pd.DataFrame({"price": RNG.normal(size=200), "law": np.arange(200) >= 120}).astype(float)
    X["law"] += 0.1 * RNG.normal(size=200)
    y = Y + X @ [2.0, -3.0]

    def build(p):
        return Model.trend(p["level"]) + Model.regression(X), p["noise"]

    found = gcvax.tune(build, {"noise": Positive(1.0), "level": Positive(1.0)}, y, criterion="log_likelihood")
    model = sm.tsa.UnobservedComponents(y, "llevel", exog=X, mle_regression=False, use_exact_diffuse=True)
    peer, frame = model.smooth([found.params["noise"], found.params["level"]]), found.summary_frame()
    np.testing.assert_allclose(frame.loc["fit", "value"], [peer.llf, peer.aic, peer.bic])
    coefficients = np.column_stack([peer.filtered_state[1:, -1], np.diag(peer.filtered_state_cov[1:, 1:, -1]) ** 0.5])
    np.testing.assert_allclose(frame.loc["coefficient"].loc[["price", "law"], ["value", "std_error"]], coefficients)
    tests = [
        peer.test_serial_correlation("ljungbox")[0, :, -1],
        peer.test_normality("jarquebera")[0, :2],
        peer.test_heteroskedasticity("breakvar")[0],
    ]
    np.testing.assert_allclose(frame.loc["residual test", ["value", "p_value"]], tests)
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()

    in_ratio = gcvax.tune(lambda x: build({"level": 1.0, "noise": x}), Positive(1.0), y, criterion="likelihood")
    np.testing.assert_allclose(in_ratio.summary_frame().loc["coefficient"], frame.loc["coefficient"], rtol=1e-2)


def test_ljung_box_keeps_its_level_across_gaps():
    rng = np.random.default_rng(2)
    rows = np.where(rng.uniform(size=(1000, 200)) < 0.4, np.nan, rng.normal(size=(1000, 200)))
    assert 0.03 < np.mean([ljung_box(row).p_value < 0.05 for row in rows]) < 0.08
