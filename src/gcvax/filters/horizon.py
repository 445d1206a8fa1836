"""The errors of forecasts so many steps ahead, from every sample of a series."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Int, PyTree

from gcvax.compilation.program import program
from gcvax.filters import methods, predictions
from gcvax.filters.arguments import checked, plain_seconds
from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Start
from gcvax.filters.recursion.leading_gap import waiting
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.step import Carry, advance, begin, mean_and_cov, observe
from gcvax.filters.recursion.zero_noise import ready_for
from gcvax.filters.scans import sequential
from gcvax.filters.scans.sequential import Report, Samples
from gcvax.models.approximated import AnyModel, Gaussian, linear_part
from gcvax.models.model import Model
from gcvax.models.nonlinear import Nonlinear
from gcvax.models.timelines import Timeline
from gcvax.numerics.least_squares import LeastSquares
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.trees import replaced, take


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
    def expected(belief: Gaussian, origin: Int[Array, ""]) -> Vector:
        def onward(state: Carry, k: Int[Array, ""]) -> tuple[Carry, None]:
            state = advance(timeline.at(k), state)
            return state if isinstance(model, Nonlinear) else _without_covariance(state), None

        state, _ = lax.scan(onward, _as_state(belief), origin + jnp.arange(steps))
        target = observe(timeline.at(origin + steps), state._replace(sums=no_sums), y[origin + steps], gamma)
        return predictions.of_the_sample(target, gamma)[0]

    no_sums = begin(model, form).sums
    beliefs = _reports(model, y, gamma, form, lambda step: mean_and_cov(step.filtered))
    timeline, origins, targets = Timeline.of(model), jnp.arange(len(y) - steps), y[steps:]
    forecasts = jax.vmap(expected)(take(beliefs, slice(-steps)), origins)
    weights = ~jnp.isnan(targets) * (_weights(linear_part(model), y, steps) if any(model.diffuse) else 1)
    errors = jnp.where(weights > 0, jnp.nan_to_num(targets) - forecasts, 0)
    return Sums.of_errors(weights, weights * errors**2, jnp.zeros((), y.dtype))


def _reports(model: AnyModel, y: Samples, gamma: Scalar, form: str, report: Report) -> PyTree:
    return sequential.run(Timeline.of(waiting(model, y)), begin(model, form), y, gamma, report=report)[1]


def _weights(model: Model, y: Samples, steps: int) -> Samples:
    """A forecast that extrapolates from the first few samples would outweigh all others, whatever the parameters.

    So it fades out as its leverage in the regression on the diffuse states goes from 1 to 2.
    """

    def leverages(problem: LeastSquares, rows: Matrix) -> Vector:
        return problem.solve().marginal(rows, jnp.zeros_like(rows[:, 0]))[1]

    regression = replaced(model, process_cov=None, initial_cov=jnp.zeros_like(model.initial_cov), noise_cov=None)
    problems, rows = _reports(
        regression,
        y,
        jnp.ones((), y.dtype),
        "covariance",
        lambda step: (step.filtered.start.problem, step.updates.error),
    )
    found = jax.vmap(leverages)(take(problems, slice(-steps)), rows[steps:])
    return jnp.where(found < 2, 2 - found, 0).clip(max=1)


def _as_state(belief: Gaussian) -> Carry:
    """What has infinite variance is read by no forecast that counts."""
    mean, cov = belief.mean[:, None], jnp.where(jnp.isinf(belief.cov), 0, belief.cov)
    return Carry(Covariance.without_sensitivities(mean, cov), Start.unknown(0, mean.dtype))


def _without_covariance(state: Carry) -> Carry:
    """The signal of a linear model does not depend on it, and the gradient would spend n times the work on zeros.

    Under a family, the forecast is then the mean at the expected signal. Over a vague one it would have no bound.
    """
    return state._replace(belief=Covariance.without_sensitivities(state.belief.mean, jnp.zeros_like(state.belief.cov)))
