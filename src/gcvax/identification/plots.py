"""Figures of identified systems."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gcvax.display.drawing import BLUE, COLOURS, GREY, ORANGE, Z95, band, figure_of, legend, styled
from gcvax.identification.responses import Responses, Tracks, Validation


def _with_validation(height: float, validation: Validation | None) -> tuple[Figure, Figure | SubFigure]:
    """A figure, and the part of it above the panel of the record and its prediction."""
    figure = plt.figure(figsize=(10, height + 2.6 * (validation is not None)), layout="constrained")
    if validation is None:
        return figure, figure
    above, below = np.ravel(np.array(figure.subfigures(2, height_ratios=[height, 2.6])))
    legend(_simulation_into(below.subplots(), validation, "sample"))
    return figure, above


def _simulation_into(axes: Axes, validation: Validation, xlabel: str) -> Axes:
    name, y, predicted, split = validation
    styled(axes, xlabel, name).plot(y, color=GREY, linewidth=0.8, label="measured")
    is_alone = np.isnan(np.roll(y, 1)) & np.isnan(np.roll(y, -1))  # a line would not show it
    axes.plot(np.flatnonzero(is_alone), y[is_alone], ".", color=GREY, markersize=2)
    limits = axes.get_ylim()
    axes.plot(predicted, color=BLUE, linewidth=0.9, label="model")
    if split < len(y):
        axes.axvspan(split, len(y) - 1, color=ORANGE, alpha=0.08, linewidth=0, label="held out")
    axes.set(ylim=limits, xlim=(0, len(y) - 1))
    return axes


def simulations_figure(outputs: Sequence[Validation]) -> Figure:
    """A row for each output."""
    size = 10, 0.8 + 1.8 * len(outputs)
    figure, panels = plt.subplots(len(outputs), figsize=size, sharex=True, squeeze=False, layout="constrained")
    for axes, output in zip(panels.flat, outputs, strict=True):
        _simulation_into(axes, output, "sample" if output is outputs[-1] else "")
    legend(panels[0, 0])
    return figure


def fir_figure(
    responses: Sequence[Responses], names: Sequence[str] = (), validation: Validation | None = None
) -> Figure:
    """A row for each input."""
    figure, area = _with_validation(2.8 * len(responses), validation)
    rows = area.subplots(len(responses), 3, squeeze=False)
    for i, ((left, middle, right), found) in enumerate(zip(rows, responses, strict=True)):
        source = f" to {names[i]}" if names else f" to input {i}" if len(responses) > 1 else ""
        lags = np.arange(len(found.impulse))
        band(styled(left, "lag", f"impulse response{source}"), lags, found.impulse, found.impulse_std)
        band(styled(middle, "lag", "step response"), lags, found.step, found.step_std)
        frequency, response, std = found.at_frequencies()
        gain = abs(response)
        band(styled(right, "cycles per sample", "gain"), frequency, gain, std, "estimate" if i == 0 else "")
        right.set(xscale="log", yscale="log")
        if gain.any():
            right.set_ylim(max(gain.min() / 2, gain.max() / 1e4), 2 * (gain + Z95 * std).max())
    legend(rows[0, 2])
    return figure


def arx_figure(tracks: Tracks, validation: Validation | None = None) -> Figure:
    count = len(tracks.names)
    columns = min(count, 2 if count <= 8 else 4)
    rows = -(-count // columns)
    figure, area = _with_validation(0.5 + 1.9 * rows, validation)
    panels = area.subplots(rows, columns, squeeze=False).ravel()
    shown = np.arange(0, len(tracks.smoothed), 1 + len(tracks.smoothed) // 5000)
    for i, (name, axes) in enumerate(zip(tracks.names, panels, strict=False)):
        mean, std, filtered = tracks.smoothed[shown, i], tracks.smoothed_std[shown, i], tracks.filtered[shown, i]
        axes.plot(shown, filtered, color=ORANGE, linewidth=0.6, alpha=0.8, label="filtered")
        band(styled(axes, "sample" if i >= count - columns else "", name), shown, mean, std, "smoothed")
        # The filter's first guesses swing wildly, and must not set the scale.
        spans = np.concatenate(
            [mean - 3 * np.median(std), mean + 3 * np.median(std), np.quantile(filtered, [0.1, 0.9])]
        )
        if np.ptp(spans):
            axes.set_ylim(spans.min() - 0.15 * np.ptp(spans), spans.max() + 0.15 * np.ptp(spans))
    for axes in panels[count:]:
        axes.remove()
    legend(panels[columns - 1])
    return figure


def curves_into(axes: Axes, ylabel: str, xlabel: str, curves: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Each by its name, with its 95% band, in a caller's axes."""
    for (name, (mean, std)), colour in zip(curves.items(), cycle(COLOURS)):
        band(styled(axes, xlabel, ylabel), np.arange(len(mean)), mean, std, colour=colour)
        axes.lines[-1].set_label(name)
    if len(curves) > 1:
        legend(axes)
    return figure_of(axes)
