"""Folding the diffuse start into P once the first samples have settled it.

The columns of the start cost several times what the rest of a step does. Folded, its covariance D
is a part of P, which is exact, but later samples may have to subtract that again and lose digits.
So the fold is on trial, and the columns are carried after all if it fails. It stands if

- D is not far above P, as it then never will be; or
- P + D is well conditioned, and no later sample is far more surprising than the others, as the
  first is after a long gap or when a regressor comes to life.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.step import Carry, Step, folded_in
from gcvax.filters.recursion.univariate import in_turn
from gcvax.filters.scans.sequential import Samples
from gcvax.filters.scans.sparse_transition import using_structure
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import TINY, Scalar, diagonal, ldl
from gcvax.numerics.loop import anywhere, takes_fast_paths
from gcvax.numerics.trees import choose, concatenate

# Series shorter than this are not worth the compilation of more loops: for up to four states, and for more.
SHORTEST_TINY, SHORTEST = 4096, 400


def settling(state: Carry) -> int:
    """How many samples get to settle the start."""
    return 3 * len(state.start.problem.pivots) + 8


def head_length(state: Carry, samples: int) -> int:
    """`settling`, or 0 if the start is not worth folding."""
    if not isinstance(state.belief, Covariance) or not state.start.problem.pivots.size or not takes_fast_paths():
        return 0
    head, shortest = settling(state), SHORTEST if len(state.belief.cov) > TINY else SHORTEST_TINY
    return head if samples >= max(2 * head, shortest) else 0


def far(like: Array) -> float:
    """The factor that costs a quarter of the digits."""
    return float(jnp.finfo(like.dtype).eps) ** -0.25


class Swing(NamedTuple):
    """The least and the greatest ratio of an innovation's variance to that of its noise, while a fold is on trial."""

    least: Scalar
    most: Scalar

    def after(self, step: Step) -> "Swing":
        ratios, seen = lax.stop_gradient(step.updates.variance / step.measured.noise), step.measured.seen

        def including(swing: Swing, one: tuple[Scalar, Array]) -> tuple[Swing, None]:
            wider = Swing(jnp.minimum(swing.least, one[0]), jnp.maximum(swing.most, one[0]))
            return choose(one[1], wider, swing), None

        return in_turn(including, self, (ratios, seen))[0]


class Fold(NamedTuple):
    """A state without its diffuse columns. A filter that has failed passes every test, as nothing can save it."""

    state: Carry
    outweighs: Bool[Array, ""]  # whether D is far above P
    is_unsound: Bool[Array, ""]  # whether P + D is infinite or ill conditioned

    @classmethod
    def of(cls, state: Carry) -> "Fold":
        folded = folded_in(_without_the_faded(state))
        P, total = lax.stop_gradient((state.belief.cov, folded.belief.cov))
        is_unknown = jnp.isinf(total).any()
        _, (before, after) = jax.vmap(ldl)(jnp.stack([P, jnp.where(is_unknown, P, total)]))
        scaled_D = diagonal(total - P) / far(P)
        is_unsound = is_unknown | (scaled_D > jnp.maximum(diagonal(P), after)).any()
        # What is thrown away must still be finite, or its gradient would be NaN.
        harmless = folded.belief._replace(cov=state.belief.cov, cov_sensitivity=state.belief.cov_sensitivity)
        infinity = jnp.full((), jnp.inf, P.dtype)
        folded = folded._replace(belief=choose(is_unsound, harmless, folded.belief), watch=Swing(infinity, -infinity))
        return cls(folded, (scaled_D > before).any(), is_unsound)

    def fails(self, last: Carry, *, goes_on: bool = False) -> Bool[Array, ""]:
        """Given the state after the rest of the series. If that `goes_on`, any surprise may still come."""
        least, most = last.watch
        is_surprised = goes_on | (most > far(most) * least)
        return self.is_unsound | (self.outweighs & is_surprised)


def run(
    loop: Callable, timeline: Timeline, state: Carry, y: Samples, gamma: Scalar, *others: PyTree, goes_on: bool = False
) -> tuple[Carry, PyTree]:
    """What `loop(timeline, state, y, gamma, *others)` gives, by the cheapest way that keeps its digits."""
    if not (head := head_length(state, len(y))):
        return using_structure(loop, timeline, state, y, gamma, *others)

    def folded(*arguments: PyTree) -> tuple[Carry, PyTree, bool]:
        last, reports = using_structure(loop, *arguments)
        return last, reports, False

    return after_a_head(head, loop, folded, timeline, state, y, gamma, *others, goes_on=goes_on)


def after_a_head(
    head: int,
    loop: Callable,
    folded: Callable,
    timeline: Timeline,
    state: Carry,
    y: Samples,
    *others: PyTree,
    goes_on: bool,
) -> tuple[Carry, PyTree]:
    """`loop` on the first samples, and `folded` on the rest. That also returns whether it has failed."""
    settled, first = loop(timeline.part(slice(head)), state, y[:head], *others)
    fold, rest = Fold.of(settled), timeline.part(slice(head, None))
    last, later, has_failed = folded(rest, fold.state, y[head:], *others)
    last, later = unless(
        fold.fails(last, goes_on=goes_on) | has_failed,
        (_with_columns(last, settled), later),
        lambda: loop(rest, settled, y[head:], *others),
    )
    return last, concatenate([first, later])


def unless(failed: Bool[Array, ""], result: PyTree, again: Callable[[], PyTree]) -> PyTree:
    """The checkpoint keeps a gradient from setting memory aside for a loop that seldom runs."""
    return lax.cond(anywhere(failed), jax.checkpoint(again), lambda: result)


def _without_the_faded(state: Carry) -> Carry:
    """A direction of the start that died away before rounding let a sample see it is taken for known."""
    problem, (columns, _, P, _) = lax.stop_gradient((state.start.problem, state.belief))
    loadings = columns[:, :-1] @ problem.solve().inverse
    has_faded = (far(P) * loadings) ** 2 <= jnp.outer(diagonal(P), problem.floor()[:-1])
    pivots = jnp.where((problem.pivots == 0) & has_faded.all(0), jnp.inf, state.start.problem.pivots)
    return state._replace(start=state.start._replace(problem=state.start.problem._replace(pivots=pivots)))


def _with_columns(folded: Carry, like: Carry) -> Carry:
    """In the shapes of an unfolded state, with columns of zeros."""
    x, ζ, P, Σ = folded.belief
    columns = (0, 0), (len(like.start.problem.pivots), 0)
    return folded._replace(
        belief=Covariance(jnp.pad(x, columns), jnp.pad(ζ, columns), P, Σ), start=like.start, watch=None
    )
