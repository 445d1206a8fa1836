"""Predictions past the end of a series."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import ArrayLike, Float

from gcvax.compilation.program import Program, program
from gcvax.filters import methods, predictions
from gcvax.filters.arguments import checked, plain_seconds
from gcvax.filters.recursion.forms import FORMS
from gcvax.filters.recursion.step import Step, mean_and_cov
from gcvax.models.approximated import AnyModel
from gcvax.models.generalised import Generalised, checked_distribution
from gcvax.models.model import Model
from gcvax.models.predictive import Predictive
from gcvax.numerics.checks import checked_count, checked_level
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.settings import own_settings, pure
from gcvax.numerics.tabular import Tabular
from gcvax.numerics.trees import replaced
from gcvax.smoothers.drivers import prepared


class Forecast(Tabular, eqx.Module):
    """The samples and states to come.

    Attributes:
        value: The expected samples, `(steps,)` or `(steps, p)` as y has one axis or two.
        std: Their standard deviations, measurement noise included.
        mean: The expected states, `(steps, n)`.
        cov: Their covariances, `(steps, n, n)`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> low, high = gcvax.forecast(model, y, gamma=2.0, steps=1).interval(0.95)
        >>> print(low.round(1), high.round(1))
        [1.7] [9.5]
    """

    value: Float[Array, "steps *p"]
    std: Float[Array, "steps *p"]
    mean: Float[Array, "steps n"]
    cov: Float[Array, "steps n n"]
    _predictive: Predictive | None = None  # under a family, shaped like `value`

    @own_settings
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the interval that holds each sample with this probability.

        For counts they are whole numbers, and with them included the probability is at least this.
        """
        chance = jnp.asarray((1 + checked_level(level)) / 2, self.std.dtype)
        if (predictive := self._predictive) is None:
            return self.value - ndtri(chance) * self.std, self.value + ndtri(chance) * self.std
        chance = checked_distribution(chance, predictive.family, predictive.dispersion)
        return _quantile(predictive, 1 - chance), _quantile(predictive, chance)


@pure
def forecast(model: AnyModel, y: ArrayLike, gamma: ArrayLike, steps: int, *, method: str = "auto") -> Forecast:
    """Predict the samples after y, and their states.

    Args:
        model: The model. One that varies with time needs T + `steps` rows.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.
        steps: How many samples to predict.
        method: As for `filter`.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> print(np.round(gcvax.forecast(model, y, gamma=2.0, steps=3).std, 2))
        [2.   2.24 2.45]

    References:
        Durbin and Koopman (2012).
    """
    model, y, gamma = checked(model, y, gamma, ahead=checked_count("steps", steps))
    if isinstance(model, Generalised):
        return _under_a_family(model, y, gamma, steps, method)
    method, model = methods.resolve(method, model, y, gamma)
    return _forecast(model, y, gamma, steps, method, True)


def _under_a_family(model: Generalised, y: Array, gamma: Scalar, steps: int, method: str) -> Forecast:
    """From the mode of the whole past, which is closer than the filter's."""
    methods.form_for(method, model, gamma)
    extended = jnp.concatenate([y, jnp.full((steps, *y.shape[1:]), jnp.nan, y.dtype)])
    _, linear, working, settled = prepared("square_root" if method == "square_root" else "auto", model, extended, gamma)
    method, linear = methods.resolve(method, linear, working, gamma)
    of_signal = _forecast(linear, working[: len(y)], gamma, steps, method, False)
    return _through_the_link(of_signal, model.at(slice(len(y), None)), gamma, settled.converged.all())  # type: ignore[union-attr]


@Program
def _through_the_link(of_signal: Forecast, future: Generalised, gamma: Scalar, has_settled: Array) -> Forecast:
    def like_the_samples(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (len(signal), future.outputs)).reshape(signal.shape)

    signal = jnp.where(has_settled, of_signal.value, jnp.nan)
    family, dispersion = jax.tree.map(like_the_samples, (future.family, future.dispersion(gamma)))
    predictive = Predictive(family, signal, of_signal.std**2, dispersion)
    mean, variance, _ = predictive.moments()
    return replaced(of_signal, value=mean, std=jnp.sqrt(variance), _predictive=predictive)


_quantile = Program(Predictive.quantile)


@program(3, 4, 5, plain_seconds=plain_seconds)
def _forecast(model: Model, y: Array, gamma: Scalar, steps: int, method: str, with_noise: bool) -> Forecast:
    past, future = model.at(slice(len(y))), model.at(slice(len(y), None))
    state, _ = methods.run(method, past, y.reshape(len(y), -1), gamma)
    unseen = jnp.full((steps, model.outputs), jnp.nan, y.dtype)

    def report(step: Step) -> tuple:
        return mean_and_cov(step.filtered), predictions.of_the_sample(step, gamma * with_noise)

    form = method if method in FORMS else "covariance"
    _, ((mean, cov), (value, spread)) = methods.run(form, future, unseen, gamma, report, state)
    std = jnp.sqrt(jnp.diagonal(spread, 0, 1, 2))
    return Forecast(value.reshape(steps, *y.shape[1:]), std.reshape(steps, *y.shape[1:]), mean, cov)
