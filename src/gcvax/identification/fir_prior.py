"""Tune the prior of an impulse response, for signals of unit size: a grid first, then gradients.

The state is the response to each input, then the transient that the input before the record
leaves in the first outputs, then an offset. The transient's prior is what the system itself
makes of an unknown input as strong as the record's, so it is refined along with the response.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from gcvax.compilation.program import program
from gcvax.filters import methods
from gcvax.filters.recursion.scores import Scores, Sums
from gcvax.filters.recursion.step import Carry, add, mean_and_cov
from gcvax.identification.fir_scores import Rotated
from gcvax.models.model import Model
from gcvax.models.regression import kernel_matrix
from gcvax.numerics.checks import require
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.tuning.bounded_search import descended, lowest_on_grid
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.parameters import Bounded, Positive
from gcvax.tuning.space import Space

# Noise from 1e-7 to 1e3 of the prior, by memories from one lag to all of them.
GAMMAS, DECAYS = np.logspace(-7, 3, 11), 6
MOST_PASSES = 6
WIDE_PRIOR = 1e11  # its variance in the rows over γ, from which the quick forms keep fewer than five digits
REACH = 28.0  # of the logarithms that the descent works in
STILL_FALLING = 0.8  # the ratio of one estimate of the noise to the last, below which another pass follows (judged)


class Layout(NamedTuple):
    kernel: str
    length: int
    inputs: int
    transient: bool
    offset: bool
    is_wide: bool = False  # whether the prior may be, so that only factors of covariances are used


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
    is_transient = np.isin(np.arange(size + 1) - layout.length * layout.inputs, range(layout.length * layout.transient))
    reduced, count = _reduced(blocks, is_transient)
    kept = min(count, size)
    rows = np.pad(reduced[:kept], ((0, min(size, 64 * -(-kept // 64)) - kept), (0, 0)))
    values, leftover = np.where(np.arange(len(rows)) < kept, rows[:, -1], np.nan), np.sum(reduced[kept:] ** 2)
    arrays, reach = (rows[:, :-1], values, np.float64(count - kept), leftover), rows[: layout.length, is_transient]

    # Every pass after the first starts from the one before.
    transient, noise, point = np.zeros((layout.length * layout.transient,) * 2), np.inf, None
    for passes in range(1, MOST_PASSES + 1):
        rotated = Rotated.of(rows[:, ~is_transient], reach, transient, count, leftover)
        best, (_, noise_var, mean, cov, width) = _tuned(rotated, layout, criterion, point)
        if width > WIDE_PRIOR and not layout.is_wide:
            layout = layout._replace(is_wide=True)
            best, (_, noise_var, mean, cov, _) = _tuned(rotated, layout, criterion, point)
        point = best
        if not layout.transient or not 1e-12 < noise_var < STILL_FALLING * noise or passes == MOST_PASSES:
            break
        noise = float(noise_var)
        transient = _left_by_the_past(np.outer(mean, mean) / noise + cov, layout)
    record = _Record(*map(jnp.asarray, (*arrays, transient)))
    params, scores, mean, cov = jax.tree.map(np.asarray, _posterior(point, record, layout))
    require(np.isfinite(scores.gcv), f"The {count} outputs are too few to choose a model. Record more.")
    return params, scores, mean, cov * scores.noise_var / params["gamma"]


def _tuned(rotated: Rotated, layout: Layout, criterion: str, last: PyTree) -> tuple[PyTree, list[np.ndarray]]:
    """The best point, and `_solved` there."""
    fixed = rotated, layout, criterion
    start = _start(lambda point: _solved(point, *fixed)[0], layout, last)
    point = descended(lambda point: _value_and_gradient(point, *fixed), start, -REACH, REACH)
    return point, list(map(np.asarray, _solved(point, *fixed)))


def _reduced(blocks: Iterable[np.ndarray], comes_first: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows of a QR factor, in which the columns that come first reach only as many rows; and the count of rows."""
    order = np.argsort(~comes_first, kind="stable")
    reduced, count = np.zeros((0, len(order))), 0
    for block in blocks:
        reduced = np.asarray(np.linalg.qr(np.vstack([reduced, block[:, order]]), mode="r"))
        count += len(block)
    return reduced[:, np.argsort(order)], count


def _left_by_the_past(moments: np.ndarray, layout: Layout) -> np.ndarray:
    """Σⱼ E g[k + j] g[l + j] over j ≥ 1 and the inputs: the covariance of the response to white past input."""
    n = layout.length
    products = sum((moments[i * n : (i + 1) * n, i * n : (i + 1) * n] for i in range(layout.inputs)), np.zeros((n, n)))
    cov = np.zeros((n, n))
    for k in reversed(range(n - 1)):
        cov[k, :-1] = cov[k + 1, 1:] + products[k + 1, 1:]
    return cov


def _response_prior(layout: Layout, params: PyTree) -> Matrix:
    scales = jnp.append(1.0, params["scale"])
    unused = jnp.zeros_like(scales)
    shapes = params.get("decay", unused), params.get("correlation", unused)
    kernels = jax.vmap(lambda *shape: kernel_matrix(layout.kernel, layout.length, *shape))(*shapes)
    return block_diag(*(scales[:, None, None] * kernels))


def _filtered(record: _Record, layout: Layout, params: PyTree) -> Carry:
    gamma = params["gamma"]
    transient = params.get("transient", 0) * gamma * record.transient
    prior = block_diag(_response_prior(layout, params), transient, jnp.zeros((int(layout.offset),) * 2))
    diffuse = tuple(np.arange(len(prior)) >= len(prior) - layout.offset)
    model = Model(None, record.rows[:, None], initial_cov=prior, diffuse=diffuse)
    state, _ = methods.run("square_root" if layout.is_wide else "blocked", model, record.values[:, None], gamma)
    count, squares = record.spare, record.leftover
    return add(state, Sums(count, count, count, squares, squares / gamma, count * jnp.log(gamma)))


def _space(layout: Layout, decay: float = 0.9) -> Space:
    ones = np.ones(layout.inputs)
    declared = {
        "gamma": Positive(1.0),
        "scale": Positive(ones[1:]),
        "transient": 0.0 if layout.transient else None,
        "decay": Bounded(decay * ones, 0, 1) if layout.kernel != "ridge" else None,
        "correlation": Bounded(0.9 * ones, -1, 1) if layout.kernel == "dc" else None,
    }
    return Space({name: value for name, value in declared.items() if value is not None})


def _params(point: PyTree, layout: Layout) -> dict:
    """The transient's scale often ends at 0 or 2, which a sine reaches in a few steps."""
    params = _space(layout).at(point)
    return params | {"transient": 1 + jnp.sin(params["transient"])} if layout.transient else params


@program(2, 3)
def _solved(point: PyTree, rotated: Rotated, layout: Layout, criterion: str) -> tuple[Array, ...]:
    """The criterion's log, the noise variance, the response's mean, its covariance over that, the prior's width."""
    params = _params(point, layout)
    prior, gamma = _response_prior(layout, params), params["gamma"]
    solved = rotated.solved_by_qr if layout.is_wide else rotated.solved
    sums, mean, cov = solved(prior, int(layout.offset), gamma, params.get("transient", 0))
    products = rotated.body_products + rotated.head.T @ rotated.head
    width = jnp.vdot(prior, products[: len(prior), : len(prior)]) / gamma
    return jnp.log(CRITERIA[criterion](sums.scores())), sums.scores().noise_var, mean, cov, width


@program(2, 3)
def _value_and_gradient(point: PyTree, rotated: Rotated, layout: Layout, criterion: str) -> tuple[Scalar, PyTree]:
    return jax.value_and_grad(lambda point: _solved(point, rotated, layout, criterion)[0])(point)


@program(2)
def _posterior(point: PyTree, record: _Record, layout: Layout) -> PyTree:
    params = _params(point, layout)
    state = _filtered(record, layout, params)
    return params, state.sums.scores(), *mean_and_cov(state)


def _start(value: Callable, layout: Layout, last: PyTree) -> PyTree:
    """The best of some shapes of the prior by some values of γ. After a pass, only γ is sought anew."""

    def point(shape: int, gamma: int) -> PyTree:
        return shapes[shape] | {"gamma": np.log(GAMMAS[gamma])}

    shapes = _shapes(layout) if last is None else [last | {"transient": np.zeros(())}]
    nearest = None if last is None else int(abs(np.log(GAMMAS) - last["gamma"]).argmin())
    return point(*lowest_on_grid(lambda *place: value(point(*place)), len(shapes), len(GAMMAS), nearest))


@cache
def _shapes(layout: Layout) -> list[PyTree]:
    """From the longest memory to the shortest."""
    memories = np.geomspace(max(layout.length, 2), 1, 1 if layout.kernel == "ridge" else DECAYS)
    return [
        jax.tree.map(partial(np.asarray, dtype=float), _space(layout, decay).start()) for decay in np.exp(-1 / memories)
    ]
