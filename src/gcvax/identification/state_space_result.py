"""The result of `identify_state_space`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import Doubt
from gcvax.filters.drivers import filter
from gcvax.identification.plant import Plant
from gcvax.identification.plant_likelihood import Noise, as_model
from gcvax.identification.plant_order import Record
from gcvax.identification.records import checked_inputs, checked_outputs, fit_percent
from gcvax.identification.responses import Validation
from gcvax.inputs.arrays import numbers
from gcvax.models.model import Model, spelled_out
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.settings import on_host, own_settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from scipy.signal import dlti

MOST_SHOWN = 5000  # samples of a step response


class Units(NamedTuple):
    centre: np.ndarray
    size: np.ndarray

    def scaled(self, signals: np.ndarray) -> np.ndarray:
        return (signals - self.centre) / self.size

    def restored(self, scaled: np.ndarray) -> np.ndarray:
        return self.centre + self.size * scaled


class StateSpace:
    """x[k+1] = A x[k] + B (u[k] − u₀) and y[k] = y₀ + C x[k] + D (u[k] − u₀), in the units of the record.

    Attributes:
        A: `(n, n)`. The states have no meaning of their own, and each has about unit size.
        B: `(n, m)`.
        C: `(p, n)`.
        D: `(p, m)`.
        input_offset: u₀, the mean input of the record.
        output_offset: y₀, at which the outputs rest under it.
        initial_state: x at the first sample of the record.
        order: n.
        poles: The eigenvalues of A, the slowest first.
        simulation_fit: For each output, 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for the record as simulated from its inputs.
        doubts: Reasons not to trust the result.

    Examples:
        >>> import scipy.signal
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200, 1))
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.7], u, axis=0) + 0.05 * noise
        >>> gcvax.identify_state_space(u, y).predict(u).shape
        (200, 1)
    """

    doubts: tuple[Doubt, ...] = ()

    def __init__(self, plant: Plant, noise: Noise, of_u: Units, of_y: Units, is_flat: bool, record: Record) -> None:
        self.A, self.B, self.C = plant.A, plant.B / of_u.size, of_y.size[:, None] * plant.C
        self.D = of_y.size[:, None] * plant.D / of_u.size
        self.input_offset, self.output_offset = of_u.centre, of_y.restored(plant.offset)
        self.initial_state, self.order = plant.first, len(plant.A)
        poles = np.linalg.eigvals(plant.A).astype(complex)
        self.poles = poles[np.argsort(-abs(poles), kind="stable")]
        self._noise, self._is_flat, self._sizes = noise, is_flat, of_y.size
        self._measured, self._simulated = of_y.restored(record.y), of_y.restored(plant.simulated(record.u))
        self.simulation_fit = np.array(list(map(fit_percent, record.y.T, plant.simulated(record.u).T)))

    def predict(
        self, u: ArrayLike, y: ArrayLike | None = None, *, initial_state: ArrayLike | None = None
    ) -> np.ndarray:
        """The outputs for these inputs, shaped as those of the record were.

        Args:
            u: The inputs.
            y: Measured outputs. Each sample is then predicted from those before it. If they end before u does, the
                rest is a forecast. Without them, the plant is simulated.
            initial_state: x at the first sample. By default the plant starts at rest at its operating point.
        """
        u = checked_inputs(u, self.B.shape[1])
        plant = self._plant(initial_state)
        outputs = plant.simulated(u - self.input_offset)
        if y is not None:
            known = checked_outputs(y, len(u), len(self.C))
            misses = np.pad(known, ((0, len(u) - len(known)), (0, 0)), constant_values=np.nan) - outputs
            outputs += self._expected(misses)
        return outputs[:, 0] if self._is_flat else outputs

    @own_settings
    def model(self, u: ArrayLike) -> Model:
        """The plant under these inputs with its noise, to filter or smooth the outputs with `gamma=1`.

        Its first `order` states are x. After them comes a slowly fading disturbance for each output.
        """
        return self._model(self._plant(None), checked_inputs(u, self.B.shape[1]) - self.input_offset)

    def to_scipy(self, dt: float = 1.0) -> "dlti":
        """A `scipy.signal` model from u − u₀ to y − y₀."""
        from scipy import signal

        return signal.StateSpace(self.A, self.B, self.C, self.D, dt=dt)

    def to_frame(
        self, lags: int | None = None, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> "pd.DataFrame":
        """The step response of each output to each input.

        Args:
            lags: How many. By default, until the slowest mode has fallen to a hundredth.
            inputs: Their names.
            outputs: Theirs.
        """
        import pandas as pd

        (p, m), decay = self.D.shape, -np.log(abs(self.poles[0]).clip(0.1))
        settled = min(MOST_SHOWN, len(self._measured), self.order + np.log(100) / max(decay, 1 / MOST_SHOWN))
        lags = round(settled) + 1 if lags is None else checked_count("lags", lags)
        at_zero = self._plant(None)._replace(offset=np.zeros(p))
        steps = [at_zero.simulated(np.tile(unit, (lags, 1))) for unit in np.eye(m)]
        columns = {
            f"{source} to {target}": response
            for source, step in zip(_names(inputs, "u", m), steps, strict=True)
            for target, response in zip(_names(outputs, "y", p), step.T, strict=True)
        }
        return pd.DataFrame(columns).rename_axis("lag")

    def plot(self) -> "Figure":
        """Each output of the record, and its simulation."""
        from gcvax.identification.plots import simulations_figure

        outputs = zip(_names(None, "y", len(self.C)), self._measured.T, self._simulated.T, strict=True)
        return simulations_figure([Validation(*output, len(self._measured)) for output in outputs])

    def __repr__(self) -> str:
        (p, m), fits = self.D.shape, ", ".join(f"{fit:.1f}%" for fit in self.simulation_fit)
        return f"StateSpace(order={self.order}, inputs={m}, outputs={p}, simulation_fit=[{fits}])"

    def _plant(self, initial_state: ArrayLike | None) -> Plant:
        first = np.zeros(self.order) if initial_state is None else numbers("initial_state", initial_state)
        require(first.shape == (self.order,), f"initial_state must have shape ({self.order},), but has {first.shape}.")
        return Plant(self.A, self.B, self.C, self.D, self.output_offset, first)

    def _model(self, plant: Plant, u: np.ndarray) -> Model:
        sizes, noise = self._sizes[:, None], self._noise
        return as_model(plant, noise._replace(disturbance=sizes * noise.disturbance, white=sizes * noise.white), u)

    @on_host
    def _expected(self, misses: np.ndarray) -> np.ndarray:
        """Each miss of a simulation, from those before it. The filter needs no input for that."""
        undriven = self._plant(None)._replace(offset=np.zeros(len(self.C)))
        model = self._model(undriven, np.zeros((1, self.B.shape[1]))).at(0)
        means, full = np.asarray(filter(model, misses, 1.0).mean), spelled_out(model)
        return np.pad(means[:-1] @ np.asarray(full.observation @ full.transition).T, ((1, 0), (0, 0)))


def _names(given: Sequence[str] | None, letter: str, count: int) -> Sequence[str]:
    require(given is None or len(given) == count, f"There must be {count} names, but there are {given}.")
    return [f"{letter}{number}" for number in range(count)] if given is None else given
