"""Minimise a positive score with an optax optimiser, from several starts at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int, PyTree

from gcvax.numerics.checks import is_concrete
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import in_chunks
from gcvax.numerics.tables import Tabular, brief
from gcvax.numerics.trees import choose, fill_to_multiple, take
from gcvax.tuning.space import Space

STATUSES = ("max_steps", "converged", "stalled", "non_finite", "at_bound")
MAX_STEPS, CONVERGED, STALLED, NON_FINITE, AT_BOUND = range(5)
# Steps in a row that may end in a non-finite score, each half as long, before a descent gives up.
PATIENCE = 20
BATCH = 8  # grid points scored at once


class Tuned(Tabular, eqx.Module):
    """The best point that a search met.

    Attributes:
        params: The parameters, with plain values in place of `Positive` and `Bounded`.
        score: Their value of the criterion, never above the start's.
        history: The score after each step of the winning descent, its start first; NaN past its end.
        path: The declared parameters along that descent, likewise; None for the others.
        steps: The steps that it took.
        scale_is_free: Whether the parameters can scale γ, Q and P0 together, which no score sees.
    """

    params: PyTree
    score: Scalar
    history: Float[Array, " steps"]
    path: PyTree
    steps: Int[Array, ""]
    scale_is_free: Bool[Array, ""]
    _status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the gradient vanished at a point inside the bounds."""
        return self._status == CONVERGED

    @property
    def status(self) -> Any:
        """How the search ended; a list after `vmap`. Inside `jit`, read `converged`.

        "converged": the gradient vanished. "at_bound": a declared parameter ran to its bound.
        "stalled": steps gained nothing, though a gradient remains. "max_steps": it was still
        going. "non_finite": it found no way past a score or gradient that is not finite.
        """
        return jax.tree.map(STATUSES.__getitem__, self._status.tolist())

    def __repr__(self) -> str:
        known = is_concrete(self._status)
        return (
            f"Tuned(params={brief(self.params)}, score={brief(self.score)}, status={self.status if known else '?'!r})"
        )

    def _columns(self) -> dict[str, Any]:
        return take({"score": self.history, "params": self.path}, slice(int(self.steps) + 1))


class _Point(NamedTuple):
    at: PyTree
    value: Scalar
    gradient: PyTree


class _Descent(NamedTuple):
    current: _Point
    best: _Point
    memory: PyTree  # the optimiser's state
    damping: Scalar
    setbacks: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    trace: PyTree


def minimise(
    score: Callable[[PyTree], Scalar], space: Space, grid: PyTree, optimizer: Any, starts: int, max_steps: int
) -> Tuned:
    """Descend from the best `starts` points of `grid`. The logarithm is minimised, so units do not matter."""

    def objective(point: PyTree) -> Scalar:
        value = score(space.at(point))
        value = jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    if (count := len(jax.tree.leaves(grid)[0])) > starts:
        values = in_chunks(lambda _, x: (None, jax.vmap(objective)(x)), None, fill_to_multiple(grid, BATCH), BATCH)[1]
        grid = take(grid, jnp.argsort(values[:count])[:starts])
    descend = partial(_descend, jax.jit(objective), space, optimizer, max_steps)
    # Under `vmap` a line search takes both of its branches, so a lone start goes without.
    ends = jax.vmap(descend)(grid) if min(count, starts) > 1 else take(descend(take(grid, 0)), None)
    # Of descents that end at the same score, one that converged is the better witness.
    slack = 1024 * jnp.finfo(ends.best.value.dtype).eps * ((ends.status == CONVERGED) & (ends.steps > 0))
    end = take(ends, jnp.argmin(ends.best.value - slack))
    status = jnp.where(space.at_bound(end.best.at) & (end.status != NON_FINITE), AT_BOUND, end.status)
    values, path = end.trace
    return Tuned(
        space.at(end.best.at), jnp.exp(end.best.value), jnp.exp(values), path, end.steps, jnp.asarray(False), status
    )


def _descend(objective: Callable, space: Space, optimizer: Any, max_steps: int, start: PyTree) -> _Descent:
    import optax

    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    first = _Point(start, *jax.value_and_grad(objective)(start))
    eps = jnp.finfo(first.value.dtype).eps
    fresh = optimizer.init(start)
    # A line search leaves the value and gradient of the point that it accepts in its state.
    searches = isinstance(fresh, tuple) and any(
        isinstance(part, optax.ScaleByZoomLinesearchState) for part in fresh[-1:]
    )

    def slope(point: _Point) -> Scalar:
        return jnp.where(jnp.isfinite(point.value), abs(ravel_pytree(point.gradient)[0]).max(), jnp.nan)

    def record(trace: PyTree, step: Any, point: _Point) -> PyTree:
        return jax.tree.map(lambda rows, x: rows.at[step].set(x), trace, (point.value, space.declared(point.at)))

    def step(state: _Descent) -> _Descent:
        at, value, gradient = state.current
        change, memory = optimizer.update(gradient, state.memory, at, value=value, grad=gradient, value_fn=objective)
        if searches:
            new = _Point(optax.apply_updates(at, change), memory[-1].value, memory[-1].grad)
        else:
            at = optax.apply_updates(at, optax.tree.scale(state.damping, change))
            new = _Point(at, *jax.value_and_grad(objective)(at))
        # After a step into the non-finite, go back to the best point, forget the momentum and step shorter.
        failed = ~jnp.isfinite(slope(new))
        stuck = searches & (new.value >= state.best.value - 4 * eps)
        best = choose(~failed & (new.value <= state.best.value), new, state.best)
        current, memory = choose(failed | stuck, (best, fresh), (new, memory))
        setbacks = jnp.where(failed | stuck, state.setbacks + 1, 0)
        given_up = setbacks >= (2 if searches else PATIENCE)
        ending = [
            slope(best) <= eps ** (2 / 5),
            given_up & failed,
            given_up & (slope(best) <= eps ** (1 / 4)),
            given_up,
        ]
        status = jnp.select(ending, [CONVERGED, NON_FINITE, CONVERGED, STALLED], MAX_STEPS)
        damping = jnp.where(failed, state.damping / 2, jnp.minimum(1.1 * state.damping, 1))
        steps = state.steps + 1
        return _Descent(current, best, memory, damping, setbacks, steps, status, record(state.trace, steps, current))

    blank = jax.tree.map(
        lambda x: jnp.full((max_steps + 1, *x.shape), jnp.nan, x.dtype), (first.value, space.declared(start))
    )
    status = jnp.select(
        [~jnp.isfinite(slope(first)), slope(first) <= eps ** (2 / 5)], [NON_FINITE, CONVERGED], MAX_STEPS
    )
    zero = jnp.zeros_like(status)
    state = _Descent(first, first, fresh, jnp.ones_like(first.value), zero, zero, status, record(blank, 0, first))
    return lax.while_loop(lambda state: (state.status == MAX_STEPS) & (state.steps < max_steps), step, state)
