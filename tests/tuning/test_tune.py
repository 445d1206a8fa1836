import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gcvax
from gcvax import Bounded, Positive

pytestmark = pytest.mark.usefixtures("float64")


def build(params):
    return gcvax.Model([[params["pole"]]], [1.0], [[params.get("q", 1.0)]]), params["gamma"]


@pytest.fixture(scope="module")
def y(float64):
    return gcvax.simulate(jax.random.key(0), *build({"pole": 0.9, "gamma": 4.0}), 400)[1]


def test_it_beats_a_fine_grid(y):
    result = gcvax.tune(build, {"pole": Bounded(0.0, -1, 1), "gamma": Positive(1e4)}, y)
    bank, _ = gcvax.Bank(build, {"pole": np.linspace(0.5, 0.999, 60), "gamma": np.geomspace(0.1, 100, 60)}).run(y)
    assert result.status == "converged" and not result.scale_is_free
    assert bank.scores.gcv.min() * 0.999 < result.score <= bank.scores.gcv.min()
    assert (np.diff(result.to_frame()["score"]) <= 1e-12).all()


def test_it_survives_a_score_that_is_not_finite(y):
    start = {"pole": 0.9, "gamma": 40.0}  # so long a step makes this undeclared γ negative
    result = gcvax.tune(build, start, y, optimizer=optax.adam(100.0), criterion="likelihood", max_steps=40)
    assert result.score <= result.history[0] and np.isfinite(result.history).all() and result.status == "max_steps"


def test_it_warns_of_the_common_scale_and_keeps_a_start_it_cannot_leave(y):
    start = {"pole": 0.9, "gamma": Positive(1.0), "q": Positive(1.0)}
    with pytest.warns(UserWarning, match="Hold one of them fixed"):
        result = gcvax.tune(build, start, y, optimizer=optax.sgd(-1.0), grid=0, max_steps=3)
    assert result.params["gamma"] == 1 and not result.converged


@pytest.mark.slow
def test_ten_parameters():
    def build(params):
        model = gcvax.Model(
            jnp.diag(params["poles"]),
            jnp.eye(3) + jnp.tril(params["mixing"] * jnp.ones((3, 1)), -1),
            jnp.diag(params["q"]),
            state_offset=params["bias"] * jnp.ones(3),
        )
        return model, 1.0

    truth = {
        "poles": jnp.array([0.9, 0.5, -0.7]),
        "q": jnp.array([1, 2, 4.0]),
        "mixing": jnp.array([0.5, -0.5, 0]),
        "bias": 0.3,
    }
    _, y = gcvax.simulate(jax.random.key(1), *build(truth), 3000)
    start = {"poles": Bounded(np.zeros(3), -1, 1), "q": Positive(np.ones(3)), "mixing": np.zeros(3), "bias": 0.0}
    result = gcvax.tune(build, start, y, criterion="likelihood", grid=0)
    assert result.converged and result.score <= gcvax.score(build(truth)[0], y, 1.0).gml
    np.testing.assert_allclose(result.params["poles"], truth["poles"], atol=0.06)


@pytest.mark.slow
def test_a_network_learns_the_noise_scales():
    rng, feature = np.random.default_rng(0), np.sin(np.arange(1500) / 30)
    y = np.cumsum(0.1 * rng.normal(size=1500)) + np.exp(feature) * rng.normal(size=1500)

    def noise(network):
        return jnp.exp(jax.vmap(network)(feature[:, None]))

    def build(network):
        return gcvax.Model(None, [1.0], [[0.01]], diffuse=True, noise_cov=noise(network)), 1.0

    network = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    result = gcvax.tune(build, network, y, criterion="likelihood", optimizer=optax.adam(0.05), max_steps=150)
    assert np.corrcoef(np.log(noise(result.params)), feature)[0, 1] > 0.98


def test_reverse_mode_over_a_long_series_stores_little():
    def score(A, y):
        return gcvax.score(gcvax.Model(A, jnp.ones(50), jnp.eye(50)), y, 1.0).gcv

    compiled = jax.jit(jax.grad(score)).lower(jnp.eye(50), jnp.zeros(100_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6
