"""One sorted series under a process, run through the filter in a few fixed shapes.

Every new shape costs a compilation. So scores are taken in chunks, and the smoother's
input is padded to one of a few lengths, with missing samples at the last time.
"""

from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gcvax.compilation.padding import padded, size_class
from gcvax.filters.recursion.step import Carry
from gcvax.models.model import Model
from gcvax.models.process import Process
from gcvax.models.timelines import Timeline, matrix_sample, polynomial_sample
from gcvax.numerics.cores import in_threads
from gcvax.numerics.trees import replaced
from gcvax.smoothers.methods import SMOOTHERS
from gcvax.splines import programs
from gcvax.splines.criteria import Criterion
from gcvax.splines.programs import LANES, first_states, folded_in_each

HEAD, BODY = 512, 8192  # samples in one call, with and without the columns of the diffuse start
SPARE_DIGITS = 6  # of 16, that a mean may lose: the ten that are left are more than any sensor has
SPARE_IN_A_VARIANCE = 10  # an error band needs fewer
EVEN_WEIGHTS = 1e4  # their ratio, up to which folding in the start costs at most four digits


class CriterionCurve(NamedTuple):
    """A criterion and the degrees of freedom, at values of γ. Those of several series have a row each."""

    gamma: np.ndarray
    score: np.ndarray
    dof: np.ndarray


class Series:
    """Samples y at sorted times t, with noise variance γ · noise."""

    # The smoothers that keep the mean and the variance accurate across a long gap. Q may be singular here.
    ACROSS_GAPS, VARIANCE_ACROSS_GAPS = "disturbance", "square_root"

    def __init__(self, process: Process, t: np.ndarray, y: np.ndarray, noise: np.ndarray) -> None:
        self.process, self.t, self.y, self.noise = process, t, y, noise
        self.steps = np.diff(t, append=t[-1])
        self.distinct = 1 + int(np.count_nonzero(self.steps))

    @cached_property
    def spacing(self) -> float:
        """The typical step, from a bounded share of them."""
        steps = self.steps[:: 1 + len(self.t) // 4096]
        steps = steps[steps > 0] if steps.any() else self.steps[self.steps > 0]
        return float(np.median(steps)) if steps.size else 1.0

    @property
    def smoothest(self) -> str:
        """What the fit tends to as γ grows, in words."""
        return "the smoothest that the process allows"

    def with_times(self, times: np.ndarray) -> tuple[Self, np.ndarray]:
        """The series with a missing sample at each new time, and the row of each of `times`."""
        nearest_after = self.t[np.searchsorted(self.t, times).clip(max=len(self.t) - 1)]
        new = np.unique(times[nearest_after != times])
        at = np.searchsorted(self.t, new)
        t, y, noise = (
            np.insert(self.t, at, new),
            np.insert(self.y, at, np.nan),
            np.insert(self.noise, at, self.noise[0]),
        )
        return type(self)(self.process, t, y, noise), np.searchsorted(t, times)

    def padded_model(self, size: int) -> tuple[Model, np.ndarray]:
        """With so many rows, and with zeros for the values, on which no error depends."""
        zeros = np.where(np.isnan(self.y), np.nan, 0)
        return self.process.model(padded(self.t, size), 1 / padded(self.noise, size)), padded(zeros, size, np.nan)

    @cached_property
    def gamma_range(self) -> tuple[float, float]:
        """From near interpolation to near the limit where only the diffuse part is left."""
        process, spans = self.process, np.array([self.spacing, max(self.t[-1] - self.t[0], self.spacing)])
        local, whole = process.signal_variance(self.t[0], spans)
        whole += process.initial_cov @ process.observation @ process.observation
        if not 0 < local < np.inf:
            raise ValueError("No noise reaches the signal within a step, so gamma has no effect. Check the process.")
        weights = 1 / self.noise
        return 5e-4 * local * float(weights.mean()), 1e2 * min(whole, 1e80 * local) * float(weights.sum())

    def digits_lost(self, gamma: ArrayLike, *, in_variance: bool = False, gap: ArrayLike | None = None) -> np.ndarray:
        """What the longest gap, or one of this length, or the spread of the weights, costs the covariance form.

        P grows across a gap by a power of its length, and the next few samples subtract that again.
        """
        power = 2 * max(self.process.term_sizes) - (1 if in_variance else 3)
        length = np.divide(self._longest_step if gap is None else gap, self._resolution(np.asarray(gamma)))
        return np.maximum(power * np.log10(np.maximum(length, 1)), np.log10(self.noise.max() / self.noise.min()))

    def method(self, gamma: float, *, spare: float = SPARE_DIGITS, in_variance: bool = False) -> str:
        """The cheapest smoother that loses at most `spare` digits."""
        if self.digits_lost(gamma, in_variance=in_variance) <= spare:
            return "disturbance"
        return self.VARIANCE_ACROSS_GAPS if in_variance else self.ACROSS_GAPS

    def curve(self, gammas: np.ndarray, criterion: Criterion, method: str) -> CriterionCurve:
        """The criterion at each γ, for a multiple of `LANES` of them."""
        if criterion.name == "loo":
            whole = self._chunk(0, size_class(len(self.t)))
            results = np.array(in_threads(partial(programs.leave_one_out_score, *whole), list(gammas))).T
        else:
            run = partial(self._scores, criterion=criterion, form=SMOOTHERS[method][1])
            results = np.concatenate(in_threads(run, list(gammas.reshape(-1, LANES))), 1)
        return CriterionCurve(gammas, np.where(np.isnan(results[0]), np.inf, results[0]), results[1])

    def smoothed(self, gamma: float) -> tuple[list[float], np.ndarray, np.ndarray]:
        """δ, GCV and the noise variance, and the state and adjoint at each sample."""
        whole = self._chunk(0, size_class(len(self.t)))
        scores, mean, adjoint = programs.means(*whole, gamma, self.method(gamma))
        return scores.tolist(), np.asarray(mean)[: len(self.t)], np.asarray(adjoint)[: len(self.t)]

    def covariances(self, gamma: float) -> np.ndarray:
        method = self.method(gamma, spare=SPARE_IN_A_VARIANCE, in_variance=True)
        whole = self._chunk(0, size_class(len(self.t)))
        return np.asarray(programs.covariances(*whole, gamma, method))[: len(self.t)]

    @cached_property
    def _longest_step(self) -> float:
        return float(self.steps.max())

    def _resolution(self, gamma: np.ndarray) -> ArrayLike:
        """The span that a gap is long against."""
        return self.spacing

    @cached_property
    def timeline(self) -> Timeline:
        model = self.process.model(padded(self.t, size_class(len(self.t))))
        rows = np.asarray(model.transition)[: len(self.t)], np.asarray(model.process_cov)[: len(self.t)], self.noise
        return Timeline(matrix_sample, model.at(0), rows)

    def _chunk(self, start: int, size: int) -> tuple[Timeline, np.ndarray]:
        whole, rows = self.timeline, slice(start, start + size)
        timeline = replaced(whole, rows=tuple(padded(part[rows], size) for part in whole.rows))
        return timeline, padded(self.y[rows], size, np.nan)

    def _scores(self, gammas: np.ndarray, criterion: Criterion, form: str) -> np.ndarray:
        start, size, state = 0, HEAD, self._first_states(form)
        while start < len(self.t):
            timeline, y = self._chunk(start, size)
            state, results = programs.continued(timeline, state, y, gammas, criterion, form)
            start += size
            if size == HEAD and len(self.t) - start > BODY // 4 and form == "covariance" and self.is_settled_by(start):
                state, size = folded_in_each(state), BODY
        return np.asarray(results)

    def _first_states(self, form: str) -> Carry:
        return first_states.plain(Timeline.of(self.timeline.fixed), form, LANES)

    def is_settled_by(self, count: int) -> bool:
        """Whether the first samples are known to fix the diffuse start well enough to fold it into P."""
        return False


class PolynomialSeries(Series):
    """The same under a `Polynomial`. Its Q has full rank, and its matrices are built inside the loop."""

    ACROSS_GAPS = VARIANCE_ACROSS_GAPS = "information"

    @property
    def order(self) -> int:
        return len(self.process.diffuse)

    @property
    def smoothest(self) -> str:
        return f"the least-squares polynomial of degree {self.order - 1}"

    def _resolution(self, gamma: np.ndarray) -> ArrayLike:
        bandwidth = (gamma * self.noise.min() * self.spacing) ** (1 / (2 * self.order))
        return np.maximum(bandwidth, self._shortest_span if bandwidth.min() < self._longest_step else self.spacing)

    @cached_property
    def _shortest_span(self) -> float:
        """Of as many steps as it takes to fix the state."""
        spans = self.t[self.order :] - self.t[: -self.order]
        return float(spans[spans > 0].min(initial=self.spacing))

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(polynomial_sample(self.order), None, (self.steps, self.noise))

    def _first_states(self, form: str) -> Carry:
        return _polynomial_states(self.order, form)

    def is_settled_by(self, count: int) -> bool:
        return is_settled(self.order, self._longest_step, self.noise, self.t[:count])


def is_settled(order: int, longest_step: np.ndarray | float, noise: np.ndarray, times: np.ndarray) -> bool:
    """Whether values at these first times fix a polynomial's start. Several series have a row each, and all must."""
    marks = times[..., np.linspace(0, times.shape[-1] - 1, order + 1).astype(int)]
    is_spread = 4 * np.diff(marks).min(-1) >= longest_step
    return bool(np.all(is_spread) and np.all(noise.max(-1) < EVEN_WEIGHTS * noise.min(-1)))


@cache
def _polynomial_states(order: int, form: str) -> Carry:
    return first_states.plain(Timeline.of(Model(None, np.ones(order), diffuse=True)), form, LANES)
