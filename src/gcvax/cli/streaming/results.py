"""The result rows of a stream, and what it says about them on the side."""

import numpy as np

from gcvax.cli.wording import note
from gcvax.codes import is_customary_code
from gcvax.streams.estimates import Estimate, Moments
from gcvax.streams.online_spline import OnlineSpline
from gcvax.tables.reader import Columns
from gcvax.tables.writer import Column

SURELY_A_CODE = -9000  # customary codes below this are no reading of any usual sensor


def names_of(live: OnlineSpline) -> list[str]:
    derivatives = [f"d{nu}{part}" for nu in range(1, live.settings["order"]) for part in ("", "_std")]
    scores = ["gamma", "dof", "gcv", "noise_std", "samples", "status"]
    lagged = ["lagged_time", "lagged_fit", "lagged_std"] if live.settings["lag"] else []
    parts = ["trend", "trend_std", *(f"trend_{name}" for name in derivatives), "season", "season_std"]
    parts = parts if "period" in live.settings else []
    return ["time", "value", "fit", "fit_std", *derivatives, *scores, *lagged, "correlation", *parts]


def columns_of(live: OnlineSpline, labels: list[str], y: np.ndarray, estimate: Estimate, lagged: list) -> list[Column]:
    """For the samples that the stream has just taken."""
    states = np.stack([estimate.mean, estimate.std], -1).reshape(len(y), -1)
    scores = estimate.params["gamma"], estimate.dof, estimate.gcv, estimate.noise_std
    counts = np.arange(live.count - len(y), live.count) + 1
    flags = [estimate.wild, np.asarray(estimate.stuck), ~estimate.ready, estimate.at_edge]
    status = np.select(flags, ["wild", "stuck", "waiting", "edge"], "ok").tolist()
    later = np.round(estimate.correlation, 3), *_parts_of(estimate).T
    cells = [labels, y, *states.T, *scores, counts, status, *lagged, *later]
    return [Column(*named) for named in zip(names_of(live), cells, strict=True)]


def _parts_of(estimate: Estimate) -> np.ndarray:
    """The trend with its derivatives, and the season, each with its error."""
    if estimate.trend is None or estimate.season is None:
        return np.zeros((len(estimate.mean), 0))
    trend, season = np.stack(estimate.trend, -1), np.stack(estimate.season, -1)
    return np.column_stack([trend.reshape(len(trend), -1), season[:, 0]])


def lagged_cells(labels: list[str], lag: int, moments: Moments) -> list:
    """By column. `labels` end with those of the new rows, and begin `lag` earlier if the stream is that old."""
    times = [""] * (lag + len(moments.mean)) + labels
    return [times[-lag - len(moments.mean) : -lag], moments.mean[:, 0], moments.std[:, 0]]


class Remarks:
    """Each is made once in a run."""

    def __init__(self, live: OnlineSpline) -> None:
        self.is_robust, self.made = live.settings["robust"], set[str]()
        self.takes_codes = live.settings["correlation"] is False and not self.is_robust

    def on(self, columns: Columns, estimate: Estimate) -> None:
        y = columns.values[:, 0]
        is_code = is_customary_code(y) & (estimate.wild | (self.takes_codes & (y < SURELY_A_CODE)))
        if (k := self._first("code", is_code)) is not None:
            note(self._of_code(columns.lines[k], y[k]))
        if (k := self._first("wild", estimate.wild & ~is_code)) is not None:
            note(self._of_wild(columns.lines[k], y[k]))
        if (k := self._first("stuck", np.asarray(estimate.stuck))) is not None:
            note(f"warning: By line {columns.lines[k]} the value has long been {y[k]:g}. Is the sensor stuck?")
        if (k := self._first("colour", np.asarray(estimate.correlation) > 0)) is not None:
            note(f"From line {columns.lines[k]}, the noise is taken to be correlated. --no-correlation turns that off.")

    def _first(self, topic: str, flags: np.ndarray) -> int | None:
        if topic in self.made or not flags.any():
            return None
        self.made.add(topic)
        return int(flags.argmax())

    def _of_wild(self, line: int, value: float) -> str:
        found = f"Line {line} holds {value:g}, far from the other values"
        if self.is_robust:
            return f"{found}. Such rows are set aside, with the status wild."
        return f"warning: {found}, which spoils the estimate of the noise. To set such rows aside, start with --robust"

    def _of_code(self, line: int, value: float) -> str:
        if self.takes_codes:
            return f"{self._of_wild(line, value)}, or --missing={value:g}"
        found = f"Line {line} holds {value:g}, a customary code for a missing value. Such rows are set aside, as wild."
        return found if self.is_robust else f"{found} --robust does that for any wild value."
