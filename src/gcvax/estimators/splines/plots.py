"""Figures of fitted curves."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gcvax.estimators.drawing import BLUE, GREY, ORANGE, band, legend, plain, styled
from gcvax.estimators.splines.fit import Fit, Search
from gcvax.numerics.checks import checked_count

MOST_POINTS, MOST_SERIES = 50_000, 6
CROWDED = 100  # degrees of freedom that one panel cannot show
CRITERIA = {"gcv": "GCV", "likelihood": "likelihood criterion", "loo": "leave-one-out error"}


def spline_figure(fits: Sequence[Fit], names: Sequence[str], derivatives: int, time_label: str = "") -> Figure:
    """One column for each of the first few series."""
    fits, rows = fits[:MOST_SERIES], checked_count("derivatives", derivatives, 0, 7) + 1
    has_footer = any(fit.search is not None or fit.posterior.figures.dof > CROWDED for fit in fits)
    heights = [1.4] + [1] * (rows - 1) + [1.1] * has_footer
    figure = plt.figure(figsize=(10 if len(fits) == 1 else 7 * len(fits), 2.1 * sum(heights)), layout="constrained")
    places = figure.add_gridspec(len(heights), len(fits), height_ratios=heights)
    for column, (fit, name) in enumerate(zip(fits, names, strict=False)):
        t, figures = fit.samples.t[fit.samples.usable()], fit.posterior.figures
        panels = [figure.add_subplot(places[row, column]) for row in range(rows)]
        _curves(fit, name, panels, t[0], t[-1], time_label)
        _title(panels[0], f"{figures.dof:.1f} degrees of freedom, noise {figures.noise_std:.3g}")
        legend(panels[0])

        crowded = figures.dof > CROWDED
        count = crowded + (fit.search is not None)
        footer = (figure.add_subplot(places[-1, column].subgridspec(1, count)[k]) for k in range(count))
        if crowded:
            # At this scale the data hide behind the line, so a stretch of 30 degrees of freedom is enlarged.
            detail, start = next(footer), t[int(len(t) * (1 - 30 / figures.dof))]
            _curves(fit, name, [detail], start, t[-1], time_label)
            _title(detail, "the last stretch, enlarged")
        if fit.search is not None:
            _criterion(fit.search, figures.gamma, next(footer))
    return figure


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium")


def _curves(fit: Fit, name: str, panels: Sequence[Axes], start: float, stop: float, time_label: str) -> None:
    """The data and the fit in the first panel, and a derivative in each of the others."""
    clock = fit.samples.clock
    dated = clock.kind.startswith("dates")
    _data(fit, panels[0], start)
    t = np.linspace(start, stop, int(np.clip(6 * fit.posterior.figures.dof, 1000, 20_000)))
    for nu, axes in enumerate(panels):
        band(axes, clock.times(t), *fit.with_band(t, nu), "fit")
        per = "" if clock.kind == "numbers" else f" per {clock.unit}" + {1: "", 2: "²", 3: "³"}.get(nu, f"^{nu}")
        styled(axes, ylabel=f"derivative{f' {nu}' if nu > 1 else ''}{per}" if nu else name).margins(x=0.01)
        if dated:
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    zone = " (UTC)" if clock.kind.endswith("zone") else ""
    panels[-1].set_xlabel(plain(time_label or ("time" if dated else "t")) + zone)


def _data(fit: Fit, axes: Axes, start: float) -> None:
    samples = fit.samples
    rows = np.arange(len(samples.t))[samples.usable()]
    rows = rows[samples.t[rows] >= start]
    rows = rows[:: 1 + len(rows) // MOST_POINTS]
    style: dict = {"color": GREY, "markersize": 6 if len(rows) < 500 else 3, "markeredgewidth": 0, "rasterized": True}
    axes.plot(samples.clock.times(samples.t[rows]), samples.y[rows], ".", label="data", **style)


def _criterion(search: Search, chosen: float, axes: Axes) -> None:
    shown = np.isfinite(search.curve.score) & (search.curve.score > 0)
    gamma, score = search.curve.gamma[shown], search.curve.score[shown]
    styled(axes, "γ", CRITERIA[search.criterion]).set_xscale("log")
    if not score.size:
        return
    axes.plot(gamma, score, color=BLUE, linewidth=1.2)
    axes.plot(chosen, np.interp(chosen, gamma, score), "o", color=ORANGE, label=f"chosen γ = {chosen:.3g}")
    if score.max() > 10 * score.min():
        axes.set_yscale("log")
    legend(axes)
