"""The smoothing spline of a live stream."""

from collections.abc import Sized
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gcvax.inputs.arrays import is_pandas, numbers
from gcvax.inputs.clock import Clock, Span, Times, checked_unit
from gcvax.models.discretisation import integrator
from gcvax.models.process import HIGHEST_ORDER
from gcvax.numerics.checks import checked_count, require
from gcvax.numerics.control_flow import Either
from gcvax.numerics.settings import on_host
from gcvax.streams import outlier_warnings
from gcvax.streams.estimates import Best, Estimate, Moments, joined, part_of
from gcvax.streams.fixed_lag import MOST_LAGGED, lagged_by_member, may_lag_together
from gcvax.streams.missing_codes import codes_among
from gcvax.streams.noise_kinds import kinds
from gcvax.streams.online import LARGEST_VALUE
from gcvax.streams.robust import GatedRun
from gcvax.streams.schema import Arrays
from gcvax.streams.seasonal_filter import SeasonalFilter
from gcvax.streams.spline_filters import BLANK, LONG_GAP, SplineFilters
from gcvax.streams.spline_rows import Memory, Samples, checked_samples
from gcvax.streams.stream_state import StreamState
from gcvax.streams.stuck_sensor import Repeats
from gcvax.streams.validation_gate import Gate

MOST_POINTS = 10_000
HARMONICS, MOST_HARMONICS = 6, 50


class OnlineSpline(SplineFilters):
    """The smoothing spline of all samples so far at its newest time, at a constant cost per sample.

    Args:
        order: 1 to 4, as in `smoothing_spline`.
        gammas: The values of γ to choose from. By default, 128 that follow from the first time steps.
        criterion: "gcv" or "likelihood". By default GCV, and the likelihood if the stream forgets.
        forgetting: Discount the scores by this factor at each sample, to follow a changing noise
            level over about 1 / (1 − forgetting) samples. This is not in the paper.
        lag: Keep what `lagged` needs to smooth this many samples back.
        time_unit: The unit of dates, as in `smoothing_spline`.
        robust: Set aside a sample that lies far from its prediction. Eight in a row are followed as a real change.
        correlation: Whether the noise is correlated. By default that is found as the stream runs, unless `gammas` are
            given. False is the paper's filter, with its own error bands, and takes a code such as −9999 for a value.
        period: Split off a season of this length, which may change slowly. For dates it may be a duration, or text
            such as "24h". The stream then tunes itself by gradient, by default on the likelihood. It sets a single
            wild sample aside by itself, and takes neither `gammas` nor `lag`.
        harmonics: How many that season has, as far as the steps resolve them. By default 6.

    Warns:
        DoubtfulFitWarning: At the first such code, and the first sample that spoils the estimate, unless `robust`.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> live = gcvax.OnlineSpline(correlation=False)
        >>> for time, value in zip(t, y):
        ...     estimate = live.update(time, value)
        >>> print(np.round([live.value, live.derivative()], 1))
        [-0.3  1. ]

    References:
        Bottegal and Pillonetto (2018), section 4.1.
    """

    def __init__(
        self,
        order: int = 2,
        *,
        gammas: ArrayLike | None = None,
        criterion: str | None = None,
        forgetting: float = 1.0,
        lag: int = 0,
        time_unit: str = "s",
        robust: bool = False,
        correlation: bool | None = None,
        period: Span | None = None,
        harmonics: int | None = None,
    ) -> None:
        order = checked_count("order", order, 1, HIGHEST_ORDER)
        if gammas is not None:
            gammas = np.sort(numbers("gammas", gammas).ravel())
            require(
                0 < len(gammas) <= MOST_POINTS and gammas.min() > 0,
                f"gammas takes 1 to {MOST_POINTS:,} positive values.",
            )
            gammas = gammas.tolist()
        settings = {"order": order, "gammas": gammas, "criterion": criterion, "forgetting": forgetting}
        settings |= {
            "lag": checked_count("lag", lag, 0),
            "time_unit": checked_unit(time_unit),
            "robust": bool(robust),
            "correlation": _checked_correlation(correlation, has_gammas=gammas is not None),
        }
        if period is not None:
            require(
                type(self) in (OnlineSpline, _WithSeason),
                "A subclass of OnlineSpline cannot take a period. Wrap one instead.",
            )
            settings = _with_a_season(settings, period, harmonics)
            self.__class__ = _WithSeason  # `__new__` could choose it too, but would hide these arguments from `help`
        require(harmonics is None or period is not None, "harmonics belong to a season. Give its period too.")
        self._warned_of: tuple[str, ...] = ()
        super().__init__(settings)

    def update(self, t: Times, y: ArrayLike, weights: ArrayLike | None = None) -> Estimate:
        """Take one sample or a chunk, and return the estimate after each. NaN is a missing value.

        Raises:
            ValueError: If a sample is out of order, infinite or of the wrong shape. Then none is taken.
        """
        clock = self.clock_for(t)
        given, shape = checked_samples(clock, t, y, weights, self.time)
        if not given.times.size:
            return self._no_estimates()
        is_code, readings = self._codes_among(given.y)
        samples = given._replace(y=np.where(is_code, np.nan, given.y))
        estimate, is_wild = self._take_and_judge(samples, clock, single=not shape)
        repeats, is_stuck = self._repeats().after(np.where(is_wild, np.nan, samples.y))
        self.notes |= {"clock": vars(clock), "readings": readings, "repeats": repeats._asdict()}
        is_flagged = is_wild | is_code
        if not self._settings["robust"] and is_flagged.any():
            self._warn_of(outlier_warnings.CODE, is_code, given.y)
            self._warn_of(outlier_warnings.SPOILER, is_wild & ~is_code, given.y)
        flags = {"wild": is_flagged.reshape(shape)[()], "stuck": is_stuck.reshape(shape)[()]}
        return Estimate(**vars(estimate) | flags)

    def update_with_lags(self, t: Times, y: np.ndarray) -> tuple[Estimate, Moments]:
        """`update` on a chunk, and what `lagged` would be after each of its samples."""
        estimates, moments = [], []
        while len(y):
            size = self._may_lag_together(t[:MOST_LAGGED])
            self._extra = size if size > 1 else 0
            try:
                estimates.append(self.update(t[:size], y[:size]))
                trail = self._progress.trail
            finally:
                self._extra, self._progress = 0, self._progress._replace(trail=())
            moments.append(self._lagged_for(np.concatenate(trail)) if trail else np.array(self.lagged)[:, None])
            t, y = t[size:], y[size:]
        return joined(estimates), Moments(*np.concatenate(moments, 1))

    def clock_for(self, t: Times) -> Clock:
        if self.count:
            return Clock(**self.notes["clock"])
        return Clock.of(t[:1] if is_pandas(t) else np.ravel(t)[:1], self._settings["time_unit"])

    def restore(self, notes: dict[str, Any], arrays: Arrays) -> None:
        super().restore(notes, arrays)
        self.clock_for(0.0), self._gate(), self._repeats()  # these raise if what was saved is damaged
        numbers("readings", notes.get("readings", []))

    @property
    def time(self) -> float:
        """The newest time; for dates, in `time_unit`s since the first. NaN before any sample."""
        return float(Memory(*self._progress.memory).time)

    @property
    def gamma(self) -> float:
        """The chosen γ."""
        return self.params["gamma"]

    @property
    def value(self) -> float:
        """The curve at the newest time. Its derivatives follow it in `estimate.mean`."""
        return self.derivative(0)

    def derivative(self, nu: int = 1) -> float:
        """A derivative below the order, at the newest time."""
        return float(self.estimate.mean[checked_count("nu", nu, 0, self._order - 1)])

    def std(self, nu: int = 0) -> float:
        """The standard error of the value, or of a derivative."""
        return float(self.estimate.std[checked_count("nu", nu, 0, self._order - 1)])

    @property
    def correlation(self) -> float:
        """That of the noise from one sample to the next. It is 0 while the noise seems white."""
        return float(self.estimate.correlation)

    @property
    def estimate(self) -> Estimate:
        """The current estimate."""
        return replace(super().estimate, stuck=self._repeats().is_stuck)

    @property
    def status(self) -> str:
        """One of "ok", "no score yet", "at the edge of the grid" or "stuck"."""
        return "stuck" if self._repeats().is_stuck else super().status

    @property
    def lagged(self) -> Moments:
        """The smoothed state `lag` samples before the last; NaN until there is one."""
        if 0 < self._lag < self.count and self._best().is_coloured:
            return Moments(*self._lagged_for(self._progress.best[None])[:, 0])
        mean, std = super().lagged
        return Moments(mean - self._steps_since(np.array([self.count]))[0], std)

    @on_host
    def forecast(self, t: Times, nu: int = 0, *, term: int | None = None) -> Moments:
        """The curve, or a derivative, at the newest time or later. Its `std` leaves the noise out.

        With a period, `term=0` gives the trend alone, and `term=1` the season.
        """
        self._require_ready()
        nu, ahead = checked_count("nu", nu, 0, self._order - 1), self.clock_for(t)(t) - self.time
        term = None if term is None else checked_count("term", term, 0, int("period" in self._settings))
        require(ahead >= 0, "A forecast cannot go back before the newest sample. See lag, or smoothing_spline.")
        return self._forecast(ahead, nu, term)

    def _forecast(self, ahead: Either, nu: int, term: int | None) -> Moments:
        mean, cov = self._state()
        if self._progress.filters.noise:  # the GCV filter says only how the errors correlate
            estimate, std = self.estimate, np.sqrt(np.diag(cov))
            widening = np.divide(estimate.std, std, out=np.ones(len(std)), where=std > 0)
            mean, cov = estimate.mean, cov * np.outer(widening, widening)
        A, Q = map(np.asarray, integrator(self._order, ahead))
        row, roughness = A[..., nu, :], kinds().density[self._best().kind] * self.noise_std**2 / self.gamma
        return Moments(row @ mean, np.sqrt((row @ cov * row).sum(-1) + Q[..., nu, nu] * roughness))

    def _may_lag_together(self, t: Times) -> int:
        steps = np.diff(self.clock_for(t)(t), prepend=self.time)
        return may_lag_together(self._progress, steps, self._lag, LONG_GAP[self._order])

    @on_host
    def _lagged_for(self, packed: np.ndarray) -> np.ndarray:
        """The mean and the standard error of the lagged state, for the last few samples and their packed `Best`s."""
        now, bests = self._progress, Best.unpacked(packed)
        means, variances = lagged_by_member(now.earlier, self._scaled(now.recent, now.calibration), self._lag, bests)
        units, known = self._units(self._scale(now.calibration), now.memory), np.where(bests.ready, 1, np.nan)[:, None]
        means = means * units.state + units.level - self._steps_since(self.count - np.arange(len(packed))[::-1])
        return known * [means, np.sqrt(variances.clip(0) * bests.noise_var[:, None]) * units.state]

    def _steps_since(self, counts: np.ndarray) -> np.ndarray:
        return np.outer(self._gate().steps_since(counts, self._lag), np.arange(self._order) == 0)

    def _take_and_judge(self, samples: Samples, clock: Clock, *, single: bool) -> tuple[Estimate, np.ndarray]:
        """With whether each sample is wild."""
        return (self._take_robustly if self._settings["robust"] else self._take_and_watch)(samples, single=single)

    def _take_and_watch(self, samples: Samples, *, single: bool) -> tuple[Estimate, np.ndarray]:
        """With whether each sample is wild."""
        count, (_, typical_noise) = self.count, self._scale(self._progress.calibration)
        score, is_coloured = self._best().gcv / typical_noise, bool(self._settings["correlation"])
        estimate = self._take_samples(samples, single=single)
        return estimate, outlier_warnings.spoilers(score, estimate, samples.y, count, is_coloured=is_coloured)

    def _codes_among(self, y: np.ndarray) -> tuple[np.ndarray, list[float]]:
        if self._settings["correlation"] is False and not self._settings["robust"]:  # the paper's filter takes all
            return np.zeros(len(y), bool), []
        return codes_among(y, self.notes.get("readings", []))

    def _warn_of(self, finding: str, flags: np.ndarray, y: np.ndarray) -> None:
        """Once, of the first of the samples just taken that is flagged."""
        if finding not in self._warned_of and flags.any():
            self._warned_of, k = (*self._warned_of, finding), flags.argmax()
            outlier_warnings.warn(finding, y[k], sample=self.count - len(y) + k + 1)

    def _take_robustly(self, samples: Samples, *, single: bool) -> tuple[Estimate, np.ndarray]:
        """With whether each sample is wild, and was set aside."""

        def taken(start: StreamState, samples: Samples) -> tuple[StreamState, Estimate]:
            self._progress = start
            estimate = self._take_samples(samples)
            return self._progress, estimate

        is_too_large = np.abs(samples) > LARGEST_VALUE
        require(~is_too_large, f"A value above {LARGEST_VALUE:g} would overflow the sums. Leave it out.")
        gated = GatedRun(taken, on_host(partial(self._fresh, BLANK)), self._lag + MOST_LAGGED)
        self._progress, gate, estimate = gated.run(self._progress, self._gate(), self.estimate, samples)
        self.notes["gate"] = gate._asdict()
        return part_of(estimate, 0) if single else estimate, estimate.wild

    def _gate(self) -> Gate:
        return Gate(**self.notes["gate"]) if "gate" in self.notes else Gate.new()

    def _repeats(self) -> Repeats:
        return Repeats(**self.notes.get("repeats", {}))


class _WithSeason(OnlineSpline, SeasonalFilter):
    """What `OnlineSpline` makes when it is given a period."""

    def _take_and_judge(self, samples: Samples, clock: Clock, *, single: bool) -> tuple[Estimate, np.ndarray]:
        estimate = self._take_seasonal(samples, clock.span("period", self._settings["period"]), single=single)
        return estimate, np.ravel(estimate.wild)

    def _forecast(self, ahead: Either, nu: int, term: int | None) -> Moments:
        return self._seasonal_forecast(ahead, nu, term)


def _with_a_season(settings: dict[str, Any], period: Span, harmonics: int | None) -> dict[str, Any]:
    for name in ("gammas", "lag"):
        require(not settings[name], f"A stream with a period cannot take {name}. Leave that out, or use denoise.")
    require(
        isinstance(period, str) or not isinstance(period, Sized),
        "A stream takes one period. For several, use denoise or RecursiveTuner.",
    )
    by_gcv = settings["criterion"] == "gcv"
    require(not (by_gcv and settings["correlation"]), 'With a period, correlated noise needs criterion="likelihood".')
    seconds = Clock("durations", 0, "s").span("period", period)
    is_a_duration = isinstance(period, timedelta | np.timedelta64)
    return settings | {
        "period": f"{seconds:f}s" if is_a_duration else period if isinstance(period, str) else seconds,
        "harmonics": HARMONICS if harmonics is None else checked_count("harmonics", harmonics, 1, MOST_HARMONICS),
        "criterion": settings["criterion"] or "likelihood",
        "robust": True,
        "correlation": False if by_gcv else settings["correlation"],
    }


def _checked_correlation(correlation: bool | None, *, has_gammas: bool) -> bool | None:
    require(correlation in (None, True, False), "correlation must be None, True or False.")
    require(not (correlation and has_gammas), "gammas are for white noise. Leave them out, or correlation.")
    return None if correlation is None and not has_gammas else bool(correlation)
