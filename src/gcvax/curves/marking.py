"""Answers drawn onto the panels of a curve and its derivatives, each with its 95% range."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from gcvax.curves.fit import Fit
from gcvax.curves.integrals import jump_sizes
from gcvax.curves.marks import Marks
from gcvax.display.drawing import GREEN, ORANGE, Z95
from gcvax.numerics.spelling import with_error

MOST_LABELLED = 6  # jumps
SYMBOLS = {"peak": "o", "trough": "s"}
INK: dict = {"color": "black", "linewidth": 1.0, "zorder": 3}
HOLLOW: dict = {"color": "black", "markerfacecolor": "none", "markersize": 7, "linestyle": ""}


def draw_marks(fit: Fit, marks: Marks, panels: Sequence[Axes]) -> None:
    times = fit.samples.clock.times
    for nu, axes in enumerate(panels):
        for name, (time, time_std, value, value_std) in marks.turns(fit, nu):
            if time.size:
                axes.hlines(value, times(time - Z95 * time_std), times(time + Z95 * time_std), **INK)
                axes.vlines(times(time), value - Z95 * value_std, value + Z95 * value_std, **INK)
                axes.plot(times(time), value, marker=SYMBOLS[name], label=name, **HOLLOW)
    if (found := marks.crossings(fit)) is not None:
        levels = np.full(len(found.time), marks.level)
        panels[0].axhline(marks.level or 0, color="black", linewidth=0.5, linestyle="--")
        panels[0].hlines(
            levels, times(found.time - Z95 * found.time_std), times(found.time + Z95 * found.time_std), **INK
        )
        panels[0].plot(times(found.time), levels, marker="D", label="crossing", **HOLLOW)
    if marks.span is not None and (change := marks.change(fit)):
        first, last = fit.posterior.mean(marks.span, 0, fit.trend)
        corner = times(marks.span[[0, 1, 1]]), [first, first, last]
        green: dict = INK | {"color": GREEN}
        panels[0].plot(*corner, label=f"change {with_error(*change)}", **green)
    if len(fit.jumps) <= MOST_LABELLED:
        for time, size, std in zip(times(fit.jumps), *jump_sizes(fit), strict=True):
            place: dict = {"xycoords": ("data", "axes fraction"), "xytext": (3, -2), "textcoords": "offset points"}
            panels[0].annotate(with_error(size, std), (time, 1), va="top", color=ORANGE, fontsize="small", **place)
