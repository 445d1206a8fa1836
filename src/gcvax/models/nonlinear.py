"""A state-space model whose dynamics and sensors are any JAX functions."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from gcvax.compilation.snapshot import Snapshot
from gcvax.models.approximated import Approximated, Gaussian, WithResidual
from gcvax.models.flow import Flow
from gcvax.models.linearisation import RULES, Line
from gcvax.models.model import Model, spelled_out, varying_fields
from gcvax.models.user_functions import checked_function, checked_inputs, result_shape
from gcvax.numerics import runge_kutta
from gcvax.numerics.checks import checked_choice, checked_count, require
from gcvax.numerics.linalg import Scalar, Vector, diagonal, factor
from gcvax.numerics.precision import cast, common_dtype
from gcvax.numerics.settings import own_settings
from gcvax.numerics.trees import assembled, replaced


class Nonlinear(Approximated):
    """x[k+1] = f(x[k]) + w and y[k] = h(x[k]) + e, with Var w = Q and Var e = γ R. It goes wherever a `Model` does.

    The filter replaces f and h by lines near its present belief, and its scores are those of the linear model that it
    met on its way. The smoother does so near its own path, again and again until that settles.

    Args:
        transition: f, a JAX function or an Equinox module. It takes the state, `(n,)`, and returns the next.
        observation: h, likewise. It returns a number, or `(p,)`.
        process_cov: Q, `(n, n)` or `(T, n, n)`. It may be singular.
        initial_mean: The mean of the state at the first sample, `(n,)`.
        initial_cov: Its covariance, `(n, n)`.
        noise_cov: R, as for `Model`.
        inputs: An array, or a dict or tuple of arrays, with a row for each sample. Both functions then take that row
            as their second argument.
        angles: The indices of the outputs that are angles in radians. They are compared the short way round.
        rule: "taylor" takes Jacobians, as the extended Kalman filter does. "cubature" fits a line to 2n points that
            span the belief, and needs no derivative.

    Examples:
        >>> swing = lambda x: jnp.array([x[0] + 0.1 * x[1], x[1] - jnp.sin(x[0] + 0.1 * x[1])])
        >>> pendulum = gcvax.Nonlinear(swing, lambda x: jnp.sin(x[0]), 1e-3 * jnp.eye(2), [1.0, 0.0], 0.1 * jnp.eye(2))
        >>> y = jnp.array([0.9, 0.8, 0.8, 0.5, 0.3, -0.1, -0.3, -0.6])
        >>> print(np.round(gcvax.smooth(pendulum, y, gamma=0.01).mean[0], 1))
        [ 1.  -0.5]

    References:
        Särkkä and Svensson (2023); Arasaratnam and Haykin (2009) for cubature.
    """

    transition: Callable
    observation: Callable
    inputs: PyTree
    flow: Flow | None  # in continuous time, where `transition` is the drift and `process_cov` the diffusion
    fading: Scalar | None  # for `tune`: the share of each state's variance that a step adds as noise
    angles: tuple[int, ...] = eqx.field(static=True)
    rule: str = eqx.field(static=True)
    input_ndim: int = eqx.field(static=True)  # of the first array of the inputs, at one sample

    @own_settings
    def __init__(
        self,
        transition: Callable,
        observation: Callable,
        process_cov: ArrayLike | None,
        initial_mean: ArrayLike,
        initial_cov: ArrayLike,
        noise_cov: ArrayLike | None = None,
        inputs: PyTree = None,
        angles: Sequence[int] = (),
        rule: str = "taylor",
    ) -> None:
        self.rule, self.flow, self.fading = checked_choice("rule", rule, RULES), None, None
        dtype = common_dtype(*jax.tree.leaves((process_cov, initial_mean, initial_cov, noise_cov)))
        mean = cast(initial_mean, dtype)
        require(mean.ndim == 1 and mean.size > 0, f"initial_mean must have shape (n,), but has shape {mean.shape}.")
        require(not isinstance(initial_cov, str), "initial_cov of a nonlinear model must be a matrix.")
        self.inputs = checked_inputs(inputs, dtype)
        self.input_ndim = next((leaf.ndim - 1 for leaf in jax.tree.leaves(self.inputs)), 0)
        example = _example(mean, self.inputs, self.input_ndim)
        self.transition = checked_function("transition", transition, example)
        self.observation = checked_function("observation", observation, example)

        moved, seen = result_shape(self.transition, example), result_shape(self.observation, example)
        require(
            moved == mean.shape, f"transition must return shape {mean.shape}, as the state has, but returns {moved}."
        )
        require(
            len(seen) <= 1 and 0 not in seen, f"observation must return a number or shape (p,), but returns {seen}."
        )
        outputs = math.prod(seen)
        self.angles = tuple(
            checked_count("each of angles", k, -outputs, outputs - 1) % outputs for k in np.ravel(angles)
        )
        unknown_slope = np.zeros((*seen, len(mean)), dtype)
        self.linear = Model(None, unknown_slope, process_cov, mean, initial_cov, noise_cov=noise_cov)
        _require_one_length(self)

    @classmethod
    @own_settings
    def from_ode(
        cls,
        drift: Callable,
        observation: Callable,
        diffusion: ArrayLike | None,
        t: ArrayLike,
        initial_mean: ArrayLike,
        initial_cov: ArrayLike,
        noise_cov: ArrayLike | None = None,
        inputs: PyTree = None,
        angles: Sequence[int] = (),
        rule: str = "taylor",
        *,
        solver: Callable | None = None,
    ) -> "Nonlinear":
        """The model of dx = drift(x) dt + dw, with Var dw = V dt, at the times t.

        Args:
            drift: The rate of change of the state. An input holds from its sample to the next.
            observation: As for `Nonlinear`.
            diffusion: V, `(n, n)` or `(T, n, n)`. With zeros the state follows the equation exactly.
            t: The times of the samples, sorted. They may be uneven, and may repeat.
            initial_mean: The mean of the state at the first of them.
            initial_cov: Its covariance.
            noise_cov: As for `Nonlinear`.
            inputs: As for `Nonlinear`.
            angles: As for `Nonlinear`.
            rule: As for `Nonlinear`.
            solver: `solver(field, start, duration)` returns where a pytree ends that changes at the rate
                `field(pytree)`. The default takes as many Runge-Kutta steps as its accuracy needs, up to 4,096 between
                two samples. Give another for a stiff equation.

        Examples:
            >>> growth = lambda x: x * (1 - x)
            >>> model = gcvax.Nonlinear.from_ode(growth, lambda x: x[0], None, [0.0, 1.0, 3.0], [0.1], [[0.0]])
            >>> print(f"{gcvax.forecast(model, [0.1], gamma=0.01, steps=2).value[-1]:.3f}")
            0.691
        """
        try:
            model = cls(drift, observation, diffusion, initial_mean, initial_cov, noise_cov, inputs, angles, rule)
        except ValueError as error:
            error.args = (str(error).replace("transition", "drift", 1).replace("process_cov", "diffusion", 1),)
            raise
        model = replaced(model, flow=Flow.of(t, model.initial_mean.dtype, solver or runge_kutta.solved))
        _require_one_length(model)
        return model

    def __repr__(self) -> str:
        kind = "Nonlinear" if self.flow is None else "Nonlinear.from_ode"
        return f"{kind}(states={self.states}, outputs={self.outputs}, length={self.length}, rule={self.rule!r})"

    def varying(self) -> dict[str, PyTree]:
        has_rows = any(leaf.ndim > self.input_ndim for leaf in jax.tree.leaves(self.inputs)[:1])
        return {
            "inputs": jax.tree.map(lambda _: has_rows, self.inputs),
            "flow": jax.tree.map(lambda durations: durations.ndim > 0, self.flow),
        }

    def of_arrays(self) -> Self:
        example = _example(self.initial_mean, self.inputs, self.input_ndim)
        functions = {"transition": self.transition, "observation": self.observation}
        modules = {name: function for name, function in functions.items() if not isinstance(function, Snapshot)}
        return replaced(self, **{name: Snapshot.of(f, *example, outlives_tracers=True) for name, f in modules.items()})

    @property
    def reads_cov(self) -> bool:
        """Whether the stand-in depends on the covariance of the belief."""
        return self.rule == "cubature"

    @property
    def needs_noise(self) -> bool:
        return self.reads_cov

    def observing(self, near: Gaussian, y: Vector, gamma: Scalar) -> Model:
        """The stand-in for taking in the sample y. Its transition means nothing."""

        def on_one_branch(x: Vector) -> Vector:
            return self._turned_towards(centre, self._outputs(x))

        centre = self._outputs(near.mean)
        line = RULES[self.rule](on_one_branch, near)
        value = self._turned_towards(jnp.where(jnp.isnan(y), line.value, y), line.value)
        linear = replaced(self.linear, observation=line.slope, observation_offset=value - line.slope @ near.mean)
        if line.residual_cov is None:
            return linear
        sensor_cov = spelled_out(self.linear).noise_cov
        noise = {"noise_cov": sensor_cov + line.residual_cov / gamma, "sensor_cov": sensor_cov}
        return assembled(WithResidual, vars(linear) | noise)

    def advancing(self, near: Gaussian) -> Model:
        line = self._moved(near)
        if self.fading is not None:
            line = line.with_noise(self.fading * jnp.diag(diagonal(near.cov)))
        value, slope, process_cov = line
        return replaced(self.linear, transition=slope, state_offset=value - slope @ near.mean, process_cov=process_cov)

    def next_state(self, x: Vector, white: Vector) -> Vector:
        value, _, process_cov = self._moved(Gaussian(x, jnp.zeros_like(self.initial_cov)))
        return value + factor(process_cov) @ white  # type: ignore[arg-type]

    def random_sample(self, key: PRNGKeyArray, x: Vector, gamma: Scalar) -> Vector:
        noise = factor(gamma * spelled_out(self.linear).noise_cov) @ jax.random.normal(key, (self.outputs,), x.dtype)
        return self._turned_towards(jnp.zeros_like(noise), self._outputs(x) + noise)

    def _moved(self, near: Gaussian) -> Line:
        """With the process noise in its residual."""
        function, process_cov = self._of_the_state(self.transition), spelled_out(self.linear).process_cov
        if self.flow is None:
            return RULES[self.rule](function, near).with_noise(process_cov)
        return self.flow.linearised(function, process_cov, near, self.rule)

    def _outputs(self, x: Vector) -> Vector:
        return self._of_the_state(self.observation)(x)

    def _of_the_state(self, function: Callable) -> Callable[[Vector], Vector]:
        inputs = () if self.inputs is None else (self.inputs,)
        return lambda x: jnp.asarray(function(x, *inputs), x.dtype).reshape(-1)

    def _turned_towards(self, target: Vector, outputs: Vector) -> Vector:
        """The outputs, with whole turns added to each angle that bring it nearest to the target."""
        if not self.angles:
            return outputs
        turns = jnp.floor((target - outputs) / math.tau + 0.5)
        return outputs + jnp.where(np.isin(np.arange(self.outputs), self.angles), math.tau * turns, 0)


def _example(mean: Array, inputs: PyTree, input_ndim: int) -> tuple:
    """The types of the functions' arguments, whether the inputs have rows or are those of one sample."""
    state = jax.ShapeDtypeStruct(mean.shape, mean.dtype)
    if inputs is None:
        return (state,)
    axes_of_time = jax.tree.leaves(inputs)[0].ndim - input_ndim
    return state, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes_of_time:], leaf.dtype), inputs)


def _require_one_length(model: Nonlinear) -> None:
    rows = {name: getattr(model.linear, name) for name in varying_fields(model.linear)}
    lengths = {
        name: len(leaf)
        for name, tree in (rows | {"inputs": model.inputs, "t": model.flow}).items()
        for leaf in jax.tree.leaves(tree)
    }
    require(
        len(set(lengths.values())) <= 1, f"All that varies needs one row per sample, but the lengths are {lengths}."
    )
