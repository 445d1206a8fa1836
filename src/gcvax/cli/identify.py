"""`gcvax identify`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.options import File, Reading, Settings, Time
from gcvax.cli.output import Results, write_plot
from gcvax.cli.wording import warn_of
from gcvax.estimators.progress import progress
from gcvax.estimators.systems import difference_equation, fir
from gcvax.estimators.systems.arx import identify_arx
from gcvax.estimators.systems.arx_result import ARX
from gcvax.estimators.systems.fir_result import FIR
from gcvax.estimators.systems.records import fit_percent
from gcvax.estimators.systems.responses import Validation
from gcvax.tables.dialect import AmbiguousError
from gcvax.tables.layout import folded
from gcvax.tables.reader import Columns, Table, opened, read_all
from gcvax.tables.writer import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_fir = partial(Option, rich_help_panel="Impulse response (--kind fir)")
_arx = partial(Option, rich_help_panel="Difference equation (--kind arx)")
MOST_LAGS = difference_equation.MOST_COEFFICIENTS


class Identified(NamedTuple):
    model: FIR | ARX
    predicted: np.ndarray  # over the whole record; in simulation where it is held out
    details: dict[str, Any]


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

    def identified(self, u: np.ndarray, y: np.ndarray, split: int, delay: int | None, **common: Any) -> Identified:
        inputs = u.shape[1]
        length = self.length or min(max(split // 4, 1), 100, fir.MOST_COEFFICIENTS // inputs)
        signals = u[:split] if inputs > 1 else u[:split, 0]
        model = fir.identify_fir(
            signals, y[:split], length, self.kernel, delay=delay or 0, at_rest=self.at_rest, **common
        )
        gain = np.atleast_1d(model.step_response[-1]).tolist()
        return Identified(
            model, model.predict(u), {"length": length, "kernel": self.kernel, "offset": model.offset, "gain": gain}
        )


@dataclass(frozen=True)
class ArxOptions:
    na: Annotated[int, _arx(min=0, max=MOST_LAGS, help="Past outputs.")] = 2
    nb: Annotated[int, _arx(min=1, max=MOST_LAGS, help="Values of each input.")] = 2
    drift: Annotated[Literal["shared", "each", "none"], _arx(help="Which drifts to tune.")] = "shared"

    def identified(self, u: np.ndarray, y: np.ndarray, split: int, delay: int | None, **common: Any) -> Identified:
        drift, delay = 0 if self.drift == "none" else self.drift, 1 if delay is None else delay
        model = identify_arx(u[:split], y[:split], self.na, self.nb, delay, drift=drift, **common)
        ahead, simulated = model.predict(u, y), _from(split, model.predict(u, _filled(y[:split])))
        coefficients = dict(zip(model.names, model.coefficients[-1].tolist(), strict=True))
        details = {"coefficients": coefficients, "validation_fit_one_step": fit_percent(_from(split, y), ahead)}
        return Identified(model, simulated if split < len(y) else ahead, details)


def identify(
    *,
    file: File,
    inputs: Annotated[list[str] | None, Option("--input", help="A column of the system's input.")] = None,
    value: Annotated[str | None, Option(help="The column of its output. By default y, or the last.")] = None,
    time: Time = None,
    kind: Annotated[Literal["fir", "arx"], Option(help="The kind of model.")] = "fir",
    validation: Annotated[float, Option(min=0, max=0.9, help="The share held out, at the end.")] = 0.3,
    delay: Annotated[int | None, Option(min=0, help="The input's first lag: 0 for fir, 1 for arx.")] = None,
    offset: Annotated[bool, Option(help="Estimate a constant too.")] = True,
    criterion: Annotated[Literal["gcv", "likelihood"], Option(help="What tunes the model.")] = "gcv",
    as_fir: FirOptions,
    as_arx: ArxOptions,
    results: Results,
    reading: Reading,
    settings: Settings,
) -> None:
    """Identify a system from an evenly sampled record of its input and output."""
    results.check(file, settings)
    with progress() as stage:
        stage("Reading")
        table, rows = opened(file, reading.dialect(), [*(time or []), *(inputs or []), *filter(None, [value])])
        _choose(table, time or [], inputs or [], value)
        u, y = _record(table, read_all(table, rows))
        *sources, target = map(table.name, table.value)
        split = len(y) - round(validation * len(y))
        stage("Identifying")
        options = as_fir if kind == "fir" else as_arx
        model, predicted, details = options.identified(u, y, split, delay, offset=offset, criterion=criterion)
        warn_of(model.doubts)
        stage("Writing")
        if results.output:
            frame = model.to_frame().reset_index()
            write_table(results.output, [(str(name), column.to_numpy()) for name, column in frame.items()])
        if results.plot:
            write_plot(results.plot, lambda: _figure(model, sources, Validation(target, y, predicted, split)))
    settings.save()
    summary: dict[str, Any] = {
        "kind": kind,
        "inputs": sources,
        "output": target,
        "samples": split,
        "held_out": len(y) - split,
    }
    summary |= {"dof": model.dof, "gcv": model.gcv, "noise_std": model.noise_std, "fit": model.fit}
    summary |= {"validation_fit": fit_percent(_from(split, y), predicted), **details}
    results.report(summary, _described(summary))


def _from(start: int, values: np.ndarray) -> np.ndarray:
    """With NaN before `start`."""
    return np.where(np.arange(len(values)) < start, np.nan, values)


def _figure(model: FIR | ARX, sources: Sequence[str], validation: Validation) -> "Figure":
    from gcvax.estimators.systems import plots

    if isinstance(model, FIR):
        return plots.fir_figure(model.responses, sources, validation)
    return plots.arx_figure(model.tracks, validation)


def _choose(table: Table, time: Sequence[str], inputs: Sequence[str], value: str | None) -> None:
    sources, target = [table.find(name) for name in inputs], [table.find(value)] if value else []
    table.choose_time(time, sources + target, optional=True)
    free = [i for i in table.numeric() if i not in sources + target]
    target = target or [i for i in free if folded(table.name(i)) in ("y", "output")][:1] or free[-1:]
    free = [i for i in free if i not in target]
    sources = sources or [i for i in free if folded(table.name(i)) in ("u", "input")] or free * (len(free) == 1)
    if not sources or not target:
        raise AmbiguousError("Name the columns of the system's input and output with --input and --value.")
    table.choose_values(sources + target)


def _record(table: Table, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(columns.times, kind="stable") if table.time else np.arange(len(columns.lines))
    steps, values = np.diff(columns.times[order]).astype(float), columns.values[order]
    if table.time and steps.size and (uneven := abs(steps - np.median(steps)) >= 0.4 * np.median(steps)).any():
        raise ValueError(
            f"The time steps are not even: see line {columns.lines[order[uneven.argmax() + 1]]}. "
            "Resample the record, or add the absent rows with an empty output."
        )
    if (absent := np.isnan(values[:, :-1]).any(1)).any():
        raise ValueError(f"Line {columns.lines[order[absent.argmax()]]} has no input. Only the output may be missing.")
    return values[:, :-1], values[:, -1]


def _filled(y: np.ndarray) -> np.ndarray:
    """A simulation needs outputs to start from."""
    seen = np.flatnonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), seen, y[seen])


def _described(summary: dict[str, Any]) -> list[str]:
    if summary["kind"] == "fir":
        gains = ", ".join(f"{gain:.4g}" for gain in summary["gain"])
        model, fit = f"{summary['length']} coefficients, static gain {gains}, offset {summary['offset']:.4g}", "Fit"
    else:
        model = "last coefficients " + ", ".join(f"{name} {x:.4g}" for name, x in summary["coefficients"].items())
        fit = "Fit one step ahead"
    lines = [
        f"{', '.join(summary['inputs'])} to {summary['output']}: {model}",
        f"{summary['dof']:.2f} degrees of freedom, GCV {summary['gcv']:.6g}, noise {summary['noise_std']:.4g}",
        f"{fit}: {summary['fit']:.1f}% on {summary['samples']} samples",
    ]
    if summary["held_out"]:
        ahead = f", {summary['validation_fit_one_step']:.1f}% one step ahead" if summary["kind"] == "arx" else ""
        lines.append(f"On the {summary['held_out']} held out: {summary['validation_fit']:.1f}% in simulation{ahead}")
    return lines
