"""The distribution of a sample to come: that of its family, mixed over a normal signal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gcvax.models.density_table import DensityTable
from gcvax.models.family import Family, for_each_entry, table_of
from gcvax.numerics.linalg import Scalar, ratio, root
from gcvax.numerics.loop import iterate
from gcvax.numerics.peak import Entries

HERMITE_NODES = 15
# A large count is nearly fixed by its signal, so that its chance below a value is a step. That takes a fine, even grid.
EVEN_NODES, WIDEST = 257, 5.5  # the latter in standard deviations


class Moments(NamedTuple):
    mean: Entries
    variance: Entries
    slope: Entries  # of the regression of the sample on its signal


class Predictive(NamedTuple):
    """It works entry by entry."""

    family: Family
    signal: Entries
    variance: Entries  # of the signal; infinite where that is undetermined
    dispersion: Entries

    def moments(self) -> Moments:
        nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
        nodes, weights = (x.astype(self.signal.dtype) for x in (nodes, weights / weights.sum()))

        def given(node: Scalar) -> tuple[Entries, Entries]:
            signal = self.signal + std * node
            return self.family.mean(signal), self.family.variance(signal, self.dispersion)

        def expected(values: Entries, weights: np.ndarray = weights) -> Entries:
            return jnp.tensordot(weights, values, 1)

        is_unknown = self.variance == jnp.inf
        std = root(jnp.where(is_unknown, 0, self.variance))
        means, variances = jax.vmap(given)(jnp.asarray(nodes))
        mean = expected(means)
        variance = jnp.where(is_unknown, jnp.inf, expected(variances + (means - mean) ** 2))
        return Moments(mean, variance, ratio(expected(means - mean, weights * nodes), std))

    def quantile(self, chance: Scalar) -> Entries:
        """The least value that the sample stays at or below with this chance."""
        return for_each_entry(_quantile, lax.stop_gradient(self), chance, at_once=1)


def _quantile(one: Predictive, chance: Scalar) -> Scalar:
    def halved(_: Scalar, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = ends
        middle = jnp.sinh((jnp.arcsinh(low / unit) + jnp.arcsinh(high / unit)) / 2) * unit
        middle = jnp.where(high - low < abs(middle), (low + high) / 2, middle)
        is_short = weights @ jax.vmap(DensityTable.cumulative, (0, None))(tables, middle) < chance
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    nodes = jnp.linspace(-WIDEST, WIDEST, EVEN_NODES, dtype=one.signal.dtype)
    weights, precision = jax.nn.softmax(-(nodes**2) / 2), jnp.finfo(nodes.dtype)
    signals = one.signal + root(one.variance) * nodes
    tables = jax.vmap(lambda signal: table_of(one.family, signal, one.dispersion))(signals)
    # The quantile lies among those of the parts, which may be many decades apart.
    of_parts = jax.vmap(DensityTable.quantile, (0, None))(tables, chance)
    unit = jnp.maximum(abs(of_parts).min(), precision.eps**2 * abs(of_parts).max()) + precision.tiny
    low, _ = iterate(precision.bits, halved, (of_parts.min(), of_parts.max()))
    found = jnp.floor(low) + 1 if one.family.is_discrete else low
    return jnp.where(one.variance == jnp.inf, jnp.sign(chance - 1 / 2) * jnp.inf, found)
