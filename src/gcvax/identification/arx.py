"""`identify_arx`: a difference equation whose coefficients drift."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from gcvax.compilation.padding import padded, size_class
from gcvax.compilation.program import job, program
from gcvax.doubts import Argument, Doubt, Remedy, raise_doubts
from gcvax.filters import drivers
from gcvax.identification.arx_result import ARX
from gcvax.identification.difference_equation import Structure, usable
from gcvax.identification.drift import forecast_error, shown_drift
from gcvax.identification.orders import structure_for
from gcvax.identification.records import checked_record, filled, fit_percent, from_sample, size_of
from gcvax.identification.responses import Quality, Tracks
from gcvax.inputs.arrays import numbers
from gcvax.models.model import Model
from gcvax.models.regression import arx_model
from gcvax.numerics.checks import checked_choice, require
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import take
from gcvax.smoothers.drivers import smooth
from gcvax.smoothers.scores import score
from gcvax.tuning.bounded_search import descended
from gcvax.tuning.criteria import CRITERIA, objective_of
from gcvax.tuning.problem import Problem
from gcvax.tuning.scalar_search import Values, minima
from gcvax.tuning.space import Space
from gcvax.tuning.stages import Stages

ENTRY_SECONDS = 5e-6  # that plain programs take to tune and smooth, for each entry of each covariance


@on_host
def identify_arx(
    u: ArrayLike,
    y: ArrayLike,
    na: int | str = 2,
    nb: int | str = 2,
    delay: int | str = 1,
    *,
    drift: ArrayLike = "auto",
    offset: bool = False,
    criterion: str = "gcv",
) -> ARX:
    """Fit y[k] = a1 y[k−1] + … + b0 u[k−delay] + … + e[k], with coefficients that may drift.

    Args:
        u: The input, `(T,)`, or `(T, m)` for several.
        y: The output, `(T,)`. NaN is missing.
        na: The number of past outputs. "auto", here or for the next two, chooses by simulating the last 30%.
        nb: The number of values of each input. There may be 64 coefficients in all.
        delay: The lag of the first of them.
        drift: "auto" lets the coefficients walk at random only if that forecasts clearly better many steps ahead.
            "shared" tunes one drift for the coefficients of regressors scaled to unit size, and "each" one per
            coefficient. Numbers fix `ARX.drift`; 0 is recursive least squares.
        offset: Track a constant c in the equation too.
        criterion: What tunes a drift: "gcv" or "likelihood".

    Examples:
        >>> import scipy.signal
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.7], u + 0.05 * noise)
        >>> arx = gcvax.identify_arx(u, y, na=1, nb=1, delay=1)
        >>> print(np.round(arx.coefficients[-1], 2))
        [0.7 1. ]

    References:
        Ljung (1999), *System Identification*.
    """
    checked_choice("criterion", criterion, CRITERIA)
    u, y = checked_record(u, y)
    structure = structure_for(u, y, na, nb, delay, offset)
    equations = _Equations.of(structure, u, y)
    regressors, _ = equations.padded()
    with job(("arx", regressors.shape), _plain_seconds(regressors)):
        scaled_drift = _scaled_drift(equations, structure.na, drift, criterion)
        tracks, quality = equations.solved(scaled_drift, structure.names(u.shape[1]))
    with np.errstate(all="ignore"):  # the model may be unstable
        simulated = structure.simulated(tracks.smoothed[-1], u, filled(y)[: structure.memory])
    simulation_fit = fit_percent(from_sample(structure.memory, y), np.where(np.isnan(simulated), np.inf, simulated))
    result = ARX(structure, u.shape[1], tracks, scaled_drift / equations.sizes**2, quality, simulation_fit)
    result.doubts = _doubts(result, int(np.isfinite(equations.values).sum()))
    raise_doubts(result.doubts)
    return result


class _Equations(NamedTuple):
    """The regression in signals of unit size, and what takes its coefficients back to the caller's units."""

    regressors: np.ndarray
    values: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    level: float
    y_size: float

    @classmethod
    def of(cls, structure: Structure, u: np.ndarray, y: np.ndarray) -> "_Equations":
        regressors, values = usable(structure.regressors_of_record(u, y), y)
        seen, count = ~np.isnan(values), regressors.shape[1]
        require(
            seen.sum() > count + 1, f"{count} coefficients need more than the {seen.sum()} samples with a known past."
        )
        # With an offset the signals are centred, so that a drift in one coefficient does not move the level.
        centres = np.append(regressors[seen, :-1].mean(0), 0) * structure.offset
        level = values[seen].mean() * structure.offset
        sizes, y_size = size_of(regressors[seen] - centres), float(size_of(values - level))
        scaled = (regressors - centres) / sizes
        driving = scaled[seen, structure.na :]
        if np.linalg.matrix_rank(driving, rtol=1e-10) < driving.shape[1] or not np.ptp(u, axis=0).all():
            raise ValueError(
                f"The input does not excite the system: it varies too little to tell {driving.shape[1]} coefficients "
                "apart. Record a richer input, or lower nb."
            )
        return cls(scaled, (values - level) / y_size, centres, sizes, level, y_size)

    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        size = size_class(len(self.values))
        return padded(self.regressors, size, 0), padded(self.values, size, np.nan)

    def filtered(self, drift: np.ndarray) -> np.ndarray:
        """The coefficients given the samples up to each one."""
        return self._tracked(drift, np.eye(len(drift)))[-1][0][: len(self.values)]

    def error_ahead(self, na: int, coefficients: np.ndarray) -> float:
        lags = np.stack([np.full(na, self.y_size), self.level - self.centres[:na]]) / self.sizes[:na]
        return forecast_error(self.regressors, self.values, lags, coefficients)

    def solved(self, drift: np.ndarray, names: list[str]) -> tuple[Tracks, Quality]:
        samples, count = self.regressors.shape
        constant = np.eye(count)[-1]
        in_units = (np.eye(count) - np.outer(constant, self.centres)) * self.y_size / self.sizes
        scores, ahead, *moments = self._tracked(drift, in_units)
        noise, tracks = float(np.sqrt(scores.noise_var)), []
        for mean, variance in moments:
            tracks += [mean[:samples] + self.level * constant, noise * np.sqrt(variance[:samples].clip(0))]
        # The first predictions come from the prior alone, and say nothing about the model.
        informed = np.isfinite(self.values).cumsum() > 2 * count
        fit = fit_percent(self.values, np.where(informed, ahead[:samples], np.nan))
        quality = Quality(float(scores.dof), float(scores.gcv) * self.y_size**2, noise * self.y_size, fit)
        return Tracks(names, *tracks), quality

    def _tracked(self, drift: np.ndarray, in_units: np.ndarray) -> PyTree:
        return jax.device_get(_tracked(*self.padded(), drift, in_units))


def _doubts(arx: ARX, samples: int) -> tuple[Doubt, ...]:
    if arx.dof <= (samples + len(arx.names)) / 2:
        return ()
    finding = "The drift uses {dof:.0f} of {samples} degrees of freedom: the coefficients follow the noise."
    remedies = (
        Remedy("try {}", Argument("criterion", "likelihood")),
        Remedy("{}", Argument("drift", "auto")),
        Remedy("more lags"),
    )
    return (Doubt.of("overfitted", finding, remedies, dof=arx.dof, samples=samples),)


def _plain_seconds(regressors: np.ndarray, *_: object) -> float:
    return ENTRY_SECONDS * regressors.size * regressors.shape[1]


def _scaled_drift(equations: _Equations, na: int, drift: ArrayLike, criterion: str) -> np.ndarray:
    if not isinstance(drift, str):
        given, count = numbers("drift", drift), len(equations.sizes)
        require(given.shape in ((), (count,)) and (given >= 0).all(), f"drift takes 1 or {count} variances.")
        return given * equations.sizes**2
    tuned = _tuned(*equations.padded(), checked_choice("drift", drift, ("auto", "shared", "each")), criterion)
    return shown_drift(tuned, equations.filtered, partial(equations.error_ahead, na)) if drift == "auto" else tuned


def _tuned(regressors: np.ndarray, y: np.ndarray, drift: str, criterion: str) -> np.ndarray:
    def values_at(points: np.ndarray, is_wanted: np.ndarray) -> Values:
        scores = np.zeros(points.shape)
        scores[is_wanted] = [[_objective(regressors, y, x * ones, criterion) for x in row] for row in points[is_wanted]]
        return Values(scores)

    # From a drift that the whole record cannot see to one that swamps the noise in a step.
    grid, ones = np.log(np.geomspace(1e-2 / len(y) ** 2, 1e2, 24)), np.ones(regressors.shape[1])
    best = minima(values_at, grid, values_at(grid[None], np.array([True]))).at[0, 0] * ones
    if drift == "each":
        problem = Problem(Partial(_model, regressors), jax.device_put(y), criterion, "auto")
        stages = Stages(problem, Space(ones), may_augment=True)
        best = descended(lambda x: stages.point(x)[1:], best, grid[0], grid[-1])
    return np.exp(best)


@program(3, plain_seconds=_plain_seconds)
def _objective(regressors: Matrix, y: Vector, log_drift: Vector, criterion: str) -> Scalar:
    model, gamma = _model(regressors, log_drift)
    return objective_of(criterion, score(model, y, gamma))


def _model(regressors: Matrix, log_drift: Vector) -> tuple[Model, float]:
    return arx_model(regressors, jnp.exp(log_drift)), 1.0


@program(plain_seconds=_plain_seconds)
def _tracked(regressors: Matrix, y: Vector, drift: Vector, in_units: Matrix) -> PyTree:
    """The scores, the predictions one step ahead, and the smoothed and filtered means and variances."""
    model = arx_model(regressors, drift)
    # Under so wide a prior, Durbin and Koopman's variances would cancel.
    smoothed, filtered = smooth(model, y, 1.0, method="rts"), drivers.filter(model, y, 1.0)
    moments = [(x.mean @ in_units.T, (in_units @ x.cov * in_units).sum(-1)) for x in (smoothed, filtered)]
    return take(filtered, -1), jnp.vecdot(regressors, jnp.roll(filtered.mean, 1, 0)), *moments
