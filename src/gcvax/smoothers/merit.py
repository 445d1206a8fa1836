"""How improbable a path is: what the line search of the iterated smoother must not let rise.

It is minus the log of the posterior density, but for one change. A path that breaks dynamics without noise has no
density at all, and yet the search must pass through such paths. So a step's cost grows with its square only until its
slope is well above any that the smoother has found, and then in proportion. That is an exact penalty: it leaves the
mode where it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.univariate import measurements
from gcvax.filters.scans.sequential import Samples
from gcvax.models.model import Model, spelled_out
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar, Vector, ldl, ratio, solve_lower
from gcvax.numerics.trees import prepend, replaced

Path = Float[Array, "T n"]


class Merit(NamedTuple):
    """The covariances are held as they are at the start of the line. That of each step is L diag(variances) Lᵀ."""

    noise_cov: Float[Array, "*T p p"] | None
    lower: Float[Array, "T n n"]
    variances: Path
    steepest: Vector  # the slope of a step's cost, at most

    @classmethod
    def of(cls, linear: Model, adjoint: Path, spread: Vector) -> "Merit":
        """From the stand-in at the start of the line, the adjoint of its smoother, and the spread of each state."""
        process_covs = jnp.broadcast_to(spelled_out(linear).process_cov, (len(adjoint), *linear.initial_cov.shape))
        lower, variances = jax.vmap(ldl)(prepend(linear.initial_cov, process_covs[:-1]))
        pulls = jnp.vecmat(adjoint, lower)
        return cls(linear.noise_cov, lower, variances, jnp.maximum(2 * abs(pulls).max(0), ratio(1.0, spread)))

    def __call__(self, linear: Model, path: Path, y: Samples, gamma: Scalar) -> Scalar:
        """`linear` is the stand-in at the path itself. Samples without noise leave nothing to weigh, and give 0."""
        total = self._of_steps(linear, path) + ratio(self._of_samples(linear, path, y), gamma)
        return total * (gamma != 0)

    def _of_steps(self, linear: Model, path: Path) -> Scalar:
        full = spelled_out(linear)
        expected = prepend(full.initial_mean, (jnp.matvec(full.transition, path) + full.state_offset)[:-1])
        sizes = abs(jax.vmap(solve_lower)(self.lower, (path - expected)[..., None])[..., 0])
        knee = self.steepest * self.variances
        return jnp.where(sizes < knee, ratio(sizes**2, 2 * self.variances), self.steepest * (sizes - knee / 2)).sum()

    def _of_samples(self, linear: Model, path: Path, y: Samples) -> Scalar:
        def squares(row: PyTree, x: Vector, y: Vector) -> Scalar:
            measured = measurements(timeline(row), y)
            return ((measured.value - measured.row @ x) ** 2 / measured.noise).sum()

        timeline = Timeline.of(replaced(linear, noise_cov=self.noise_cov))
        return jax.vmap(squares)(timeline.rows, path, y).sum() / 2
