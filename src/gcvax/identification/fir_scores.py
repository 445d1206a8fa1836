"""The scores of an impulse response from its equations all at once, for the search over its prior.

The filter takes the transient for states, which doubles their number. In the eigenvectors of its covariance it
only adds to the noise of the first rows, and the same scores take a tenth of the work.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from gcvax.filters.recursion.scores import Sums
from gcvax.numerics.linalg import Matrix, Scalar, Vector


class Rotated(NamedTuple):
    """Equations with the output in their last column."""

    head: Matrix  # those that the transient reaches,
    spreads: Vector  # and its variance in each, over the noise variance
    body: Matrix
    body_products: Matrix  # bodyᵀ body
    samples: Scalar  # the number of all equations
    leftover: Scalar  # the sum of squares of those that were reduced away

    @classmethod
    def of(cls, equations: np.ndarray, reach: np.ndarray, cov: np.ndarray, count: int, leftover: float) -> "Rotated":
        """The transient has covariance `cov`, and enters the first equations through `reach`."""
        spreads, directions = np.linalg.eigh(reach @ cov @ reach.T) if cov.any() else (np.zeros(0), np.zeros((0, 0)))
        head, body = directions.T @ equations[: len(spreads)], equations[len(spreads) :]
        return cls(*(jnp.asarray(x, float) for x in (head, spreads.clip(0), body, body.T @ body, count, leftover)))

    def solved(self, prior: Matrix, offsets: int, gamma: Scalar, transient: Scalar) -> tuple[Sums, Vector, Matrix]:
        """The sums, and the mean and the covariance over γ of the coefficients.

        `transient` scales its covariance. The last `offsets` coefficients lie beyond the prior, and are diffuse.
        """
        size, weights = len(prior) + offsets, 1 / (1 + transient * self.spreads)
        is_proper = np.arange(size) < len(prior)
        K = jnp.pad(prior, (0, offsets)) + np.diag(~is_proper)
        weighted = self.head * weights[:, None]
        once, twice = self.body_products + self.head.T @ weighted, self.body_products + weighted.T @ weighted
        # The posterior covariance over γ is (γ K⁻¹ + M)⁻¹, but K may be singular.
        system = gamma * np.diag(is_proper) + K @ once[:-1, :-1]
        cov = jnp.linalg.solve(system, K)
        to_residuals = jnp.append(-cov @ once[:-1, -1], 1)
        head, body = weighted @ to_residuals, self.body @ to_residuals
        sums = Sums(
            samples=self.samples,
            free=self.samples - offsets,
            residual_dof=self.samples - jnp.sum(1 - weights) - jnp.vdot(cov, twice[:-1, :-1]),
            ssr=self.leftover + head @ head + body @ body,
            quadratic=(self.leftover + head @ self.head[:, -1] + body @ self.body[:, -1]) / gamma,
            log_det=(self.samples - size) * jnp.log(gamma) - jnp.log(weights).sum() + jnp.linalg.slogdet(system)[1],
        )
        return sums, -to_residuals[:-1], cov

    def solved_by_qr(
        self, prior: Matrix, offsets: int, gamma: Scalar, transient: Scalar
    ) -> tuple[Sums, Vector, Matrix]:
        """The same in twice the time, where the normal equations would lose their digits."""
        size = len(prior) + offsets
        weights = jnp.pad(1 / (1 + transient * self.spreads), (0, len(self.body)), constant_values=1)
        equations = jnp.vstack([self.head, self.body]) * jnp.sqrt(weights)[:, None]
        L, y = block_diag(_factor(prior), jnp.eye(offsets)), equations[:, -1]
        Q, R = jnp.linalg.qr(jnp.vstack([equations[:, :-1] @ L, jnp.sqrt(gamma) * jnp.eye(len(prior), size)]))
        fitted, spread = y @ Q[: len(y)], solve_triangular(R, L.T, trans=1)
        residuals = Q @ fitted - jnp.pad(y, (0, len(prior)))
        sums = Sums(
            samples=self.samples,
            free=self.samples - offsets,
            residual_dof=self.samples - jnp.sum(1 - weights) - weights @ (Q[: len(y)] ** 2).sum(1),
            ssr=self.leftover + weights @ residuals[: len(y)] ** 2,
            quadratic=(self.leftover + residuals @ residuals) / gamma,
            log_det=(self.samples - size) * jnp.log(gamma) - jnp.log(weights).sum() + jnp.log(jnp.diag(R) ** 2).sum(),
        )
        return sums, fitted @ spread, spread.T @ spread


def _factor(prior: Matrix) -> Matrix:
    """Of a prior within rounding of this one, which is singular to rounding where the response has died out."""
    eps, variances = jnp.finfo(prior.dtype).eps, jnp.diag(prior)
    return jnp.linalg.cholesky(prior + jnp.diag(eps * (len(prior) * variances + eps * variances.max())))
