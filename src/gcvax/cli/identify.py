"""`gcvax identify`."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import typer
from typer import Option

from gcvax.cli import options as shared
from gcvax.cli.dialect import AmbiguousError, note
from gcvax.cli.layout import folded
from gcvax.cli.output import check_targets, progress, report, write_plot, write_table
from gcvax.cli.smooth import as_options
from gcvax.cli.table import Columns, Table, opened, read_all
from gcvax.estimators import arx, fir
from gcvax.estimators.records import fit_percent

FIR, ARX = "Impulse response (--kind fir)", "Drifting difference equation (--kind arx)"


def identify(
    context: typer.Context,
    file: shared.File,
    inputs: Annotated[list[str] | None, Option("--input", help="A column of the system's input.")] = None,
    value: Annotated[str | None, Option(help="The column of its output. By default y, or the last.")] = None,
    time: shared.Time = None,
    kind: Annotated[Literal["fir", "arx"], Option(help="The kind of model.")] = "fir",
    validation: Annotated[float, Option(min=0, max=0.9, help="The share held out, at the end.")] = 0.3,
    delay: Annotated[int | None, Option(min=0, help="The input's first lag: 0 for fir, 1 for arx.")] = None,
    offset: Annotated[bool, Option(help="Estimate a constant too.")] = True,
    criterion: Annotated[Literal["gcv", "likelihood"], Option(help="What tunes the model.")] = "gcv",
    length: Annotated[
        int | None,
        Option(
            min=1,
            max=fir.MOST_COEFFICIENTS,
            help="Coefficients per input. By default a quarter of the samples, up to 100.",
            rich_help_panel=FIR,
        ),
    ] = None,
    kernel: Annotated[Literal["tc", "dc", "ss", "ridge"], Option(help="The prior.", rich_help_panel=FIR)] = "tc",
    at_rest: Annotated[bool, Option(help="The input was zero before the record.", rich_help_panel=FIR)] = False,
    na: Annotated[int, Option(min=0, max=arx.MOST_COEFFICIENTS, help="Past outputs.", rich_help_panel=ARX)] = 2,
    nb: Annotated[int, Option(min=1, max=arx.MOST_COEFFICIENTS, help="Values of each input.", rich_help_panel=ARX)] = 2,
    drift: Annotated[
        Literal["shared", "each", "none"], Option(help="Which drifts to tune.", rich_help_panel=ARX)
    ] = "shared",
    output: shared.Output = None,
    plot: shared.Plot = None,
    as_json: shared.Json = False,
    missing: shared.Missing = None,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    header: shared.Header = None,
    sheet: shared.Sheet = None,
    date_order: shared.DateOrder = None,
    time_format: shared.TimeFormat = None,
    config: shared.Config = None,
    save_config: shared.SaveConfig = None,
) -> None:
    """Identify a system from an evenly sampled record of its input and output."""
    check_targets(context)
    with progress() as stage:
        table, rows = opened(file, shared.dialect_of(context), [*(time or []), *(inputs or []), *filter(None, [value])])
        _choose(table, time or [], inputs or [], value)
        u, y = _record(table, read_all(table, rows))
        *sources, target = map(table.name, table.value)
        split = len(y) - round(validation * len(y))
        held_out = np.where(np.arange(len(y)) < split, np.nan, y)
        common: dict[str, Any] = {
            "delay": int(kind == "arx") if delay is None else delay,
            "offset": offset,
            "criterion": criterion,
        }
        stage("Identifying")
        model: Any
        if kind == "fir":
            length = length or min(max(split // 4, 1), 100, fir.MOST_COEFFICIENTS // u.shape[1])
            signals = u[:split] if len(sources) > 1 else u[:split, 0]
            model = fir.identify_fir(signals, y[:split], length, kernel, at_rest=at_rest, **common)
            predicted, details = model.predict(u), {"length": length, "kernel": kernel, "offset": model.offset}
            details["gain"] = np.atleast_1d(model.step_response[-1]).tolist()
        else:
            model = arx.identify_arx(u[:split], y[:split], na, nb, drift=0 if drift == "none" else drift, **common)
            ahead = model.predict(u, y)
            predicted = (
                np.where(np.arange(len(y)) < split, np.nan, model.predict(u, _filled(y[:split])))
                if split < len(y)
                else ahead
            )
            details = {"coefficients": dict(zip(model.names, model.coefficients[-1].tolist(), strict=True))}
            details["validation_fit_one_step"] = fit_percent(held_out, ahead)
        for doubt in model.doubts:
            note(f"warning: {as_options(doubt)}")
        stage("Writing")
        if output:
            write_table(output, [(str(name), x.to_numpy()) for name, x in model.to_frame().reset_index().items()])
        if plot:
            record = y, predicted, split, target
            write_plot(
                plot, lambda p: p.fir_figure(model, sources, record) if kind == "fir" else p.arx_figure(model, record)
            )
    shared.save_settings(context)
    summary: dict[str, Any] = {
        "kind": kind,
        "inputs": sources,
        "output": target,
        "samples": split,
        "held_out": len(y) - split,
    }
    summary |= {name: getattr(model, name) for name in ("dof", "gcv", "noise_std", "fit")}
    summary |= {"validation_fit": fit_percent(held_out, predicted), **details}
    report(context, summary, _described(summary))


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
