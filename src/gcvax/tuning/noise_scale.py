"""GCV when the parameters reach the noise covariance R.

S is weighted by R⁻¹, so GCV falls to zero as R grows. Times the geometric mean of the noise variances, it is the same
whether a factor is written in γ or in R. It still cannot weigh one output or one sample against another.
Nor can it choose the parameters of a family, such as Student's scale, which change what counts as a large residual.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from gcvax.doubts import Argument, Doubt, Remedy
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.univariate import measurements
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel, linear_part
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import ratio
from gcvax.tuning.grid import dependence

GCV_CANNOT_CHOOSE = Doubt.of(
    "gcv_cannot_choose",
    "The parameters change noise_cov, or the deviance of a family, in a way that GCV cannot judge: it falls as the "
    "noise of some samples or outputs goes to zero or infinity.",
    [Remedy("use {}", Argument("criterion", "likelihood")), Remedy("hold those parameters fixed")],
)


def log_dets(model: AnyModel, y: Samples) -> Float[Array, " T"]:
    """log det R at each sample, among the outputs that are seen."""
    timeline = Timeline.of(linear_part(model))
    measured = jax.vmap(lambda row, y: measurements(timeline(row), y))(timeline.rows, y)
    return jnp.log(jnp.where(measured.seen & (measured.noise != 0), measured.noise, 1)).sum(1)


def evened(sums: Sums, log_det: Array) -> Sums:
    """With the S that an R of the same shape and a determinant of 1 would give."""
    return sums._replace(ssr=sums.ssr * jnp.exp(ratio(log_det, sums.samples)))


def differ(covs: Float[Array, "k *T p p"], *, in_size_too: bool = False) -> Bool[Array, ""]:
    """Whether these are other than multiples of one another."""
    covs = lax.stop_gradient(covs).reshape(len(covs), -1, *covs.shape[-2:])
    stds = jnp.sqrt(jnp.diagonal(covs, 0, -2, -1))
    sizes = 1 if in_size_too else jnp.exp(2 * jnp.log(stds).mean((1, 2)))[:, None, None, None]
    shapes, spreads = covs / sizes, stds[..., None] * stds[..., None, :] / sizes
    return (abs(shapes - shapes[0]) > jnp.finfo(covs.dtype).eps ** 0.5 * spreads).any()


def reaches_deviance(build: Callable, point: PyTree) -> bool:
    """Whether the point changes the deviance of the `Generalised` model and γ that are built from it."""

    def deviance(point: PyTree) -> Array:
        model, gamma = build(point)
        zeros = jnp.zeros(model.outputs, gamma.dtype)
        return model.family.deviance(zeros, zeros, model.dispersion(gamma))

    return dependence(deviance, point)
