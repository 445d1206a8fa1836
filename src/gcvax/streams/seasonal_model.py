"""The model of a live trend and season, and the compiled loop that tunes it. Time is counted in periods."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from gcvax.compilation.program import hidden, program
from gcvax.filters.recursion.step import mean_and_cov
from gcvax.models.discretisation import integrator
from gcvax.models.model import Model
from gcvax.numerics.control_flow import Either, library
from gcvax.numerics.linalg import Matrix, Scalar, block_diagonal, ratio, unknown_kept
from gcvax.numerics.trees import take
from gcvax.streams.stream_state import Builder
from gcvax.tuning import tuning_filter
from gcvax.tuning.lessons import Judge
from gcvax.tuning.parameters import Bounded, Positive
from gcvax.tuning.space import Space
from gcvax.tuning.tuning_filter import Plan, TuningFilter

BUFFER = 64  # rows of one call, of which any number may be used. So one program serves, and rounds alike however cut
WIDEST = 1e6  # the prior variance of the first harmonic, over that of the noise
FIRST_BANDWIDTH, FIRST_MEMORY = 0.5, 10.0  # periods, over which the trend and the season are averaged at the start
MOST_POLE = 0.9  # of the noise, over a typical step. What is slower counts as signal
SEEMS_WHITE = 3  # standard errors of the noise's correlation
NYQUIST = 0.52  # cycles in a step, with room for months of unequal length


class Row(NamedTuple):
    """What comes with a sample."""

    step: Either
    noise: Either  # its variance
    typical_step: Either


class Report(NamedTuple):
    """After a sample. The moments are of the whole curve, the trend and the season, each with its derivatives."""

    mean: Float[Array, "*T 3 m"]
    variance: Float[Array, "*T 3 m"]
    noise_var: Float[Array, "*T"]
    roughness: Float[Array, "*T"]  # the variance that drives the trend in a period, over that of the noise
    drift: Float[Array, "*T"]  # likewise for the first harmonic
    correlation: Float[Array, "*T"]  # of the noise over a typical step, or 0 if that seems white
    is_wild: Float[Array, "*T"]
    lessons: Float[Array, "*T"]


class Shape(NamedTuple):
    """The state is the trend with its derivatives, two numbers for each harmonic, and last the correlated noise."""

    order: int
    harmonics: int
    is_coloured: bool

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(1.0, self.harmonics + 1)

    def readers(self, typical_step: Either) -> Float[Array, "3 m n"]:
        """Of a `Report`'s moments. A harmonic that the steps cannot resolve is left out."""
        xp, turned = library(typical_step), (1j * math.tau * self.numbers) ** np.arange(self.order)[:, None]
        is_resolved = xp.repeat(self.numbers * typical_step <= NYQUIST, 2)
        of_season = np.pad(turned.conj().view(float), ((0, 0), (self.order, 0)))
        of_season = of_season * xp.concatenate([np.ones(self.order), is_resolved])
        of_trend = np.eye(self.order, self.order + 2 * self.harmonics)
        return xp.pad(xp.stack([of_trend + of_season, of_trend, of_season]), ((0, 0), (0, 0), (0, 1)))

    def moved(self, roughness: Either, drift: Either, step: Either) -> tuple[Matrix, Matrix]:
        """A and Q of a step, with zeros for the noise."""
        angles, unit = jnp.repeat(math.tau * self.numbers * step, 2)[:, None], np.eye(2 * self.harmonics)
        rotation = jnp.cos(angles) * unit + jnp.sin(angles) * np.kron(np.eye(self.harmonics), [[0, -1], [1, 0]])
        A, Q = integrator(self.order, step)
        of_season = drift * step * unit / np.repeat(self.numbers, 2) ** 2
        return jnp.pad(block_diagonal(A, rotation), (0, 1)), jnp.pad(block_diagonal(roughness * Q, of_season), (0, 1))


def started(shape: Shape, criterion: str, forgetting: float) -> TuningFilter:
    start: dict = {"trend": Positive(FIRST_BANDWIDTH ** (-2.0 * shape.order)), "season": Positive(FIRST_MEMORY**-2)}
    if shape.is_coloured:
        start |= {"colour": Bounded(0.3, 0.0, 1.0), "pole": Bounded(0.5, 0.0, MOST_POLE)}
    plan = Plan(Judge(criterion, has_family=False), "square_root", has_inputs=True, outputs=1, length=None)
    build, example = Partial(Builder(_sample, (shape,))), Row(*np.ones(3))
    return tuning_filter.started(plan, build, hidden(Space(start)), np.float64(1 - forgetting), example)


def _sample(shape: Shape, params: dict, row: Row) -> tuple[Model, Scalar]:
    """The parameters are per typical step, so that their start suits any rate of samples. The noise has variance 1."""
    A, Q = shape.moved(params["trend"] * row.typical_step, params["season"] * row.typical_step, row.step)
    colour, decay = params.get("colour", 0.0), params.get("pole", 1.0) ** ratio(row.step, row.typical_step)
    is_trend, of_noise = np.arange(len(A)) < shape.order, np.diag(np.eye(len(A))[-1])
    A, Q = A + decay * of_noise, Q + colour * (1 - decay**2) * of_noise
    prior = np.diag(np.pad(WIDEST / np.repeat(shape.numbers, 2) ** 4, (shape.order, 1))) + colour * of_noise
    reader = shape.readers(row.typical_step)[0, 0] + of_noise[-1]
    return Model(A, reader, Q, initial_cov=prior, diffuse=is_trend, noise_cov=row.noise), 1 - colour  # type: ignore[arg-type]


@program(0, is_kept=True)
def after(shape: Shape, tuner: TuningFilter, y: Array, rows: Row, count: int) -> tuple[TuningFilter, Report]:
    """The tuner after the first `count` samples, and a report on each of those."""

    def taken(tuner: TuningFilter, k: Scalar) -> tuple[TuningFilter, Report]:
        row = take(rows, k)
        tuner, steps = tuning_filter.run(tuner, y[k].reshape(1, 1), take(row, None))
        step, readers = take(steps, 0), shape.readers(row.typical_step)
        variance = jax.vmap(lambda reader: jnp.diag(unknown_kept(reader, step.cov)))(readers)
        roughness, drift = step.params["trend"] * row.typical_step, step.params["season"] * row.typical_step
        progress, correlation = tuner.progress, step.params.get("colour", 0.0) * step.params.get("pole", 0.0)
        correlation = jnp.where(correlation**2 * progress.newton.weight > SEEMS_WHITE**2, correlation, 0)
        mean = readers @ step.mean
        return tuner, Report(mean, variance, step.scale, roughness, drift, correlation, step.wild, progress.lessons)

    def turn(k: Scalar, last: tuple[TuningFilter, Report]) -> tuple[TuningFilter, Report]:
        tuner, report = taken(last[0], k)
        return tuner, jax.tree.map(lambda column, value: column.at[k].set(value), last[1], report)

    _, like = jax.eval_shape(taken, tuner, jnp.int32(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(y), *leaf.shape), leaf.dtype), like)
    return jax.lax.fori_loop(0, count, turn, (tuner, blank))


@program(0)
def ahead(shape: Shape, tuner: TuningFilter, latest: Report, reader: Array, steps: Array) -> tuple[Array, Array]:
    """The mean and the variance of what the reader picks, after each of these steps."""

    def at(step: Scalar) -> tuple[Scalar, Scalar]:
        A, Q = shape.moved(latest.roughness, latest.drift, step)
        return reader @ A @ mean, reader @ (A @ cov @ A.T + Q) @ reader

    mean, cov = mean_and_cov(tuner.progress.state)
    return jax.vmap(at)(steps)
