"""The step under a scan: the one driver of every filter that takes its samples in turn."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.step import Carry, Step, advance, for_advancing, forget, observe
from gcvax.filters.recursion.univariate import Measurement
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import scan

Samples = Float[Array, "T p"]
Report = Callable[[Step], PyTree]


def nothing(step: PyTree) -> None:
    return None


def run(
    timeline: Timeline,
    state: Carry,
    y: Samples | Measurement,
    gamma: Scalar | Callable[[PyTree], Scalar],
    share: Scalar | None = None,
    *,
    report: Report = nothing,
) -> tuple[Carry, PyTree]:
    """The state after the last row, and the `report` of each step.

    γ may be a function of the row. Each sample that is seen takes a `share` off the sums before it.
    """

    def step(state: Carry, sample: tuple[PyTree, Array]) -> tuple[Carry, PyTree]:
        row, y = sample
        model = timeline(row)
        if timeline.leads_in:
            moving = for_advancing(model, state)
            state = advance(moving, state)
        if share is not None:
            state = forget(state, jnp.where(jnp.isnan(y).all(), 0, share))
        taken = observe(model, state, y, gamma(row) if callable(gamma) else gamma)._replace(row=row)
        state = taken.filtered
        if state.watch is not None:
            state = state._replace(watch=state.watch.after(taken))
        if not timeline.leads_in:
            moving = for_advancing(model, state)
        reported = report(taken._replace(filtered=state, moving=moving))
        return state if timeline.leads_in else advance(moving, state), reported

    return scan(step, state, (timeline.rows, y))
