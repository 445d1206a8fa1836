"""What was found in each series, and the answers to what the user asked of it: in words, and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from typer import Option

from gcvax.cli.rows import Fitted, times_like
from gcvax.cli.selection import Selected
from gcvax.curves.fit import Fit
from gcvax.curves.integrals import integral
from gcvax.curves.peaks import peaks
from gcvax.curves.shapes import Shape
from gcvax.inputs.clock import SECONDS_IN

MOST_IN_FULL, MOST_SERIES, MOST_PEAKS = 2, 8, 5  # that a run describes without --verbose
# A unit for dates, and the least step in seconds that suggests it.
LONGER_UNITS = {"year": 28 * 86400, "day": 86400, "h": 3600}

_curve = partial(Option, rich_help_panel="What you know and want of the curve")


@dataclass(frozen=True)
class Questions:
    """The options that say what is known of the curve, and what to read off it."""

    shape: Annotated[Shape | None, _curve(help="It has this shape at all times.")] = None
    peaks: Annotated[
        bool,
        Option(
            "--peaks",
            help="List and mark its peaks, and those of its derivatives.",
            rich_help_panel="What you know and want of the curve",
        ),
    ] = False
    integral: Annotated[tuple[str, str] | None, _curve(metavar="FROM TO", help="Give its area between two times.")] = (
        None
    )

    def limits(self, data: Selected) -> np.ndarray | None:
        return times_like(data, "--integral", self.integral) if self.integral else None

    def summary(self, data: Selected, found: Fitted, derivatives: int, limits: np.ndarray | None) -> dict[str, Any]:
        series, fit = found
        summary: dict[str, Any] = {"name": series.name, **fit.posterior.figures._asdict()}
        if series.group is not None:
            summary["group"] = series.group
        if fit.findings is not None:
            outliers, jumps = int(fit.findings.outliers.sum()), _times(fit, fit.jumps)
            summary |= {**fit.findings.parts, "outliers": outliers, "jumps": jumps, "explanation": fit.findings.lines}
        if self.peaks:
            summary["peaks"] = [
                one for nu in range(derivatives + 1) if fit.posterior.has_band(nu) for one in _peaks(fit, nu)
            ]
        if limits is not None:
            summary["integral"], summary["integral_std"] = integral(fit, *data.elapsed(series, limits))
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


def _peaks(fit: Fit, nu: int) -> list[dict[str, Any]]:
    found = peaks(fit, nu, fit.term_of(nu))
    columns = {name: column.tolist() for name, column in found._asdict().items()} | {"time": _times(fit, found.time)}
    return [{"derivative": nu, **dict(zip(columns, row, strict=True))} for row in zip(*columns.values(), strict=True)]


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
    lines, found = [], summary.get("peaks")
    for nu in sorted({0, *(peak["derivative"] for peak in found)}) if found is not None else ():
        own = [peak for peak in found or () if peak["derivative"] == nu]
        shown = own if verbose else sorted(own, key=lambda peak: -peak["value"])[:MOST_PEAKS]
        title = "Peaks" + {0: "", 1: " of the slope"}.get(nu, f" of derivative {nu}")
        lines.append(f"{title}: {len(own) or 'none'}." + f" The highest {len(shown)}:" * (len(shown) < len(own)))
        for peak in (peak for peak in own if peak in shown):
            time = _spelled_time(peak["time"], peak["time_std"], fit, " UTC" * bool(data.zone))
            lines.append(f"  {_with_error(peak['value'], peak['value_std'])} at {time}")
    if "integral" in summary:
        lines.append(
            f"Integral: {_with_error(summary['integral'], summary['integral_std'])}"
            + f", with time in {data.unit}" * data.columns.is_dated
        )
    return lines


def _decimals(error: float) -> int:
    """As many as show two digits of it."""
    return max(1 - int(np.floor(np.log10(error))), 0) if 0 < error < np.inf else 6


def _with_error(value: float, error: float) -> str:
    if (decimals := _decimals(error)) > 6:
        return f"{value:.8g} ± {error:.2g}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _spelled_time(time: str | float, error: float, fit: Fit, zone: str) -> str:
    clock = fit.samples.clock
    if not isinstance(time, str):
        return _with_error(time, error) + ("" if clock.kind == "numbers" else f" {clock.unit}")
    seconds = error * SECONDS_IN[clock.unit]
    unit = next(unit for unit, least in {"D": 86400, "m": 120, "s": 2, "ms": 2e-3, "us": 0}.items() if seconds >= least)
    return str(np.datetime64(time).astype(f"M8[{unit}]")).replace("T", " ") + f"{zone} ± {error:.2g} {clock.unit}"
