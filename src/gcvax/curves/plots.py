"""Figures of fitted curves."""

from collections.abc import Callable, Sequence
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gcvax.curves.fit import Effects, Findings, Fit, Search
from gcvax.curves.marking import draw_marks
from gcvax.curves.marks import Marks
from gcvax.display.drawing import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    Z95,
    as_list,
    band,
    correlogram,
    figure_of,
    legend,
    plain,
    styled,
)
from gcvax.numerics.checks import checked_count

MOST_POINTS, MOST_SERIES = 50_000, 6
CROWDED = 100  # degrees of freedom that one panel cannot show


def spline_figure(
    fits: Sequence[Fit], names: Sequence[str], derivatives: int, marks: Sequence[Marks], time_label: str = ""
) -> Figure:
    """One column for each of the first few series."""
    fits, rows = fits[:MOST_SERIES], checked_count("derivatives", derivatives, 0, 7) + 1
    footers = [_footer(fit, name, time_label) for fit, name in zip(fits, names, strict=False)]
    has_effects = any(fit.effects for fit in fits)
    heights = [1.4] + [1] * (rows - 1) + [1.1] * (any(footers) + has_effects)
    figure = plt.figure(figsize=(10 if len(fits) == 1 else 7 * len(fits), 2.1 * sum(heights)), layout="constrained")
    places = figure.add_gridspec(len(heights), 2 * len(fits), height_ratios=heights)
    for column, (fit, name, footer) in enumerate(zip(fits, names, footers, strict=False)):
        t, figures = fit.samples.t[fit.samples.usable()], fit.posterior.figures
        whole = slice(2 * column, 2 * column + 2)
        first = figure.add_subplot(places[0, whole])
        panels = [first, *(figure.add_subplot(places[row, whole], sharex=first) for row in range(1, rows))]
        _curves(fit, name, panels, t[0], t[-1], time_label)
        draw_marks(fit, marks[column], panels)
        legend(first, f"{figures.dof:.1f} degrees of freedom, noise {figures.noise_std:.3g}")
        halves = [slice(k, k + 1) for k in (2 * column, 2 * column + 1)]
        for draw, part in zip(footer, halves if len(footer) > 1 else [whole], strict=False):
            draw(figure.add_subplot(places[rows, part]))
        if fit.effects:
            _effects(fit.effects, figure.add_subplot(places[-1, whole]))
    return figure


def drawn_into(axes: Axes | Sequence[Axes], fits: Sequence[Fit], marks: Sequence[Marks]) -> Figure:
    """A caller's axes. Several series share them, each in a colour."""
    panels = as_list(axes)
    for fit, own, colour in zip(fits, marks, COLOURS, strict=False):
        t, name = fit.samples.t[fit.samples.usable()], fit.samples.name
        _curves(
            fit, name if len(fits) == 1 else "", panels, t[0], t[-1], "", (name if len(fits) > 1 else "fit", colour)
        )
        draw_marks(fit, own, panels)
    return figure_of(panels[0])


def _footer(fit: Fit, name: str, time_label: str) -> list[Callable[[Axes], None]]:
    """What draws each of the small panels below the curves."""
    figures, panels = fit.posterior.figures, list[Callable[[Axes], None]]()
    if _is_quick(fit):
        panels.append(partial(_folded, fit))
    elif figures.dof > CROWDED:
        panels.append(partial(_enlarged, fit, name, time_label))
    if fit.search is not None:
        panels.append(partial(_criterion, fit.search, figures.gamma))
    if fit.findings is not None:
        panels.append(partial(_residuals, fit.findings, figures.samples))
    return panels


def _is_quick(fit: Fit) -> bool:
    """Whether a season has more cycles than the record has samples for, so that only folding shows it."""
    times = fit.times()
    return fit.findings is not None and min(fit.findings.periods, default=np.inf) < 1.9 * np.median(np.diff(times))


def _enlarged(fit: Fit, name: str, time_label: str, axes: Axes) -> None:
    """At the scale of the whole record the data hide behind the line, so this shows 30 degrees of freedom."""
    t = fit.samples.t[fit.samples.usable()]
    _curves(fit, name, [axes], t[int(len(t) * (1 - 30 / fit.posterior.figures.dof))], t[-1], time_label)
    axes.set_title("the last stretch, enlarged", loc="left", fontsize="medium")


def _folded(fit: Fit, axes: Axes) -> None:
    """The quickest season over one cycle, and what the other terms leave of the samples."""
    assert fit.findings is not None
    rows, period, term = fit.kept(), min(fit.findings.periods), 1 + int(np.argmin(fit.findings.periods))
    t, phases = fit.samples.t[rows], np.linspace(0, 1, 200)
    styled(axes, "phase", "season").plot(
        (t - t[0]) / period % 1, fit.residuals[rows] + fit.posterior.mean(t, 0, term), ".", color=GREY
    )
    band(axes, phases, *fit.with_band(t[0] + period * (phases + np.ptp(t) // period // 2), 0, term))


def _effects(effects: Effects, axes: Axes) -> None:
    places = np.arange(len(effects.names))
    styled(axes, ylabel="effect, with 95% range").axhline(0, color=GREY, linewidth=0.8)
    axes.errorbar(places, effects.value, Z95 * effects.value_std, fmt="o", color=BLUE, markersize=4)
    slant: dict = {"rotation": 30, "ha": "right"} if len(places) > 5 else {}
    axes.set_xticks(places, list(map(plain, effects.names)), fontsize="small", **slant)
    axes.set_xlim(-0.5, len(places) - 0.5)


def _curves(
    fit: Fit,
    name: str,
    panels: Sequence[Axes],
    start: float,
    stop: float,
    time_label: str,
    line: tuple[str, str] = ("fit", BLUE),
) -> None:
    """The data and the fit in the first panel, and a derivative in each other. `line` is a label and a colour."""
    clock = fit.samples.clock
    dated, is_seasonal = clock.kind.startswith("dates"), fit.is_seasonal
    _data(fit, panels[0], start)
    t = np.linspace(start, stop, int(np.clip(6 * fit.posterior.figures.dof, 1000, 20_000)))
    if fit.findings is not None:  # its curve may be as sharp as the samples anywhere
        known = fit.samples.t[(fit.samples.t >= start) & (fit.samples.t <= stop)]
        t = np.union1d(t, known[:: 1 + len(known) // MOST_POINTS])
    for nu, axes in enumerate(panels):
        band(axes, clock.times(t), *fit.with_band(t, nu, fit.trend if nu or _is_quick(fit) else None), *line)
        if is_seasonal and not nu:
            axes.plot(clock.times(t), fit.posterior.mean(t, 0, 0), color="black", linewidth=1.0, label="trend")
        what = "trend's derivative" if is_seasonal else "derivative"
        per = "" if clock.kind == "numbers" else f" per {clock.unit}" + {1: "", 2: "²", 3: "³"}.get(nu, f"^{nu}")
        styled(axes, ylabel=f"{what}{f' {nu}' if nu > 1 else ''}{per}" if nu else name).margins(x=0.01)
        if dated:
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if fit.findings is not None:
        _outliers(fit, panels[0], fit.findings.outliers & (fit.samples.t >= start))
        _jumps(panels[0], clock.times(fit.findings.jumps[fit.findings.jumps >= start]))
    zone = " (UTC)" if clock.kind.endswith("zone") else ""
    panels[-1].set_xlabel(plain(time_label or ("time" if dated else "t")) + zone)


def _data(fit: Fit, axes: Axes, start: float) -> None:
    samples = fit.samples
    rows = np.arange(len(samples.t))[samples.usable()]
    rows = rows[samples.t[rows] >= start]
    if fit.findings is not None:
        rows = rows[~fit.findings.outliers[rows]]
    rows = rows[:: 1 + len(rows) // MOST_POINTS]
    style: dict = {"color": GREY, "markersize": 6 if len(rows) < 500 else 3, "markeredgewidth": 0, "rasterized": True}
    label = "data, less the effects" if fit.effects else "data"
    axes.plot(samples.clock.times(samples.t[rows]), fit.adjusted[rows], ".", label=label, **style)


def _outliers(fit: Fit, axes: Axes, flags: np.ndarray) -> None:
    """Those that are far off stand at the edge, and do not set the scale."""
    if flags.any():
        low, high = axes.get_ylim()
        margin = (high - low) / 3
        y = fit.adjusted[flags].clip(low - margin, high + margin)
        times = fit.samples.clock.times(fit.samples.t[flags])
        axes.plot(times, y, "x", color=ORANGE, markersize=4, label="set aside", rasterized=True)


def _jumps(axes: Axes, times: np.ndarray) -> None:
    if times.size:
        style: dict = {"color": ORANGE, "linewidth": 0.8, "linestyle": ":", "zorder": 1}
        axes.vlines(times, 0, 1, transform=axes.get_xaxis_transform(), label="jump", **style)


def _residuals(findings: Findings, samples: int, axes: Axes) -> None:
    correlogram(styled(axes, "lag, in samples", "residual correlation"), findings.autocorrelation, samples)
    expected = findings.expected_autocorrelation
    axes.plot(np.arange(1, len(expected) + 1), expected, color=ORANGE, linewidth=1.2, label="the model's noise")
    legend(axes)


def _criterion(search: Search, chosen: float, axes: Axes) -> None:
    gamma, score, _ = search.curve
    shown = np.isfinite(score) & (score > 0)
    gamma, score = gamma[shown], score[shown]
    styled(axes, "γ", search.label).set_xscale("log")
    if not score.size:
        return
    axes.plot(gamma, score, color=BLUE, linewidth=1.2)
    axes.plot(chosen, np.interp(chosen, gamma, score), "o", color=ORANGE, label=f"chosen γ = {chosen:.3g}")
    if score.max() > 10 * score.min():
        axes.set_yscale("log")
    legend(axes)
