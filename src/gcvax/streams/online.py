"""What the online estimators share: a grid of filters in units of its own, fed in chunks, that can be saved."""

import copy
import os
from abc import ABC, abstractmethod
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from gcvax.compilation import program
from gcvax.compilation.padding import padded, size_class
from gcvax.numerics.checks import checked_choice, checked_count, require
from gcvax.numerics.settings import on_host
from gcvax.streams import archive, schema
from gcvax.streams.calibration import Calibration
from gcvax.streams.estimates import Best, Estimate, Moments, Units, joined
from gcvax.streams.noise_bank import NoiseBank
from gcvax.streams.stream_state import SHORT_CHUNK, Banks, Builder, StreamState, filtered, in_fixed_chunks, smoothed
from gcvax.tuning.arrivals import checked_share
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.grid import Grid
from gcvax.tuning.grid_filters import GridFilters

KINDS = ("OnlineSpline", "OnlineFIR", "OnlineARX")  # as a checkpoint names them
MOST_LAG, LARGEST_VALUE = 100_000, 1e120

_started = program.filtered(GridFilters.start, plain=True)


class Online(ABC):
    """The members that `OnlineSpline`, `OnlineFIR` and `OnlineARX` have in common.

    Attributes:
        notes: A dict that is saved with the stream, as JSON.
            gcvax keeps "clock", "cursor", "gate", "next_time", "readings", "repeats" and "source" in it.
    """

    _has_steps = False  # whether its first feature is the step in time

    @on_host
    def __init__(self, settings: dict[str, Any], channels: np.ndarray, memory: np.ndarray) -> None:
        """`channels` gives each feature the channel whose scale it shares."""
        require(np.ndim(settings["forgetting"]) == 0, "forgetting must be one number in (0, 1].")
        forgetting = float(settings["forgetting"])
        checked_share(forgetting)
        criterion = settings["criterion"] or ("gcv" if forgetting == 1 else "likelihood")
        self._settings: dict[str, Any] = settings | {
            "forgetting": forgetting,
            "criterion": checked_choice("criterion", criterion, CRITERIA),
        }
        self._lag = checked_count("lag", settings.get("lag", 0), 0, MOST_LAG)
        self._channels, self._firsts = channels, np.flatnonzero(np.diff(channels, prepend=-1))
        self.notes: dict[str, Any] = {}
        self.before: Self | None = None  # the stream before its last samples, while they may yet be taken back
        self._extra = 0  # rows that an update keeps beyond the lag, with their trail
        self._progress = self._fresh(memory)

    def _fresh(self, memory: np.ndarray) -> StreamState:
        filters, no_rows = self._filters_on(self._default_grid()), np.zeros((0, 1 + len(self._channels)))
        nothing_best = Best.blank(filters.grid.plan.states, has_member=filters.noise is not None)
        return StreamState(filters, filters, no_rows, Calibration.of(len(self._firsts)), nothing_best, 0, memory)

    def __getstate__(self) -> dict[str, Any]:
        """The filters go as NumPy arrays: JAX's would come back in float32."""
        return vars(self) | {"_progress": self.arrays()}

    @on_host
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._progress = self._restored(self._fresh(state["_progress"]["memory"]), state["_progress"])

    def _restored(self, fresh: StreamState, arrays: schema.Arrays) -> StreamState:
        return schema.restored(fresh, arrays, self._filters_on)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @on_host
    def restore(self, notes: dict[str, Any], arrays: schema.Arrays) -> None:
        """Take over what a checkpoint holds. Users call `gcvax.load`."""
        self.notes, self._progress = notes, self._restored(self._progress, arrays)

    def copy(self) -> Self:
        """A stream in the same state, which goes on by itself."""
        twin = copy.copy(self)
        twin.notes, twin.before = copy.deepcopy(self.notes), None
        return twin

    @abstractmethod
    def _default_grid(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def _builder(self) -> Builder: ...

    def _noise_bank(self) -> NoiseBank | None:
        return None

    @abstractmethod
    def _units(self, scale: np.ndarray, memory: np.ndarray) -> Units: ...

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make a new stream like this one."""
        return dict(self._settings)

    @property
    def count(self) -> int:
        """The samples taken, missing ones included."""
        return self._progress.taken

    @property
    def estimate(self) -> Estimate:
        """The current estimate."""
        now = self._progress
        return self._estimates(now.best, now.calibration, now.memory)

    @property
    def ready(self) -> bool:
        """Whether there is a score yet."""
        return bool(self._best().ready)

    @property
    def status(self) -> str:
        """One of "ok", "no score yet" or "at the edge of the grid"; for a spline also "stuck"."""
        return "no score yet" if not self.ready else "at the edge of the grid" if self.estimate.at_edge else "ok"

    @property
    def params(self) -> dict[str, float]:
        """The chosen parameters."""
        return {name: float(value) for name, value in self.estimate.params.items()}

    @property
    def gcv(self) -> float:
        """Their GCV score."""
        return float(self.estimate.gcv)

    @property
    def dof(self) -> float:
        """Their degrees of freedom."""
        return float(self.estimate.dof)

    @property
    def noise_std(self) -> float:
        """The estimated noise."""
        return float(self.estimate.noise_std)

    @property
    @on_host
    def lagged(self) -> Moments:
        """The smoothed state `lag` samples before the last; NaN until there is one."""
        now, estimate = self._progress, self.estimate
        if not self._lag:
            return Moments(estimate.mean, estimate.std)
        if not self.ready or now.taken <= self._lag:
            return Moments(np.full_like(estimate.mean, np.nan), np.full_like(estimate.std, np.nan))
        rows, size = self._scaled(now.recent, now.calibration), size_class(len(now.recent) + 1)
        y, features = padded(rows[:, 0], size, np.nan), padded(rows[:, 1:], size, self._idle())
        at, method = len(rows) - 1 - self._lag, self._smoother(now.recent, now.calibration)
        mean, cov = self._in_units(*smoothed(now.earlier.grid, int(self._best().point), y, features, at, method))
        return Moments(mean, np.sqrt(np.diag(cov).clip(0)))

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one file, atomically. `gcvax.load` resumes from it."""
        header, arrays = {"kind": self._kind, "settings": self._settings, "notes": self.notes}, self.arrays()
        before, depth = self.before, 1
        while before is not None:
            header[schema.notes_before(depth)] = before.notes
            arrays |= {schema.BEFORE * depth + name: array for name, array in before.arrays().items()}
            before, depth = before.before, depth + 1
        archive.write(path, header, arrays)

    def arrays(self) -> schema.Arrays:
        """The state, under the names that a checkpoint gives it."""
        return schema.arrays_of(self._progress)

    def __repr__(self) -> str:
        figures = {**self.params, "dof": self.dof, "gcv": self.gcv} if self.ready else {}
        shown = "".join(f", {name}={value:.4g}" for name, value in figures.items() if not np.isnan(value))
        return f"{self._kind}(count={self.count}{shown}, status={self.status!r})"

    @property
    def _kind(self) -> str:
        return next(base.__name__ for base in type(self).__mro__ if base.__name__ in KINDS)

    def _filters_on(self, axes: dict[str, np.ndarray]) -> Banks:
        criterion, forgetting = self._settings["criterion"], self._settings["forgetting"]
        share, example = 1 - forgetting if forgetting < 1 else None, np.ones(len(self._channels))
        filters = _started(
            self._builder(),
            Grid.of(axes),
            criterion,
            None if share is None else np.float64(share),
            "covariance",
            example,
        )
        self._points = jax.tree.map(np.asarray, filters.own)
        return Banks(filters, jax.device_put(self._noise_bank()))

    def _best(self) -> Best:
        return Best.unpacked(self._progress.best)

    def _no_estimates(self) -> Estimate:
        now = self._progress
        return self._estimates(now.best[None][:0], now.calibration, now.memory)

    def _idle(self) -> np.ndarray:
        """Features for the padding after the last sample."""
        return np.zeros(len(self._channels))

    def _scale(self, calibration: Calibration) -> np.ndarray:
        return calibration.scale

    def _scaled(self, rows: np.ndarray, calibration: Calibration) -> np.ndarray:
        return rows / np.append(1, self._scale(calibration)[self._channels])

    def _run(self, filters: Banks, rows: np.ndarray, calibration: Calibration) -> tuple[Banks, np.ndarray]:
        return in_fixed_chunks(filters, self._scaled(rows, calibration))

    def _smoother(self, rows: np.ndarray, calibration: Calibration) -> str:
        return "rts"

    @on_host
    def _take(self, y: np.ndarray, features: np.ndarray, memory: np.ndarray, *, single: bool) -> Estimate:
        """Take these samples, in runs over which no scale changes."""
        rows, now, parts = np.column_stack([y, features]), self._progress, []
        if (abs(rows) > LARGEST_VALUE).any():
            raise ValueError(f"A value above {LARGEST_VALUE:g} would overflow the sums. Rescale it, or leave it out.")
        sizes = np.maximum.reduceat(abs(features), self._firsts, 1)
        while len(rows):
            quiet = now.calibration.quiet_run(sizes)
            calibration, length = (
                (now.calibration, quiet) if quiet else (now.calibration.after(sizes[0], self._has_steps), 1)
            )
            now, bests = self._moved(now, rows[:length], calibration)
            parts.append(self._estimates(bests[0] if single else bests, calibration, memory))
            rows, sizes = rows[length:], sizes[length:]
        self._progress = now._replace(memory=memory)
        return joined(parts)

    def _moved(self, now: StreamState, rows: np.ndarray, calibration: Calibration) -> tuple[StreamState, np.ndarray]:
        """The progress after these rows, and a packed `Best` for each. A new scale replays the recent rows."""
        filters, earlier, recent = now.filters, now.earlier, now.recent
        if calibration is not now.calibration and (calibration.scale != now.calibration.scale).any():
            filters, _ = self._run(earlier, recent, calibration)
        filters, bests = self._run(filters, rows, calibration)
        if not self._lag and not calibration.is_open:
            earlier, recent = filters, recent[:0]
        else:
            recent = np.concatenate([recent, rows])
            spare = (len(recent) - self._lag - self._extra - 1) // SHORT_CHUNK * SHORT_CHUNK
            if spare > 0 and not calibration.is_open:
                earlier, _ = self._run(earlier, recent[:spare], calibration)
                recent = recent[spare:]
        trail, taken = (*now.trail, bests) if self._extra else (), now.taken + len(rows)
        return StreamState(filters, earlier, recent, calibration, bests[-1], taken, now.memory, trail), bests

    def _estimates(self, bests: np.ndarray, calibration: Calibration, memory: np.ndarray) -> Estimate:
        return Best.unpacked(bests).in_units(self._units(self._scale(calibration), memory), self._points)

    @on_host
    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        """The chosen filter's mean and covariance."""
        self._require_ready()
        return self._in_units(*filtered(self._progress.filters.grid, int(self._best().point)))

    def _require_ready(self) -> None:
        require(self.ready, f"There is no score yet after {self.count} samples, so no forecast. Wait until .ready.")

    def _in_units(self, mean: Array, cov: Array) -> tuple[np.ndarray, np.ndarray]:
        units = self._units(self._scale(self._progress.calibration), self._progress.memory)
        factors = self._best().error_scale(self._points) * np.outer(units.state, units.state)
        return np.asarray(mean) * units.state + units.level, np.asarray(cov) * factors
