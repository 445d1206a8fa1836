"""Models without measurement noise in the square-root form, which is what float32 runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import gcvax
from gcvax import Model
from tests.oracles import close

pytestmark = pytest.mark.usefixtures("float64", "plain")
Y = np.random.default_rng(0).normal(size=150).cumsum() + np.tile([3.0, 0, -1, 1, 0], 30)


@pytest.mark.parametrize("gaps", [[], [5], [3, 7, 71, 72, 73], [100, 101]], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_a_seasonal_arima_model(dtype, tolerance, gaps):
    y = np.where(np.isin(np.arange(len(Y)), gaps), np.nan, Y)
    peer = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 5), use_exact_diffuse=True)
    right = peer.smooth([-0.4, -0.8, 1.5])
    model = Model.arima(ma=[-0.4], variance=1.5, differences=1, period=5, seasonal_ma=[-0.8], seasonal_differences=1)
    model, y = jax.tree.map(lambda x: x.astype(dtype), (model, y))
    close(gcvax.score(model, y, 0.0, method="square_root").log_likelihood, right.llf_obs.sum(), tolerance)
    fitted = gcvax.smooth(model, y, 0.0, method="square_root").fitted
    close(fitted, right.smoother_results.smoothed_forecasts[0], tolerance)


MODELS = {
    "arima": lambda x: (Model.arima(x[:1], x[1:2], x[2], 1), 0.0),
    "fixed season": lambda x: (Model.trend(x[0]) + Model.season(5, 0 * x[1]), x[2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_gradients(name):
    def value(x, y):
        model, gamma = MODELS[name](x)
        return gcvax.score(model, y, gamma).log_likelihood

    single, double = (jax.jit(jax.grad(value))(jnp.array([0.5, 0.3, 1], d), Y.astype(d)) for d in ("f4", "f8"))
    close(single, double, 1e-4)
