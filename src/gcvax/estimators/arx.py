"""`identify_arx`: a difference equation whose coefficients drift."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gcvax.estimators.inputs import DoubtfulFitWarning, numbers
from gcvax.estimators.polish import polished
from gcvax.estimators.records import checked_inputs, checked_record, fit_percent, size_of
from gcvax.estimators.series import padded, size_class
from gcvax.filters import drivers
from gcvax.models.regression import arx_model, lagged
from gcvax.numerics.checks import checked_choice, checked_count, require, warn_caller
from gcvax.numerics.linalg import Matrix, Scalar, Vector
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import take
from gcvax.smoothers.drivers import smooth
from gcvax.tuning.criteria import CRITERIA

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_COEFFICIENTS = 64


class Structure(NamedTuple):
    """y[k] = a1 y[k−1] + … + b0 u[k−delay] + b1 u[k−delay−1] + … (+ c) + e[k]."""

    na: int
    nb: int
    delay: int
    offset: bool

    @classmethod
    def of(cls, na: int, nb: int, delay: int, offset: bool, inputs: int) -> "Structure":
        na = checked_count("na", na, 0, MOST_COEFFICIENTS - inputs)
        nb = checked_count("nb", nb, 1, (MOST_COEFFICIENTS - na) // inputs)
        return cls(na, nb, checked_count("delay", delay, 0, 10**6), bool(offset))

    @property
    def memory(self) -> int:
        return max(self.na, self.delay + self.nb - 1)

    def names(self, inputs: int) -> list[str]:
        b = [f"b{j}" + (f"_{i}" if inputs > 1 else "") for i in range(inputs) for j in range(self.nb)]
        return [*(f"a{j + 1}" for j in range(self.na)), *b, *["c"] * self.offset]

    def regressors(self, u: np.ndarray, y: np.ndarray, before: float = np.nan) -> np.ndarray:
        past = (
            lagged(y[:, None], range(1, self.na + 1), before),
            lagged(u, range(self.delay, self.delay + self.nb), before),
        )
        return np.hstack([*past, np.ones((len(y), int(self.offset)))])

    def simulated(self, coefficients: np.ndarray, u: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The outputs for u, going on from those `known` at its start."""
        from scipy.signal import lfilter, lfiltic

        forcing = self.regressors(u, np.zeros(len(u)), 0.0)[len(known) :] @ coefficients
        poles = np.append(1, -coefficients[: self.na])
        if not self.na or not len(forcing):
            return np.append(known, forcing)
        return np.append(known, lfilter([1], poles, forcing, zi=lfiltic([1], poles, known[::-1]))[0])


def usable(regressors: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark as missing a sample whose past is unknown, or all zero: it says nothing about the coefficients."""
    blank = np.isnan(regressors).any(1) | ~regressors.any(1)
    return np.where(blank[:, None], 0, regressors), np.where(blank, np.nan, y)


class ARX:
    """Tracks of ARX coefficients, each `(T, n)` with columns `names`.

    Attributes:
        names: a1…, then b0… for each input, then c for an offset.
        coefficients: Given the whole record.
        coefficients_std: Their standard errors.
        filtered: Given the record up to each sample.
        filtered_std: Their standard errors.
        drift: Each coefficient's variance per step, over the noise variance.
        dof: The degrees of freedom.
        gcv: The GCV score.
        noise_std: The standard deviation of e.
        fit: 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for the filter's predictions one step ahead.
        doubts: Reasons not to trust the result.
    """

    doubts: tuple[str, ...] = ()

    def __init__(
        self, structure: Structure, inputs: int, tracks: list[np.ndarray], drift: np.ndarray, figures: dict
    ) -> None:
        self._structure, self._inputs, self.names, self.drift = structure, inputs, structure.names(inputs), drift
        self.coefficients, self.coefficients_std, self.filtered, self.filtered_std = tracks
        self.dof, self.gcv, self.noise_std, self.fit = (float(figures[n]) for n in ("dof", "gcv", "noise_std", "fit"))

    def predict(self, u: Any, y: Any = None) -> np.ndarray:
        """The output under the last coefficients.

        With a y as long as u, each value is predicted one step ahead, and is NaN where the past
        is unknown. With a shorter y, the system is simulated on from it; with none, from rest.
        """
        u, y = checked_inputs(u, self._inputs), numbers("y", [] if y is None else y)
        require(y.ndim == 1 and len(y) <= len(u), f"y must be 1-D and no longer than u, but has shape {y.shape}.")
        if len(y) == len(u):
            return self._structure.regressors(u, y) @ self.coefficients[-1]
        return self._structure.simulated(self.coefficients[-1], u, y)

    def to_frame(self) -> "pd.DataFrame":
        """Each coefficient's tracks and their standard errors, one row per sample."""
        import pandas as pd

        tracks = self.coefficients, self.coefficients_std, self.filtered, self.filtered_std
        parts = list(zip(("", "_std", "_filtered", "_filtered_std"), tracks, strict=True))
        columns = {name + suffix: track[:, i] for i, name in enumerate(self.names) for suffix, track in parts}
        return pd.DataFrame(columns).rename_axis("sample")

    def plot(self) -> "Figure":
        """Each coefficient over time: filtered, and smoothed with its 95% band."""
        from gcvax.estimators.plots import arx_figure

        return arx_figure(self)

    def __repr__(self) -> str:
        last = ", ".join(f"{name}={value:.4g}" for name, value in zip(self.names, self.coefficients[-1], strict=True))
        return f"ARX({last}, fit={self.fit:.1f}%, dof={self.dof:.4g}, noise_std={self.noise_std:.4g})"


@on_host
def identify_arx(
    u: Any,
    y: Any,
    na: int = 2,
    nb: int = 2,
    delay: int = 1,
    *,
    drift: Any = "shared",
    offset: bool = False,
    criterion: str = "gcv",
) -> ARX:
    """Track y[k] = a1 y[k−1] + … + b0 u[k−delay] + … + e[k] with coefficients that walk at random.

    Args:
        u: The input, `(T,)`, or `(T, m)` for several.
        y: The output, `(T,)`. NaN is missing.
        na: The number of past outputs.
        nb: The number of values of each input. There may be 64 coefficients in all.
        delay: The lag of the first of them.
        drift: "shared" tunes one drift for the coefficients of regressors scaled to unit size, and
            "each" one per coefficient. Numbers fix `ARX.drift`; 0 is recursive least squares.
        offset: Track a constant c in the equation too.
        criterion: "gcv" or "likelihood". Both treat the regressors as fixed, though they hold past outputs.
    """
    checked_choice("criterion", criterion, CRITERIA)
    u, y = checked_record(u, y)
    structure = Structure.of(na, nb, delay, offset, u.shape[1])
    regressors, values = usable(structure.regressors(u, y), y)
    seen, count = ~np.isnan(values), regressors.shape[1]
    require(seen.sum() > count + 1, f"{count} coefficients need more than the {seen.sum()} samples with a known past.")
    # With an offset the signals are centred, so that a drift in one coefficient does not move the level.
    centres = regressors[seen].mean(0) * (np.arange(count) < count - 1) * structure.offset
    level = values[seen].mean() * structure.offset
    sizes, y_size = size_of(regressors[seen] - centres), size_of(values - level)
    regressors, values = (regressors - centres) / sizes, (values - level) / y_size
    driving = regressors[seen, na:]
    if np.linalg.matrix_rank(driving, rtol=1e-10) < driving.shape[1] or not np.ptp(u, axis=0).all():
        raise ValueError(
            f"The input does not excite the system: it varies too little to tell {driving.shape[1]} coefficients "
            "apart. Record a richer input, or lower nb."
        )

    record = padded(regressors, size_class(len(y)), 0), padded(values, size_class(len(y)), np.nan)
    if isinstance(drift, str):
        scaled = _tuned(*record, checked_choice("drift", drift, ("shared", "each")), criterion)
    else:
        drift = numbers("drift", drift)
        require(drift.shape in ((), (count,)) and (drift >= 0).all(), f"drift takes 1 or {count} variances.")
        scaled = drift * sizes**2
    last = np.eye(count)[-1]
    in_units = (np.eye(count) - np.outer(last, centres)) * y_size / sizes
    scores, ahead, *moments = jax.tree.map(np.asarray, _tracked(*record, scaled, in_units))
    noise, tracks = np.sqrt(scores.noise_var), []
    for mean, variance in moments:
        tracks += [mean[: len(y)] + level * last, noise * np.sqrt(variance[: len(y)].clip(0))]
    # The first predictions come from the prior alone, and say nothing about the model.
    fit = fit_percent(values, np.where(seen.cumsum() > 2 * count, ahead[: len(y)], np.nan))
    figures = {"dof": scores.dof, "gcv": scores.gcv * y_size**2, "noise_std": noise * y_size, "fit": fit}
    result = ARX(structure, u.shape[1], tracks, scaled / sizes**2, figures)
    if result.dof > count + (seen.sum() - count) / 2:
        result.doubts = (
            f"The drift uses {result.dof:.0f} of {seen.sum()} degrees of freedom: the coefficients follow the noise. "
            'Try criterion="likelihood", more lags, or no drift.',
        )
        warn_caller(result.doubts[0], DoubtfulFitWarning)
    return result


def _tuned(regressors: np.ndarray, y: np.ndarray, drift: str, criterion: str) -> np.ndarray:
    # From a drift that the whole record cannot see to one that swamps the noise in a step.
    grid, ones = np.log(np.geomspace(1e-2 / len(y) ** 2, 1e2, 24)), np.ones(regressors.shape[1])
    objective = partial(_value_and_gradient, regressors=regressors, y=y, criterion=criterion)

    def shared(log_drift: Scalar) -> tuple[Scalar, Scalar]:
        value, gradient = objective(log_drift * ones)
        return value, gradient.sum()

    start = grid[np.argmin([_value(x * ones, regressors, y, criterion) for x in grid])]
    best = polished(shared, start, grid[0], grid[-1]) * ones
    return np.exp(best if drift == "shared" else polished(objective, best, grid[0], grid[-1]))


def _objective(log_drift: Vector, regressors: Matrix, y: Vector, criterion: str) -> Scalar:
    return jnp.log(CRITERIA[criterion](drivers.score(arx_model(regressors, jnp.exp(log_drift)), y, 1.0)))


_value = jax.jit(_objective, static_argnums=3)
_value_and_gradient = jax.jit(jax.value_and_grad(_objective), static_argnums=3)


@jax.jit
def _tracked(regressors: Matrix, y: Vector, drift: Vector, in_units: Matrix) -> PyTree:
    """The scores, the predictions one step ahead, and the smoothed and filtered means and variances."""
    model = arx_model(regressors, drift)
    # Under so wide a prior, Durbin and Koopman's variances would cancel.
    smoothed, filtered = smooth(model, y, 1.0, method="rts"), drivers.filter(model, y, 1.0)
    moments = [(x.mean @ in_units.T, (in_units @ x.cov * in_units).sum(-1)) for x in (smoothed, filtered)]
    return take(filtered, -1), jnp.vecdot(regressors, jnp.roll(filtered.mean, 1, 0)), *moments
