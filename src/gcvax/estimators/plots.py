"""Figures of fitted results. This module alone imports Matplotlib, and is itself imported on demand."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gcvax.numerics.checks import checked_count

if TYPE_CHECKING:
    from gcvax.estimators.arx import ARX
    from gcvax.estimators.fir import FIR
    from gcvax.estimators.fit import Spline

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
Z95, MOST_POINTS, MOST_SERIES = 1.96, 50_000, 6
CROWDED = 100  # degrees of freedom that one panel cannot show
Validation = tuple[np.ndarray, np.ndarray, int, str]  # the output, its prediction, the first held-out sample, a name


def plain(text: str) -> str:
    """Keep a dollar sign from starting mathematics."""
    return text.replace("$", r"\$")


def _styled(axes: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return axes


def _band(axes: Axes, x: Any, mean: np.ndarray, std: np.ndarray | None, label: str = "", colour: str = BLUE) -> None:
    axes.plot(x, mean, color=colour, linewidth=1.0, label=label)
    if std is not None:
        axes.fill_between(
            x, mean - Z95 * std, mean + Z95 * std, color=colour, alpha=0.22, linewidth=0, label=label and "95% band"
        )


def _legend(axes: Axes) -> None:
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, fontsize="small", borderpad=0)


def spline_figure(fits: Sequence["Spline"], derivatives: int, time_label: str = "") -> Figure:
    """One column for each of the first few series."""
    fits, rows = fits[:MOST_SERIES], checked_count("derivatives", derivatives, 0, 7) + 1
    footer = any(fit._curve is not None or fit.dof > CROWDED for fit in fits)
    heights = [1.4] + [1] * (rows - 1) + [1.1] * footer
    figure = plt.figure(figsize=(10 if len(fits) == 1 else 7 * len(fits), 2.1 * sum(heights)), layout="constrained")
    places = figure.add_gridspec(len(heights), 2 * len(fits), height_ratios=heights)
    for i, fit in enumerate(fits):
        t, whole = fit._path.series.t, slice(2 * i, 2 * i + 2)
        panels = [figure.add_subplot(places[row, whole]) for row in range(rows)]
        _curves(fit, panels, t[0], t[-1], time_label)
        panels[0].set_title(
            f"{fit.dof:.1f} degrees of freedom, noise {fit.noise_std:.3g}", loc="left", fontsize="medium"
        )
        _legend(panels[0])
        crowded, searched = fit.dof > CROWDED, fit._curve is not None
        if crowded:
            # At this scale the data hide behind the line, so a stretch of 30 degrees of freedom is enlarged.
            start, stop = t[int(len(t) * (1 - 30 / fit.dof))], t[-1]
            detail = figure.add_subplot(places[-1, 2 * i if searched else whole])
            _curves(fit, [detail], start, stop, time_label)
            detail.set_title("the last stretch, enlarged", loc="left", fontsize="medium")
        if searched:
            _criterion(fit, figure.add_subplot(places[-1, 2 * i + 1 if crowded else whole]))
    return figure


def _curves(fit: "Spline", panels: Sequence[Axes], start: float, stop: float, time_label: str) -> None:
    series, clock = fit._path.series, fit._clock
    dated, t = clock.kind.startswith("dates"), np.linspace(start, stop, int(np.clip(6 * fit.dof, 1000, 20_000)))
    shown = np.arange(np.searchsorted(series.t, start), fit.samples)
    shown = shown[:: 1 + len(shown) // MOST_POINTS]
    points = clock.times(series.t[shown]), series.y[shown] + series.process.observation @ fit._level
    size = 6 if len(shown) < 500 else 3
    panels[0].plot(*points, ".", color=GREY, markersize=size, markeredgewidth=0, label="data", rasterized=True)
    for nu, axes in enumerate(panels):
        _band(axes, clock.times(t), *fit._moments(t, nu), "fit")
        per = "" if clock.kind == "numbers" else f" per {clock.unit}" + {1: "", 2: "²", 3: "³"}.get(nu, f"^{nu}")
        _styled(axes, ylabel=f"derivative{f' {nu}' if nu > 1 else ''}{per}" if nu else fit.name).margins(x=0.01)
        if dated:
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    zone = " (UTC)" if clock.kind.endswith("zone") else ""
    panels[-1].set_xlabel(plain(time_label or ("time" if dated else "t")) + zone)


def _criterion(fit: "Spline", axes: Axes) -> None:
    assert fit._curve is not None
    gamma, score, _ = (column[np.isfinite(fit._curve.score) & (fit._curve.score > 0)] for column in fit._curve)
    name = {"gcv": "GCV", "likelihood": "likelihood criterion", "loo": "leave-one-out error"}[fit._criterion]
    _styled(axes, "γ", name).set_xscale("log")
    if not score.size:
        return
    axes.plot(gamma, score, color=BLUE, linewidth=1.2)
    axes.plot(fit.gamma, np.interp(fit.gamma, gamma, score), "o", color=ORANGE, label=f"chosen γ = {fit.gamma:.3g}")
    if score.max() > 10 * score.min():
        axes.set_yscale("log")
    _legend(axes)


def _with_validation(height: float, validation: Validation | None) -> tuple[Figure, Any]:
    """A figure, and the part of it above the panel of the record and its prediction."""
    figure = plt.figure(figsize=(10, height + 2.6 * (validation is not None)), layout="constrained")
    if validation is None:
        return figure, figure
    above, below = np.ravel(np.array(figure.subfigures(2, height_ratios=[height, 2.6])))
    y, predicted, split, name = validation
    axes = _styled(below.subplots(), "sample", name)
    axes.plot(y, color=GREY, linewidth=0.8, label="measured")
    limits = axes.get_ylim()
    axes.plot(predicted, color=BLUE, linewidth=0.9, label="model")
    if split < len(y):
        axes.axvspan(split, len(y) - 1, color=ORANGE, alpha=0.08, linewidth=0, label="held out")
    axes.set(ylim=limits, xlim=(0, len(y) - 1))
    _legend(axes)
    return figure, above


def fir_figure(fir: "FIR", names: Sequence[str] = (), validation: Validation | None = None) -> Figure:
    frequency, response, spread = fir.frequency_response()
    parts = fir.impulse_response, fir.impulse_std, fir.step_response, fir.step_std, abs(response), spread
    inputs = list(zip(*(part.reshape(len(part), -1).T for part in parts), strict=True))
    figure, area = _with_validation(2.8 * len(inputs), validation)
    for i, (row, (g, g_std, step, step_std, gain, gain_std)) in enumerate(
        zip(area.subplots(len(inputs), 3, squeeze=False), inputs, strict=True)
    ):
        source = f" to {names[i]}" if names else f" to input {i}" if len(inputs) > 1 else ""
        _band(_styled(row[0], "lag", f"impulse response{source}"), np.arange(len(g)), g, g_std)
        _band(_styled(row[1], "lag", "step response"), np.arange(len(g)), step, step_std)
        _band(_styled(row[2], "cycles per sample", "gain"), frequency, gain, gain_std, "estimate" if i == 0 else "")
        row[2].set(xscale="log", yscale="log")
        if gain.any():
            row[2].set_ylim(max(gain.min() / 2, gain.max() / 1e4), 2 * (gain + Z95 * gain_std).max())
        if i == 0:
            _legend(row[2])
    return figure


def arx_figure(arx: "ARX", validation: Validation | None = None) -> Figure:
    count, columns = len(arx.names), min(len(arx.names), 2 if len(arx.names) <= 8 else 4)
    rows = -(-count // columns)
    figure, area = _with_validation(0.5 + 1.9 * rows, validation)
    panels = area.subplots(rows, columns, squeeze=False).ravel()
    shown = np.arange(0, len(arx.coefficients), 1 + len(arx.coefficients) // 5000)
    for i, (name, axes) in enumerate(zip(arx.names, panels, strict=False)):
        mean, std, filtered = arx.coefficients[shown, i], arx.coefficients_std[shown, i], arx.filtered[shown, i]
        axes.plot(shown, filtered, color=ORANGE, linewidth=0.6, alpha=0.8, label="filtered")
        _band(_styled(axes, "sample" if i >= count - columns else "", name), shown, mean, std, "smoothed")
        # The filter's first guesses swing wildly, and must not set the scale.
        spans = np.concatenate(
            [mean - 3 * np.median(std), mean + 3 * np.median(std), np.quantile(filtered, [0.1, 0.9])]
        )
        if np.ptp(spans):
            axes.set_ylim(spans.min() - 0.15 * np.ptp(spans), spans.max() + 0.15 * np.ptp(spans))
    for axes in panels[count:]:
        axes.remove()
    _legend(panels[columns - 1])
    return figure
