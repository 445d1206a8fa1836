"""Figures of fitted curves."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gcvax.curves.fit import Findings, Fit, Search
from gcvax.curves.peaks import peaks as peaks_of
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
    fits: Sequence[Fit], names: Sequence[str], derivatives: int, time_label: str = "", *, peaks: bool = False
) -> Figure:
    """One column for each of the first few series."""
    fits, rows = fits[:MOST_SERIES], checked_count("derivatives", derivatives, 0, 7) + 1
    has_footer = any(fit.search or fit.findings or fit.posterior.figures.dof > CROWDED for fit in fits)
    heights = [1.4] + [1] * (rows - 1) + [1.1] * has_footer
    figure = plt.figure(figsize=(10 if len(fits) == 1 else 7 * len(fits), 2.1 * sum(heights)), layout="constrained")
    places = figure.add_gridspec(len(heights), 2 * len(fits), height_ratios=heights)
    for column, (fit, name) in enumerate(zip(fits, names, strict=False)):
        t, figures = fit.samples.t[fit.samples.usable()], fit.posterior.figures
        whole = slice(2 * column, 2 * column + 2)
        panels = [figure.add_subplot(places[row, whole]) for row in range(rows)]
        _curves(fit, name, panels, t[0], t[-1], time_label)
        if peaks:
            _peaks(fit, panels)
        _title(panels[0], f"{figures.dof:.1f} degrees of freedom, noise {figures.noise_std:.3g}")
        legend(panels[0])

        crowded = figures.dof > CROWDED
        is_split = crowded and (fit.search or fit.findings)
        footer = (
            figure.add_subplot(places[-1, part]) for part in ([2 * column, 2 * column + 1] if is_split else [whole])
        )
        if crowded:
            # At this scale the data hide behind the line, so a stretch of 30 degrees of freedom is enlarged.
            detail, start = next(footer), t[int(len(t) * (1 - 30 / figures.dof))]
            _curves(fit, name, [detail], start, t[-1], time_label)
            _title(detail, "the last stretch, enlarged")
        if fit.search is not None:
            _criterion(fit.search, figures.gamma, next(footer))
        if fit.findings is not None:
            _residuals(fit.findings, figures.samples, next(footer))
    return figure


def drawn_into(axes: Axes | Sequence[Axes], fits: Sequence[Fit], *, peaks: bool = False) -> Figure:
    """A caller's axes. Several series share them, each in a colour."""
    panels = as_list(axes)
    for fit, colour in zip(fits, COLOURS, strict=False):
        t, name = fit.samples.t[fit.samples.usable()], fit.samples.name
        _curves(
            fit, name if len(fits) == 1 else "", panels, t[0], t[-1], "", (name if len(fits) > 1 else "fit", colour)
        )
        if peaks:
            _peaks(fit, panels)
    return figure_of(panels[0])


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium")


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
        band(axes, clock.times(t), *fit.with_band(t, nu, fit.term_of(nu)), *line)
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
    axes.plot(samples.clock.times(samples.t[rows]), samples.y[rows], ".", label="data", **style)


def _outliers(fit: Fit, axes: Axes, flags: np.ndarray) -> None:
    """Those that are far off stand at the edge, and do not set the scale."""
    if flags.any():
        low, high = axes.get_ylim()
        margin = (high - low) / 3
        y = fit.samples.y[flags].clip(low - margin, high + margin)
        times = fit.samples.clock.times(fit.samples.t[flags])
        axes.plot(times, y, "x", color=ORANGE, markersize=4, label="set aside", rasterized=True)


def _peaks(fit: Fit, panels: Sequence[Axes]) -> None:
    """Each with a cross for the 95% ranges of its time and its height."""
    times = fit.samples.clock.times
    for nu, axes in enumerate(panels):
        if not fit.posterior.has_band(nu) or not (found := peaks_of(fit, nu, fit.term_of(nu))).time.size:
            continue
        time, reach, value, margin = found.time, Z95 * found.time_std, found.value, Z95 * found.value_std
        axes.hlines(value, times(time - reach), times(time + reach), color="black", linewidth=1.0, zorder=3)
        axes.vlines(times(time), value - margin, value + margin, color="black", linewidth=1.0, zorder=3)
        axes.plot(times(time), value, "o", color="black", markerfacecolor="none", markersize=7, label="peak")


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
