"""`gcvax identify`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np
from typer import BadParameter, Option

from gcvax.cli.options import File, Reading, Settings, Time
from gcvax.cli.output import Results, write_plot
from gcvax.cli.wording import note, warn_of
from gcvax.column_names import folded
from gcvax.display.spinner import progress
from gcvax.identification import fir
from gcvax.identification.arx import identify_arx
from gcvax.identification.arx_result import ARX
from gcvax.identification.fir_result import FIR
from gcvax.identification.records import filled, fit_percent, from_sample
from gcvax.identification.responses import Validation
from gcvax.tables.dialect import AmbiguousError
from gcvax.tables.reader import Columns, Table, opened
from gcvax.tables.validation import read_all
from gcvax.tables.writer import Column, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_fir = partial(Option, rich_help_panel="Impulse response (--kind fir)")
_arx = partial(Option, rich_help_panel="Difference equation (--kind arx)")
UNEVEN = 0.4  # of a step: more than rounded times are off by, and less than an absent row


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


def _count_or_auto(text: str | None) -> int | str | None:
    if text is None or text == "auto":
        return text
    if not text.isdecimal():
        raise BadParameter(f"{text!r} is neither a whole number nor auto.")
    return int(text)


_ORDER: dict[str, Any] = {"callback": _count_or_auto, "metavar": "N|auto"}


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
    na: Annotated[str | None, _arx(help="Past outputs: 2, or auto with --kind auto.", **_ORDER)] = None
    nb: Annotated[str | None, _arx(help="Values of each input: 2, or auto with --kind auto.", **_ORDER)] = None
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


def identify(
    *,
    file: File,
    inputs: Annotated[
        list[str] | None, Option("--input", metavar="COLUMN", help="A column of the system's input.")
    ] = None,
    value: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of its output. By default y, or the last.")
    ] = None,
    time: Time = None,
    kind: Annotated[
        Literal["fir", "arx", "auto"], Option(help="The kind of model. auto: the one that validates best.")
    ] = "fir",
    validation: Annotated[float, Option(min=0, max=0.9, help="The share held out, at the end.")] = 0.3,
    delay: Annotated[str | None, Option(help="The input's first lag: 0 for fir, 1 for arx.", **_ORDER)] = None,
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
        table = opened(file, reading.dialect(), [*(time or []), *(inputs or []), *filter(None, [value])])
        _choose(table, time or [], inputs or [], value)
        u, y = _record(table, read_all(table, skip_bad_rows=reading.skip_bad_rows))
        note(table.described())
        *sources, target = map(table.name, table.value)
        split = len(y) - round(validation * len(y))
        record = Record(u, y, split)
        common: dict[str, Any] = {"delay": delay, "offset": offset, "criterion": criterion}
        stage("Identifying")
        orders = ("auto",) * 3 if kind == "auto" else (2, 2, 1)
        kinds = {
            "fir": partial(as_fir.identified, **common),
            "arx": partial(as_arx.identified, by_default=orders, **common),
        }
        found, rivals = _best(kinds, record) if kind == "auto" else (kinds[kind](record), {})
        model, predicted, details = found
        warn_of(model.doubts, settings.used)
        stage("Writing")
        if results.output:
            frame = model.to_frame().reset_index()
            write_table(results.output, [Column(str(name), column.to_numpy()) for name, column in frame.items()])
        if results.plot:
            write_plot(results.plot, lambda: _figure(model, sources, Validation(target, y, predicted, split)))
    settings.save()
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
    results.report(summary, _described(summary))


def _best(kinds: Mapping[str, Callable[[Record], Identified]], record: Record) -> tuple[Identified, dict[str, float]]:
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
    if table.time and steps.size and (uneven := abs(steps - np.median(steps)) >= UNEVEN * np.median(steps)).any():
        raise ValueError(
            f"The time steps are not even: see line {columns.lines[order[uneven.argmax() + 1]]}. "
            "Resample the record, or add the absent rows with an empty output."
        )
    if (absent := np.isnan(values[:, :-1]).any(1)).any():
        raise ValueError(f"Line {columns.lines[order[absent.argmax()]]} has no input. Only the output may be missing.")
    return values[:, :-1], values[:, -1]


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
