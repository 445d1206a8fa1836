"""Random draws: from a model, and from the posterior given a series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from gcvax.compilation.program import program
from gcvax.filters.arguments import checked, checked_gamma, checked_model, plain_seconds
from gcvax.models.approximated import AnyModel, Approximated
from gcvax.models.generalised import Generalised, checked_distribution
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import checked_count
from gcvax.numerics.linalg import Scalar, Vector, factor, identity
from gcvax.numerics.loop import scan
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import replaced
from gcvax.smoothers.drivers import noise_given, prepared
from gcvax.smoothers.methods import posterior


class Noises(NamedTuple):
    first: Float[Array, " n"]
    process: Float[Array, "T n"]
    observation: Float[Array, "T p"]


@pure
def simulate(key: PRNGKeyArray, model: AnyModel, gamma: ArrayLike, length: int | None = None) -> tuple[Array, Array]:
    """Draw the states, `(T, n)`, and the samples, `(T,)` or `(T, p)` as the observation has one axis or more.

    Args:
        key: A JAX random key.
        model: The model. A diffuse state starts at its initial mean.
        gamma: γ, the variance of the measurement noise. It may be 0.
        length: T. A time-varying model needs none.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> states, y = gcvax.simulate(jax.random.key(0), model, gamma=2.0, length=100)
        >>> states.shape, y.shape
        ((100, 1), (100,))
    """
    model = checked_model(model, gamma)
    length = checked_count("length", model.length if length is None else length)
    if model.length not in (None, length):
        raise ValueError(f"The model has {model.length} rows, but length is {length}. Leave length out.")
    gamma = checked_gamma(gamma, model, zero=not isinstance(model, Generalised))
    states, y = (_simulate if isinstance(model, Model) else _simulate_approximated)(key, model, gamma, length)
    return states, checked_distribution(y, model.family, model.dispersion(gamma)) if isinstance(
        model, Generalised
    ) else y


def sample(
    key: PRNGKeyArray, model: AnyModel, y: ArrayLike, gamma: ArrayLike, num_samples: int = 1, *, method: str = "auto"
) -> Float[Array, "num_samples T n"]:
    """The simulation smoother: draw whole paths of the state given the series.

    Args:
        key: A JAX random key.
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.
        num_samples: How many to draw.
        method: As for `smooth`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> gcvax.sample(jax.random.key(0), model, y, gamma=2.0, num_samples=5).shape
        (5, 8, 1)

    References:
        Durbin and Koopman (2002).
    """
    return _draws(key, model, y, gamma, num_samples, method, False)


def sample_disturbances(
    key: PRNGKeyArray, model: AnyModel, y: ArrayLike, gamma: ArrayLike, num_samples: int = 1, *, method: str = "auto"
) -> tuple[Float[Array, "num_samples T n"], Float[Array, "num_samples T *p"]]:
    """Draw w and e given the series: the noises of the paths that `sample` draws with the same key.

    Args:
        key: A JAX random key.
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.
        num_samples: How many to draw.
        method: As for `smooth`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> w, e = gcvax.sample_disturbances(jax.random.key(0), model, y, gamma=2.0, num_samples=5)
        >>> w.shape, e.shape
        ((5, 8, 1), (5, 8))

    References:
        Durbin and Koopman (2002).
    """
    return _draws(key, model, y, gamma, num_samples, method, True)


@pure
def _draws(
    key: Array, model: AnyModel, y: ArrayLike, gamma: ArrayLike, count: int, method: str, noises: bool
) -> PyTree:
    model, y, gamma = checked(model, y, gamma)
    method, linear, y, _ = prepared(method, model, y, gamma)
    return _draw_all(key, linear, y, gamma, checked_count("num_samples", count), method, noises)


def _noises(key: PRNGKeyArray, model: Model, gamma: Scalar, length: int) -> Noises:
    def normal(key: PRNGKeyArray, cov: Array, *leading: int) -> Array:
        root = jax.vmap(factor)(cov) if cov.ndim == 3 else factor(cov)
        return (root @ jax.random.normal(key, (*leading, cov.shape[-1], 1), cov.dtype))[..., 0]

    model, keys = spelled_out(model), jax.random.split(key, 3)
    return Noises(
        normal(keys[0], model.initial_cov) * ~np.array(model.diffuse),
        normal(keys[1], model.process_cov, length),
        normal(keys[2], gamma * model.noise_cov, length),
    )


def _seconds_to_simulate(_: Array, model: AnyModel, gamma: Scalar, length: int) -> float:
    return plain_seconds(model, np.empty(length), gamma)


@program(3, plain_seconds=_seconds_to_simulate)
def _simulate(key: PRNGKeyArray, model: Model, gamma: Scalar, length: int) -> tuple[Array, Array]:
    timeline, noises = Timeline.of(spelled_out(model)), _noises(key, model, gamma, length)

    def step(x: Vector, row: tuple) -> tuple[Vector, tuple[Vector, Vector]]:
        now, w, e = spelled_out(timeline(row[0])), *row[1:]
        return now.transition @ x + now.state_offset + w, (x, now.observation @ x + now.observation_offset + e)

    _, (states, y) = scan(step, model.initial_mean + noises.first, (timeline.rows, *noises[1:]))
    return states, y[:, 0] if model.observation.ndim == 1 else y


@program(3, plain_seconds=_seconds_to_simulate)
def _simulate_approximated(key: PRNGKeyArray, model: Approximated, gamma: Scalar, length: int) -> tuple[Array, Array]:
    """The model's own functions draw, and no stand-in."""

    def step(x: Vector, row: tuple) -> tuple[Vector, Vector]:
        return timeline(row[0]).next_state(x, row[1]), x

    def sensed(row: PyTree, key: PRNGKeyArray, x: Vector) -> Vector:
        return timeline(row).random_sample(key, x, gamma)

    timeline, (of_states, of_samples) = Timeline.of(model), jax.random.split(key)
    whites = _noises(of_states, replaced(model.linear, process_cov=identity(model.initial_mean)), gamma, length)
    _, states = scan(step, model.initial_mean + whites.first, (timeline.rows, whites.process))
    y = jax.vmap(sensed)(timeline.rows, jax.random.split(of_samples, length), states)
    return states, y[:, 0] if model.linear.observation.ndim == 1 else y


def _seconds_to_draw(_: Array, model: Model, y: Array, __: Scalar, count: int, *___: object) -> float:
    """Draws share the covariances, so n of them cost as much as one filter."""
    return plain_seconds(model, y, np.empty(1 + count // (4 * model.states)))


@program(4, 5, 6, plain_seconds=_seconds_to_draw)
def _draw_all(key: Array, model: Model, y: Array, gamma: Scalar, count: int, method: str, want_noises: bool) -> PyTree:
    samples, full = y.reshape(len(y), -1), spelled_out(model)

    def draw(key: PRNGKeyArray) -> PyTree:
        # Durbin and Koopman add a simulated path to the smoothed difference. Moving the simulated
        # noises into the offsets is the same, and spares a path that may grow without bound.
        noises = _noises(key, model, gamma, len(y))
        shaken = replaced(
            model,
            initial_mean=model.initial_mean + noises.first,
            state_offset=full.state_offset + noises.process,
            observation_offset=full.observation_offset + noises.observation,
        )
        states = posterior(method, shaken, samples, gamma).mean
        if not want_noises:
            return states
        w, e = _noises_of(states, Timeline.of(full), samples, noises)
        return w, e.reshape(y.shape)

    return jax.vmap(draw)(jax.random.split(key, count))


def _noises_of(states: Array, timeline: Timeline, y: Array, prior: Noises) -> tuple[Array, Array]:
    """The noises of a path. Those that it does not fix, the last w and a missing e, come from the prior."""

    def at(row: PyTree, x: Vector, y: Vector, e: Vector) -> tuple[Vector, Vector]:
        model, seen = spelled_out(timeline(row)), ~jnp.isnan(y)
        residual = jnp.where(seen, y, 0) - model.observation @ x - model.observation_offset
        return model.transition @ x + model.state_offset, e + noise_given(model, seen)[1] @ (residual - e)

    expected, e = jax.vmap(at)(timeline.rows, states, y, prior.observation)
    return jnp.concatenate([states[1:] - expected[:-1], prior.process[-1:]]), e
