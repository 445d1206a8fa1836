"""What a live spline with a season has in place of a grid of filters: one filter that tunes itself."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gcvax.compilation.padding import padded
from gcvax.numerics.checks import require
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import take
from gcvax.streams import schema, seasonal_model
from gcvax.streams.estimates import Estimate, Moments
from gcvax.streams.online import LARGEST_VALUE
from gcvax.streams.seasonal_model import BUFFER, NYQUIST, Report, Row, Shape
from gcvax.streams.spline_filters import SplineFilters
from gcvax.streams.spline_rows import Memory, Samples
from gcvax.tuning.tuning_filter import WARM_UP, TuningFilter

FIRST_STEPS = 16  # whose median is the typical step


class Units(NamedTuple):
    """What turns the filter's numbers into the caller's. The numbers are NaN at first."""

    period: np.ndarray
    first_time: np.ndarray
    noise: np.ndarray  # of the first sample, from its weight
    first_steps: np.ndarray  # in periods; NaN for those to come

    @property
    def typical_step(self) -> float:
        known = self.first_steps[~np.isnan(self.first_steps)]
        return float(np.median(known)) if known.size else 0.0


class SeasonalState(NamedTuple):
    """An update builds the next one whole, so a failed update changes nothing."""

    tuner: TuningFilter
    latest: Report
    units: Units
    taken: int
    memory: np.ndarray


class SeasonalFilter(SplineFilters):
    _progress: Any  # a `SeasonalState`

    @property
    def _shape(self) -> Shape:
        return Shape(self._order, self._settings["harmonics"], self._settings["correlation"] is not False)

    def _fresh(self, memory: np.ndarray) -> Any:
        tuner = seasonal_model.started(self._shape, self._settings["criterion"], self._settings["forgetting"])
        latest = Report(*np.zeros((2, 3, self._order)), *np.ones(3), *np.zeros(3))
        unknown = np.array(np.nan)
        return SeasonalState(tuner, latest, Units(unknown, unknown, unknown, np.full(FIRST_STEPS, np.nan)), 0, memory)

    def _restored(self, fresh: Any, arrays: schema.Arrays) -> Any:
        state = schema.filled(fresh, schema.SEASONAL, arrays)
        return state._replace(tuner=jax.device_put(state.tuner), taken=int(state.taken))

    def arrays(self) -> schema.Arrays:
        return schema.named(self._progress, schema.SEASONAL)

    @property
    def estimate(self) -> Estimate:
        return self._in_callers_units(self._progress.latest, np.asarray(Memory(*self._progress.memory).time))

    @property
    def ready(self) -> bool:
        return bool(self.estimate.ready)

    def _no_estimates(self) -> Estimate:
        nothing = jax.tree.map(lambda leaf: np.asarray(leaf)[None][:0], self._progress.latest)
        return self._in_callers_units(nothing, np.zeros(0))

    @on_host
    def _take_seasonal(self, samples: Samples, period: float, *, single: bool) -> Estimate:
        now = self._progress
        require(~(np.abs(samples) > LARGEST_VALUE), f"A value above {LARGEST_VALUE:g} would overflow. Leave it out.")
        (y, steps, noise), memory = samples.as_rows(Memory(*now.memory))
        units = now.units if now.taken else Units(np.array(period), samples.times[0], noise[0], now.units.first_steps)
        units, typical_steps = _with_steps(units, steps / period)
        rows, tuner, reports = Row(steps / period, noise / units.noise, typical_steps), now.tuner, []
        for first in range(0, len(y), BUFFER):
            part, count = take((y, rows), slice(first, first + BUFFER)), min(BUFFER, len(y) - first)
            part = jax.tree.map(lambda column: padded(column, BUFFER, 0), part)
            tuner, report = seasonal_model.after(self._shape, tuner, *part, np.int32(count))
            reports.append(take(jax.device_get(report), slice(count)))
        reported = jax.tree.map(lambda *columns: np.concatenate(columns).astype(float), *reports)
        self._progress = SeasonalState(tuner, take(reported, -1), units, now.taken + len(y), np.array(memory))
        return self._in_callers_units(*take((reported, samples.times), 0 if single else slice(None)))

    @on_host
    def _seasonal_forecast(self, ahead: np.ndarray, nu: int, term: int | None) -> Moments:
        now, shape = self._progress, self._shape
        reader = shape.readers(np.float64(now.units.typical_step))[0 if term is None else 1 + term, nu]
        found = seasonal_model.ahead(shape, now.tuner, now.latest, reader, np.ravel(ahead) / now.units.period)
        mean, variance = (np.reshape(column, np.shape(ahead)) for column in jax.device_get(found))
        level, unit = Memory(*now.memory).level * (nu == 0 and term != 1), now.units.period**-nu
        return Moments((mean * unit + level)[()], np.sqrt(variance.clip(0) * now.latest.noise_var)[()] * unit)

    def _in_callers_units(self, report: Report, times: np.ndarray) -> Estimate:
        units, level, powers = self._progress.units, Memory(*self._progress.memory).level, np.arange(self._order)
        ready = np.asarray((report.lessons >= WARM_UP) & np.isfinite(report.variance).all((-2, -1)))
        known, unflagged = np.where(ready, 1, np.nan), np.zeros_like(ready)[()]
        unit = known[..., None, None] * units.period**-powers
        mean = np.moveaxis(report.mean * unit + level * np.outer([1, 1, 0], powers == 0), -2, 0)
        std = np.moveaxis(np.sqrt(report.variance.clip(0) * np.expand_dims(report.noise_var, (-2, -1))) * unit, -2, 0)
        apart = np.where(times >= units.first_time + units.period, 1, np.nan)[..., None]  # before, they are a guess
        with np.errstate(divide="ignore", invalid="ignore"):
            gamma = known * units.period ** (2 * self._order - 1) / (report.roughness * units.noise)
        return Estimate(
            ready=ready[()],
            at_edge=unflagged,
            gcv=np.where(ready, np.nan, np.inf)[()],
            dof=np.nan * known,
            noise_std=known * np.sqrt(report.noise_var / units.noise),
            params={"gamma": gamma, "drift": known * report.drift * units.noise / units.period},
            mean=mean[0],
            std=std[0],
            wild=np.asarray(report.is_wild > 0)[()],
            correlation=known * np.asarray(report.correlation),
            stuck=unflagged,
            trend=Moments(apart * mean[1], apart * std[1]),
            season=Moments(apart * mean[2], apart * std[2]),
        )


def _with_steps(units: Units, steps: np.ndarray) -> tuple[Units, np.ndarray]:
    """With the typical step at each of these."""
    typical = np.full(len(steps), units.typical_step)
    for k in np.flatnonzero(steps > 0)[: np.isnan(units.first_steps).sum()]:
        units = units._replace(first_steps=np.append(steps[k], units.first_steps[:-1]))
        typical[k:] = units.typical_step
    if not np.isnan(units.first_steps).any() and units.typical_step > NYQUIST:
        step = units.typical_step * units.period
        raise ValueError(f"A period of {units.period:g} cannot be seen with steps of {step:g}. Is it in their unit?")
    return units, typical
