"""The filter and the smoother over the composite model, in chunks of one length, so that they compile once.

The backward pass gives the gradient of the log-likelihood in every variance at every sample. For
a noise of covariance Q and adjoint r, that in log Q is half of rᵀQ r / σ² − tr(Q N): what the
samples ask of that noise, less the degrees of freedom that it has.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.estimators.padding import padded
from gcvax.filters.carry import Carry, advance, observe
from gcvax.filters.covariance import Covariance
from gcvax.filters.diffuse import Columns, Start
from gcvax.filters.scores import Sums
from gcvax.models.composite import NOISE_STATES, Sample, composite, noise_transition
from gcvax.models.model import Model
from gcvax.numerics.least_squares import LeastSquares
from gcvax.numerics.linalg import Matrix, Scalar, Vector, ratio, root
from gcvax.numerics.loop import scan
from gcvax.smoothers.disturbance import Adjoint, Stepped, step_back

CHUNK = 1024
MOST_REMEMBERED = 2**25  # numbers of the filter's history. Beyond that, the backward pass filters each chunk again


# A NumPy array on the host, and traced inside a compiled pass.
Either = Any
GAMMA: Either = np.float64(1)  # the rows hold the variances


class Rows(NamedTuple):
    """What differs from sample to sample. Steps lead to the next sample, and variances are relative to σ²."""

    y: Either
    white: Either
    trend_step: Either
    roughness: Either
    noise_step: Either
    correlated: Either  # the variance of the correlated noise
    season_step: Either

    def padded(self, size: int) -> "Rows":
        """With missing samples that take no time."""
        return Rows(
            *(padded(column, size, idle) for column, idle in zip(self, (np.nan, 1, 0, 0, 0, 0, 0), strict=True))
        )


class Fixed(NamedTuple):
    order: Either  # one-hot
    second_order: Either
    log_time_scale: Either
    damping: Either
    frequencies: Either  # of the harmonics, in radians per unit time
    drifts: Either  # their variances per unit time
    season_prior: Either
    least_scale: Either  # what rounding alone puts in σ²


class Evidence(NamedTuple):
    """What the backward pass finds at each sample. `asked` and `dof` are the two parts of a gradient."""

    trend_asked: Either
    trend_dof: Either
    white_asked: Either
    white_dof: Either
    correlated_asked: Either
    correlated_dof: Either
    season_dof: Either
    jump: Either  # the squared standard score of a jump in the trend after the sample
    fitted: Either  # all but the white noise
    fitted_var: Either
    trend: Either
    season: Either


class Moments(NamedTuple):
    mean: np.ndarray
    adjoint: np.ndarray  # of the next sample
    variance: np.ndarray  # of what `reader` picks, relative to σ²


class _Filter(NamedTuple):
    """The part of a `Carry` that a likelihood needs."""

    mean: Columns
    cov: Matrix
    start: LeastSquares
    sums: Vector  # the free samples, the quadratic form and the log determinant


class Pass:
    """One run of the filter, and the backward passes that can follow it."""

    def __init__(self, fixed: Fixed, rows: Rows) -> None:
        self.fixed, self.length = fixed, len(rows.y)
        table = np.column_stack(rows.padded(-(-self.length // CHUNK) * CHUNK))
        self.chunks, self.last = np.split(table, len(table) // CHUNK), _first(fixed)
        remembers = len(table) * (self.last.mean.size + self.last.cov.size) <= MOST_REMEMBERED
        self._befores, self._histories = [], []
        for chunk in self.chunks:
            self._befores.append(self.last)
            self.last, history = _forward(fixed, self.last, chunk)
            self._histories.append(history if remembers else None)
        free, quadratic, log_det = np.asarray(self.last.sums)
        self.scale = max(quadratic / free, fixed.least_scale)  # σ²
        self.log_likelihood = -(free * np.log(2 * np.pi * self.scale) + quadratic / self.scale + log_det) / 2

    def start_mean_squares(self) -> np.ndarray:
        """Of each diffuse state at the first sample."""
        pivots, rows = map(np.asarray, self.last.start)
        inverse = np.linalg.inv(np.triu(rows[:, :-1], 1) + np.eye(len(pivots)))
        return (inverse @ rows[:, -1]) ** 2 + inverse**2 @ (self.scale / np.where(pivots > 0, pivots, np.inf))

    def evidence(self) -> tuple[Evidence, np.ndarray]:
        """Also the gradient in the log time scale, the damping, and the log drift of each harmonic."""
        adjoint, parts = self._nothing_later(), []
        for chunk, history in self._backwards():
            adjoint, *found = _evidence(self.fixed, self.last.start, self.scale, adjoint, chunk, history)
            parts.append(found)
        tables, gradients = zip(*parts[::-1], strict=True)
        return Evidence(*np.concatenate(tables, 1)[:, : self.length]), np.sum(gradients, 0)

    def moments(self, reader: np.ndarray) -> Moments:
        """`reader` is the combination of the states whose variance is wanted."""
        adjoint, parts = self._nothing_later(), []
        for chunk, history in self._backwards():
            adjoint, (mean, later, cov) = _moments(self.fixed, self.last.start, adjoint, chunk, history)
            parts.append((mean, later, np.asarray(cov) @ reader @ reader))
        return Moments(*(np.concatenate(part)[: self.length] for part in zip(*parts[::-1], strict=True)))

    def _backwards(self) -> Iterator[tuple[np.ndarray, PyTree]]:
        for chunk, before, history in reversed(list(zip(self.chunks, self._befores, self._histories, strict=True))):
            yield chunk, history or _forward(self.fixed, before, chunk)[1]

    def _nothing_later(self) -> Adjoint:
        return Adjoint(np.zeros(self.last.mean.shape), np.zeros(self.last.cov.shape))  # type: ignore[arg-type]


def samples_of(fixed: Fixed, rows: Rows) -> Sample:
    lag = rows.noise_step * jnp.exp(-fixed.log_time_scale)
    A = noise_transition(lag, fixed.damping, fixed.second_order)
    kept = (A[:, :, None] * A[:, None]).sum(-1)
    Q = rows.correlated[:, None, None] * (np.eye(NOISE_STATES) - kept)
    angles, drift = jnp.outer(rows.season_step, fixed.frequencies), jnp.outer(rows.season_step, fixed.drifts)
    return Sample(rows.white, rows.trend_step, rows.roughness, A, Q, jnp.cos(angles), jnp.sin(angles), drift)


def initial_cov(fixed: Fixed) -> np.ndarray:
    return np.diag(np.repeat([0, fixed.season_prior], [len(fixed.order) + NOISE_STATES, 2 * len(fixed.drifts)]))


def _first(fixed: Fixed) -> _Filter:
    cov, slots = initial_cov(fixed), len(fixed.order)
    is_used = np.arange(slots + 1) <= fixed.order.argmax()
    start = LeastSquares(np.zeros(slots), np.zeros((slots, slots + 1)))  # type: ignore[arg-type]
    return _Filter(np.eye(len(cov), slots + 1) * is_used, cov, start, np.zeros(3))  # type: ignore[arg-type]


def _belief(mean: Columns, cov: Matrix) -> Covariance:
    """With derivatives in γ that nothing reads, and that are therefore never computed."""
    return Covariance(mean, jnp.zeros_like(mean), cov, jnp.zeros_like(cov))


@jax.jit
def _forward(fixed: Fixed, before: _Filter, chunk: Matrix) -> tuple[_Filter, PyTree]:
    def step(state: Carry, row: tuple[Sample, Scalar]) -> tuple[Carry, PyTree]:
        model = composite(fixed.order, row[0])
        return advance(model, observe(model, state, row[1][None], GAMMA)), (state.belief.mean, state.belief.cov)

    rows = Rows(*chunk.T)
    free, quadratic, log_det = before.sums
    sums = Sums(*jnp.zeros(len(Sums._fields)))._replace(free=free, quadratic=quadratic, log_det=log_det)
    start = Start(before.start, jax.tree.map(jnp.zeros_like, before.start))
    state = Carry(_belief(before.mean, before.cov), start, sums, None)
    state, history = scan(step, state, (samples_of(fixed, rows), rows.y), sparse=True)
    totals = jnp.stack([state.sums.free, state.sums.quadratic, state.sums.log_det])
    return _Filter(state.belief.mean, state.belief.cov, state.start.problem, totals), history


def _backward(report: partial, fixed: Fixed, adjoint: Adjoint, samples: Sample, y: Vector, history: PyTree) -> tuple:
    def step(later: Adjoint, row: tuple[Sample, Scalar, PyTree]) -> tuple[Adjoint, PyTree]:
        sample, value, predicted = row
        model = composite(fixed.order, sample)
        before, stepped = step_back(later, model, _belief(*predicted), value[None], GAMMA)
        return before, report(model, later, stepped)

    return scan(step, adjoint, (samples, y, history), reverse=True, sparse=True)


def _given_the_start(start: LeastSquares) -> tuple[Float[Array, " d+1"], Float[Array, "d+1 d"]]:
    """What turns columns into their mean over the diffuse start, and into a factor of their covariance."""
    solution = start.solve()
    factor = solution.inverse * root(ratio(jnp.ones_like(solution.pivots), solution.pivots))
    return jnp.append(solution.mean, 1), jnp.pad(factor, ((0, 1), (0, 0)))


@jax.jit
def _evidence(
    fixed: Fixed, start: LeastSquares, scale: Scalar, adjoint: Adjoint, chunk: Matrix, history: PyTree
) -> tuple:
    rows = Rows(*chunk.T)

    def varied(log_time_scale: Scalar, damping: Scalar) -> Sample:
        return samples_of(fixed._replace(log_time_scale=log_time_scale, damping=damping), rows)

    samples, pull_back = jax.vjp(varied, fixed.log_time_scale, fixed.damping)
    report = partial(_weighed, len(fixed.order), *_given_the_start(start), 1 / scale)
    adjoint, (evidence, for_A, for_Q, for_season) = _backward(report, fixed, adjoint, samples, rows.y, history)
    unmoved = jax.tree.map(jnp.zeros_like, samples)
    for_shape = pull_back(unmoved._replace(noise_transition=for_A, noise_cov=for_Q))
    for_drifts = (
        (for_season.reshape(len(chunk), -1, 2).sum(2) * samples.drift).sum(0) if for_season.size else jnp.zeros(0)
    )
    seen = ~jnp.isnan(rows.y)
    evidence = evidence._replace(white_dof=seen * evidence.white_dof)
    return adjoint, jnp.stack(evidence), jnp.hstack([*for_shape, for_drifts])


def _weighed(
    slots: int, mean: Vector, factor: Matrix, precision: Scalar, model: Model, later: Adjoint, stepped: Stepped
) -> tuple:
    """A sample's `Evidence`, and the gradients in A and Q of the noise and in Q's diagonal for the seasons."""
    assert model.process_cov is not None and model.noise_cov is not None and model.transition is not None
    Q, R, C = model.process_cov, model.noise_cov[0, 0], model.observation
    trend, noise, season = slice(slots), slice(slots, slots + NOISE_STATES), slice(slots + NOISE_STATES, None)
    r, r_spread = later.r @ mean, later.r @ factor
    asked, N = jnp.outer(precision * r, r), later.N - r_spread @ r_spread.T
    u, u_spread = stepped.u[0] @ mean, stepped.u[0] @ factor

    P, (columns, _) = stepped.filtered.cov, stepped.smoothed()
    x, x_spread, PC = columns @ mean, columns @ factor, P @ C
    for_A = jnp.outer(precision * r, x) + r_spread @ x_spread.T - later.N @ (model.transition @ P)
    for_Q = (asked - N) / 2
    evidence = Evidence(
        trend_asked=(asked * Q)[trend, trend].sum(),
        trend_dof=(N * Q)[trend, trend].sum(),
        white_asked=R * precision * u**2,
        white_dof=R * (stepped.D[0] - u_spread @ u_spread),
        correlated_asked=(asked * Q)[noise, noise].sum(),
        correlated_dof=(N * Q)[noise, noise].sum(),
        season_dof=(N * Q)[season, season].sum(),
        jump=ratio(asked[0, 0], N[0, 0]),
        fitted=C @ x,
        fitted_var=C @ PC - PC @ stepped.after.N @ PC + ((C @ x_spread) ** 2).sum(),
        trend=x[0],
        season=(C * x)[season].sum(),
    )
    return evidence, for_A[noise, noise], for_Q[noise, noise], (for_Q * np.eye(len(C))).sum(1)[season]


@jax.jit
def _moments(fixed: Fixed, start: LeastSquares, adjoint: Adjoint, chunk: Matrix, history: PyTree) -> tuple:
    def report(mean: Vector, factor: Matrix, _: Model, later: Adjoint, stepped: Stepped) -> tuple:
        columns, cov = stepped.smoothed()
        spread = columns @ factor
        return columns @ mean, later.r @ mean, cov + spread @ spread.T

    rows = Rows(*chunk.T)
    return _backward(
        partial(report, *_given_the_start(start)), fixed, adjoint, samples_of(fixed, rows), rows.y, history
    )
