"""`denoise`: from a caller's data to the signal in it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gcvax.curves.blank import TooFewError, or_blank
from gcvax.curves.collection import Fits
from gcvax.curves.fit import Findings, Fit
from gcvax.curves.groups import Groups, by_group
from gcvax.curves.shapes import Shape, checked_shape, with_shape
from gcvax.denoising.covariates import Adjustment
from gcvax.denoising.diagnostics import doubts_of
from gcvax.denoising.findings import Account
from gcvax.denoising.logger_artefacts import artefacts_in
from gcvax.denoising.options import Denoising
from gcvax.denoising.posterior import AveragePosterior
from gcvax.denoising.record import ROUNDING, recorded
from gcvax.denoising.replicates import with_exact_ties
from gcvax.denoising.results import Denoised, DenoisedSplines
from gcvax.denoising.search import searched
from gcvax.display.spinner import Stage, progress
from gcvax.doubts import Doubt, Remedy, raise_doubts
from gcvax.inputs import angles
from gcvax.inputs.clock import Span, Times
from gcvax.inputs.samples import Collection, Samples, series_in
from gcvax.numerics.checks import require
from gcvax.numerics.cores import library_threads_for
from gcvax.numerics.correlation import autocorrelation
from gcvax.numerics.settings import on_host
from gcvax.splines.single_fit import Smoothing, fit_spline, polynomial

FEWEST = 8  # distinct times, below which nothing can be chosen
LONG_WORK = 20_000  # samples, from which progress is shown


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
    jumps: bool | Times = None,
    harmonics: int | None = None,
    time_unit: str = "s",
    axis: int = 0,
    wrap: float | None = None,
    sigma: ArrayLike | None = None,
    shape: Shape | None = None,
    dim: Hashable = None,
    by: Any = None,
    covariates: Any = None,
    tones: bool | None = None,
) -> Denoised | DenoisedSplines | Groups:
    """The signal in a noisy series, under a model of the noise that is found from the data.

    Each argument that is None is left to the data, and False rules its part out. True rules in correlation, varying
    noise or varying smoothness.

    Args:
        t: The times, or without y the values alone, as for `smoothing_spline`.
        y: `(T,)`, or any array of series that has time along `axis`. NaN is missing.
        derivatives: The highest derivative that will be read, from 0 to 3.
        period: Split off a season of this period, or of each of several. It is a number in the unit of t, or for
            dates also a duration such as "1 year" or a `timedelta`.
        weights: As for `smoothing_spline`. They apply to the uncorrelated part of the noise.
        order: The order of the spline, from 1 to 4.
        correlation: Whether the noise is correlated; 1, 2 or 4 also fixes the number of its filter's poles.
        outliers: Whether to set samples aside. True takes even short pulses for outliers.
        varying_noise: Whether the level of the noise changes, with time or with the level of the signal.
        varying_smoothness: Whether the signal is smoother in some places than in others.
        jumps: Whether to look for sudden changes of level. Or the times of those that there may be, and no others.
        harmonics: How many each season has.
        time_unit: The unit of dates in derivatives and periods: "s", "h", "day" or the like.
        axis: As for `smoothing_spline`.
        wrap: Likewise.
        sigma: The known standard error of the samples, one for all or one each. Scatter beyond it is estimated.
        shape: "increasing", "decreasing" or "nonnegative". With a `period`, it is the trend that rises or falls.
        dim: As for `smoothing_spline`.
        by: Likewise.
        covariates: What else moves the values: a frame or a dict of columns, or the names of columns in the frame
            that holds the values. Numbers get a coefficient, and labels an offset each, which sum to zero. They are
            in `effects`, and the curve leaves them out.
        tones: Whether to look for sinusoids of a fixed period.

    Returns:
        A `Denoised`, or `DenoisedSplines` if y has more than one axis. With `by`, `Groups` of them.

    Warns:
        DoubtfulFitWarning: If another decomposition of the data is as good, or the samples are too few to choose.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> y[50] += 3
        >>> fit = gcvax.denoise(t, y)
        >>> print(np.round([fit(1.5), fit.derivative(3.0)], 1))
        [ 1. -1.]
    """
    periods: list = (
        [] if period is None else list(period) if isinstance(period, list | tuple | np.ndarray) else [period]
    )
    denoising = Denoising(
        derivatives, periods, harmonics, order, correlation, outliers, varying_noise, varying_smoothness, jumps, tones
    )
    checked_shape(shape)
    data = series_in(t, y, weights, time_unit, axis, sigma=sigma, dim=dim, by=by, covariates=covariates)
    with progress(shown=len(data.y) * max(len(data.t), 1000) >= LONG_WORK) as stage:

        def denoised(data: Collection) -> Denoised | DenoisedSplines:
            fit, nothing = partial(fit_denoised, denoising=denoising, stage=stage), _nothing_found(len(data.t))
            each = (or_blank(fit, data.samples(k), denoising.orders[0], nothing) for k in range(len(data.y)))
            fits = Fits(data, {k: with_shape(one, shape) for k, one in enumerate(each)})
            return DenoisedSplines(fits) if data.shape else Denoised(fits[0])

        result = by_group(denoised, data, wrap)
    raise_doubts(result.doubts)
    return result


@on_host
def fit_denoised(samples: Samples, denoising: Denoising, stage: Stage) -> Fit:
    samples = with_exact_ties(samples)
    usable = np.arange(len(samples.t))[samples.usable()]
    artefacts = artefacts_in(
        samples.t[usable], samples.y[usable], denoising.outliers is None or bool(denoising.outliers)
    )
    rows, codes = usable[artefacts.measured], usable[artefacts.codes]
    t, y = samples.t[rows], samples.y[rows]
    if np.count_nonzero(np.diff(t)) + 1 < FEWEST:
        if samples.covariates:
            raise TooFewError(f"Covariates need at least {FEWEST} distinct times. Add samples, or leave them out.")
        finding = (
            f"Fewer than {FEWEST} distinct times are too few to choose a model of the noise. The fit is a plain spline."
        )
        return _plain(samples, codes, denoising, Doubt.of("too_few", finding, [Remedy("add samples")]))
    if adjustment := Adjustment.of(samples, rows, max(denoising.orders)):
        y = y - adjustment.taken_off
        require(not _is_a_parabola(t, y), "Less their effects, the values hold no noise. Use plain least squares.")
    if _is_a_parabola(t, y):
        return _plain(
            samples, codes, denoising, Doubt.of("no_noise", "The values hold no noise. The fit is a plain spline.")
        )

    with np.errstate(all="ignore"):  # a decomposition that fails scores −∞
        record, units, order = recorded(t, y, samples.weights[rows], max(*denoising.orders, 3), samples.noise_std)
        design = adjustment.design.matrix[order] if adjustment and adjustment.first.size else None
        allowed = denoising.allowed(record, units, samples.clock, design)
        with library_threads_for(record.slots):
            pool = searched(record, allowed, lambda part: stage(f"Denoising {samples.name}: {part}"))
        require(
            np.isfinite(pool.best.score),
            f"No model of {samples.name} has a finite likelihood. Check its times and weights, or use a plain spline.",
        )
        account = Account(pool.best, units, samples, rows[order], artefacts, usable)
        figures = account.figures()
        doubts = (*angles.doubts(y[None]).get(0, ()), *doubts_of(account, pool, denoising.correlation is None))
        findings = account.findings(figures, adjustment.found(pool, units, len(samples.t)) if adjustment else None)
        return Fit(samples, AveragePosterior(pool, units, figures), None, doubts, findings)


def _is_a_parabola(t: np.ndarray, y: np.ndarray) -> bool:
    """Or a line or a constant, to rounding."""
    y = y / (abs(y).max() or 1)
    basis = np.vander((t - t[0]) / (t[-1] - t[0]), 3)
    return bool(abs(y - basis @ np.linalg.lstsq(basis, y)[0]).max() < ROUNDING)


def _plain(samples: Samples, codes: np.ndarray, denoising: Denoising, doubt: Doubt) -> Fit:
    order, is_code = denoising.orders[0], np.isin(np.arange(len(samples.t)), codes)
    measured = samples._replace(y=np.where(is_code, np.nan, samples.y))
    fit, rows = fit_spline(measured, Smoothing(polynomial(order))), measured.usable()
    found = autocorrelation(samples.y[rows] - fit.posterior.mean(samples.t[rows], 0), range(1, 6))
    dof, nothing = fit.posterior.figures.dof, _nothing_found(len(samples.t))
    findings = nothing._replace(
        parts=nothing.parts | {"order": order},
        lines=(f"Curve: a plain spline of order {order} with {dof:.1f} degrees of freedom, chosen by GCV.",),
        outliers=is_code,
        autocorrelation=found,
        expected_autocorrelation=np.zeros_like(found),
    )
    return replace(fit, samples=samples, search=None, doubts=(doubt,), findings=findings)


def _nothing_found(samples: int) -> Findings:
    absent = dict.fromkeys(["varying_noise", "varying_smoothness", "heavy_tails"], False)
    parts, none = {"order": 0, "correlation": 0, **absent, "harmonics": []}, np.zeros(0)
    return Findings(parts, (), np.zeros(samples, bool), none, none, none)
