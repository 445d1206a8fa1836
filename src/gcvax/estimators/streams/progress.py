"""All that changes in a stream, and the compiled steps that change it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gcvax.estimators.streams.calibration import Calibration
from gcvax.filters.carry import advance, as_information, mean_and_cov
from gcvax.models.model import Model, Timeline
from gcvax.numerics.linalg import Matrix, Vector
from gcvax.numerics.trees import replaced, take
from gcvax.smoothers.drivers import SMOOTHERS
from gcvax.tuning.grid_filters import GridFilters

CHUNKS = (1024, 32, 1)  # the only lengths that are compiled


class Progress(NamedTuple):
    """An update builds the next one whole, so a failed update changes nothing."""

    filters: GridFilters
    earlier: GridFilters  # the filters before the rows in `recent`, for a replay or a fixed lag
    recent: np.ndarray  # rows of [y, features], unscaled
    calibration: Calibration
    best: np.ndarray  # a packed `Best`
    taken: int
    memory: np.ndarray  # what the features of the next sample need


def in_fixed_chunks(filters: GridFilters, rows: np.ndarray) -> tuple[GridFilters, np.ndarray]:
    """The filters after these rows of [y, features], and a packed `Best` for each."""
    results = []
    for size in CHUNKS:
        while len(rows) >= size:
            filters, result = _chunk(filters, rows[:size])
            results.append(np.asarray(result))
            rows = rows[size:]
    return filters, np.concatenate(results) if results else rows


@jax.jit
def _chunk(filters: GridFilters, rows: Matrix) -> tuple[GridFilters, Matrix]:
    following, choice = filters.run((rows[:, :1], rows[:, 1:]))
    scores, unknowns = choice.scores, filters.state.start.problem.pivots.shape[1]
    window = jnp.inf if filters.share is None else 0.99 / filters.share
    # With one sample to spare, every grid point has the same score.
    ready = (scores.samples > jnp.minimum(unknowns + 1.5, window)) & jnp.isfinite(choice.score)
    columns = choice.index, ready, choice.at_edge, scores.gcv, scores.dof, scores.noise_var.clip(0)
    return following, jnp.column_stack([*columns, choice.mean, choice.variance.clip(0)])


@jax.jit
def filtered(filters: GridFilters, point: int) -> tuple[Vector, Matrix]:
    """The mean and covariance of one filter."""
    return mean_and_cov(take(filters.state, point))


@partial(jax.jit, static_argnums=5)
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
