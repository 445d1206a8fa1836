"""What was found in each series, and the answers to what the user asked of it: in words, and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from typer import Option

from gcvax.cli.rows import Fitted
from gcvax.cli.selection import Selected, Series
from gcvax.cli.typed_times import times_like
from gcvax.curves.fit import Fit
from gcvax.curves.integrals import integral, jump_sizes
from gcvax.curves.marks import Marks
from gcvax.curves.shapes import Shape
from gcvax.denoising.wording import listed
from gcvax.inputs.clock import SECONDS_IN
from gcvax.numerics.spelling import with_error

MOST_IN_FULL, MOST_SERIES, MOST_PEAKS = 2, 8, 5  # that a run describes without --verbose
# A unit for dates, and the least step in seconds that suggests it.
LONGER_UNITS = {"year": 28 * 86400, "day": 86400, "h": 3600}

PANEL = "What you know and want of the curve"
_curve = partial(Option, rich_help_panel=PANEL)
Span = tuple[str, str] | None


class Limits(NamedTuple):
    """The times that the questions name, like the file's."""

    integral: np.ndarray | None
    change: np.ndarray | None


@dataclass(frozen=True)
class Questions:
    """The options that say what is known of the curve, and what to read off it."""

    shape: Annotated[Shape | None, _curve(help="It has this shape at all times.")] = None
    peaks: Annotated[
        bool, Option("--peaks", help="List and mark its peaks, and those of its derivatives.", rich_help_panel=PANEL)
    ] = False
    troughs: Annotated[
        bool, Option("--troughs", help="Likewise its troughs, and its steepest falls.", rich_help_panel=PANEL)
    ] = False
    crossings: Annotated[float | None, _curve(metavar="LEVEL", help="List and mark where it crosses this level.")] = (
        None
    )
    integral: Annotated[Span, _curve(metavar="FROM TO", help="Give its area between two times.")] = None
    change: Annotated[Span, _curve(metavar="FROM TO", help="Give its change between two times.")] = None

    def limits(self, data: Selected) -> Limits:
        spans = {"--integral": self.integral, "--change": self.change}
        return Limits(
            *(times_like(data.table, data.columns, name, span) if span else None for name, span in spans.items())
        )

    def marks(self, data: Selected, series: Series, limits: Limits) -> Marks:
        span = None if limits.change is None else data.elapsed(series, limits.change)
        return Marks(self.peaks, self.troughs, self.crossings, span)

    def summary(self, data: Selected, found: Fitted, derivatives: int, limits: Limits) -> dict[str, Any]:
        series, fit = found
        summary: dict[str, Any] = {"name": series.name, **fit.posterior.figures._asdict()}
        if series.group is not None:
            summary["group"] = series.group
        if fit.findings is not None:
            outliers, jumps = int(fit.findings.outliers.sum()), _times(fit, fit.jumps)
            summary |= {**fit.findings.parts, "outliers": outliers, "jumps": jumps, "explanation": fit.findings.lines}
            summary["jump_sizes"], summary["jump_sizes_std"] = (column.tolist() for column in jump_sizes(fit))
        if fit.effects:
            effects = zip(*fit.effects[:-1], strict=True)
            summary["effects"] = [{"name": name, "value": value, "value_std": std} for name, value, std in effects]
        marks = self.marks(data, series, limits)
        for nu in range(derivatives + 1):
            for name, turns in marks.turns(fit, nu):
                summary.setdefault(f"{name}s", []).extend({"derivative": nu, **row} for row in _rows(fit, turns))
        if (crossings := marks.crossings(fit)) is not None:
            summary |= {"level": self.crossings, "crossings": _rows(fit, crossings)}
        if limits.integral is not None:
            summary["integral"], summary["integral_std"] = integral(fit, *data.elapsed(series, limits.integral))
        if change := marks.change(fit):
            summary["change"], summary["change_std"] = change
        return summary


def described(data: Selected, found: Sequence[Fitted], summaries: Sequence[dict], *, verbose: bool) -> list[str]:
    lines, in_full = [], verbose or len(found) <= MOST_IN_FULL
    for (_, fit), summary in list(zip(found, summaries, strict=True))[: None if verbose else MOST_SERIES]:
        head, *rest = _findings(fit, verbose) if in_full else [_in_one_line(fit)]
        lines += [head, *(f"  {line}" for line in [*rest, *_answers(data, fit, summary, verbose)])]
    if not verbose and len(found) > MOST_SERIES:
        lines.append(f"And {len(found) - MOST_SERIES:,} more series, which --verbose or --json lists.")
    return lines


def on_units(data: Selected, fit: Fit, *, may_suggest: bool) -> str:
    per = f"unit of {data.unit}" if data.unit == data.time_name else data.unit
    words = f"Derivatives are per {per}."
    if not may_suggest or data.unit != "s" or not data.columns.is_dated:
        return words
    step = np.median(np.diff(np.unique(fit.samples.t[:1000])))
    unit = next((unit for unit, least in LONGER_UNITS.items() if step >= least), None)
    return f"{words} For derivatives per {unit}, give --time-unit {unit}" if unit else words


def _times(fit: Fit, elapsed: np.ndarray) -> list:
    times = fit.samples.clock.times(elapsed)
    return (times.astype(str) if times.dtype.kind == "M" else times).tolist()


def _rows(fit: Fit, found: Any) -> list[dict[str, Any]]:
    """Of a named tuple of columns, one of which is the time."""
    columns = {name: column.tolist() for name, column in found._asdict().items()} | {"time": _times(fit, found.time)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _findings(fit: Fit, verbose: bool) -> list[str]:
    if fit.findings is None:
        gamma, _, gcv, *_ = fit.posterior.figures
        return [_in_one_line(fit) + f", gamma {gamma:.6g}, GCV {gcv:.6g}" * verbose]
    return [fit.samples.name, *(line for line in fit.findings.lines if verbose or not line.endswith(": none."))]


def _in_one_line(fit: Fit) -> str:
    figures, findings = fit.posterior.figures, fit.findings
    words = [f"{figures.samples} samples", f"{figures.dof:.2f} degrees of freedom", f"noise {figures.noise_std:.4g}"]
    if findings is not None:
        words[-1] += " (correlated)" * bool(findings.parts["correlation"])
        counts = {"set aside": findings.outliers.sum(), "jumps": len(findings.jumps)}
        words += [f"{what}: {count}" for what, count in counts.items() if count]
    return f"{fit.samples.name}: {', '.join(words)}"


def _answers(data: Selected, fit: Fit, summary: dict, verbose: bool) -> list[str]:
    def when(row: dict) -> str:
        return _spelled_time(row["time"], row["time_std"], fit, " UTC" * bool(data.zone))

    most, of_the_trend = None if verbose else MOST_PEAKS, " of the trend" * fit.is_seasonal
    lines = [
        f"Effect of {row['name']}: {with_error(row['value'], row['value_std'])}" for row in summary.get("effects", ())
    ]
    if sizes := list(map(with_error, summary.get("jump_sizes", ()), summary.get("jump_sizes_std", ()))):
        lines.append(f"Sizes of the jumps: {', '.join(sizes) if verbose else listed(sizes)}.")
    for kind, sign, extreme in (("peaks", -1, "highest"), ("troughs", 1, "lowest")):
        for nu in sorted({0, *(row["derivative"] for row in summary[kind])}) if kind in summary else ():
            own = [row for row in summary[kind] if row["derivative"] == nu]
            shown = sorted(own, key=lambda row: sign * row["value"])[:most]
            title = kind.capitalize() + {0: "", 1: " of the slope"}.get(nu, f" of derivative {nu}") + of_the_trend
            lines.append(f"{title}: {len(own) or 'none'}." + f" The {extreme} {len(shown)}:" * (len(shown) < len(own)))
            lines += [f"  {with_error(row['value'], row['value_std'])} at {when(row)}" for row in own if row in shown]
    if (found := summary.get("crossings")) is not None:
        title = f"Crossings{of_the_trend} at {summary['level']:g}: {len(found) or 'none'}."
        lines.append(title + f" The first {most}:" * (len(found[:most]) < len(found)))
        lines += [f"  {'rising' if row['is_rising'] else 'falling'} at {when(row)}" for row in found[:most]]
    if "integral" in summary:
        unit = f", with time in {data.unit}" * data.columns.is_dated
        lines.append(f"Integral: {with_error(summary['integral'], summary['integral_std'])}{unit}")
    if "change" in summary:
        lines.append(f"Change{of_the_trend}: {with_error(summary['change'], summary['change_std'])}")
    return lines


def _spelled_time(time: str | float, error: float, fit: Fit, zone: str) -> str:
    clock = fit.samples.clock
    if not isinstance(time, str):
        return with_error(time, error) + ("" if clock.kind == "numbers" else f" {clock.unit}")
    seconds = error * SECONDS_IN[clock.unit]
    unit = next(unit for unit, least in {"D": 86400, "m": 120, "s": 2, "ms": 2e-3, "us": 0}.items() if seconds >= least)
    return str(np.datetime64(time).astype(f"M8[{unit}]")).replace("T", " ") + f"{zone} ± {error:.2g} {clock.unit}"
