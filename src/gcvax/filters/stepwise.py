"""The GCV filter one sample at a time, as pure functions of a state."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from gcvax.compilation.program import Program
from gcvax.filters.arguments import checked, checked_model
from gcvax.filters.methods import form_for
from gcvax.filters.recursion.information import Information
from gcvax.filters.recursion.scores import Scores
from gcvax.filters.recursion.step import advance, begin, observe
from gcvax.filters.recursion.zero_noise import lacks_noise, start_variances
from gcvax.filters.state import State
from gcvax.models.approximated import AnyModel
from gcvax.models.model import Model
from gcvax.numerics.linalg import gram
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import replaced


@pure
def init(model: AnyModel, *, method: str = "auto") -> State:
    """The state before the first sample: (4a) to (4e).

    Args:
        model: The model, of which only the prior is read.
        method: "covariance", "square_root" or "information". "auto" is the first in float64
            and the second in float32.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> print(gcvax.init(model).cov)
        [[inf]]

    References:
        Bottegal and Pillonetto (2018).
    """
    model = checked_model(model)
    return State(begin(model, form_for(method, model, jnp.asarray(jnp.inf))))


def step(model: AnyModel, state: State, y: ArrayLike, gamma: ArrayLike) -> tuple[State, Scores]:
    """`update`, then `predict`: (5a) to (5i). Returns the state for the next sample, and the scores so far.

    Args:
        model: The model of this sample alone. Take it from a time-varying one with `model.at(k)`.
        state: From `init`, `predict` or `step`, or the `state` of what `filter` returned.
        y: The sample, a number or `(p,)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> state, scores = jax.lax.scan(lambda state, y: gcvax.step(model, state, y, 2.0), gcvax.init(model), y)
        >>> round(float(scores.gcv[-1]), 2)
        2.46

    References:
        Bottegal and Pillonetto (2018).
    """
    state, scores = update(model, state, y, gamma)
    return predict(model, state), scores


@pure
def update(model: AnyModel, state: State, y: ArrayLike, gamma: ArrayLike) -> tuple[State, Scores]:
    """Take in one sample. Returns the filtered state, and the scores so far.

    Args:
        model: The model of this sample alone. Take it from a time-varying one with `model.at(k)`.
        state: From `init`, `predict` or `step`, or the `state` of what `filter` returned.
        y: The sample, a number or `(p,)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> state, scores = gcvax.update(model, gcvax.init(model), 3.0, gamma=2.0)
        >>> print(state.mean, state.cov.round(2))
        [3.] [[2.]]
    """
    model = _constant(model, state)
    y = y if hasattr(y, "shape") else jnp.asarray(y, state.carry.sums.ssr.dtype)
    model, y, gamma = checked(model, y[None], gamma)  # type: ignore[index]
    if any(model.diffuse) and lacks_noise(model, gamma):
        state = _ready_for_no_noise(model, state, gamma)
    return _update(model, state, y, gamma)


@pure
def predict(model: AnyModel, state: State) -> State:
    """Move the state on to the next sample: x ← A x + b and P ← A P Aᵀ + Q.

    Args:
        model: The model whose transition leads from this sample to the next.
        state: From `update`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> state, scores = gcvax.update(model, gcvax.init(model), 3.0, gamma=2.0)
        >>> print(gcvax.predict(model, state).cov.round(2))
        [[3.]]
    """
    return _predict(_constant(model, state), state)


def _constant(model: AnyModel, state: State) -> AnyModel:
    model = checked_model(model, state.carry.sums.ssr)
    if model.length is not None:
        raise ValueError("A step needs the model of one sample. Pass model.at(k) for a time-varying model.")
    return model


@Program
def _ready_for_no_noise(model: Model, state: State, gamma: Array) -> State:
    """What `ready_for` does to a prior, for a state that has seen no sample."""
    belief = state.carry.belief
    if isinstance(belief, Information):
        raise ValueError('method="information" divides by gamma, which is 0. Use "auto".')
    variances = start_variances(model, gamma)[np.array(model.diffuse)] * (state.carry.sums.samples == 0)
    spread = gram(belief.columns[:, :-1], variances)
    belief, _ = belief.advance(replaced(model, transition=None, process_cov=spread, state_offset=None))
    return State(state.carry._replace(belief=belief))


@Program
def _update(model: Model, state: State, y: Array, gamma: Array) -> tuple[State, Scores]:
    state = State(observe(model, state.carry, y.ravel(), gamma).filtered)
    return state, state.scores


@Program
def _predict(model: Model, state: State) -> State:
    return State(advance(model, state.carry))
