"""The curve a fixed number of samples back, for many samples at once, under one bandwidth and kind of noise."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gcvax.compilation.padding import padded, size_class
from gcvax.compilation.program import Program
from gcvax.filters.recursion.covariance import Covariance
from gcvax.models.composite import Sample, composite
from gcvax.models.model import Model
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.trees import take
from gcvax.smoothers.forward_backward import updated
from gcvax.streams.estimates import Best
from gcvax.streams.noise_filters import LOST, NOISE_STATES, UNKNOWN
from gcvax.streams.noise_kinds import BANDWIDTHS, kinds
from gcvax.streams.stream_state import Banks, StreamState, filtered
from gcvax.streams.validation_gate import WARM_UP_ROWS

MOST_LAGGED = 1024  # samples at once


class Spline(NamedTuple):
    """One member of a bank, with its state before the rows."""

    roughness: Scalar | float
    poles: Array | np.ndarray
    settled_cov: Matrix | np.ndarray
    white: Scalar | float
    mean: Vector | np.ndarray
    cov: Matrix | np.ndarray

    @classmethod
    def in_white_noise(cls, gamma: float, mean: np.ndarray, cov: np.ndarray) -> "Spline":
        """From a GCV filter, whose noise has the variance γ."""
        return cls(1 / gamma, np.zeros(0, complex), np.zeros((0, 0)), 1.0, mean, cov / gamma)

    def model(self, step: Scalar, noise: Scalar) -> Model:
        turns = jnp.exp(step * self.poles)
        sample = Sample(
            self.white * noise, step, jnp.asarray(self.roughness), 0 * step, turns.real, turns.imag, turns.real * 0 + 1
        )
        return composite(jnp.eye(self.order)[-1], jnp.asarray(self.settled_cov), sample)

    @property
    def order(self) -> int:
        return len(self.mean) - (NOISE_STATES if len(self.poles) else 0)


def may_lag_together(now: StreamState, steps: np.ndarray, lag: int, long_gap: float) -> int:
    """How many of the samples after these steps. Near the start and around a gap, each needs the exact smoother."""
    is_start_known = np.asarray(now.earlier.grid.state.start.problem.pivots)[0].all()
    if not lag or not is_start_known or now.taken <= max(lag, WARM_UP_ROWS) or now.calibration.is_open:
        return 1
    gaps = np.flatnonzero(np.append(now.recent[:, 1], steps) > min(long_gap, 100) * now.calibration.scale[0])
    return max(int(gaps[0]) - len(now.recent), 1) if gaps.size else len(steps)


def lagged_by_member(earlier: Banks, rows: np.ndarray, lag: int, bests: Best) -> np.ndarray:
    """`lagged_moments` for the last few rows, each under its best filter and at σ² = 1. `earlier` precedes the rows."""
    starts = np.arange(len(rows) - len(bests.point), len(rows)) - lag
    moments, few = np.empty((2, *bests.mean.shape)), len(starts) == 1
    size = size_class(max(len(rows), 0 if few else lag + MOST_LAGGED + 64))
    rows = padded(rows, size, np.array([np.nan, 0, 1]))
    filters = np.where(bests.member < 0, ~bests.point, bests.member)
    for one in np.unique(filters):
        own = starts[filters == one]
        found = lagged_moments(_spline(earlier, one), rows, own if few else np.resize(own, MOST_LAGGED), lag)
        moments[:, filters == one] = np.asarray(found)[:, : len(own), : moments.shape[-1]]
    return moments


def _spline(banks: Banks, one: int) -> Spline:
    """A member of the noise bank, or the complement of a point of the grid."""
    if one < 0:
        mean, cov = map(np.asarray, filtered(banks.grid, int(~one)))
        return Spline.in_white_noise(np.asarray(banks.grid.own["gamma"])[~one], mean, cov)
    assert banks.noise is not None
    table, members, kind = kinds(), banks.noise.members, one // BANDWIDTHS
    noise = table.poles[kind], table.settled_cov[kind], table.white[kind]
    return Spline(table.roughness(members.order).flat[one], *noise, *members.moments(one))


@Program
def lagged_moments(spline: Spline, rows: Matrix, starts: Int[Array, " k"], lag: int) -> Float[Array, "2 k m"]:
    """The mean and variance of the trend at each of `starts`, given rows of [y, step, noise] up to `lag` after it."""
    order = spline.order
    _, (means, covs, transitions, updates) = jax.lax.scan(partial(_step, spline), (spline.mean, spline.cov), rows)

    def look_further(ahead: Array, state: tuple) -> tuple:
        """The fixed-point smoother: `cross` is the covariance of the trend then with the state now."""
        mean, variance, cross = state
        row, gain, error, error_variance = take(updates, starts + ahead)
        cross = cross @ transitions[starts + ahead].mT
        with_y = (cross * row[:, None]).sum(-1)
        share = with_y / error_variance[:, None]
        return mean + share * error, variance - share * with_y, cross - with_y[..., None] * gain[:, None]

    cross = covs[starts, :order]
    first = means[starts, :order], jnp.diagonal(cross, 0, 1, 2), cross
    return jnp.stack(jax.lax.fori_loop(1, lag + 1, look_further, first)[:2])


def _step(spline: Spline, state: tuple[Vector, Matrix], row: Vector) -> tuple[tuple[Vector, Matrix], tuple]:
    """The library's step with one change, for which `sequential.run` has no place: a trend that is lost starts again,
    and the transition that is reported drops it. Nothing reads the derivatives in γ, so they are never computed."""
    model, (mean, cov) = spline.model(row[1], row[2]), state
    predicted, _ = Covariance(mean[:, None], 0 * mean[:, None], cov, 0 * cov).advance(model)
    is_trend = np.arange(len(mean)) < spline.order
    is_kept = ~is_trend | (predicted.cov[0, 0] <= LOST)  # as the bank starts a trend again
    predicted = predicted._replace(
        mean=jnp.where(is_kept, predicted.mean[:, 0], mean[0] * np.eye(len(mean))[0])[:, None],
        cov=jnp.where(is_kept & is_kept[:, None], predicted.cov, UNKNOWN * np.diag(is_trend)),
    )
    informed, updates = updated(model, predicted, row[:1], jnp.ones(()))
    after = informed.mean[:, 0], informed.cov
    return after, (*after, is_kept[:, None] * jnp.asarray(model.transition), take(updates, 0))
