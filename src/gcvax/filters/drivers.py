"""`filter` and `score`: the GCV filter over a whole series."""

from functools import partial

import jax
from jax import Array
from jaxtyping import ArrayLike, Float

from gcvax.filters import methods
from gcvax.filters.arguments import checked
from gcvax.filters.carry import Carry, mean_and_cov
from gcvax.filters.scores import Scores
from gcvax.models.model import Model
from gcvax.numerics.cores import across_cores, joined
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.settings import pure


class Filtered(Scores):
    """The `Scores` of every prefix of the series, and the state given that prefix.

    Attributes:
        mean: The filtered state, `(T, n)`.
        cov: Its covariance, `(T, n, n)`; infinite while a diffuse start leaves it undetermined.
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]


@pure
def filter(model: Model, y: ArrayLike, gamma: ArrayLike, *, method: str = "auto") -> Filtered:
    """Filter a series, and score it at every sample.

    Args:
        model: The model.
        y: The samples, `(T,)` or `(T, p)`. NaN is missing.
        gamma: γ, the variance of the measurement noise.
        method: "auto", "covariance", "square_root", "information", "parallel", "blocked" or "steady".
    """
    model, y, gamma = checked(model, y, gamma)
    method, model = methods.resolve(method, model, y, gamma, in_blocks=False)
    return _filter(gamma, model, y, method=method)


@pure
def score(model: Model, y: ArrayLike, gamma: ArrayLike, *, method: str = "auto") -> Scores:
    """The scores of the whole series, with no history kept.

    The arguments are those of `filter`, but `gamma` may be a 1-D grid, which gives one score each.
    """
    model, y, gamma = checked(model, y, gamma, grid=True)
    method, model = methods.resolve(method, model, y, gamma)
    if not gamma.ndim:
        return _score(gamma, model, y, method=method)
    return joined(across_cores(partial(_score, method=method), gamma, model, y, samples=len(y)), len(gamma))


@partial(jax.jit, static_argnames="method")
def _filter(gamma: Scalar, model: Model, y: Array, method: str) -> Filtered:
    def report(state: Carry) -> tuple:
        return state.sums, mean_and_cov(state)

    _, (sums, (mean, cov)) = methods.run(method, model, y.reshape(len(y), -1), gamma, report)
    return Filtered(**vars(sums.scores()), mean=mean, cov=cov)


@partial(jax.jit, static_argnames="method")
def _score(gamma: Float[Array, "*grid"], model: Model, y: Array, method: str) -> Scores:
    def one(gamma: Scalar) -> Scores:
        return methods.run(method, model, y.reshape(len(y), -1), gamma)[0].sums.scores()

    return jax.vmap(one)(gamma) if gamma.ndim else one(gamma)
