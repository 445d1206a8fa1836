"""`identify_state_space`: a plant with several inputs and outputs."""

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from gcvax.doubts import Argument, Doubt, Remedy, raise_doubts
from gcvax.identification.fir_diagnostics import POOR_FIT
from gcvax.identification.plant_likelihood import refined
from gcvax.identification.plant_order import MOST_GROWTH, Record, start_for
from gcvax.identification.records import checked_inputs, checked_outputs, size_of
from gcvax.identification.state_space_result import StateSpace, Units
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.settings import on_host

MOST_STATES = 40
FEWEST_VALUES = 10  # of an output


@on_host
def identify_state_space(u: ArrayLike, y: ArrayLike, order: int | str = "auto", *, offset: bool = True) -> StateSpace:
    """Fit x[k+1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], with a model of the noise.

    A subspace estimate is the start, and the likelihood refines it.

    Args:
        u: The inputs, `(T,)` or `(T, m)`.
        y: The outputs, `(T,)` or `(T, p)`. NaN is missing.
        order: The number of states, up to 40. "auto" takes the plainest of up to 20 that simulates the record well.
        offset: Whether the signals vary about an operating point that is not known. If not, the plant rests at zero.

    Warns:
        DoubtfulFitWarning: If the model is unstable, or explains little of an output.

    Examples:
        >>> import scipy.signal
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200, 1))
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.7], u, axis=0) + 0.05 * noise
        >>> plant = gcvax.identify_state_space(u, y)
        >>> print(plant.order, np.round(plant.poles.real, 2))
        1 [0.7]

    References:
        Larimore (1990), Canonical variate analysis in identification, filtering, and adaptive control.
    """
    require(not isinstance(order, str) or order == "auto", f'order must be a whole number or "auto", but is {order!r}.')
    states = None if isinstance(order, str) else checked_count("order", order, 1, MOST_STATES)
    u, is_flat = checked_inputs(u), np.ndim(y) == 1
    y = checked_outputs(y, len(u))
    require(len(y) == len(u), f"y must have a row for each of the {len(u)} samples of u, but has {len(y)}.")
    _require_movement(u, y)
    of_u, of_y = (_units_of(signals, offset) for signals in (u, y))
    record = Record(of_u.scaled(u), of_y.scaled(y), offset)
    # The matrices are small, and a candidate may be unstable.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        plant, noise, likeliest_radius = refined(start_for(record, states), record)
        result = StateSpace(plant, noise, of_u, of_y, is_flat, record)
    result.doubts = _doubts(result, likeliest_radius, len(y))
    raise_doubts(result.doubts)
    return result


def _units_of(signals: np.ndarray, has_offset: bool) -> Units:
    centre = np.nanmean(signals, 0) * has_offset
    return Units(centre, size_of(signals - centre))


def _require_movement(u: np.ndarray, y: np.ndarray) -> None:
    for number, column in enumerate(y.T):
        seen = column[~np.isnan(column)]
        if len(seen) < FEWEST_VALUES or not np.ptp(seen):
            fault = f"has only {len(seen)} values" if len(seen) < FEWEST_VALUES else "never changes"
            raise ValueError(f"Output {number}, counted from 0, {fault}. Leave it out.")
    moves = (u - u[0]) / size_of(u - u[0])
    for number in range(u.shape[1]):
        if np.linalg.matrix_rank(moves[:, : number + 1], rtol=1e-10) <= number:
            fault = "only follows the inputs before it" if moves[:, number].any() else "never changes"
            raise ValueError(f"Input {number}, counted from 0, {fault}, so its effect cannot be told. Leave it out.")


def _doubts(found: StateSpace, likeliest_radius: float, samples: int) -> tuple[Doubt, ...]:
    doubts = []
    if (radius := float(abs(found.poles).max())) >= 1:
        finding = "The model is unstable, with a pole of size {radius:.5g}: a long simulation will run away."
        remedies = Remedy("if the plant is stable, remove any trend"), Remedy("lower {}", Argument("order"))
        doubts.append(Doubt.of("unstable", finding, remedies, radius=radius))
    elif likeliest_radius > MOST_GROWTH ** (1 / samples):
        finding = (
            "The plant seems unstable, with a pole of size {radius:.4g}, as one under feedback may be. This model is "
            "a stable one that follows the record."
        )
        doubts.append(
            Doubt.of("unstable", finding, [Remedy("model the closed loop from its set point")], radius=likeliest_radius)
        )
    finding = "The fit of output {output}, counted from 0, is {fit:.0f}%: the inputs explain little of it."
    remedies = Remedy("look for an input that is not recorded"), Remedy("raise {}", Argument("order"))
    poor = [(number, float(fit)) for number, fit in enumerate(found.simulation_fit) if not fit >= POOR_FIT]
    return (*doubts, *(Doubt.of("poor_fit", finding, remedies, output=number, fit=fit) for number, fit in poor))
