"""The filter's state as a caller sees it."""

import equinox as eqx
from jax import Array
from jaxtyping import Float

from gcvax.filters.likelihood.rank_deficient import sums_of
from gcvax.filters.recursion.scores import Scores
from gcvax.filters.recursion.step import Carry, moments


class State(eqx.Module):
    """What the filter carries from sample to sample. Read it through its properties.

    After `update` it describes the state at that sample; after `predict` or `step`, at the
    next. A state that a diffuse start leaves undetermined has infinite variance.

    Examples:
        >>> model = gcvax.Model.trend(level=1.0)
        >>> state, scores = gcvax.step(model, gcvax.init(model), 3.0, gamma=2.0)
        >>> print(state.mean, state.cov.round(2))
        [3.] [[3.]]
    """

    carry: Carry  # in the filter's own form, which may change between releases

    @property
    def mean(self) -> Float[Array, " n"]:
        """x."""
        return moments(self.carry).mean[:, 0]

    @property
    def mean_sensitivity(self) -> Float[Array, " n"]:
        """ζ = ∂x/∂γ."""
        return moments(self.carry).mean_sensitivity[:, 0]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """P."""
        return moments(self.carry).cov

    @property
    def cov_sensitivity(self) -> Float[Array, "n n"]:
        """Σ = ∂P/∂γ."""
        return moments(self.carry).cov_sensitivity

    @property
    def scores(self) -> Scores:
        """The scores of the samples so far."""
        return sums_of(self.carry).scores()
