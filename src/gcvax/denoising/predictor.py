"""The sum of a decomposition's parts that are signal, at any times: its mean, its variance, and draws of it."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.compilation.padding import size_class
from gcvax.compilation.program import Program
from gcvax.curves.functionals import Functionals
from gcvax.curves.piecewise import Piecewise
from gcvax.denoising.filter_smoother import Fixed, Pass, Rows, model_of
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.outliers import Outliers
from gcvax.denoising.parts.regression import Regression
from gcvax.denoising.parts.trend import Trend
from gcvax.denoising.trial import FOREVER, NOISE, Trial
from gcvax.models.discretisation import integrator
from gcvax.models.model import Model
from gcvax.numerics.trees import replaced, take
from gcvax.smoothers.methods import LONG_GAP
from gcvax.smoothers.simulation import sample

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class Predictor:
    """Times and values are the record's. Term 0 is all but the seasons, and None is the whole."""

    def __init__(self, trial: Trial, scale: float) -> None:
        self.seasons = len(trial.decomposition.all(Season))
        decomposition, self._pulse_rows = trial.decomposition, np.zeros(0, int)
        if outliers := decomposition.get(Outliers):
            flanked, self._pulse_rows = outliers.with_flanks(trial)
            decomposition = decomposition.having(flanked)
        # The dither has served to choose the decomposition. The curve is of the values as they are.
        exact = Trial(trial.record._replace(y=trial.record.exact), decomposition)
        self._knots, self._steps, self._scale = trial.record.t, trial.record.steps, scale
        self._draft, self._fixed, self._rows = exact.draft, exact.fixed, exact.rows
        self._regressions = trial.decomposition.all(Regression)
        self._at_knots, self._variances = exact.smoothed.mean.copy(), exact.smoothed.variance.copy()
        self._jump_sizes = exact.draft.jump * exact.smoothed.r
        self._pulse_sizes = (exact.draft.wild * exact.smoothed.u)[self._pulse_rows]
        self.order = exact.draft.order
        self.banded = trial.decomposition[Trend].order  # derivatives, from the value up. Those of plateaus are zero

    def mean(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        total = sum((part.in_term(t, nu, term) for part in self._regressions), np.zeros(len(t)))
        if self._pulse_rows.size and not term:
            total += np.nan_to_num(self._pulses(t, nu))
        if (rows := self._rows_at(t, nu, term)) is not None:
            return total + self._at_knots[rows]
        total += self._rotations(t, nu, term)
        return total if term else total + self._trend(t, nu) + (nu == 0) * self._jumped(t)

    def variance(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        if (rows := self._rows_at(t, nu, term)) is not None:
            variances = self._variances[rows]
        else:
            variances, fixed = np.empty(len(t)), self._fixed._replace(reader=self._draft.reader(nu, term))
            # A start long before the data would cost the variances inside it their digits.
            for part in filter(np.any, (t < 0, t >= 0)):
                extended, places = self._with_times(t[part])
                variances[part] = Pass(fixed, extended).smoothed().variance[places]
        if not term:
            variances = variances.clip(0) + self._across_gaps(t, nu) + self._pulse_variance(t)
        return self._scale * variances.clip(0) + sum(error**2 for error in self._regression_errors(t, nu, term))

    def variances(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        t = functionals.t
        rows, places = self._with_times(t)
        model, zeros = self._model(rows, size_class(len(rows.y) + 1))
        method = "disturbance" if t.min() >= 0 and self._steps.max() <= LONG_GAP else "square_root"
        variances = functionals.variances(model, zeros, 1.0, places, self._reader(nu, term), method)
        if not term:  # within a gap that was shortened, the errors are taken to move together
            variances += functionals.of(np.sqrt(self._across_gaps(t, nu).clip(0))) ** 2 + self._of_pulses(functionals)
        return self._scale * variances + sum(
            functionals.of(error) ** 2 for error in self._regression_errors(t, nu, term)
        )

    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        states_key, others_key = jax.random.split(key)
        rng = np.random.default_rng(np.asarray(jax.random.bits(others_key, (4,))))
        rows, places = self._with_times(t)
        model, zeros = self._model(rows, size_class(len(rows.y)))
        states = np.asarray(sample(states_key, model, zeros, 1.0, count, method="disturbance"))
        draws = states[:, places] @ self._reader(nu, term)
        if not term:
            draws += np.sqrt(self._pulse_variance(t)) * rng.normal(size=draws.shape)
        of_regressions = (np.outer(rng.normal(size=count), error) for error in self._regression_errors(t, nu, term))
        return np.sqrt(self._scale) * draws + sum(of_regressions)

    def _rows_at(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray | None:
        """The samples at these times, if all that is asked is the whole signal at some of them."""
        rows = np.searchsorted(self._knots, t).clip(max=len(self._knots) - 1)
        return rows if nu == 0 and term is None and (self._knots[rows] == t).all() else None

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed states of the signal and all adjoints, a row for each sample."""
        is_signal = np.append(
            np.arange(len(self._fixed.order)) < self.order, self._draft.joined.terms.repeat(2) != NOISE
        )
        states = np.zeros((len(self._knots), len(is_signal)))
        for state, reader in zip(np.flatnonzero(is_signal), np.eye(len(is_signal))[is_signal], strict=True):
            states[:, state] = Pass(self._fixed._replace(reader=reader), self._rows).smoothed().mean
        return states, Pass(self._fixed, self._rows).adjoints().T

    @cached_property
    def _trend(self) -> Piecewise:
        states, adjoints = (moment[:, : self.order] for moment in self._moments)
        pulls = (adjoints * self._rows.roughness[:, None])[1:]
        if (gaps := np.flatnonzero(self._rows.trend_step[1:] < self._steps[1:])).size:
            # Across a gap that was shortened, the curve is the one that joins its ends.
            A, Q = map(np.asarray, integrator(self.order, jnp.asarray(self._steps[gaps + 1])))
            ends = states[gaps + 1] - np.outer(self._jump_sizes[gaps + 1], np.eye(self.order)[0])
            pulls[gaps] = np.linalg.solve(Q, ends[..., None] - A @ states[gaps, :, None])[..., 0]
        return Piecewise(self._knots, states, pulls)

    def _jumped(self, t: np.ndarray) -> np.ndarray:
        """The jump since the sample before each time. It comes halfway to the next."""
        after = np.searchsorted(self._knots, t, side="right").clip(max=len(self._knots) - 1)
        until = self._knots[after] - t
        return self._jump_sizes[after] * ((until > 0) & (until < self._steps[after] / 2))

    def _rotations(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        """Between samples, each is what is left of the state before, plus the pull of the adjoint after."""
        poles, cov, terms = self._draft.joined
        shown = np.flatnonzero(terms != NOISE if term is None else terms == term)
        if not shown.size:
            return np.zeros(len(t))
        slots, after = len(self._fixed.order), np.searchsorted(self._knots, t, side="right")
        knots = np.hstack([-FOREVER, self._knots, FOREVER])
        since, until = (t - knots[after])[:, None], (knots[after + 1] - t)[:, None]
        states, adjoints = (np.pad(moment[:, slots:], [(1, 1), (0, 0)]) for moment in self._moments)
        envelope = np.pad(np.broadcast_to(self._rows.wave_level, self._knots.shape), 1)[after + 1, None]
        pulls = np.ascontiguousarray(adjoints[after + 1]).view(complex) * np.where(terms == 0, envelope, 1)

        def covaried(pairs: np.ndarray) -> np.ndarray:
            return (pairs.view(float) @ cov).view(complex)

        free = np.ascontiguousarray(states[after]).view(complex) - covaried(
            np.exp(poles.conj() * (since + until)) * pulls
        )
        pulled = covaried((-poles.conj()) ** nu * np.exp(poles.conj() * until) * pulls)
        return (poles**nu * np.exp(poles * since) * free + pulled).real[:, shown].sum(1)

    @cached_property
    def _pulses(self) -> "PPoly":
        from scipy.interpolate import Akima1DInterpolator

        sizes = np.zeros(len(self._knots))
        sizes[self._pulse_rows] = self._pulse_sizes
        times, members = np.unique(self._knots, return_inverse=True)
        return Akima1DInterpolator(times, np.bincount(members, sizes) / np.bincount(members), method="makima")

    def _pulse_variance(self, t: np.ndarray) -> np.ndarray:
        """A pulse is known only as well as its own samples tell it."""
        variances = np.zeros(len(self._knots))
        variances[self._pulse_rows] = (self._draft.level * self._draft.record.noise)[self._pulse_rows]
        return np.interp(t, self._knots, variances, 0, 0)

    def _of_pulses(self, functionals: Functionals) -> np.ndarray:
        """Each sample of a pulse has an error of its own, which the nodes nearest to it share."""
        nearest = np.rint(np.interp(functionals.t, self._knots, np.arange(len(self._knots)))).astype(int)
        (owners, rows), pairs = np.unique([functionals.owners, nearest], axis=1, return_inverse=True)
        weights = np.bincount(pairs.ravel(), functionals.weights)
        return np.bincount(owners, weights**2 * self._pulse_variance(self._knots[rows]))

    def _regression_errors(self, t: np.ndarray, nu: int, term: int | None) -> Iterator[np.ndarray]:
        """For each error in their coefficients, what the states do not make up for."""
        fixed = self._fixed._replace(reader=self._draft.reader(nu, term))
        if not self._regressions:
            return
        rows, places = self._with_times(t)
        for part in self._regressions:
            for error in part.errors(self._knots, t, nu, term):
                as_samples = rows.y.copy()
                as_samples[~np.isnan(rows.y)] = error.in_samples
                yield error.in_curve - Pass(fixed, rows._replace(y=as_samples)).smoothed().mean[places]

    def _across_gaps(self, t: np.ndarray, nu: int) -> np.ndarray:
        """The variance that the trend has between the ends of a gap that was shortened, and zero elsewhere."""
        order, variances = self.order, np.zeros(len(t))
        after = np.searchsorted(self._knots, t).clip(max=len(self._knots) - 1)
        if (inside := (self._rows.trend_step[after] < self._steps[after]) & (t < self._knots[after])).any():
            after = after[inside]
            left_to_go = (self._knots[after] - t[inside]) / self._steps[after]
            (_, Q), (A, _), (_, whole) = (
                map(np.asarray, integrator(order, jnp.asarray(x))) for x in (1 - left_to_go, left_to_go, 1.0)
            )
            pinned = (Q - Q @ A.mT @ np.linalg.inv(whole) @ A @ Q)[:, nu, nu]
            variances[inside] = self._rows.roughness[after] * self._steps[after] ** (2 * (order - nu) - 1) * pinned
        return variances

    def _with_times(self, wanted: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows with a missing sample at each new time, and the row of each time that is wanted."""
        knots, new = self._knots, np.setdiff1d(wanted, self._knots)
        at = np.searchsorted(knots, new)
        t, parents = np.insert(knots, at, new), np.insert(np.arange(len(knots)), at, at.clip(max=len(knots) - 1))
        rows = Rows(*(np.broadcast_to(column, knots.shape)[parents] for column in self._rows))
        steps, whole = np.diff(t, prepend=t[0]), self._steps[parents]
        # A gap that was shortened stays as short, however many times fall in it.
        shrunk = np.divide(rows.trend_step, whole, out=np.ones(len(t)), where=(whole > 0) & (t <= knots[-1]))
        middles = knots[parents] - whole / 2
        rows = rows._replace(
            y=np.insert(self._rows.y, at, np.nan),
            step=np.append(FOREVER, steps[1:]),
            trend_step=shrunk * steps,
            jump=rows.jump * ((t > middles) & (t - steps <= middles)),
        )
        return rows, np.searchsorted(t, wanted)

    def _reader(self, nu: int, term: int | None) -> np.ndarray:
        """For the states of `_model`, which has none for derivatives above the order."""
        return np.delete(self._draft.reader(nu, term), slice(self.order, len(self._fixed.order)))

    def _model(self, rows: Rows, size: int) -> tuple[Model, np.ndarray]:
        """With zeros for the values. A `Model` steps from its samples, so the first step is its initial covariance."""
        fixed = self._fixed._replace(order=self._fixed.order[: self.order])
        rows = Rows(*rows.padded(size + 1))
        stack = jax.device_get(_models_of.plain(fixed, rows))
        model = replaced(
            take(stack, 0),
            initial_cov=stack.process_cov[0],
            transition=stack.transition[1:],
            process_cov=stack.process_cov[1:],
            noise_cov=take(stack.noise_cov, slice(-1)),
        )
        return model, np.where(np.isnan(rows.y[:-1]), np.nan, 0)


@Program
def _models_of(fixed: Fixed, rows: Rows) -> Model:
    return jax.vmap(partial(model_of, fixed))(rows)
