"""A Kalman filter for each kind of noise and bandwidth. The state is the trend and its derivatives, then two rotations.

The step is written entry by entry, each entry an array over all members. That takes a twentieth of the time of the
library's own step under `vmap`, against which it is tested.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gcvax.models.discretisation import integrator
from gcvax.numerics.linalg import Matrix, Vector
from gcvax.numerics.loop import scan
from gcvax.streams.noise_kinds import kinds

NOISE_STATES = 4
UNKNOWN = 1e8  # the variance of the trend at its start, over that of the noise
LOST = 1e11  # a variance of its level from which it starts again, before it costs the filter its digits
HUGE = 1e50  # whose fourth power is still finite

Entry = Float[Array, "kinds bandwidths"]


class Members(NamedTuple):
    mean: Float[Array, "n kinds bandwidths"]
    cov: Float[Array, "pairs kinds bandwidths"]  # its upper triangle, row by row
    squares: Entry  # of the innovations, each over its variance
    log_det: Entry
    latest: Float[Array, "2 kinds bandwidths"]  # the last two innovations, at unit variance
    products: Float[Array, "3 kinds bandwidths"]  # of each with those one and two before it, and with its own cube

    @classmethod
    def start(cls, order: int) -> "Members":
        cov = np.pad(kinds().settled_cov, [(0, 0), (order, 0), (order, 0)])
        cov[:, :order, :order] = UNKNOWN * np.eye(order)
        zeros = np.zeros(kinds().bandwidths.shape)
        triangle = cov[:, *np.triu_indices(order + NOISE_STATES)].T[..., None] + zeros
        mean, latest, products = (np.stack([zeros] * count) for count in (order + NOISE_STATES, 2, 3))
        return cls(*jax.device_put((mean, triangle, zeros, zeros, latest, products)))

    @property
    def order(self) -> int:
        return len(self.mean) - NOISE_STATES

    def moments(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of one, by its place in the flattened table."""
        mean, triangle = (np.reshape(np.asarray(x), (len(x), -1))[:, member] for x in (self.mean, self.cov))
        cov = np.zeros((len(mean), len(mean)))
        cov[np.triu_indices(len(mean))] = triangle
        return mean, cov + np.triu(cov, 1).T


class Reports(NamedTuple):
    """After each sample. Of the state, only the trend."""

    squares: Float[Array, "T kinds bandwidths"]
    log_det: Float[Array, "T kinds bandwidths"]
    left_over: Float[Array, "T kinds bandwidths"]  # the sum of the innovations' first two squared autocorrelations
    peakedness: Float[Array, "T kinds bandwidths"]  # their kurtosis, over their number
    means: list[Float[Array, "T kinds bandwidths"]]
    variances: list[Float[Array, "T kinds bandwidths"]]


def filtered(members: Members, rows: Matrix, counts: Vector, keeps: Vector) -> tuple[Members, Reports]:
    """Over rows of [y, step, noise]. Each sample `counts` in the likelihood or not, and `keeps` a share of its sums."""
    order, table = members.order, kinds()
    states, roughness = range(len(members.mean)), table.roughness(order)
    pairs, observed = list(combinations_with_replacement(states, 2)), (0, order, order + 2)
    settled_cov = np.moveaxis(table.settled_cov, 0, -1)[..., None]

    def step(state: tuple, row: tuple) -> tuple[tuple, Reports]:
        (x, triangle, squares, log_det, latest, products), (y, A, Q, cosines, sines, R, counts, keep) = state, row

        def moved(v: list[Entry]) -> list[Entry]:
            trend = [v[i] + sum(A[i, j] * v[j] for j in range(i + 1, order)) for i in range(order)]
            parts = [(cosines[k], sines[k], v[order + 2 * k], v[order + 2 * k + 1]) for k in range(2)]
            return trend + [entry for c, s, re, im in parts for entry in (c * re - s * im, s * re + c * im)]

        # A (P − S) Aᵀ + S, for S the settled covariance of the noise, renews it exactly.
        def settled(i: int, j: int) -> np.ndarray | float:
            return settled_cov[i - order, j - order] if min(i, j) >= order else 0.0

        unsettled = {(i, j): entry - settled(i, j) for (i, j), entry in zip(pairs, triangle, strict=True)}
        columns = [moved([unsettled[min(i, j), max(i, j)] for i in states]) for j in states]
        both = [moved([column[i] for column in columns]) for i in states]
        P = {(i, j): both[i][j] + (roughness * Q[i, j] if j < order else settled(i, j)) for i, j in pairs}
        is_lost = P[0, 0] > LOST
        P |= {(i, j): jnp.where(is_lost, UNKNOWN * (i == j), P[i, j]) for i, j in pairs if i < order}
        x = [jnp.where(is_lost, x[0] * (i == 0), new) if i < order else new for i, new in enumerate(moved(x))]

        seen = ~jnp.isnan(y)
        with_y = [sum(P[min(i, j), max(i, j)] for j in observed) for i in states]
        variance = jnp.maximum(sum(with_y[j] for j in observed), 0) + R
        error, precision = jnp.where(seen, y - sum(x[j] for j in observed), 0), seen / variance
        x = [x[i] + with_y[i] * precision * error for i in states]
        P = {(i, j): P[i, j] - with_y[i] * precision * with_y[j] for i, j in pairs}
        squares, log_det = keep * squares + counts * precision * error**2, keep * log_det + counts * jnp.log(variance)
        whitened = counts * error * jnp.sqrt(precision)
        products = [
            keep * total + whitened * other
            for total, other in zip(products, [*latest, whitened.clip(-HUGE, HUGE) ** 3], strict=True)
        ]
        left_over = (products[0] / squares) ** 2 + (products[1] / squares) ** 2
        report = Reports(
            squares, log_det, left_over, products[2] / squares / squares, x[:order], [P[i, i] for i in range(order)]
        )
        return (x, [P[pair] for pair in pairs], squares, log_det, [whitened, latest[0]], products), report

    y, steps, noise = rows.T
    exponents = steps[:, None, None, None] * table.poles.T[..., None]
    cosines, sines = (jnp.exp(exponents.real) * wave(exponents.imag) for wave in (jnp.cos, jnp.sin))
    samples = y, *integrator(order, steps), cosines, sines, noise[:, None, None] * table.white[:, None], counts, keeps
    by_entry = tuple(list(field) if field.ndim > 2 else field for field in members)
    after, reports = scan(step, by_entry, samples)
    return Members(*map(jnp.asarray, after)), reports
