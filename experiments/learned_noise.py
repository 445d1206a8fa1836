"""A network learns which samples to trust, through a smoother that tunes its own γ for each series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jaxtyping import Array, PyTree
from pydantic import PositiveFloat, PositiveInt
from rich.progress import track

import gcvax
from experiments.common import GREY, STYLE, Samples


def true_log_noise(quality: np.ndarray) -> np.ndarray:
    """Of a sample's noise variance, from a reading that the sensor sends beside it."""
    return 4 * quality**2


def recordings(rng: np.random.Generator, series: int, samples: int) -> tuple[Array, ...]:
    """Random walks, their samples at a noise level that differs from series to series, and the sensor's readings."""
    truth = rng.normal(size=(series, samples)).cumsum(1)
    quality, level = rng.uniform(-1, 1, truth.shape), np.exp(rng.uniform(-1, 1, (series, 1)))
    y = truth + level * np.exp(true_log_noise(quality) / 2) * rng.normal(size=truth.shape)
    return tuple(jnp.asarray(x, float) for x in (truth, y, quality))


def error(log_noise: Array, y: Array, truth: Array) -> Array:
    model = gcvax.Model(None, [1.0], [[1.0]], diffuse=True, noise_cov=jnp.exp(log_noise))
    gamma = gcvax.best_gamma(model, y, "likelihood")
    return jnp.mean((gcvax.smooth(model, y, gamma).fitted - truth) ** 2)


def run(
    key: Array,
    *,
    seed: int,
    series: PositiveInt,
    samples: Samples,
    steps: PositiveInt,
    learning_rate: PositiveFloat,
) -> dict:
    plt.style.use(STYLE)
    rng, optimizer = np.random.default_rng(seed), optax.adam(learning_rate)
    training, (truth, y, quality) = (recordings(rng, series, samples) for _ in range(2))
    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=key)
    errors = jax.jit(jax.vmap(error))

    def loss(network: PyTree, truth: Array, y: Array, quality: Array) -> Array:
        return errors(jnp.vectorize(network)(quality), y, truth).mean()

    @eqx.filter_jit
    def step(network: PyTree, state: PyTree) -> tuple[PyTree, PyTree, Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(network, *training)
        change, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    state, history = optimizer.init(eqx.filter(network, eqx.is_array)), []
    for _ in track(range(steps), "steps"):
        network, state, value = step(network, state)
        history.append(value)
    noises = {"equal": 0 * quality, "learned": jnp.vectorize(network)(quality), "true": true_log_noise(quality)}
    summary = {name: jnp.sqrt(errors(log_noise, y, truth).mean()) for name, log_noise in noises.items()}

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4))
    left.plot(np.sqrt(history))
    left.set(xlabel="step", ylabel="RMS error in training")
    readings = jnp.linspace(-1, 1, 101)
    learned = jax.vmap(network)(readings)
    right.plot(readings, true_log_noise(readings), "--", color=GREY, label="truth")
    right.plot(readings, learned - learned[50], label="network")
    right.set(xlabel="the sensor's reading", ylabel="log noise variance, less that at 0")
    right.legend()
    return {"held_out_rms_error": summary, "learned_noise": figure}
