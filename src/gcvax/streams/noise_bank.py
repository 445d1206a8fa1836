"""What noise a live spline has: filters for each kind run beside the GCV filters, and are weighed by likelihood."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from gcvax.models.coloured_noise import hinge
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.streams.noise_filters import Members, Reports, Weights, filtered, of_all_kinds
from gcvax.streams.noise_kinds import kinds
from gcvax.streams.spline_rows import Rows

# No table holds the very shape of a filter's stop band, so true noise shows some misfit too. A tone shows more.
FREE_MISFIT = 0.7
NORMAL_KURTOSIS = 3
TINY = np.finfo(float).tiny
# The band allows for a signal this much rougher than its average so far. At 1 it held 77% of a step, a peak or a chirp.
ROUGHER = 2.5


class Tally(NamedTuple):
    """Of the values. Like the members' sums, it is discounted if the stream forgets."""

    unspent: Scalar  # values still needed to fix the trend's start
    samples: Scalar
    mean: Scalar
    squares: Scalar

    def run(self, values: Vector, share: Scalar | float) -> tuple["Tally", "Tally", Weights]:
        """After the last value and after each, and the weights of the values."""

        def step(tally: Tally, y: Scalar) -> tuple[Tally, PyTree]:
            seen = ~jnp.isnan(y)
            counts, keep = (seen & (tally.unspent == 0)).astype(float), 1.0 - share * seen
            samples, change = keep * tally.samples + counts, counts * jnp.where(seen, y - tally.mean, 0)
            mean = tally.mean + change / jnp.maximum(samples, 1)
            squares = keep * tally.squares + change * (change + tally.mean - mean)
            after = Tally((tally.unspent - seen).clip(0), samples, mean, squares)
            return after, (after, Weights(counts, keep))

        last, (tallies, weights) = jax.lax.scan(step, self, values)
        return last, tallies, weights


class Verdict(NamedTuple):
    """After each sample: the average of the members with the noise that was found, white or coloured."""

    is_coloured: Bool[Array, " T"]
    member: Int[Array, " T"]  # the best of them, in the flattened table
    noise_var: Float[Array, " T"]
    mean: Float[Array, "T m"]
    variance: Float[Array, "T m"]


class Evidence(NamedTuple):
    """What the bank reports after each sample of a chunk."""

    is_forced: Bool[Array, ""]
    tallies: Tally
    reports: list[Reports]  # by group. Joining them is left to the verdict, whose core has time to spare

    def verdict(self) -> Verdict:
        return jax.vmap(partial(_verdict, self.is_forced))(self.tallies, of_all_kinds(self.reports))


class NoiseBank(NamedTuple):
    members: Members
    tally: Tally
    is_forced: Scalar  # 1 if the noise is known to be coloured

    @classmethod
    def start(cls, order: int, *, is_forced: bool) -> "NoiseBank":
        """At order 1 its trends are still cubic. A random walk is rougher than filtered noise, which would win."""
        order = max(order, 2)
        return cls(Members.start(order), Tally(*np.array([order, 0.0, 0, 0])), np.float64(is_forced))  # type: ignore[arg-type]

    def run(self, rows: Rows, share: Scalar | None) -> tuple["NoiseBank", Evidence]:
        """`share` is 1 − forgetting."""
        tally, tallies, weights = self.tally.run(rows.y, 0.0 if share is None else share)
        members, reports = filtered(self.members, rows, weights)
        return NoiseBank(members, tally, self.is_forced), Evidence(self.is_forced > 0, tallies, reports)


def _scores(is_forced: Array, tally: Tally, report: Reports) -> Array:
    """Each member's profiled log-likelihood and log prior."""
    table, log_squares = kinds(), jnp.log(report.squares + TINY)
    log_likelihood = -(tally.samples * log_squares + report.log_det) / 2
    log_size = (log_squares - jnp.log(tally.squares + TINY)) / 2 - np.log(table.free_size[:, None])
    of_misfit = tally.samples * hinge(_misfit(tally, report, log_size) - FREE_MISFIT)
    is_in_question = table.is_noise[:, None] & ~is_forced
    scores = log_likelihood - table.penalty[:, None] - hinge(log_size) - jnp.where(is_in_question, of_misfit, 0)
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores)


def _misfit(tally: Tally, report: Reports, log_size: Array) -> Array:
    """How unlike white and normal noise the innovations are, and so how likely it is that a signal would be erased.

    A tone's are too flat, and a heartbeat's too peaked. So are those of a sensor that rounds, but its noise is small.
    """
    peakedness = 2 * jnp.log(tally.samples * report.peakedness / NORMAL_KURTOSIS)
    return report.left_over + jnp.maximum(-peakedness, peakedness * jnp.exp(log_size.clip(max=0)))


def _verdict(is_forced: Array, tally: Tally, report: Reports) -> Verdict:
    is_white, is_noise = kinds().white[:, None] == 1, kinds().is_noise[:, None]
    scores = _scores(is_forced, tally, report)
    best_noise, best_other = (jnp.where(among, scores, -jnp.inf).max() for among in (is_noise, ~is_noise))
    is_coloured = is_forced | (best_noise > best_other)
    counted = jnp.where(jnp.where(is_coloured, is_noise, is_white), scores, -jnp.inf)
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
