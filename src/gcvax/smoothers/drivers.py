"""`smooth` and `disturbances`: the states and the noises given the whole series."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import ArrayLike, Bool, Float, PyTree

from gcvax.compilation.program import program
from gcvax.doubts import Doubt, Remedy, raise_doubts
from gcvax.filters import methods
from gcvax.filters.arguments import checked, plain_seconds, takes_a_model
from gcvax.filters.padded_calls import with_padding
from gcvax.filters.recursion.leading_gap import waiting
from gcvax.filters.recursion.step import begin
from gcvax.filters.recursion.univariate import observed_noise
from gcvax.filters.recursion.zero_noise import lacks_noise, ready_for
from gcvax.models.approximated import AnyModel, Approximated
from gcvax.models.family import Family
from gcvax.models.generalised import Generalised
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import checked_level, is_concrete, require
from gcvax.numerics.linalg import (
    Matrix,
    Scalar,
    Vector,
    congruence,
    diagonal,
    flush,
    ratio,
    root,
    solve_semidefinite,
    unknown_kept,
)
from gcvax.numerics.loop import each
from gcvax.numerics.settings import own_settings, pure
from gcvax.numerics.tabular import Tabular
from gcvax.numerics.trees import replaced
from gcvax.smoothers import disturbance, iterated
from gcvax.smoothers.forward_backward import Posterior
from gcvax.smoothers.methods import chosen, for_iterating, posterior
from gcvax.smoothers.over_signals import OverSignals


class Smoothed(Tabular, eqx.Module):
    """The state at each sample, given the whole series.

    Attributes:
        mean: `(T, n)`.
        cov: `(T, n, n)`; infinite where the series leaves a diffuse start undetermined.
        fitted: C x + d, shaped like y, also where y is missing. Under a family it is the mean that this signal gives.
        leverage: The diagonal of the influence matrix, shaped like y. Its sum is δ.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> print(np.round(jnp.array([gcvax.smooth(model, y, 2.0).leverage.sum(), gcvax.score(model, y, 2.0).dof]), 2))
        [3.11 3.11]
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    fitted: Float[Array, "T *p"]
    leverage: Float[Array, "T *p"]
    _converged: Bool[Array, " T"] | None = None
    _signal_var: Float[Array, "T *p"] | None = None
    _linked: tuple[Family, Float[Array, "T *p"]] | None = None  # a family shaped like y, and the signal

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the iteration for a model that is not linear has settled. A linear one needs none."""
        return jnp.ones(self.mean.shape[:-2], bool) if self._converged is None else self._converged.all(-1)

    @own_settings
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the band about `fitted` that holds its true value with this probability.

        If γ was tuned only as a ratio, first multiply it and the model's covariances by `noise_var / gamma`.
        """
        require(self._signal_var is not None, "Only the result of gcvax.smooth has a band.")
        half = ndtri(jnp.asarray((1 + checked_level(level)) / 2, self.fitted.dtype)) * root(self._signal_var)  # type: ignore[arg-type]
        if self._linked is None:
            return self.fitted - half, self.fitted + half
        family, signal = self._linked
        ends = family.mean(signal - half), family.mean(signal + half)
        return jnp.minimum(*ends), jnp.maximum(*ends)


class Disturbances(Tabular, eqx.Module):
    """The noises at each sample, given the whole series.

    Attributes:
        process: The mean of w, `(T, n)`; row k leads from sample k to k + 1.
        process_cov: Its covariance, `(T, n, n)`.
        observation: The mean of e, shaped like y.
        observation_cov: Its covariance, `(T, p, p)`.
        leverage: As in `Smoothed`.
        adjoint: r, `(T, n)`. The first is the gradient of the log-likelihood in the initial mean.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> gcvax.disturbances(model, y, gamma=2.0).process_cov.shape
        (8, 1, 1)
    """

    process: Float[Array, "T n"]
    process_cov: Float[Array, "T n n"]
    observation: Float[Array, "T *p"]
    observation_cov: Float[Array, "T p p"]
    leverage: Float[Array, "T *p"]
    adjoint: Float[Array, "T n"]


@takes_a_model
@pure
def smooth(model: AnyModel, y: ArrayLike, gamma: ArrayLike, *, method: str = "auto") -> Smoothed:
    """Estimate the state at every sample from the whole series.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.
        method: "auto", "disturbance", "rts", "square_root", "information", "parallel" or "paige".

    Warns:
        DoubtfulFitWarning: If the iteration for a model that is not linear does not settle. Under a JAX
            transformation, read `converged`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> print(np.round(gcvax.smooth(model, y, gamma=2.0).fitted[:3], 2))
        [2.02 2.53 2.8 ]

    References:
        Durbin and Koopman (2012).
    """
    model, y, gamma = checked(model, y, gamma)
    method, linear, samples, settled = prepared(method, model, y, gamma)
    result = replaced(_smooth(linear, samples, gamma, method), _converged=settled and settled.converged)
    if isinstance(model, Generalised):
        result, is_loose = _through_the_link(model, y, gamma, for_iterating(method, model, y, gamma), result)
        raise_doubts(_of_separation(np.asarray(is_loose)) if is_concrete(is_loose) else [])
    if method == "paige":
        require(
            ~jnp.isnan(result.mean).any(),
            'method="paige" needs samples that determine the diffuse start. Use "disturbance".',
        )
    may_be_exact = not is_concrete(gamma) or lacks_noise(model, gamma)
    return replaced(result, cov=_without_negative_variances(result.cov)) if may_be_exact else result


@pure
def disturbances(model: AnyModel, y: ArrayLike, gamma: ArrayLike) -> Disturbances:
    """Estimate the process and measurement noise at every sample, given the whole series.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> round(float(gcvax.disturbances(model, y, gamma=2.0).observation[0]), 2)
        -1.02

    References:
        Durbin and Koopman (2012).
    """
    model, y, gamma = checked(model, y, gamma)
    if not isinstance(model, Model):
        _, model, y, _ = prepared("auto", model, y, gamma)
    return _disturbances(ready_for(model, gamma), y, gamma)


class Prepared(NamedTuple):
    method: str
    linear: Model
    samples: Array  # shaped like y
    settled: iterated.Settled | None = None


def prepared(method: str, model: AnyModel, y: Array, gamma: Scalar) -> Prepared:
    """The smoother to run, and the linear problem to run it on. Warns if an iteration towards that has not settled."""
    settled = None
    if isinstance(model, Approximated):
        settled = iterated.run(model, y, gamma, for_iterating(method, model, y, gamma))
        if is_concrete(settled.converged):
            raise_doubts(iterated.doubts_of(np.asarray(settled.converged)))
        model, y = settled.stand_in.linear, settled.stand_in.samples.reshape(y.shape)
    method = chosen(method, model, y, gamma)
    form = "information" if method == "information" else "covariance"
    return Prepared(method, methods.resolve(form, model, y, gamma)[1], y, settled)


def noise_given(model: Model, seen: Array) -> tuple[Matrix, Matrix]:
    """R⁻¹ among the outputs seen, and the matrix that predicts all of e from their part of it."""
    precision = solve_semidefinite(
        observed_noise(model, seen), jnp.eye(len(seen), dtype=model.observation.dtype) * seen
    )
    return precision, spelled_out(model).noise_cov @ precision


def _at_outputs(model: Model, y: Vector, gamma: Scalar, state: Posterior) -> tuple[Array, ...]:
    """The fitted values, the leverages, and the mean and covariance of e."""
    seen, full = ~jnp.isnan(y), spelled_out(model)
    fitted, R = full.observation @ state.mean + full.observation_offset, full.noise_cov
    spread = unknown_kept(full.observation, state.cov) if state.output_cov is None else state.output_cov
    spread = jnp.where(seen & seen[:, None] & (gamma != 0), spread, 0)
    precision, regression = noise_given(model, seen)
    noise = regression @ (jnp.where(seen, y, 0) - fitted)
    noise_cov = gamma * (R - regression @ R) + congruence(regression, spread)
    is_exact = flush(seen - diagonal(regression), jnp.asarray(1024.0))  # the fit passes through such an output
    leverage = jnp.where(gamma == 0, seen, ratio(diagonal(spread @ precision), gamma) + is_exact)
    return fitted, leverage, noise, noise_cov


@program(3, plain_seconds=plain_seconds, plain_call=with_padding)
def _smooth(model: Model, y: Array, gamma: Scalar, method: str) -> Smoothed:
    def at_outputs(sample: tuple[PyTree, Vector, Posterior]) -> tuple[Vector, ...]:
        row, y, state = sample
        variance = diagonal(unknown_kept(jnp.atleast_2d(timeline(row).observation), state.cov))
        variance = (
            variance if state.output_cov is None else jnp.where(jnp.isnan(y), variance, diagonal(state.output_cov))
        )
        return *_at_outputs(timeline(row), y, gamma, state)[:2], variance

    timeline, samples = Timeline.of(model), y.reshape(len(y), -1)
    states = posterior(method, model, samples, gamma)._replace(adjoint=None)
    fitted, leverage, variance = (x.reshape(y.shape) for x in each(at_outputs, (timeline.rows, samples, states)))
    return Smoothed(states.mean, states.cov, fitted, leverage, _signal_var=variance)


@program(3, plain_seconds=plain_seconds)
def _through_the_link(
    model: Generalised, y: Array, gamma: Scalar, method: str, found: Smoothed
) -> tuple[Smoothed, Array]:
    """With flags on the samples whose signal only the tether holds."""
    samples = y.reshape(len(y), -1)
    family = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, samples.shape).reshape(y.shape), model.family)
    is_loose = OverSignals.of(model, samples, gamma).is_loose(method, found.fitted.reshape(samples.shape))
    return replaced(found, fitted=family.mean(found.fitted), _linked=(family, found.fitted)), is_loose & found.converged


def _of_separation(is_loose: np.ndarray) -> list[Doubt]:
    finding = (
        "The signal runs off to infinity at {count} samples, of which the first is {first}, as it does where all "
        "counts are zero or outcomes are wholly separated. It was stopped at a large value, and has no band there."
    )
    remedies = [Remedy("give the diffuse states a finite initial_cov")]
    count, first = int(is_loose.sum()), int(is_loose.argmax())
    return [Doubt.of("separated", finding, remedies, count=count, first=first)] if count else []


@jax.jit
def _without_negative_variances(cov: Float[Array, "T n n"]) -> Float[Array, "T n n"]:
    """Without noise, some states are known exactly, and rounding leaves their variance on either side of zero."""
    return jnp.where(jnp.eye(cov.shape[-1], dtype=bool) & (cov < 0), cov - jax.lax.stop_gradient(cov), cov)


@program(plain_seconds=plain_seconds, plain_call=with_padding)
def _disturbances(model: Model, y: Array, gamma: Scalar) -> Disturbances:
    timeline, samples = Timeline.of(model), y.reshape(len(y), -1)
    final, found = disturbance.details(Timeline.of(waiting(model, samples)), begin(model, "covariance"), samples, gamma)
    start = final.start.problem.solve()

    def noises(row: PyTree, y: Vector, found: disturbance.Details) -> tuple[Array, ...]:
        Q, (r, N) = spelled_out(timeline(row)).process_cov, found.later
        _, leverage, *noise = _at_outputs(timeline(row), y, gamma, found.posterior)
        return *start.marginal(Q @ r, Q - congruence(Q, N)), *noise, leverage

    w, w_cov, e, e_cov, leverage = jax.vmap(noises)(timeline.rows, samples, found)
    return Disturbances(w, w_cov, e.reshape(y.shape), e_cov, leverage.reshape(y.shape), found.posterior.adjoint)  # type: ignore[arg-type]
