"""All that changes in a stream, and the compiled steps that change it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gcvax.compilation.program import PLAIN_CALLS, Program, is_early, program
from gcvax.filters.recursion.step import advance, as_information, mean_and_cov
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.cores import aside
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.trees import replaced, take
from gcvax.smoothers.methods import SMOOTHERS
from gcvax.streams.calibration import Calibration
from gcvax.streams.estimates import NO_MEMBER, Best
from gcvax.streams.noise_bank import Evidence, NoiseBank, Verdict
from gcvax.streams.noise_kinds import kinds
from gcvax.streams.spline_rows import Rows
from gcvax.tuning.grid_filters import Choice, GridFilters

SHORT_CHUNK = 32  # rows
# The only lengths that are tuned, each after so many rows. A shorter one serves until then, and at first a plain one.
CHUNKS = {1024: 20_000, SHORT_CHUNK: 4000, 1: 1024}
LONGEST_WITH_NOISE = 128  # the noise bank's reports on a longer chunk would leave the processor's cache
PLAIN_ROWS = 256  # of one stream. As it goes by the stream's own count, a resumed run rounds as an unbroken one does


@dataclass(frozen=True)
class Builder:
    """`partial(function, *settings)`, but equal to its copies, so that a program that holds it can be kept on disk."""

    function: Callable
    settings: tuple = ()

    def __call__(self, params: dict, row: Vector) -> tuple[Model, Array]:
        return self.function(*self.settings, params, row)


class Banks(NamedTuple):
    grid: GridFilters
    noise: NoiseBank | None = None  # of a spline that looks for correlated noise


class StreamState(NamedTuple):
    """An update builds the next one whole, so a failed update changes nothing."""

    filters: Banks
    earlier: Banks  # the filters before the rows in `recent`, for a replay or a fixed lag
    recent: np.ndarray  # rows of [y, features], unscaled
    calibration: Calibration
    best: np.ndarray  # a packed `Best`
    taken: int
    memory: np.ndarray  # what the features of the next sample need
    trail: tuple[np.ndarray, ...] = ()  # the packed `Best`s of the current update, if they are wanted. It is not saved


def in_fixed_chunks(filters: Banks, rows: np.ndarray) -> tuple[Banks, np.ndarray]:
    """The filters after these rows of [y, features], and a packed `Best` for each."""
    results, grid = [], filters.grid
    kind = grid.plan, grid.grid.shape, grid.share is None, filters.noise is None
    for length, rows_that_pay in CHUNKS.items():
        size = length if filters.noise is None else min(length, LONGEST_WITH_NOISE)
        if len(rows) < size:
            continue
        may_wait = is_early((kind, size), PLAIN_CALLS * len(rows) / rows_that_pay)
        while len(rows) >= size and (size == 1 or not may_wait):
            if may_wait and int(filters.grid.position) < PLAIN_ROWS:
                filters, result = _after.plain(filters, rows[:size])
            elif filters.noise is None or size == 1:
                filters, result = _after(filters, rows[:size])
            else:
                filters, result = _after_on_two_cores(filters, rows[:size])
            results.append(result)  # unread, so that the next call is made while this one runs
            rows = rows[size:]
    return filters, np.concatenate(results) if results else rows


@program(is_kept=True)
def _after(banks: Banks, rows: Matrix) -> tuple[Banks, Matrix]:
    if banks.noise is None:
        grid, choice = banks.grid.run(_samples(rows))
        return Banks(grid), _best(grid, choice).packed()
    noise, evidence = _noise_after(banks.noise, rows, banks.grid.share)
    grid, bests = _grid_after(banks.grid, rows, evidence)
    return Banks(grid, noise), bests


def _after_on_two_cores(banks: Banks, rows: np.ndarray) -> tuple[Banks, Matrix]:
    """The noise bank does not depend on the grid, and so takes the next chunk while the grid takes this one."""
    noise, evidence = aside(_noise_after, banks.noise, rows, banks.grid.share)
    grid, bests = _grid_after(banks.grid, rows, evidence)
    return Banks(grid, noise), bests


@program(is_kept=True)
def _noise_after(noise: NoiseBank, rows: Matrix, share: Scalar | None) -> tuple[NoiseBank, Evidence]:
    return noise.run(Rows.of(rows), share)


@program(is_kept=True)
def _grid_after(grid: GridFilters, rows: Matrix, evidence: Evidence) -> tuple[GridFilters, Matrix]:
    """In coloured noise, the grid reports its point nearest to the noise bank's bandwidth."""
    order, verdict = grid.plan.states, evidence.verdict()
    verdict = verdict._replace(mean=verdict.mean[:, :order], variance=verdict.variance[:, :order])
    log_gammas = 2 * order * jnp.log(kinds().bandwidths.ravel())[verdict.member]
    nearest = abs(log_gammas[:, None] - jnp.log(grid.own["gamma"])).argmin(1)
    grid, choice = grid.run_choosing(_samples(rows), jnp.where(verdict.is_coloured, nearest, -1))
    return grid, _judged(_best(grid, choice), choice.params["gamma"], verdict).packed()


def _samples(rows: Matrix) -> tuple[Matrix, Matrix]:
    return rows[:, :1], rows[:, 1:]


def _best(filters: GridFilters, choice: Choice) -> Best:
    scores, unknowns = choice.scores, filters.state.start.problem.pivots.shape[1]
    window = jnp.inf if filters.share is None else 0.99 / filters.share
    # With one sample to spare, every grid point has the same score.
    ready = (scores.samples > jnp.minimum(unknowns + 1.5, window)) & jnp.isfinite(choice.score)
    noise_var, variance = scores.noise_var.clip(0), choice.variance.clip(0)
    return Best(choice.index, ready, choice.at_edge, scores.gcv, scores.dof, noise_var, choice.mean, variance)


def _judged(best: Best, gamma: Vector, verdict: Verdict) -> Best:
    """In coloured noise the estimate is the noise bank's. In white noise it stays, and that bank measures its error."""
    noise_var = jnp.where(verdict.is_coloured, verdict.noise_var, best.noise_var)
    mean = jnp.where(verdict.is_coloured[:, None], verdict.mean, best.mean)
    measured = (verdict.variance + (mean - verdict.mean) ** 2) * (gamma / noise_var)[:, None]
    variance = jnp.where(jnp.isfinite(measured) & (measured > 0), measured, best.variance)
    member = jnp.where(verdict.is_coloured, verdict.member, NO_MEMBER)
    return best._replace(noise_var=noise_var, mean=mean, variance=variance, member=member)


@Program
def filtered(filters: GridFilters, point: int) -> tuple[Vector, Matrix]:
    """The mean and covariance of one filter."""
    return mean_and_cov(take(filters.state, point))


@program(5)
def smoothed(
    filters: GridFilters, point: int, y: Vector, features: Matrix, at: int, method: str
) -> tuple[Vector, Matrix]:
    """The same at one of the samples that follow, given all of them."""
    assert filters.plan.build is not None
    build = partial(filters.plan.build, take(filters.own, point))

    # A stream's transition leads into its sample, and a smoother's out of it.
    def sample(_: None, rows: tuple[Vector, Vector]) -> Model:
        (now, _), (then, _) = map(build, rows)
        return replaced(now, transition=then.transition, process_cov=then.process_cov)

    first, gamma = build(features[0])
    timeline = Timeline(sample, None, (features, jnp.concatenate([features[1:], features[-1:]])))
    state = advance(first, take(filters.state, point))
    if method == "information":
        state = as_information(state, gamma)
    run, _ = SMOOTHERS[method]
    _, posterior = run(timeline, state, y[:, None], jnp.asarray(gamma, y.dtype))
    return posterior.mean[at], posterior.cov[at]
