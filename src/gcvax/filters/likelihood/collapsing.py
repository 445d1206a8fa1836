"""Many outputs, projected onto few states before the filter sees them (Jungbacker and Koopman 2015).

A rotation of each whitened sample leaves n + 1 measurements, and zeros. Those add their count to t − δ and nothing to
S, so GCV is kept as well as the likelihood.

The rotation is held fixed under differentiation. What the zeros then become enters by its square, so first derivatives
are exact, even where the rank of C is about to rise. Higher ones are taken from the outputs themselves.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from gcvax.filters.recursion.scores import Sums
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel
from gcvax.models.model import Model, varying_fields
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Matrix, Scalar, Vector, diagonal, orthogonalise, ratio
from gcvax.numerics.loop import Index, anywhere, in_chunks, repeat
from gcvax.numerics.meshes import tracks_variation
from gcvax.numerics.trees import replaced
from gcvax.numerics.whitening import can_whiten, whitener

FEWEST_OUTPUTS = 8  # below which the filter is as fast on the outputs themselves
CHUNK = 2**19  # numbers that are rotated at a time, which bounds the memory

Arguments = tuple[Model, Samples, Scalar]
Triangle = tuple[Float[Array, "n+1 n+1"], Bool[Array, " n+1"]]


def is_wide(model: Model) -> bool:
    return model.outputs >= max(FEWEST_OUTPUTS, 2 * model.states + 2)


def pays(model: AnyModel) -> bool:
    return (
        isinstance(model, Model)
        and is_wide(model)
        and "noise_cov" not in varying_fields(model)
        and not tracks_variation()
    )


@eqx.filter_custom_jvp
def sums(arguments: Arguments, *, of_series: Callable[..., Sums]) -> Sums:
    """`of_series(*arguments)`, from the collapsed samples."""
    if arguments[0].noise_cov is None:
        return _collapsed_sums(of_series, _triangle, *arguments)
    return _either(of_series, _triangle, jnp.asarray(False), arguments)


@sums.def_jvp
def _sums_jvp(primals: tuple, tangents: tuple, *, of_series: Callable[..., Sums]) -> tuple:
    either = partial(_either, of_series, _triangle_in_a_fixed_basis, _is_differentiated(primals) > 0)
    return eqx.filter_jvp(either, primals, tangents)


@jax.custom_jvp
def _is_differentiated(tree: PyTree) -> Scalar:
    """1 if the code that calls this is, and else 0."""
    return jnp.zeros((), jnp.float32)


_is_differentiated.defjvp(lambda *_: (jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)))


def _either(of_series: Callable, triangle: Callable, needs_outputs: Bool[Array, ""], arguments: Arguments) -> Sums:
    model, y, _ = arguments
    if (R := model.noise_cov) is not None:
        # One factor of R then serves no longer, as each set of outputs that are seen together has its own.
        needs_outputs |= (jnp.tril(R, -1) != 0).any() & (jnp.isnan(y).any(1) & ~jnp.isnan(y).all(1)).any()
        needs_outputs |= ~can_whiten(R)  # as when an output is exact
    routes = jax.checkpoint(of_series), partial(_collapsed_sums, of_series, triangle)
    return lax.cond(anywhere(needs_outputs), *routes, *arguments)


def _collapsed_sums(of_series: Callable, triangle: Callable, model: Model, y: Samples, gamma: Scalar) -> Sums:
    timeline, seen = Timeline.of(model), ~jnp.isnan(y)
    W = None if model.noise_cov is None else whitener(model.noise_cov)

    def one(row: PyTree, y: Vector) -> tuple[Matrix, Vector]:
        rows, is_measurement = triangle(timeline(row), y, W)
        return rows[:, :-1], jnp.where(is_measurement, rows[:, -1], jnp.nan)

    size = max(1, CHUNK // (model.outputs * (model.states + 1)))
    _, (rows, values) = in_chunks(lambda _, part: (None, jax.vmap(one)(*part)), None, (timeline.rows, y), size)
    kept = of_series(replaced(model, observation=rows, noise_cov=None, observation_offset=None), values, gamma)
    zeros = (seen.sum() - (~jnp.isnan(values)).sum()).astype(y.dtype)
    log_det = zeros * jnp.log(jnp.where(zeros == 0, 1, gamma))  # γ may be 0 if there are none
    if W is not None:
        log_det -= 2 * seen.sum(0).astype(y.dtype) @ jnp.log(diagonal(W))
    no_error = jnp.zeros_like(zeros)
    dropped = Sums(samples=zeros, free=zeros, residual_dof=zeros, ssr=no_error, quadratic=no_error, log_det=log_det)
    return jax.tree.map(jnp.add, kept, dropped)


def _triangle(model: Model, y: Vector, whitener: Matrix | None) -> Triangle:
    """R of the QR factorisation of the whitened [C, y], and which of its rows lie within the rank."""
    seen, parts = ~jnp.isnan(y), [model.observation.T, _values(model, y)]
    parts = parts if whitener is None else [part @ whitener.T for part in parts]  # a constant C is whitened once
    lower, squares = orthogonalise(jnp.where(seen, jnp.vstack(parts), 0), jnp.ones_like(y))
    return (lower * jnp.sqrt(squares)).T, squares != 0


def _triangle_in_a_fixed_basis(model: Model, y: Vector, whitener: Matrix | None) -> Triangle:
    """The same, with derivatives at any rank. It takes three times as long."""
    seen = ~jnp.isnan(y)
    columns = jnp.where(seen, jnp.vstack([model.observation.T, _values(model, y)]), 0)
    columns = columns if whitener is None else jnp.where(seen, columns @ whitener.T, 0)
    basis = _orthonormal_basis(lax.stop_gradient(columns))
    return (basis[:, None] * columns).sum(-1), (basis != 0).any(1)


def _values(model: Model, y: Vector) -> Vector:
    offset = 0 if model.observation_offset is None else model.observation_offset
    return jnp.where(jnp.isnan(y), 0, y - offset)


def _orthonormal_basis(rows: Matrix) -> Matrix:
    """By Gram-Schmidt, with each projection made twice. A row that adds only rounding error gives zeros."""
    floors = (16 * jnp.finfo(rows.dtype).eps) ** 2 * (rows**2).sum(1)

    def extend(j: Index, basis: Matrix) -> Matrix:
        rest = rows[j]
        for _ in range(2):
            rest = rest - ((basis * rest).sum(1, keepdims=True) * basis).sum(0)
        square = (rest**2).sum()
        return basis.at[j].set(ratio(rest, jnp.where(square <= floors[j], 0, jnp.sqrt(square))))

    return repeat(len(rows), extend, jnp.zeros_like(rows))
