"""What `tune` minimises: a criterion of the scores that the user's model has on one series or on many."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jaxtyping import PyTree

from gcvax.filters import drivers
from gcvax.filters.recursion.scores import Sums
from gcvax.models.model import spelled_out
from gcvax.tuning.criteria import OwnCriterion, is_relative
from gcvax.tuning.grid import built
from gcvax.tuning.space import Space


class Problem(NamedTuple):
    build: Callable
    y: Array
    criterion: str | OwnCriterion
    method: str
    has_series: bool  # along the first axis of y

    def sums(self, params: PyTree) -> Sums:
        model, gamma = built(self.build, params, zero=True)
        return over_series(lambda y: drivers.sums(model, y, gamma, self.method), self.y, self.has_series)

    def scale_is_free(self, space: Space) -> Array:
        """Whether some direction scales γ R, Q and P0 alike, unseen, and moves nothing else. By least squares."""
        if not is_relative(self.criterion):
            return jnp.asarray(False)

        def parts(point: PyTree) -> tuple[PyTree, PyTree]:
            model, gamma = built(self.build, space.at(point), zero=True)
            model = spelled_out(model)
            rest = model.transition, model.observation, model.initial_mean, model.state_offset, model.observation_offset
            return (gamma * model.noise_cov, model.process_cov, model.initial_cov), rest

        start, unravel = ravel_pytree(space.start())
        values, push = jax.linearize(lambda x: ravel_pytree(parts(unravel(x)))[0], start)
        scaled = jnp.arange(len(values)) < sum(leaf.size for leaf in parts(space.start())[0])
        size = jnp.where(values == 0, 1, values)
        wanted = jnp.where(scaled & (values != 0), 1, 0).astype(values.dtype)
        pull = jax.linear_transpose(lambda direction: push(direction) / size, start)
        steps = min(200, 3 * len(start))
        direction, _ = cg(lambda x: pull(push(x) / size)[0], pull(wanted)[0], tol=1e-6, maxiter=steps)
        return lax.stop_gradient(abs(push(direction) / size - wanted).max() < 1e-2)


def over_series(sums_of: Callable[[Array], Sums], y: Array, has_series: bool) -> Sums:
    """The sums of independent series add up."""
    return jax.tree.map(jnp.sum, jax.vmap(sums_of)(y)) if has_series else sums_of(y)
