"""The GCV filter over a whole series, with its history or with its last scores alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from gcvax.compilation.program import program
from gcvax.doubts import Doubt, Remedy, raise_doubts
from gcvax.filters import methods, predictions
from gcvax.filters.arguments import checked, plain_seconds, takes_a_model
from gcvax.filters.likelihood import collapsing, rank_deficient
from gcvax.filters.padded_calls import with_padding
from gcvax.filters.recursion.scores import Scores, Sums
from gcvax.filters.recursion.step import Carry, Step, mean_and_cov
from gcvax.filters.scans.sequential import Samples
from gcvax.filters.state import State
from gcvax.models.approximated import AnyModel, Approximated, linear_part
from gcvax.models.model import Model
from gcvax.numerics.checks import is_concrete
from gcvax.numerics.cores import across_cores, joined
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.settings import pure
from gcvax.numerics.trees import take


class Filtered(Scores):
    """The `Scores` of every prefix of the series, and the state given that prefix.

    Attributes:
        mean: The filtered state, `(T, n)`.
        cov: Its covariance, `(T, n, n)`; infinite while a diffuse start leaves it undetermined.
        innovation: Each sample less its prediction from those before, `(T, p)`; NaN where it is missing.
        innovation_cov: The covariance of that, `(T, p, p)`; infinite while the prediction is undetermined.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> filtered = gcvax.filter(model, y, gamma=2.0)
        >>> filtered.mean.shape, filtered.gcv.shape
        ((8, 1), (8,))
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    innovation: Float[Array, "T p"]
    innovation_cov: Float[Array, "T p p"]
    _last: Carry | None = None  # as one row, so that indexing every leaf by the sample stays possible

    @property
    def state(self) -> State:
        """The state predicted past the last sample, from which `step` or `update` goes on."""
        if self._last is None or not jnp.ndim(self.gcv):
            raise ValueError("Only the result of gcvax.filter on a whole series has a state.")
        return State(jax.tree.map(lambda leaf: leaf.squeeze(self.gcv.ndim - 1), self._last))

    @property
    @pure
    def standardised(self) -> Float[Array, "T p"]:
        """The innovations made uncorrelated and of unit variance, `(T, p)`; NaN where missing or undetermined.

        If the model is right they are white noise. If γ was tuned as a ratio, their variance is `noise_var / gamma`.
        """
        return jnp.vectorize(predictions.standardised, signature="(p),(p,p)->(p)")(self.innovation, self.innovation_cov)


@takes_a_model
@pure
def filter(model: AnyModel, y: ArrayLike, gamma: ArrayLike, *, method: str = "auto") -> Filtered:
    """Filter a series, and score it at every sample.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise. It may be 0.
        method: "auto", "covariance", "square_root", "information", "parallel", "blocked" or "steady".

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> round(float(gcvax.filter(model, y, gamma=2.0).mean[-1, 0]), 2)
        5.63

    References:
        Bottegal and Pillonetto (2018), equations (4) and (5); de Jong (1991) for the diffuse start.
    """
    model, y, gamma = checked(model, y, gamma)
    method, model = methods.resolve(method, model, y, gamma, in_blocks=False)
    filtered = _filter(model, y, gamma, method)
    if isinstance(model, Approximated) and is_concrete(filtered.mean):
        raise_doubts(_of_divergence(np.asarray(filtered.mean)))
    return filtered


def _of_divergence(mean: np.ndarray) -> list[Doubt]:
    finding = (
        "The filter diverged at sample {sample}: a function, its derivative or the solution of the differential "
        "equation was not finite there."
    )
    remedies = Remedy("check the functions near the last finite state"), Remedy("start from a closer prior")
    lost = np.flatnonzero(~np.isfinite(mean).all(1))
    return [Doubt.of("diverged", finding, remedies, sample=int(sample)) for sample in lost[:1]]


def scores(model: AnyModel, y: Array, gamma: Float[Array, "*grid"], method: str) -> Scores:
    """The filter's after the last sample, for arguments that are `checked`."""
    method, model = methods.resolve(method, model, y, gamma)
    if not gamma.ndim:
        return _score(model, y, gamma, method)
    blocks = across_cores(lambda block, *shared: _score(*shared, block, method), gamma, model, y, samples=len(y))
    return joined(blocks, len(gamma))


@program(3, plain_seconds=plain_seconds, plain_call=with_padding)
def _filter(model: Model, y: Array, gamma: Scalar, method: str) -> Filtered:
    def report(step: Step) -> tuple:
        state = step.filtered
        return rank_deficient.sums_of(state), state.sums.log_det, mean_and_cov(state), ahead.read(step, gamma)

    samples = y.reshape(len(y), -1)
    ahead = predictions.Ahead.of(model, len(y)) if isinstance(model, Model) else predictions.AsMet()
    last, (sums, summed, (mean, cov), read) = methods.run(method, model, samples, gamma, report, beside=ahead.readers)
    spent = sums.samples - sums.free
    whole = summed + rank_deficient.log_det_missing_after(linear_part(model), samples, last.start.problem)
    sums = sums._replace(log_det=jnp.where(spent == spent[-1], whole, sums.log_det))
    expected, variance = ahead.completed(methods.start(method, model), read, gamma)
    states = {"mean": mean, "cov": cov, "innovation": samples - expected, "innovation_cov": variance}
    return Filtered(**vars(sums.scores()), **states, _last=take(last, None))


@program(3, plain_seconds=plain_seconds, plain_call=with_padding)
def _score(model: Model, y: Array, gamma: Float[Array, "*grid"], method: str) -> Scores:
    def one(gamma: Scalar) -> Scores:
        return _sums(model, y, gamma, method).scores()

    return jax.vmap(one)(gamma) if gamma.ndim else one(gamma)


def sums(model: AnyModel, y: Array, gamma: Scalar, method: str) -> Sums:
    """What `scores` is made of."""
    method, model = methods.resolve(method, model, y, gamma)
    return _sums(model, y, gamma, method)


@program(3, plain_seconds=plain_seconds)
def _sums(model: Model, y: Array, gamma: Scalar, method: str) -> Sums:
    arguments, of_series = (model, y.reshape(len(y), -1), gamma), partial(_sums_of_series, method)
    if collapsing.pays(model) and method not in methods.PARTICULAR:
        return collapsing.sums(arguments, of_series=of_series)
    return of_series(*arguments)


def _sums_of_series(method: str, model: Model, samples: Samples, gamma: Scalar) -> Sums:
    last, _ = methods.run(method, model, samples, gamma)
    missing = rank_deficient.log_det_missing_after(linear_part(model), samples, last.start.problem)
    return last.sums._replace(log_det=last.sums.log_det + missing)
