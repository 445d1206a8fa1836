"""`denoise`: from a caller's data to the signal in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import Doubt, Remedy, raise_doubts
from gcvax.estimators.clock import Span, Times
from gcvax.estimators.correlation import autocorrelation
from gcvax.estimators.progress import Stage, progress
from gcvax.estimators.splines import angles
from gcvax.estimators.splines.denoising.findings import doubts_of, findings_of
from gcvax.estimators.splines.denoising.posterior import CompositePosterior, Units
from gcvax.estimators.splines.denoising.reading import Record
from gcvax.estimators.splines.denoising.results import Denoised, DenoisedSplines
from gcvax.estimators.splines.denoising.screening import noise_guess, rounding_step, screened
from gcvax.estimators.splines.denoising.seasons import MOST_HARMONICS, seasons_of
from gcvax.estimators.splines.denoising.selection import Parts, selected
from gcvax.estimators.splines.fit import Findings, Fit
from gcvax.estimators.splines.fits import Fits
from gcvax.estimators.splines.samples import Samples, series_in
from gcvax.estimators.splines.single import Smoothing, fit_spline, polynomial
from gcvax.models.process import HIGHEST_ORDER
from gcvax.numerics.checks import checked_count, require, shown
from gcvax.numerics.settings import on_host

FEWEST = 30  # distinct times, below which nothing can be chosen
LONG_WORK = 20_000  # samples, from which progress is shown
MOST_PERIODS = 3


@dataclass(frozen=True)
class Denoising:
    """What the caller has fixed. None is left to the data."""

    derivatives: int = 1
    periods: Sequence[Span] = ()
    harmonics: int | None = None
    order: int | None = None
    correlation: bool | int | None = None
    outliers: bool | None = None
    varying_noise: bool | None = None
    varying_smoothness: bool | None = None

    def __post_init__(self) -> None:
        checked_count("derivatives", self.derivatives, 0, HIGHEST_ORDER - 1)
        require(len(self.periods) <= MOST_PERIODS, f"period takes at most {MOST_PERIODS} values.")
        if self.harmonics is not None:
            checked_count("harmonics", self.harmonics, 1, MOST_HARMONICS)
            require(len(self.periods) > 0, "harmonics belong to a season. Give its period too.")
        if self.order is not None:
            checked_count("order", self.order, 1, HIGHEST_ORDER)
        require(
            self.correlation in (None, 0, 1, 2),
            f"correlation must be None, True, False, 1 or 2, but is {shown(self.correlation)}.",
        )
        for name in ("outliers", "varying_noise", "varying_smoothness"):
            require(getattr(self, name) in (None, True, False), f"{name} must be None, True or False.")

    def parts(self) -> Parts:
        def either(forced: bool | None) -> list[bool]:
            return [False, True] if forced is None else [bool(forced)]

        highest = min(max(self.derivatives + 2, 3), HIGHEST_ORDER)
        orders = [self.order] if self.order else list(range(self.derivatives + 1, highest + 1))
        noise_orders = (
            [0, 1, 2] if self.correlation is None else [1, 2] if self.correlation is True else [int(self.correlation)]
        )
        outliers = None if self.outliers is None else bool(self.outliers)
        return Parts(orders, noise_orders, either(self.varying_smoothness), either(self.varying_noise), outliers)


def denoise(
    t: Times,
    y: ArrayLike | None = None,
    derivatives: int = 1,
    period: Span | Sequence[Span] | None = None,
    *,
    weights: ArrayLike | None = None,
    order: int | None = None,
    correlation: bool | int | None = None,
    outliers: bool | None = None,
    varying_noise: bool | None = None,
    varying_smoothness: bool | None = None,
    harmonics: int | None = None,
    time_unit: str = "s",
    axis: int = 0,
    wrap: float | None = None,
) -> Denoised | DenoisedSplines:
    """The signal in a noisy series, under a model of the noise that is found from the data.

    Each argument that is None is left to the data. True or False forces a part on or off.

    Args:
        t: The times, as for `smoothing_spline`. Or, without y, a pandas series or frame indexed by time.
        y: `(T,)`, or any array of series that has time along `axis`. NaN is missing.
        derivatives: The highest derivative that will be read, from 0 to 3.
        period: Split off a season of this period, or of each of several. It is a number in the unit of t, or for
            dates also a duration such as "1 year" or a `timedelta`.
        weights: As for `smoothing_spline`. They apply to the uncorrelated part of the noise.
        order: The order of the spline, from 1 to 4.
        correlation: Whether the noise is correlated; 1 or 2 also fixes the order of that.
        outliers: Whether to set samples aside. True takes even short pulses for outliers.
        varying_noise: Whether the level of the noise changes with time.
        varying_smoothness: Whether the signal is smoother in some places than in others.
        harmonics: How many each season has, up to 10.
        time_unit: The unit of dates in derivatives and periods: "ms", "s", "min", "h", "day" or "year".
        axis: As for `smoothing_spline`.
        wrap: Likewise.

    Returns:
        A `Denoised`, or `DenoisedSplines` if y has more than one axis.

    Warns:
        DoubtfulFitWarning: If another reading of the data is as good, or the samples are too few to choose.
    """
    periods: list = (
        [] if period is None else list(period) if isinstance(period, list | tuple | np.ndarray) else [period]
    )
    denoising = Denoising(
        derivatives, periods, harmonics, order, correlation, outliers, varying_noise, varying_smoothness
    )
    data = series_in(t, y, weights, time_unit, axis, wrap)
    with progress(shown=len(data.y) * max(len(data.t), 1000) >= LONG_WORK) as stage:
        fits = Fits(data, {k: fit_denoised(data.samples(k), denoising, stage) for k in range(len(data.y))})
    result = DenoisedSplines(fits) if data.shape else Denoised(fits[0])
    raise_doubts(result.doubts)
    return result


@on_host
def fit_denoised(samples: Samples, denoising: Denoising, stage: Stage) -> Fit:
    rows, parts = samples.usable(), denoising.parts()
    t, y, weights = samples.t[rows], samples.y[rows], samples.weights[rows]
    periods = [samples.clock.span("period", period) for period in denoising.periods]
    steps = np.diff(t)[np.diff(t) > 0]
    if len(steps) + 1 < FEWEST:
        finding = f"Fewer than {FEWEST} distinct times are too few to choose a model of the noise."
        return _plain(
            samples, denoising, Doubt.of("too_few", f"{finding} The fit is a plain spline.", [Remedy("add samples")])
        )
    noise = np.median(weights) / weights
    screen = screened(t, y, noise, keep_pulses=not parts.outliers)
    tame = y[~screen.wild]
    if (size := noise_guess(tame)) <= 64 * np.finfo(float).eps * abs(tame).max():
        return _plain(samples, denoising, Doubt.of("no_noise", "The values hold no noise. The fit is a plain spline."))

    units = Units(t[0], float(np.median(steps)), float(np.median(tame)), size, float(np.median(weights)))
    t_scaled, y_scaled = units.elapsed(t), (y - units.level) / size
    periods = _checked_periods(periods, units.step, t_scaled[-1])
    seasons = seasons_of(t_scaled[~screen.wild], y_scaled[~screen.wild], periods, denoising.harmonics)
    y_scaled -= seasons.mean(t_scaled, 0, slice(None))
    record = Record(
        t_scaled, y_scaled, noise, max(*parts.orders, 3), denoising.derivatives, seasons, rounding_step(tame) / size
    )
    if record.rounding and denoising.varying_noise is None:  # equal neighbours are no sign of less noise
        parts = parts._replace(level_varies=[False])
    with np.errstate(all="ignore"):  # a reading that fails has no merit
        chosen = selected(record, screen, parts, lambda part: stage(f"Denoising {samples.name}: {part}"))
    require(
        np.isfinite(chosen.trial.merit),
        f"No model of {samples.name} has a finite likelihood. Rescale it, or use a plain spline.",
    )
    posterior = CompositePosterior(chosen.trial, t, units, chosen.tail_degrees)
    return Fit(
        samples,
        posterior,
        None,
        (*angles.doubts(y[None]).get(0, ()), *doubts_of(chosen)),
        findings_of(chosen, samples, units, posterior.figures, periods),
    )


def _checked_periods(periods: list[float], step: float, span: float) -> list[float]:
    """In steps."""
    require(len(set(periods)) == len(periods), "period holds a value twice. Give each once.")
    for period in periods:
        if not 1.99 <= period / step <= span / 1.5:
            raise ValueError(
                f"A period of {period:g} cannot be seen: it must be from 2 steps ({2 * step:.4g}) to two thirds of the "
                f'record ({span * step / 1.5:.4g}). Check its unit; with dates, give a duration such as "1 day".'
            )
    return [period / step for period in periods]


def _plain(samples: Samples, denoising: Denoising, doubt: Doubt) -> Fit:
    order = denoising.order or max(2, denoising.derivatives + 1)
    fit = fit_spline(samples, Smoothing(polynomial(order)))
    rows = samples.usable()
    found = autocorrelation(samples.y[rows] - fit.posterior.mean(samples.t[rows], 0), range(1, 6))
    parts = dict.fromkeys(["varying_noise", "varying_smoothness", "heavy_tails"], False)
    dof = fit.posterior.figures.dof
    line = f"Curve: a plain spline of order {order} with {dof:.1f} degrees of freedom, chosen by GCV."
    findings = Findings(
        {"order": order, "correlation": 0, **parts, "harmonics": []},
        (line,),
        np.zeros(len(samples.t), bool),
        found,
        0 * found,
    )
    return replace(fit, search=None, doubts=(doubt,), findings=findings)
