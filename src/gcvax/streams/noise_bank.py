"""What noise a live spline has: filters for each kind run beside the GCV filters, and are weighed by likelihood."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from gcvax.models.coloured_noise import SIZE_WIDTH
from gcvax.numerics.linalg import Scalar
from gcvax.streams.noise_filters import Members, Reports, Weights, filtered
from gcvax.streams.noise_kinds import kinds
from gcvax.streams.spline_rows import Rows

CLEAR = 2.0  # nats, by which coloured noise must beat white
MOST_OF = 0.8  # the lead over white of the members that fail the checks. Less, and the colour is the signal's
LARGE = 0.5  # of a kind's free size, from which it must pass stricter checks
# The innovations' first two squared autocorrelations may sum to this. Those of a tone sum to 0.44 to 2.
LEFT_OVER, LEFT_OVER_IF_LARGE, LEFT_OVER_IF_STEEP = 0.4, 0.04, 0.55  # no table holds the very shape of a stop band
KURTOSIS_IF_LARGE = 4.0  # that of normal noise is 3, and a signal of pulses has far more
FEWEST = 16  # samples, from which the noise may be found coloured
# The band allows for a signal this much rougher than its average so far. At 1 it held 77% of a step, a peak or a chirp.
ROUGHER = 2.5
STEEP = 1e-4  # the white share of the variance that parts the steep filters in the table of kinds from the rest
BY_CHANCE = 10  # over the samples: χ² with two degrees of freedom passes it once in 150 times


class Tally(NamedTuple):
    """Of the values. Like the members' sums, it is discounted if the stream forgets."""

    unspent: Scalar  # values still needed to fix the trend's start
    samples: Scalar
    mean: Scalar
    squares: Scalar


class Verdict(NamedTuple):
    """After each sample: the average of the members with the noise that was found, white or coloured."""

    is_coloured: Bool[Array, " T"]
    member: Int[Array, " T"]  # the best of them, in the flattened table
    noise_var: Float[Array, " T"]
    mean: Float[Array, "T m"]
    variance: Float[Array, "T m"]


class NoiseBank(NamedTuple):
    members: Members
    tally: Tally
    is_forced: Scalar  # 1 if the noise is known to be coloured

    @classmethod
    def start(cls, order: int, *, is_forced: bool) -> "NoiseBank":
        """At order 1 its trends are still cubic. A random walk is rougher than filtered noise, which would win."""
        order = max(order, 2)
        return cls(Members.start(order), Tally(*np.array([order, 0.0, 0, 0])), np.float64(is_forced))  # type: ignore[arg-type]

    def run(self, rows: Rows, share: Scalar | None) -> tuple["NoiseBank", Verdict]:
        """`share` is 1 − forgetting."""
        tally, (tallies, weights) = jax.lax.scan(lambda tally, y: _tallied(share, tally, y), self.tally, rows.y)
        members, reports = filtered(self.members, rows, weights)
        verdicts = jax.vmap(partial(_verdict, self.is_forced > 0))(tallies, reports)
        return NoiseBank(members, tally, self.is_forced), verdicts


def _tallied(share: Scalar | None, tally: Tally, y: Scalar) -> tuple[Tally, tuple[Tally, Weights]]:
    seen = ~jnp.isnan(y)
    counts, keep = (seen & (tally.unspent == 0)).astype(float), 1.0 - (0 if share is None else share) * seen
    samples, change = keep * tally.samples + counts, counts * jnp.where(seen, y - tally.mean, 0)
    mean = tally.mean + change / jnp.maximum(samples, 1)
    squares = keep * tally.squares + change * (change + tally.mean - mean)
    after = Tally((tally.unspent - seen).clip(0), samples, mean, squares)
    return after, (after, Weights(counts, keep))


def _is_credible(tally: Tally, report: Reports) -> Array:
    """Whether what each member takes for noise looks like it. The best of the bank may still be a poor fit to a signal,
    such as a tide or a heartbeat, which it would then erase."""
    table, chance = kinds(), BY_CHANCE / tally.samples
    is_large = report.squares / tally.squares > (LARGE * table.free_size[:, None]) ** 2
    is_steep = table.white[:, None] < STEEP
    left_over = jnp.where(is_steep, LEFT_OVER_IF_STEEP, jnp.where(is_large, LEFT_OVER_IF_LARGE, LEFT_OVER))
    is_normal = tally.samples * report.peakedness < KURTOSIS_IF_LARGE + 10 * chance
    return (report.left_over < left_over + chance) & (is_normal | ~is_large)


def _scores(tally: Tally, report: Reports) -> Array:
    """Each member's profiled log-likelihood and log prior."""
    table, log_squares = kinds(), jnp.log(report.squares + 1e-300)
    log_size = (log_squares - jnp.log(tally.squares + 1e-300)) / 2
    excess = (log_size - np.log(table.free_size[:, None])).clip(0) / SIZE_WIDTH
    scores = -(tally.samples * log_squares + report.log_det + excess**2) / 2 - table.price[:, None]
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores)


def _verdict(is_forced: Array, tally: Tally, report: Reports) -> Verdict:
    white, is_sensors, scores = kinds().white[:, None], kinds().is_noise[:, None], _scores(tally, report)
    is_noise = is_sensors & (is_forced | _is_credible(tally, report))

    def best(among: Array | np.ndarray) -> Scalar:
        return jnp.where(among, scores, -jnp.inf).max()

    lead, of_waves, of_doubted = (best(among) - best(white == 1) for among in (is_noise, ~is_sensors, ~is_noise))
    is_clear = lead > jnp.maximum(CLEAR, jnp.maximum(of_waves, MOST_OF * of_doubted))
    is_coloured = is_forced | (is_clear & (tally.samples >= FEWEST))
    counted = jnp.where(jnp.where(is_coloured, is_noise, white == 1), scores, -jnp.inf)
    weights = jax.nn.softmax(counted, (0, 1))

    def average(values: Array) -> Scalar:
        return jnp.where(weights > 0, weights * values, 0).sum()

    scales, means = report.squares / jnp.maximum(tally.samples - 2, 1), [average(own) for own in report.means]
    lag_shares = (np.arange(len(means)) + 0.5) / len(means)  # of a steady filter's variances; the rest is noise
    variances = [
        average((1 + (ROUGHER - 1) * share) * scales * variance + (own - mean) ** 2)
        for own, variance, mean, share in zip(report.means, report.variances, means, lag_shares, strict=True)
    ]
    return Verdict(is_coloured, counted.argmax(), average(scales), jnp.stack(means), jnp.stack(variances))
