"""The errors of forecasts so many steps ahead, from every sample of a series."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Int

from gcvax.compilation.program import program
from gcvax.filters import methods, predictions
from gcvax.filters.arguments import checked, plain_seconds
from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Start
from gcvax.filters.recursion.leading_gap import waiting
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, Step, advance, begin, mean_and_cov, observe
from gcvax.filters.recursion.zero_noise import ready_for
from gcvax.filters.scans import sequential
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel, Gaussian
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import take


@dataclass(frozen=True)
class Horizon:
    steps: int

    def __call__(self, model: AnyModel, y: ArrayLike, gamma: ArrayLike, method: str) -> Sums:
        """The sums whose `gml` is the mean squared error."""
        model, y, gamma = checked(model, y, gamma)
        form = methods.form_with_gains(method, model, gamma)
        return _sums(ready_for(model, gamma), y.reshape(len(y), -1), gamma, form, self.steps)


@program(3, 4, plain_seconds=plain_seconds)
def _sums(model: AnyModel, y: Samples, gamma: Scalar, form: str, steps: int) -> Sums:
    def report(step: Step) -> tuple[Gaussian, Scalar]:
        return mean_and_cov(step.filtered), step.filtered.sums.samples - step.filtered.sums.free

    def expected(belief: Gaussian, origin: Int[Array, ""]) -> Vector:
        def onward(state: Carry, k: Int[Array, ""]) -> tuple[Carry, None]:
            state = advance(timeline.at(k), state)
            return _without_covariance(state) if isinstance(model, Model) else state, None

        state, _ = lax.scan(onward, _as_state(belief), origin + jnp.arange(steps))
        target = observe(timeline.at(origin + steps), state, y[origin + steps], gamma)
        return predictions.of_the_sample(target, gamma)[0]

    _, (beliefs, spent) = sequential.run(Timeline.of(waiting(model, y)), begin(model, form), y, gamma, report=report)
    timeline, origins, targets = Timeline.of(model), jnp.arange(len(y) - steps), y[steps:]
    forecasts = jax.vmap(expected)(take(beliefs, slice(-steps)), origins)
    # A forecast may rest on a diffuse state that is not known yet, if a sample on its way goes into fixing one.
    counts = ~jnp.isnan(targets) & (spent[steps:] == spent[:-steps])[:, None]
    errors = jnp.where(counts, jnp.nan_to_num(targets) - forecasts, 0)
    return Sums.of_errors(counts, errors**2, jnp.zeros((), y.dtype))


def _as_state(belief: Gaussian) -> Carry:
    """What has infinite variance is read by no forecast that counts."""
    mean, cov = belief.mean[:, None], jnp.where(jnp.isinf(belief.cov), 0, belief.cov)
    return Carry(Covariance.without_sensitivities(mean, cov), Start.unknown(0, mean.dtype))


def _without_covariance(state: Carry) -> Carry:
    """The mean of a linear model does not depend on it, and the gradient would spend n times the work on zeros."""
    return state._replace(belief=Covariance.without_sensitivities(state.belief.mean, jnp.zeros_like(state.belief.cov)))
