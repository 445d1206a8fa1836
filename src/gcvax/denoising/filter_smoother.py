"""The filter and the smoother over the composite model, in chunks of one length, so that they compile once.

The backward pass gives the gradient of the log-likelihood in every variance at every sample. For
a noise of covariance Q and adjoint r, that in log Q is half of rᵀQ r / σ² − tr(Q N): the
squares of the smoothed noise, less the degrees of freedom that it has.
"""

import math
import operator
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gcvax import fusion
from gcvax.compilation.program import program
from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Start
from gcvax.filters.recursion.step import Carry, Step
from gcvax.filters.recursion.univariate import Update
from gcvax.filters.scans import sequential, shared_gains
from gcvax.models.composite import Sample, composite
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.control_flow import Either
from gcvax.numerics.cores import in_threads
from gcvax.numerics.least_squares import LeastSquares
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.trees import take
from gcvax.smoothers import adjoint
from gcvax.smoothers.adjoint import Adjoint, StepBack

CHUNKS = 128, 512, 1024  # samples. A record is cut into those that it gets through soonest
CALL = 100  # the samples that take as long as a call
LANES = 16  # columns that are whitened in one call
MOST_REMEMBERED = 2**22  # numbers of the filter's history. Beyond that, the backward pass filters each chunk again

GAMMA: Either = np.float64(1)  # the rows hold the variances


class Rows(NamedTuple):
    """What differs from sample to sample. Steps lead to the sample, and variances are relative to σ²."""

    y: Either
    white: Either
    step: Either
    trend_step: Either  # shorter than the step across a long gap
    roughness: Either
    jump: Either
    noise_level: Either
    wave_level: Either

    def padded(self, length: int) -> np.ndarray:
        """As a table, with idle rows at its end."""
        table = np.empty((len(self), length))
        for line, column, idle in zip(table, self, IDLE, strict=True):
            line[: len(self.y)], line[len(self.y) :] = column, idle
        return table


IDLE = Rows(np.nan, 1, 0, 0, 0, 0, 0, 0)  # a missing sample that takes no time


class Fixed(NamedTuple):
    """What all samples share. The last four describe the rotations."""

    order: Either  # one-hot
    reader: Either  # the combination of the states that the smoother reports on
    decays: Either  # per unit time
    frequencies: Either
    settled_cov: Either
    follows: Either  # for each, whether it follows the noise's level, and whether the wave's


class Innovations(NamedTuple):
    """The errors of prediction. Those that the diffuse start used up are zero, and are not free."""

    error: Either
    variance: Either
    is_free: Either


class Smoothed(NamedTuple):
    """What the backward pass finds at each sample. `squares` and `dof` are the two parts of a gradient, at σ² = 1."""

    mean: Either  # of what the reader picks
    variance: Either
    u: Either  # the adjoint of the sample, and its variance
    D: Either
    r: Either  # the adjoint of the trend's level, and its variance
    N: Either
    trend_squares: Either
    trend_dof: Either
    noise_squares: Either
    noise_dof: Either
    wave_squares: Either
    wave_dof: Either


class _Remembered(NamedTuple):
    """All that the backward pass needs of a sample: the update, and the prediction as the reader sees it."""

    gain: Vector
    error: Vector
    variance: Scalar  # infinite if the sample is missing
    read_mean: Vector
    read_cov: Vector


class Pass:
    """One run of the filter, and the backward pass that can follow it."""

    def __init__(self, fixed: Fixed, rows: Rows) -> None:
        self._fixed, self._rows, self._length = fixed, rows, len(rows.y)
        self._order = int(fixed.order.argmax()) + 1
        state = _first(len(fixed.reader), len(fixed.order), self._order)
        remembers = 4 * self._length * len(fixed.reader) <= MOST_REMEMBERED
        self._befores, self._histories, tables = [], [], []
        _compile_together(len(fixed.order), len(fixed.decays), _chunk_size(self._length))
        for chunk in _in_chunks(rows):
            self._befores.append(state)
            state, table, history = _forward(fixed, state, chunk)
            self._histories.append(history if remembers else None)
            tables.append(table)
        self.innovations = Innovations(*self._joined(tables))
        self.start_mean, self.start_factor = _solved(state.start.problem)

    def smoothed(self) -> Smoothed:
        return Smoothed(*self._joined([table for table, _ in self._backwards()][::-1]))

    def adjoints(self) -> np.ndarray:
        """r of the predicted state at each sample, a row for each state."""
        return self._joined([adjoints for _, adjoints in self._backwards()][::-1])

    def whitened(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        """As rows whose inner products are those of generalised least squares, with the diffuse start fitted too."""
        columns, chunks = iter(columns), list(self._remembered(self._chunks()))
        of_start = self._joined([np.asarray(history.error).T for _, history in chunks])[: self._order]
        precision = self._joined([np.asarray(history.variance)[None] for _, history in chunks]) ** -0.5
        start, _ = np.linalg.qr((of_start * precision).T)
        blocks = []
        while block := list(islice(columns, LANES)):
            rows = self._errors(block, chunks) * precision
            blocks.append(rows - rows @ start @ start.T)
        return np.concatenate(blocks)

    def _errors(self, columns: list[np.ndarray], chunks: list[tuple[np.ndarray, _Remembered]]) -> np.ndarray:
        values = np.zeros((len(chunks), chunks[0][0].shape[1], LANES))
        values.reshape(-1, LANES)[: self._length, : len(columns)] = np.transpose(columns)
        means, tables = np.zeros((LANES, len(self._fixed.reader))), []
        for (chunk, history), part in zip(chunks, values, strict=True):
            means, errors = _under_gains(self._fixed, means, chunk, history.gain, part)
            tables.append(np.asarray(errors).T[: len(columns)])
        return self._joined(tables)

    def _backwards(self) -> Iterator[tuple[Matrix, Matrix]]:
        first = self._befores[0].belief
        later: Either = Adjoint(np.zeros_like(first.mean), np.zeros_like(first.cov))
        for chunk, history in self._remembered(self._chunks()[::-1]):
            later, table, adjoints = _backward(self._fixed, self.start_mean, self.start_factor, later, chunk, history)
            yield table, adjoints

    def _chunks(self) -> list[tuple]:
        return list(zip(_in_chunks(self._rows), self._befores, self._histories, strict=True))

    def _remembered(self, chunks: list[tuple]) -> Iterator[tuple[np.ndarray, _Remembered]]:
        return ((chunk, history or _forward(self._fixed, before, chunk)[2]) for chunk, before, history in chunks)

    def _joined(self, tables: list) -> np.ndarray:
        return np.concatenate(tables, 1)[:, : self._length]


def model_of(fixed: Fixed, row: Rows) -> Model:
    decay, angle = jnp.exp(-row.step * fixed.decays), row.step * fixed.frequencies
    by_noise, by_wave = fixed.follows
    levels = 1 - by_noise - by_wave + row.noise_level * by_noise + row.wave_level * by_wave
    cosines, sines = decay * jnp.cos(angle), decay * jnp.sin(angle)
    step = Sample(row.white, row.trend_step, row.roughness, row.jump, cosines, sines, levels)
    return composite(fixed.order, fixed.settled_cov, step)


def _chunk_size(samples: int) -> int:
    return min(CHUNKS, key=lambda size: math.ceil(samples / size) * (size + CALL))


def _in_chunks(rows: Rows) -> list[np.ndarray]:
    size = _chunk_size(len(rows.y))
    count = math.ceil(len(rows.y) / size)
    return list(rows.padded(count * size).reshape(-1, count, size).swapaxes(0, 1))


@cache
def _compile_together(slots: int, rotations: int, size: int) -> None:
    """Run the programs of a new shape side by side, on dummies. XLA compiles one while Python traces the next."""

    def ones(*shapes: tuple[int, ...] | int) -> list[Either]:
        return list(map(np.ones, shapes))

    states, columns = slots + 2 * rotations, slots + 1
    fixed = Fixed(*ones(slots, states, rotations, rotations, (2 * rotations,) * 2, (2, rotations)))
    past = _Remembered(*ones((size, states), (size, columns), size, (size, columns), (size, states)))
    start, later = ones(columns, (columns, slots)), Adjoint(*ones((states, columns), (states, states)))
    chunk, means, values = ones((len(IDLE), size), (LANES, states), (size, LANES))
    calls = (
        partial(_forward, fixed, _first(states, slots, slots), chunk),
        partial(_backward, fixed, *start, later, chunk, past),
        partial(_under_gains, fixed, means, chunk, past.gain, values),
    )
    in_threads(operator.call, calls)


@cache
def _first(states: int, slots: int, order: int) -> Carry:
    is_used = np.arange(slots + 1) < order
    start = LeastSquares(np.zeros(slots), np.zeros((slots, slots + 1)))  # type: ignore[arg-type]
    mean, cov = np.eye(states, slots + 1) * is_used, np.zeros((states, states))
    return Carry(Covariance(mean, None, cov, None), Start(start))  # type: ignore[arg-type]


def _solved(start: LeastSquares) -> tuple[np.ndarray, np.ndarray]:
    """What turns columns into their mean over the diffuse start, and into a factor of their covariance."""
    pivots, rows = map(np.asarray, start)
    triangle = np.eye(len(pivots) + 1)
    triangle[:-1] += np.triu(rows, 1)
    inverse = np.linalg.inv(triangle)
    return inverse[:, -1], inverse[:, :-1] / np.sqrt(np.where(pivots > 0, pivots, np.inf))


def timeline_of(fixed: Fixed, rows: Rows) -> Timeline:
    return Timeline(model_of, fixed, rows, leads_in=True)


def _serves_only_long_records(fixed: Fixed) -> bool:
    """Whether the program of this shape does. Short records pad their rotations to an even count, to share programs."""
    return len(fixed.decays) % 2 == 1


@program(is_kept=True)
def _forward(fixed: Fixed, before: Carry, chunk: Matrix) -> tuple[Carry, Matrix, _Remembered]:
    """Nothing reads the derivatives in γ, so they are never computed."""

    def report(step: Step) -> tuple[Innovations, _Remembered]:
        (_, gain, error, variance), left, seen = take((step.updates, step.innovations, step.measured.seen), 0)
        innovation = Innovations(left.error[0], jnp.where(seen, left.variance, 1), (seen & ~left.spent).astype(float))
        x, _, P, _ = step.predicted.belief.moments()
        return innovation, _Remembered(
            gain, error, jnp.where(seen, variance, jnp.inf), fixed.reader @ x, fixed.reader @ P
        )

    rows, belief = Rows(*chunk), Covariance.without_sensitivities(before.belief.mean, before.belief.cov)
    timeline, first = timeline_of(fixed, rows), before._replace(belief=belief)
    with fusion.long_work(_serves_only_long_records(fixed)):
        last, (innovations, history) = sequential.run(timeline, first, rows.y[:, None], GAMMA, report=report)
    after = last._replace(belief=last.belief._replace(mean_sensitivity=None, cov_sensitivity=None))
    return after, jnp.stack(innovations), history


@program(is_kept=True)
def _under_gains(fixed: Fixed, means: Matrix, chunk: Matrix, gains: Matrix, values: Matrix) -> tuple[Matrix, Matrix]:
    errors = partial(shared_gains.errors, timeline_of(fixed, Rows(*chunk)), gains)
    return jax.vmap(errors, (0, 1), (0, 1))(means, values)


@program(is_kept=True)
def _backward(
    fixed: Fixed, mean: Vector, factor: Matrix, later: Adjoint, chunk: Matrix, history: _Remembered
) -> tuple[Adjoint, Matrix, Matrix]:
    slots = len(fixed.order)
    in_noise, in_wave = jnp.repeat(fixed.follows, 2, 1)

    def recall(model: Model, past: _Remembered) -> tuple[Update, _Remembered]:
        return take(Update(model.observation, past.gain, past.error, past.variance), None), past

    def report(back: StepBack) -> tuple[Smoothed, Vector]:
        row, model, past, own, (u, D, _) = back.row, back.model, back.record, back.before, take(back.undone, 0)
        read = past.read_mean + past.read_cov @ own.r
        r, r_spread, u_spread, read_spread = own.r @ mean, own.r @ factor, u @ factor, read @ factor
        N, Q = own.N - r_spread @ r_spread.T, jnp.asarray(model.process_cov)
        squares, dof = r * (Q @ r), (N * Q).sum(1)  # state by state
        smoothed = Smoothed(
            mean=read @ mean,
            variance=past.read_cov @ (fixed.reader - own.N @ past.read_cov) + read_spread @ read_spread,
            u=u @ mean,
            D=D - u_spread @ u_spread,
            r=r[0],
            N=N[0, 0],
            trend_squares=squares[:slots].sum() - row.jump * r[0] ** 2,
            trend_dof=dof[:slots].sum() - row.jump * N[0, 0],
            noise_squares=in_noise @ squares[slots:],
            noise_dof=in_noise @ dof[slots:],
            wave_squares=in_wave @ squares[slots:],
            wave_dof=in_wave @ dof[slots:],
        )
        return smoothed, r

    with fusion.long_work(_serves_only_long_records(fixed)):
        before, (smoothed, adjoints), _ = adjoint.run(timeline_of(fixed, Rows(*chunk)), later, history, recall, report)
    return before, jnp.stack(smoothed), adjoints.T
