"""What the online estimators share: a bank in units of its own, fed in chunks, that can be saved."""

import dataclasses
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcvax.estimators import checkpoint
from gcvax.estimators.calibration import Calibration
from gcvax.estimators.series import padded, size_class
from gcvax.filters.state import advance, as_information, mean_and_cov
from gcvax.models.model import Model, Timeline
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.linalg import Matrix, Vector
from gcvax.numerics.settings import on_host
from gcvax.numerics.tables import Tabular
from gcvax.numerics.trees import replaced, take
from gcvax.smoothers.drivers import SMOOTHERS
from gcvax.tuning.bank import Bank

CHUNKS = (1024, 32, 1)  # the only lengths that are compiled
MOST_LAG, LARGEST_VALUE = 100_000, 1e120
INDEX, READY, AT_EDGE, GCV, DOF, NOISE_VAR, STATE = range(7)  # the columns of a result


class Moments(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(Tabular):
    """What a stream implies after one sample, or after each of a chunk, in the caller's units.

    Attributes:
        ready: Whether there is a score yet. Until then `gcv` is `inf`, and the numbers below it NaN.
        at_edge: Whether the best point is on the edge of the grid.
        gcv: Its GCV score, discounted if the stream forgets.
        dof: Its degrees of freedom, likewise.
        noise_std: The estimated noise.
        params: Its parameters.
        mean: The value and its derivatives, or the coefficients.
        std: Their standard errors.
    """

    ready: np.ndarray
    at_edge: np.ndarray
    gcv: np.ndarray
    dof: np.ndarray
    noise_std: np.ndarray
    params: dict[str, np.ndarray]
    mean: np.ndarray
    std: np.ndarray

    def _row(self, k: int) -> "Estimate":
        return Estimate(**take(vars(self), k))


class Units(NamedTuple):
    """What turns the bank's numbers into the caller's."""

    params: dict[str, Any]
    state: np.ndarray
    variance: float = 1.0
    level: Any = 0.0


class Progress(NamedTuple):
    """All that changes. An update builds the next one whole, so a failed update changes nothing."""

    bank: Bank
    earlier: Bank  # the bank before the rows in `recent`, for a replay or a fixed lag
    recent: np.ndarray  # rows of [y, features], unscaled
    calibration: Calibration
    result: np.ndarray
    taken: int
    memory: np.ndarray  # what the features of the next sample need


class Online(ABC):
    """The members that `OnlineSpline`, `OnlineFIR` and `OnlineARX` have in common."""

    @on_host
    def __init__(self, settings: dict[str, Any], channels: np.ndarray, memory: np.ndarray) -> None:
        """`channels` gives each feature the channel whose scale it shares."""
        require(np.ndim(settings["forgetting"]) == 0, "forgetting must be one number in (0, 1].")
        settings["forgetting"] = float(settings["forgetting"])
        settings["criterion"] = settings["criterion"] or ("gcv" if settings["forgetting"] == 1 else "likelihood")
        self._settings, self._channels = settings, channels
        self._lag = checked_count("lag", settings.get("lag", 0), 0, MOST_LAG)
        self._notes: dict[str, Any] = {}  # saved with the state
        self._firsts = np.flatnonzero(np.diff(channels, prepend=-1))
        bank = self._new_bank(self._default_grid())
        result, calibration = np.zeros(STATE + 2 * bank._plan.states), Calibration.of(len(self._firsts))
        self._progress = Progress(bank, bank, np.zeros((0, 1 + len(channels))), calibration, result, 0, memory)

    @abstractmethod
    def _default_grid(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def _builder(self) -> Callable: ...

    @abstractmethod
    def _units(self, scale: np.ndarray, memory: np.ndarray) -> Units: ...

    @property
    def count(self) -> int:
        """The samples taken, missing ones included."""
        return self._progress.taken

    @property
    def estimate(self) -> Estimate:
        """The current estimate."""
        now = self._progress
        return self._estimates(now.result[None], self._scale(now.calibration), now.memory)._row(0)

    @property
    def ready(self) -> bool:
        """Whether there is a score yet."""
        return bool(self._progress.result[READY])

    @property
    def status(self) -> str:
        """One of "ok", "no score yet" or "at the edge of the grid"."""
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
        now = self._progress
        if not self._lag or not self.ready or now.taken <= self._lag:
            estimate = self.estimate
            return Moments(*(x * (np.nan if self._lag else 1) for x in (estimate.mean, estimate.std)))
        rows, size = self._scaled(now.recent, now.calibration), size_class(len(now.recent) + 1)
        y, features = padded(rows[:, 0], size, np.nan), padded(rows[:, 1:], size, self._idle())
        at, method = len(rows) - 1 - self._lag, self._smoother(now.recent, now.calibration)
        mean, cov = self._in_units(*_smoothed(now.earlier, int(now.result[INDEX]), y, features, at, method))
        return Moments(mean, np.sqrt(np.diag(cov).clip(0)))

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one file, atomically. `gcvax.load` resumes from it."""
        header = {
            "kind": next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("gcvax.")),
            "settings": self._settings,
            "notes": self._notes,
        }
        checkpoint.write(path, header, self._arrays())

    def __repr__(self) -> str:
        figures = {**self.params, "dof": self.dof, "gcv": self.gcv} if self.ready else {}
        shown = "".join(f", {name}={value:.4g}" for name, value in figures.items())
        return f"{type(self).__name__}(count={self.count}{shown}, status={self.status!r})"

    def _new_bank(self, grid: dict[str, np.ndarray]) -> Bank:
        options = {name: self._settings[name] for name in ("criterion", "forgetting")}
        bank = Bank(self._builder(), grid, inputs=np.ones(len(self._channels)), method="covariance", **options)
        self._points = jax.tree.map(np.asarray, bank._own)
        return bank

    def _nothing(self) -> Estimate:
        now = self._progress
        return self._estimates(now.result[None][:0], self._scale(now.calibration), now.memory)

    def _idle(self) -> np.ndarray:
        """Features for the padding after the last sample."""
        return np.zeros(len(self._channels))

    def _scale(self, calibration: Calibration) -> np.ndarray:
        return calibration.scale

    def _scaled(self, rows: np.ndarray, calibration: Calibration) -> np.ndarray:
        return rows / np.append(1, self._scale(calibration)[self._channels])

    def _run(self, bank: Bank, rows: np.ndarray, calibration: Calibration) -> tuple[Bank, np.ndarray]:
        return in_fixed_chunks(bank, self._scaled(rows, calibration))

    def _smoother(self, rows: np.ndarray, calibration: Calibration) -> str:
        return "rts"

    @on_host
    def _take(self, y: np.ndarray, features: np.ndarray, memory: np.ndarray, *, single: bool) -> Estimate:
        rows, now, parts = np.column_stack([y, features]), self._progress, []
        if (abs(rows) > LARGEST_VALUE).any():
            raise ValueError(f"A value above {LARGEST_VALUE:g} would overflow the sums. Rescale it, or leave it out.")
        sizes = np.maximum.reduceat(abs(features), self._firsts, 1)
        while len(rows):
            quiet = now.calibration.quiet_run(sizes)
            calibration, length = (now.calibration, quiet) if quiet else (now.calibration.after(sizes[0]), 1)
            now, results = self._moved(now, rows[:length], calibration)
            parts.append(self._estimates(results, self._scale(calibration), memory))
            rows, sizes = rows[length:], sizes[length:]
        self._progress = now._replace(memory=memory)
        if len(parts) > 1:
            return Estimate(**jax.tree.map(lambda *columns: np.concatenate(columns), *map(vars, parts)))
        return parts[0]._row(0) if single else parts[0]

    def _moved(self, now: Progress, rows: np.ndarray, calibration: Calibration) -> tuple[Progress, np.ndarray]:
        bank, earlier, recent = now.bank, now.earlier, now.recent
        if calibration is not now.calibration and (calibration.scale != now.calibration.scale).any():
            bank, _ = self._run(earlier, recent, calibration)
        bank, results = self._run(bank, rows, calibration)
        if not self._lag and not calibration.is_open:
            earlier, recent = bank, recent[:0]
        else:
            recent = np.concatenate([recent, rows])
            spare = len(recent) - self._lag - 1
            if not calibration.is_open and (spare := spare - spare % 32) > 0:
                earlier, recent = self._run(earlier, recent[:spare], calibration)[0], recent[spare:]
        return Progress(bank, earlier, recent, calibration, results[-1], now.taken + len(rows), now.memory), results

    def _estimates(self, results: np.ndarray, scale: np.ndarray, memory: np.ndarray) -> Estimate:
        units, index, ready = self._units(scale, memory), results[:, INDEX].astype(int), results[:, READY] > 0
        known = np.where(ready, 1, np.nan)
        results, n = results * known[:, None], len(units.state)
        noise = results[:, NOISE_VAR]
        relative = noise / self._points["gamma"][index] if "gamma" in self._points else noise
        return Estimate(
            ready,
            results[:, AT_EDGE] > 0,
            np.where(ready, results[:, GCV] * units.variance, np.inf),
            results[:, DOF],
            np.sqrt(noise * units.variance),
            {name: points[index] * units.params[name] * known for name, points in self._points.items()},
            results[:, STATE : STATE + n] * units.state + units.level,
            np.sqrt(results[:, STATE + n :] * relative[:, None]) * units.state,
        )

    @on_host
    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        """The chosen filter's mean and covariance."""
        require(self.ready, f"There is no score yet after {self.count} samples, so no forecast. Wait until .ready.")
        return self._in_units(*_moments(self._progress.bank, int(self._progress.result[INDEX])))

    def _in_units(self, mean: Array, cov: Array) -> tuple[np.ndarray, np.ndarray]:
        now = self._progress
        units, gamma = self._units(self._scale(now.calibration), now.memory), self._points.get("gamma")
        relative = now.result[NOISE_VAR] / (1 if gamma is None else gamma[int(now.result[INDEX])])
        return np.asarray(mean) * units.state + units.level, np.asarray(cov) * relative * np.outer(
            units.state, units.state
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        now = self._progress
        grid = dict(zip(now.bank._grid.names, now.bank._grid.axes, strict=True))
        states = {"bank": now.bank._state} | ({"earlier": now.earlier._state} if len(now.recent) else {})
        rest = {name: getattr(now, name) for name in ("recent", "calibration", "result", "taken", "memory")}
        return checkpoint.named({"grid": grid, **states, **rest})

    @on_host
    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        # The saved grid is used, so that a file outlives a change of the default.
        fresh = self._progress
        bank = self._new_bank({name: arrays[f"grid.{name}"] for name in fresh.bank._grid.names})
        recent = arrays["recent"].reshape(-1, fresh.recent.shape[1])
        like = {"bank": bank._state, "calibration": fresh.calibration, "result": fresh.result, "memory": fresh.memory}
        saved = checkpoint.filled(like | ({"earlier": bank._state} if len(recent) else {}), arrays)
        current, earlier = [
            replaced(bank, _state=jax.tree.map(jnp.asarray, saved.get(name, saved["bank"])))
            for name in ("bank", "earlier")
        ]
        require(0 <= saved["result"][INDEX] < bank._grid.size, "the chosen point is not on the grid")
        self._progress = Progress(
            current, earlier, recent, saved["calibration"], saved["result"], int(arrays["taken"]), saved["memory"]
        )


def in_fixed_chunks(bank: Bank, rows: np.ndarray) -> tuple[Bank, np.ndarray]:
    results = []
    for size in CHUNKS:
        while len(rows) >= size:
            bank, result = _chunk(bank, rows[:size])
            results.append(np.asarray(result))
            rows = rows[size:]
    return bank, np.concatenate(results) if results else rows


@jax.jit
def _chunk(bank: Bank, rows: Matrix) -> tuple[Bank, Matrix]:
    following, choice = bank.run(rows[:, 0], rows[:, 1:])
    scores, unknowns = choice.scores, bank._state._start.problem.pivots.shape[1]
    # With one sample to spare, every grid point has the same score.
    enough = scores.samples > jnp.minimum(unknowns + 1.5, jnp.inf if bank._share is None else 0.99 / bank._share)
    ready = enough & jnp.isfinite(choice.score)
    columns = choice.index, ready, choice.at_edge, scores.gcv, scores.dof, scores.noise_var.clip(0)
    return following, jnp.column_stack([*columns, choice.mean, choice.variance.clip(0)])


@jax.jit
def _moments(bank: Bank, index: int) -> tuple[Vector, Matrix]:
    return mean_and_cov(take(bank._state, index))


@partial(jax.jit, static_argnums=5)
def _smoothed(bank: Bank, index: int, y: Vector, features: Matrix, at: int, method: str) -> tuple[Vector, Matrix]:
    build: Any = bank._plan.build
    params = take(bank._own, index)

    # A stream's transition leads into its sample, and a smoother's out of it.
    def sample(_: None, rows: tuple[Vector, Vector]) -> Model:
        (now, _), (then, _) = (build(params, row) for row in rows)
        return replaced(now, transition=then.transition, process_cov=then.process_cov)

    first, gamma = build(params, features[0])
    timeline = Timeline(sample, None, (features, jnp.concatenate([features[1:], features[-1:]])))
    state = advance(first, take(bank._state, index))
    state = as_information(state, gamma) if method == "information" else state
    _, posterior = SMOOTHERS[method][0](timeline, state, y[:, None], jnp.asarray(gamma, y.dtype))
    return posterior.mean[at], posterior.cov[at]
