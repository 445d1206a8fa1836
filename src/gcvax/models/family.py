"""`Family`: how a sample is distributed about its signal."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PRNGKeyArray, PyTree

from gcvax.models.density_table import DensityTable
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.peak import Entries, curvature, derivative, peak

NEAR_ENOUGH = 0.5  # in log density, for a start: what one standard deviation costs
TABLES_AT_ONCE = 64


class Family(eqx.Module):
    """The distribution of a sample given its signal. A family of your own needs only `log_density` and `mean`.

    Every method works entry by entry. The fields hold numbers, or arrays with a value for each sample or output, and
    anything else must be static. The other methods follow from the first two, and may be overridden by closed forms.

    Attributes:
        is_discrete: Set it on a class whose samples are whole numbers.

    Examples:
        >>> class Geometric(gcvax.families.Family):
        ...     is_discrete = True
        ...
        ...     def log_density(self, y, signal, gamma):
        ...         return jnp.where(y >= 0, y * signal - (y + 1) * jax.nn.softplus(signal), -jnp.inf)
        ...
        ...     def mean(self, signal):
        ...         return jnp.exp(signal)
        >>> model = gcvax.Generalised(gcvax.Model.trend(level=0.0), Geometric())
        >>> print(gcvax.smooth(model, [0, 5, 1, 2], 1.0).fitted.round(2))
        [2. 2. 2. 2.]
    """

    is_discrete: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, y: Entries, signal: Entries, gamma: Entries) -> Entries:
        """With its constant. It is smooth in the signal, which may be any number, and −∞ for an impossible y."""

    @abstractmethod
    def mean(self, signal: Entries) -> Entries:
        """The expected sample."""

    def weight(self, y: Entries, signal: Entries, gamma: Entries) -> Entries:
        """The precision of the normal density that stands in for this one. By default, the size of its curvature."""
        return curvature(lambda signal: self.log_density(y, signal, gamma), signal)

    def start(self, y: Entries, gamma: Entries) -> Entries:
        """A finite signal that suits y. By default it is sought from zero."""
        return self._likeliest(y, gamma, NEAR_ENOUGH)

    def deviance(self, y: Entries, signal: Entries, gamma: Entries) -> Entries:
        """2γ times what the log density lacks of its greatest value. It takes the place of a squared residual."""
        return 2 * gamma * (self.log_density(y, self._likeliest(y, gamma), gamma) - self.log_density(y, signal, gamma))

    def variance(self, signal: Entries, gamma: Entries) -> Entries:
        """Of a sample. By default it is summed from the density, which is slow."""
        return for_each_entry(lambda family, *at: table_of(family, *at).variance, self, signal, gamma)

    def sample(self, key: PRNGKeyArray, signal: Entries, gamma: Entries) -> Entries:
        """A random one. By default it is drawn from a table of the density."""

        def quantile(family: Self, signal: Scalar, gamma: Scalar, chance: Scalar) -> Scalar:
            return table_of(family, signal, gamma).quantile(chance)

        drawn = for_each_entry(quantile, self, signal, gamma, 1 - jax.random.uniform(key, signal.shape, signal.dtype))
        return jnp.ceil(drawn) if self.is_discrete else drawn

    def is_possible(self, y: Entries) -> Bool[Array, "*shape"]:
        """Whether y can occur."""
        is_finite = jnp.isfinite(self.log_density(y, jnp.zeros_like(y), jnp.ones_like(y)))
        return is_finite & (y == jnp.round(y)) if self.is_discrete else is_finite

    def is_informative(self) -> ArrayLike:
        """False for a sample that says nothing of its signal, as one of no trials. It counts as missing."""
        return True

    def is_distribution(self, gamma: Entries) -> ArrayLike:
        """False for a quasi-likelihood, which gives a mean and a variance, but neither draws nor quantiles."""
        return True

    def _likeliest(self, y: Entries, gamma: Entries, least_gain: float | None = None) -> Entries:
        family, y, gamma = lax.stop_gradient((self, y, gamma))
        return peak(lambda signal: family.log_density(y, signal, gamma), jnp.zeros_like(y), least_gain)


def typical_sample(family: Family, signal: Entries) -> Entries:
    mean = family.mean(signal)
    return jnp.round(mean) if family.is_discrete else mean


def table_of(family: Family, signal: Scalar, gamma: Scalar) -> DensityTable:
    """For a family whose fields are numbers."""

    def log_density(y: Entries) -> Entries:
        return jnp.where(family.is_possible(y), family.log_density(y, signal, gamma), -jnp.inf)

    mean = family.mean(signal)
    spread = abs(derivative(family.mean)(signal)) / jnp.sqrt(
        family.weight(typical_sample(family, signal), signal, gamma)
    )
    spread = jnp.where(jnp.isfinite(spread) & (spread > 0), spread, abs(mean))
    spread = jnp.maximum(spread, 1) if family.is_discrete else spread
    return DensityTable.of(log_density, *lax.stop_gradient((mean, spread)), family.is_discrete)


def for_each_entry(function: Callable[..., Scalar], *arguments: PyTree, at_once: int = TABLES_AT_ONCE) -> Entries:
    """`function` of the single numbers of arguments that broadcast, a few at a time."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), arguments)
    return lax.map(lambda one: function(*one), flat, batch_size=at_once).reshape(shape)
