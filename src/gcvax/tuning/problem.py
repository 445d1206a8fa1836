"""What `tune` minimises: a criterion of the scores that the user's model has on one series or on many."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool, PyTree

from gcvax.compilation.program import filtered
from gcvax.filters.horizon import Horizon
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel, linear_part
from gcvax.models.model import Model, spelled_out
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.smoothers import leave_one_out, scores
from gcvax.tuning import noise_scale
from gcvax.tuning.criteria import OwnCriterion, is_relative, with_gcv_floored
from gcvax.tuning.grid import built, dependence
from gcvax.tuning.space import Space

Summed = Callable[[AnyModel, Array, Scalar, str], Sums]  # of a model, a series, γ and a method


class Pooling(NamedTuple):
    """How the sums of one series become those that the criterion reads."""

    has_series: bool = False  # along the first axis of y
    evens_noise: bool = False  # as GCV needs when R is tuned
    floors_gcv: bool = False  # as it needs when the model is nonlinear

    def sums(self, sums_of: Callable[[Samples], Sums], model: AnyModel, y: Array) -> Sums:
        """Those of independent series add up."""

        def of_one(y: Array) -> tuple[Sums, Scalar]:
            samples = y.reshape(len(y), -1)
            log_det = noise_scale.log_dets(model, samples).sum() if reads_noise else jnp.zeros((), y.dtype)
            return sums_of(samples), log_det

        reads_noise = self.evens_noise or self.floors_gcv
        sums, log_det = jax.tree.map(jnp.sum, jax.vmap(of_one)(y)) if self.has_series else of_one(y)
        sums = with_gcv_floored(sums, log_det) if self.floors_gcv else sums
        return noise_scale.evened(sums, log_det) if self.evens_noise else sums


class Problem(NamedTuple):
    build: Callable
    y: Array
    criterion: str | OwnCriterion
    method: str
    has_family: bool = False
    pooling: Pooling = Pooling()
    gcv_judges_noise: bool = False  # whether the criterion reads GCV, and the parameters reach R
    gcv_judges_family: bool = False  # or a family's deviance
    summed: Summed = scores.sums

    @property
    def title(self) -> str:
        """What the score is, if it is no likelihood."""
        if isinstance(self.summed, Horizon):
            return f"mean squared error {self.summed.steps} ahead"
        if self.summed is leave_one_out.sums:
            return "minus the leave-one-out log density"
        return "GCV" if isinstance(self.criterion, str) and self.criterion == "gcv" else ""

    def sums(self, params: PyTree) -> Sums:
        model, gamma = built(self.build, params, zero=True)
        return self.pooling.sums(lambda y: self.summed(model, y, gamma, self.method), model, self.y)

    def normal_sums(self, space: Space) -> Sums:
        """At the start, without the model's family. They show in what units its variances are."""
        model, gamma = built(self.build, space.at(space.start()), zero=True)
        return self.pooling.sums(lambda y: scores.sums(linear_part(model), y, gamma, self.method), model, self.y)

    def scale_is_free(self, space: Space) -> Bool[Array, ""]:
        """Whether some direction scales γ R, Q and P0 alike, unseen, and moves nothing else."""
        if not is_relative(self.criterion):
            return jnp.asarray(False)
        return self._scaling(space, True)[1] < 1e-2

    def rescaled(self, space: Space, misfit: Scalar) -> Vector:
        """The start, with its `Positive` parameters moved so that the log of each variance grows by `misfit`."""
        return space.ravel(space.start()) + misfit * self._scaling(space, space.logarithms())[0]

    def noise_is_misjudged(self, space: Space, x: Vector) -> Bool[Array, ""]:
        """Whether GCV has led from the start to an R, or a family, that it cannot judge."""
        if self.gcv_judges_family or not self.gcv_judges_noise:
            return jnp.asarray(self.gcv_judges_family)
        ends = [built(self.build, space.at(point), zero=True)[0] for point in (space.start(), space.unravel(x))]
        covs = jnp.stack([spelled_out(linear_part(model)).noise_cov for model in ends])
        return noise_scale.differ(covs, in_size_too=not self.pooling.evens_noise)

    def _scaling(self, space: Space, may_move: np.ndarray | bool) -> tuple[Vector, Scalar]:
        """The direction that comes closest to scaling γ R, Q and P0 alike and alone, and its greatest error."""

        def parts(x: Vector) -> tuple[PyTree, PyTree]:
            model, gamma = built(self.build, space.at(space.unravel(x)), zero=True)
            full = spelled_out(linear_part(model))
            rest = full.transition, full.observation, full.initial_mean, full.state_offset, full.observation_offset
            beyond = (
                None if isinstance(model, Model) else eqx.filter(replaced(model, linear=None), eqx.is_inexact_array)
            )
            return (gamma * full.noise_cov, full.process_cov, full.initial_cov), (rest, beyond)

        def relative_change(direction: Vector) -> Vector:
            return push(direction * may_move) / jnp.where(values == 0, 1, values)

        start = space.ravel(space.start())
        values, push = jax.linearize(lambda x: ravel_pytree(parts(x))[0], start)
        is_variance = jnp.arange(len(values)) < sum(leaf.size for leaf in jax.eval_shape(parts, start)[0])
        wanted = (is_variance & (values != 0)).astype(values.dtype)
        pull, steps = jax.linear_transpose(relative_change, start), min(200, 3 * len(start))
        direction, _ = cg(lambda x: pull(relative_change(x))[0], pull(wanted)[0], tol=1e-6, maxiter=steps)
        return lax.stop_gradient((direction, abs(relative_change(direction) - wanted).max()))


@partial(filtered, plain=True)
def reaches_noise(build: Callable, space: Space) -> bool:
    """Whether R depends on the parameters."""
    return dependence(lambda point: built(build, space.at(point), zero=True)[0].noise_cov, space.start())


@partial(filtered, plain=True)
def reaches_family(build: Callable, space: Space) -> bool:
    """Whether a family's deviance does."""
    return noise_scale.reaches_deviance(lambda point: built(build, space.at(point), zero=True), space.start())
