"""Running a loop on the structure that its transition shows: shifts, small blocks and a few full rows.

Traced values show their structure only when the program runs, so both loops are compiled and one is chosen then.

The gradient of `tune` is sparse in both directions. The smoother's backward pass stays dense, as its P N P must: with a
sparse Aᵀ it took 12 to 27% longer at 13 to 53 states. So does JAX's reverse mode, where gathers become scatters.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
from jax import lax
from jaxtyping import PyTree

from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.loop import takes_fast_paths
from gcvax.numerics.sparse import Pattern
from gcvax.numerics.trees import replaced

FEWEST_STATES = 13  # below which dense products are as fast
FEWEST_SAMPLES = 128  # below which a second compilation does not pay


def using_structure(loop: Callable, timeline: Timeline, state: PyTree, y: PyTree, *others: PyTree) -> PyTree:
    """`loop(timeline, state, y, *others)`, which may close over no traced value."""
    first = timeline.at(0)
    is_large = isinstance(first, Model) and first.transition is not None and first.states >= FEWEST_STATES
    if not is_large or len(y) < FEWEST_SAMPLES or not takes_fast_paths():
        return loop(timeline, state, y, *others)
    return _either((timeline, state, y, *others), loop=loop)


@eqx.filter_custom_jvp
def _either(arguments: tuple, *, loop: Callable) -> PyTree:
    timeline, *others = arguments
    pattern, holds_all = Pattern.of(timeline.transition_entries())
    packed = replaced(timeline, build=partial(_packed, timeline.build), fixed=(timeline.fixed, pattern))
    return lax.cond(holds_all, lambda: loop(packed, *others), lambda: loop(timeline, *others))


@_either.def_jvp
def _dense_jvp(primals: tuple, tangents: tuple, *, loop: Callable) -> tuple:
    """A zero in the transition has a derivative too."""
    return eqx.filter_jvp(lambda arguments: loop(*arguments), primals, tangents)


def _packed(build: Callable, fixed: tuple[PyTree, Pattern], row: PyTree) -> Model:
    model = build(fixed[0], row)
    return replaced(model, transition=fixed[1].packed(model.transition))
