"""The look that the plots share. They import Matplotlib, and so are themselves imported on demand."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"
COLOURS = BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9"
Z95 = 1.96
PER_ROW = 5  # entries of a legend


def as_list(axes: Axes | Sequence[Axes]) -> list[Axes]:
    return list(np.ravel(np.array(axes, object)))


def figure_of(axes: Axes) -> Figure:
    figure = axes.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def plain(text: str) -> str:
    """Keep a dollar sign from starting mathematics."""
    return text.replace("$", r"\$")


def styled(axes: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    axes.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return axes


def band(
    axes: Axes, x: np.ndarray, mean: np.ndarray, std: np.ndarray | None, label: str = "", colour: str = BLUE
) -> None:
    axes.plot(x, mean, color=colour, linewidth=1.0, label=label)
    if std is not None:
        axes.fill_between(
            x, mean - Z95 * std, mean + Z95 * std, color=colour, alpha=0.22, linewidth=0, label=label and "95% band"
        )


def legend(axes: Axes, title: str = "") -> None:
    """Above the axes, and below their title if they are to have one."""
    place: dict = {"loc": "lower right", "bbox_to_anchor": (1, 0.98), "borderpad": 0}
    rows = -(-len(axes.legend(frameon=False, ncols=PER_ROW, fontsize="small", **place).texts) // PER_ROW)
    if title:
        axes.set_title(title, loc="left", fontsize="medium", pad=6 + 14 * rows)


def correlogram(axes: Axes, correlations: np.ndarray, samples: int) -> None:
    """Bars from lag 1, over the range that chance gives 95% of them if there is no correlation."""
    axes.axhspan(-Z95 / np.sqrt(samples), Z95 / np.sqrt(samples), color=GREY, alpha=0.2, linewidth=0, label="chance")
    axes.bar(np.arange(1, len(correlations) + 1), correlations, 0.5, color=BLUE, label="found")
    axes.locator_params("x", integer=True)
