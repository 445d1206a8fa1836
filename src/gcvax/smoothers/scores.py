"""`score`: what the filter gives for a normal model, and what Laplace's method gives for a family."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from gcvax.compilation.program import program
from gcvax.doubts import raise_doubts
from gcvax.filters import drivers, methods
from gcvax.filters.arguments import checked
from gcvax.filters.recursion.scores import Scores, Sums
from gcvax.models.approximated import AnyModel
from gcvax.models.generalised import Generalised
from gcvax.numerics.checks import is_concrete
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.settings import pure
from gcvax.smoothers import iterated


@pure
def score(model: AnyModel, y: ArrayLike, gamma: ArrayLike, *, method: str = "auto") -> Scores:
    """The scores of the whole series, with no history kept.

    Under a family they are Laplace's, at the mode of the whole series. That takes memory in proportion to it.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, or a 1-D grid, which gives one score each.
        method: As for `filter`.

    Warns:
        DoubtfulFitWarning: If the search for that mode does not settle. The scores are then the worst there are.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> y = jnp.array([1.0, 3.0, 2.0, 4.0, 3.0, 6.0, 4.0, 7.0])
        >>> print(np.round(gcvax.score(model, y, gamma=jnp.array([0.1, 2.0, 100.0])).gcv, 2))
        [3.78 2.46 4.23]

    References:
        Bottegal and Pillonetto (2018), equations (4) and (5).
    """
    model, y, gamma = checked(model, y, gamma, grid=True)
    if not isinstance(model, Generalised):
        return drivers.scores(model, y, gamma, method)
    scores, converged = _laplace_scores(model, y, gamma, _filter_for(method, model, y, gamma))
    if is_concrete(converged):
        raise_doubts(iterated.doubts_of(np.asarray(converged)))
    return scores


def sums(model: AnyModel, y: ArrayLike, gamma: ArrayLike, method: str) -> Sums:
    """What `score` is made of. Those of independent series add up."""
    model, y, gamma = checked(model, y, gamma)
    if not isinstance(model, Generalised):
        return drivers.sums(model, y, gamma, method)
    return _laplace_sums(model, y, gamma, _filter_for(method, model, y, gamma))[0]


def _filter_for(method: str, model: Generalised, y: Array, gamma: Array) -> str:
    return methods.automatic(model, len(y), gamma) if method == "auto" else methods.form_for(method, model, gamma)


@program(3, plain_seconds=iterated.seconds_to_settle)
def _laplace_scores(model: Generalised, y: Array, gamma: Float[Array, "*grid"], method: str) -> tuple[Scores, Array]:
    if not gamma.ndim:
        sums, converged = _laplace_sums(model, y, gamma, method)
        return sums.scores(), converged
    sums, converged = jax.lax.map(lambda gamma: _laplace_sums(model, y, gamma, method), gamma)
    return sums.scores(), converged.all(0)


def _laplace_sums(model: Generalised, y: Array, gamma: Scalar, method: str) -> tuple[Sums, Bool[Array, " T"]]:
    """With flags on the samples that have settled."""
    stand_in, signal, converged = iterated.run(model, y, gamma, method.replace("covariance", "disturbance"))
    likelihood = model.likelihood(y.reshape(signal.shape), gamma)
    log_density, deviance = (terms.sum() for terms in likelihood.beyond_the_normal(likelihood.working(signal)))
    log_density = jnp.where(converged.all(), log_density, jnp.nan)
    found = drivers.sums(stand_in.linear, stand_in.samples, gamma, method).by_laplace(log_density, deviance, gamma)
    return found.worst_if_diverged(), converged
