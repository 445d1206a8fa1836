"""Tune the prior of an impulse response, for signals of unit size: a grid first, then gradients.

The state is the response to each input, then the transient that the input before the record
leaves in the first outputs, then an offset. The transient's prior is what the system itself
makes of an unknown input as strong as the record's, so it is refined along with the response.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from gcvax.estimators.descent import best_of, descended
from gcvax.filters import methods
from gcvax.filters.carry import Carry, add, mean_and_cov
from gcvax.filters.scores import Scores, Sums
from gcvax.models.model import Model
from gcvax.models.regression import kernel_matrix
from gcvax.numerics.checks import require
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.parameters import Bounded, Positive
from gcvax.tuning.space import Space

# Noise from 1e-7 to 1e3 of the prior, by memories from one lag to all of them.
GAMMAS, DECAYS = np.logspace(-7, 3, 11), 6
MOST_PASSES = 6
REACH = 28.0  # of the logarithms that the descent works in


class Layout(NamedTuple):
    kernel: str
    length: int
    inputs: int
    transient: bool
    offset: bool


class _Record(NamedTuple):
    """Reduced by a QR factorisation to one row per state."""

    rows: Matrix
    values: Vector
    spare: Scalar  # the number of rows that this dropped,
    leftover: Scalar  # and their sum of squares
    transient: Matrix  # the transient's covariance over the noise variance


def identified(
    blocks: Iterable[np.ndarray], layout: Layout, criterion: str
) -> tuple[dict, Scores, np.ndarray, np.ndarray]:
    """The parameters, their scores, and the mean and covariance of the state, from rows of regressors and output."""
    size = layout.length * (layout.inputs + layout.transient) + layout.offset
    reduced: np.ndarray = np.zeros((0, size + 1))
    count = 0
    for block in blocks:
        reduced = np.asarray(np.linalg.qr(np.vstack([reduced, block]), mode="r"))
        count += len(block)
    kept = min(count, size)
    rows = np.pad(reduced[:kept], ((0, min(size, 64 * -(-kept // 64)) - kept), (0, 0)))
    values = np.where(np.arange(len(rows)) < kept, rows[:, -1], np.nan)
    arrays = rows[:, :-1], values, np.float64(count - kept), np.sum(reduced[kept:] ** 2)

    # Every pass after the first starts from the one before.
    transient, noise, point = np.zeros((layout.length * layout.transient,) * 2), np.inf, None
    for _ in range(MOST_PASSES):
        record = _Record(*map(jnp.asarray, (*arrays, transient)))
        objective = partial(_value_and_gradient, record=record, layout=layout, criterion=criterion)
        point = descended(objective, _best_on_grid(record, layout, criterion, point), -REACH, REACH)
        params, scores, mean, cov = jax.tree.map(np.asarray, _posterior(point, record, layout))
        require(np.isfinite(scores.gcv), f"The {count} outputs are too few to choose a model. Record more.")
        cov = cov * scores.noise_var / params["gamma"]
        if not layout.transient or not 1e-12 < scores.noise_var < 0.8 * noise:
            break
        noise = scores.noise_var
        transient = _left_by_the_past(np.outer(mean, mean) + cov, layout) / noise
    return params, scores, mean, cov


def _left_by_the_past(moments: np.ndarray, layout: Layout) -> np.ndarray:
    """Σⱼ E g[k + j] g[l + j] over j ≥ 1 and the inputs: the covariance of the response to white past input."""
    n = layout.length
    products = sum((moments[i * n : (i + 1) * n, i * n : (i + 1) * n] for i in range(layout.inputs)), np.zeros((n, n)))
    cov = np.zeros((n, n))
    for k in reversed(range(n - 1)):
        cov[k, :-1] = cov[k + 1, 1:] + products[k + 1, 1:]
    return cov


def _filtered(record: _Record, layout: Layout, params: PyTree) -> Carry:
    gamma, scales = params["gamma"], jnp.append(1.0, params["scale"])
    shapes = params.get("decay", 0 * scales), params.get("correlation", 0 * scales)
    kernels = jax.vmap(lambda *shape: kernel_matrix(layout.kernel, layout.length, *shape))(*shapes)
    transient = params.get("transient", 0) * gamma * record.transient
    prior = block_diag(*(scales[:, None, None] * kernels), transient, jnp.zeros((layout.offset + 0,) * 2))
    diffuse = tuple(np.arange(len(prior)) >= len(prior) - layout.offset)
    model = Model(None, record.rows[:, None], initial_cov=prior, diffuse=diffuse)
    state, _ = methods.run("blocked", model, record.values[:, None], gamma)
    count, squares = record.spare, record.leftover
    return add(state, Sums(count, count, count, squares, squares / gamma, count * jnp.log(gamma)))


def _space(layout: Layout, decay: float = 0.9) -> Space:
    ones = np.ones(layout.inputs)
    declared = {
        "gamma": Positive(1.0),
        "scale": Positive(ones[1:]),
        "transient": Bounded(1.0, 0, 2) if layout.transient else None,
        "decay": Bounded(decay * ones, 0, 1) if layout.kernel != "ridge" else None,
        "correlation": Bounded(0.9 * ones, -1, 1) if layout.kernel == "dc" else None,
    }
    return Space({name: value for name, value in declared.items() if value is not None})


def _objective(point: PyTree, record: _Record, layout: Layout, criterion: str) -> Scalar:
    return jnp.log(CRITERIA[criterion](_filtered(record, layout, _space(layout).at(point)).sums.scores()))


_value = jax.jit(_objective, static_argnums=(2, 3))
_value_and_gradient = jax.jit(jax.value_and_grad(_objective), static_argnums=(2, 3))


@partial(jax.jit, static_argnums=2)
def _posterior(point: PyTree, record: _Record, layout: Layout) -> PyTree:
    params = _space(layout).at(point)
    state = _filtered(record, layout, params)
    return params, state.sums.scores(), *mean_and_cov(state)


def _best_on_grid(record: _Record, layout: Layout, criterion: str, last: PyTree) -> PyTree:
    if last is None:
        memories = np.geomspace(1, max(layout.length, 2), 1 if layout.kernel == "ridge" else DECAYS)
        shapes = [_space(layout, decay=decay).start() for decay in np.exp(-1 / memories)]
    else:
        shapes = [last | {"transient": 0 * last["transient"]}]
    grid = [jax.tree.map(np.asarray, shape) | {"gamma": np.log(gamma)} for shape in shapes for gamma in GAMMAS]
    return best_of(partial(_value, record=record, layout=layout, criterion=criterion), grid)
