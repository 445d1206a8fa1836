"""The step under a scan."""

from collections.abc import Callable

from jax import Array
from jaxtyping import Float, PyTree

from gcvax.filters.recursion.step import Carry, advance, observe
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import scan

Samples = Float[Array, "T p"]
# Of the state at a sample, and that sample's row of the timeline.
Report = Callable[[Carry, PyTree], PyTree]


def nothing(state: Carry, row: PyTree) -> None:
    return None


def run(
    timeline: Timeline,
    state: Carry,
    y: Samples,
    gamma: Scalar,
    report: Report = nothing,
    *,
    observe: Callable[[Model, Carry, Array, Scalar], Carry] = observe,
    reports_prediction: bool = False,
) -> tuple[Carry, PyTree]:
    """The state predicted past the last sample, and `report` of the filtered state at each, or of the predicted one."""

    def step(predicted: Carry, sample: tuple[PyTree, Array]) -> tuple[Carry, PyTree]:
        model = timeline(sample[0])
        filtered = observe(model, predicted, sample[1], gamma)
        return advance(model, filtered), report(predicted if reports_prediction else filtered, sample[0])

    return scan(step, state, (timeline.rows, y))
