"""A state-space model of a plant with any number of outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from gcvax.cli.systems.report import COUNT_OR_AUTO, Report
from gcvax.identification.records import fit_percent, from_sample
from gcvax.identification.responses import Validation
from gcvax.identification.state_space import identify_state_space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MATRICES = ("A", "B", "C", "D", "input_offset", "output_offset", "initial_state")


@dataclass(frozen=True)
class PlantOptions:
    order: Annotated[
        str | None,
        Option(help="The number of states.", rich_help_panel="State space (--kind state-space)", **COUNT_OR_AUTO),
    ] = None

    def identified(self, u: np.ndarray, y: np.ndarray, split: int, names: Sequence[str], offset: bool) -> Report:
        """From the samples before `split`. The `names` are those of the inputs and then of the outputs."""
        inputs, outputs = names[: u.shape[1]], names[u.shape[1] :]
        model = identify_state_space(u[:split], y[:split], "auto" if self.order is None else self.order, offset=offset)
        with np.errstate(all="ignore"):  # it may be unstable
            simulated = model.predict(u, initial_state=model.initial_state)
        shown = [Validation(*output, split) for output in zip(outputs, y.T, simulated.T, strict=True)]
        held_out = [fit_percent(from_sample(split, one.measured), one.predicted) for one in shown]
        summary: dict[str, Any] = {"kind": "state-space", "inputs": inputs, "outputs": outputs}
        summary |= {"samples": split, "held_out": len(y) - split, "order": model.order}
        summary |= {"poles": [[pole.real, pole.imag] for pole in model.poles]}
        summary |= {"fit": model.simulation_fit.tolist(), "validation_fit": held_out}
        summary |= {name: getattr(model, name).tolist() for name in MATRICES}
        frame = partial(model.to_frame, inputs=inputs, outputs=outputs)
        return Report(summary, _described(summary), model.doubts, frame, partial(_figure, shown))


def _figure(outputs: Sequence[Validation]) -> "Figure":
    from gcvax.identification.plots import simulations_figure

    return simulations_figure(outputs)


def _described(summary: dict[str, Any]) -> list[str]:
    poles = [f"{real:.4g}" + f" ± {imag:.4g}i" * bool(imag) for real, imag in summary["poles"] if imag >= 0]
    lines = [
        f"{', '.join(summary['inputs'])} to {', '.join(summary['outputs'])}: order {summary['order']}",
        f"Poles: {', '.join(poles)}",
    ]
    for name, fit, held_out in zip(summary["outputs"], summary["fit"], summary["validation_fit"], strict=True):
        later = f", {held_out:.1f}% on the {summary['held_out']} held out" if not np.isnan(held_out) else ""
        lines.append(f"{name}: fit in simulation {fit:.1f}% on {summary['samples']} samples{later}")
    return lines
