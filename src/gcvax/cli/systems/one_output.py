"""An impulse response or a difference equation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.systems.report import COUNT_OR_AUTO, Report
from gcvax.cli.wording import note
from gcvax.identification import fir
from gcvax.identification.arx import identify_arx
from gcvax.identification.arx_result import ARX
from gcvax.identification.fir_result import FIR
from gcvax.identification.records import filled, fit_percent, from_sample
from gcvax.identification.responses import Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_fir = partial(Option, rich_help_panel="Impulse response (--kind fir)")
_arx = partial(Option, rich_help_panel="Difference equation (--kind arx)")


class Identified(NamedTuple):
    model: FIR | ARX
    predicted: np.ndarray  # over the whole record; in simulation where it is held out
    details: dict[str, Any]

    @property
    def kind(self) -> str:
        return "fir" if isinstance(self.model, FIR) else "arx"


class Record(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    split: int  # the first sample that is held out

    def held_out_fit(self, predicted: np.ndarray) -> float:
        return fit_percent(from_sample(self.split, self.y), predicted)


Kinds = Mapping[str, Callable[[Record], Identified]]


@dataclass(frozen=True)
class FirOptions:
    length: Annotated[
        int | None,
        _fir(
            min=1,
            max=fir.MOST_COEFFICIENTS,
            help="Coefficients per input. By default a quarter of the samples, up to 100.",
        ),
    ] = None
    kernel: Annotated[Literal["tc", "dc", "ss", "ridge"], _fir(help="The prior.")] = "tc"
    at_rest: Annotated[bool, _fir(help="The input was zero before the record.")] = False

    def identified(self, record: Record, delay: int | str | None, **common: Any) -> Identified:
        u, y, split = record
        inputs = u.shape[1]
        known_delay = delay if isinstance(delay, int) else 0  # the response itself shows one that is not known
        length = self.length or min(max(split // 4, 1), 100, fir.MOST_COEFFICIENTS // inputs)
        signals = u[:split] if inputs > 1 else u[:split, 0]
        model = fir.identify_fir(
            signals, y[:split], length, self.kernel, delay=known_delay, at_rest=self.at_rest, **common
        )
        gain = np.atleast_1d(model.step_response[-1]).tolist()
        details = {"length": length, "kernel": self.kernel, "offset": model.offset, "gain": gain}
        # The first outputs answer to inputs before the record, which are drawn as the first one.
        before = u[:1].repeat(0 if self.at_rest else len(model.impulse_response), 0)
        return Identified(model, model.predict(np.vstack([before, u]))[len(before) :], details)


@dataclass(frozen=True)
class ArxOptions:
    na: Annotated[str | None, _arx(help="Past outputs: 2, or auto with --kind auto.", **COUNT_OR_AUTO)] = None
    nb: Annotated[str | None, _arx(help="Values of each input: 2, or auto with --kind auto.", **COUNT_OR_AUTO)] = None
    drift: Annotated[
        Literal["auto", "shared", "each", "none"], _arx(help="Which drifts to tune. auto: one, if the record shows it.")
    ] = "auto"

    def identified(self, record: Record, delay: int | str | None, *, by_default: tuple, **common: Any) -> Identified:
        """`by_default` has the na, nb and delay for those that were not given."""
        u, y, split = record
        given = zip((self.na, self.nb, delay), by_default, strict=True)
        orders = [default if value is None else value for value, default in given]
        model = identify_arx(u[:split], y[:split], *orders, drift=0 if self.drift == "none" else self.drift, **common)
        ahead = model.predict(u, y)
        details = {
            "na": model.na,
            "nb": model.nb,
            "delay": model.delay,
            "drifts": bool(model.drift.any()),
            "coefficients": dict(zip(model.names, model.coefficients[-1].tolist(), strict=True)),
            "one_step_fit": model.one_step_fit,
            "simulation_fit": model.simulation_fit,
            "validation_fit_one_step": record.held_out_fit(ahead),
        }
        predicted = ahead if split == len(y) else from_sample(split, model.predict(u, filled(y[:split])))
        return Identified(model, predicted, details)


def of_one_output(kind: str, kinds: Kinds, record: Record, names: Sequence[str]) -> Report:
    found, rivals = _best(kinds, record) if kind == "auto" else (kinds[kind](record), {})
    (model, predicted, details), (*sources, target), (_, y, split) = found, names, record
    summary: dict[str, Any] = {
        "kind": found.kind,
        "inputs": sources,
        "output": target,
        "samples": split,
        "held_out": len(y) - split,
    }
    summary |= {"dof": model.dof, "gcv": model.gcv, "noise_std": model.noise_std, "fit": model.fit}
    summary |= {"validation_fit": record.held_out_fit(predicted), **details}
    summary |= {"compared": rivals} if rivals else {}
    figure = partial(_figure, model, sources, Validation(target, y, predicted, split))
    return Report(summary, _described(summary), model.doubts, model.to_frame, figure)


def _best(kinds: Kinds, record: Record) -> tuple[Identified, dict[str, float]]:
    """The kind that simulates the held-out samples best, and each one's fit there."""
    trial = record if record.split < len(record.y) else record._replace(split=round(0.7 * len(record.y)))
    found, refusals = {}, {}
    for name, identified in kinds.items():
        try:
            found[name] = identified(trial)
        except ValueError as error:
            refusals[name] = error
    if not found:
        raise refusals["fir"]
    for name, refusal in refusals.items():
        note(f"--kind {name} cannot be fitted: {refusal}")
    fits = {name: trial.held_out_fit(found[name].predicted) if name in found else np.nan for name in kinds}
    best = max(found, key=lambda name: np.nan_to_num(fits[name], nan=-np.inf))
    return found[best] if trial is record else kinds[best](record), fits


def _figure(model: FIR | ARX, sources: Sequence[str], validation: Validation) -> "Figure":
    from gcvax.identification import plots

    if isinstance(model, FIR):
        return plots.fir_figure(model.responses, sources, validation)
    return plots.arx_figure(model.tracks, validation)


def _described(summary: dict[str, Any]) -> list[str]:
    if summary["kind"] == "fir":
        gains = ", ".join(f"{gain:.4g}" for gain in summary["gain"])
        model = f"{summary['length']} coefficients, static gain {gains}, offset {summary['offset']:.4g}"
        fit = f"{summary['fit']:.1f}% in simulation"
    else:
        model = "na {na}, nb {nb}, delay {delay}, ".format_map(summary)
        model += "drifting, last coefficients " if summary["drifts"] else "coefficients "
        model += ", ".join(f"{name} {x:.4g}" for name, x in summary["coefficients"].items())
        fit = "{simulation_fit:.1f}% in simulation, {one_step_fit:.1f}% one step ahead".format_map(summary)
    lines = [
        f"{', '.join(summary['inputs'])} to {summary['output']}: {model}",
        f"{summary['dof']:.2f} degrees of freedom, GCV {summary['gcv']:.6g}, noise {summary['noise_std']:.4g}",
        f"Fit on {summary['samples']} samples: {fit}",
    ]
    if summary["held_out"]:
        ahead = f", {summary['validation_fit_one_step']:.1f}% one step ahead" if summary["kind"] == "arx" else ""
        lines.append(f"On the {summary['held_out']} held out: {summary['validation_fit']:.1f}% in simulation{ahead}")
    if "compared" in summary and not np.isnan(list(summary["compared"].values())).all():
        fits = ", ".join(f"{kind} {fit:.1f}%" for kind, fit in summary["compared"].items() if not np.isnan(fit))
        lines.append(f"Chose {summary['kind']} by its fit in validation: {fits}")
    return lines
