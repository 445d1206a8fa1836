"""Many polynomial splines on the same times, through the filter together."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import PyTree

from gcvax.compilation.padding import padded
from gcvax.curves.piecewise import Piecewise
from gcvax.models.process import Process
from gcvax.numerics.cores import in_threads
from gcvax.splines import programs, smoothing_parameter
from gcvax.splines.criteria import Criterion
from gcvax.splines.series import CriterionCurve, PolynomialSeries, is_settled

# Series in one call. Those that share their covariances cost little each, and the others take a filter for each γ.
WIDEST, WIDE, NARROW = 256, 64, 32
GAMMAS = 16  # in one call
HEADS = (16, 64, 512)  # samples that may settle the diffuse start


class Batch:
    """Samples y with noise variance γ · noise, a row for each series, at sorted times t. NaN is missing."""

    def __init__(self, process: Process, t: np.ndarray, y: np.ndarray, noise: np.ndarray) -> None:
        self.y, self.noise, self.seen = y, noise, ~np.isnan(y)
        self.is_uniform = bool(self.seen.all() and (noise == noise[0]).all())
        typical = noise[0] if self.is_uniform else np.full(len(t), 1 / np.mean(1 / noise, where=self.seen))
        self.template = PolynomialSeries(process, t, np.zeros_like(t), typical)
        self.width = WIDEST if len(y) >= WIDEST else WIDE

    def subjects(self, criterion: Criterion, magnitude: np.ndarray) -> smoothing_parameter.Subjects:
        latest = self._latest_times
        distinct = self.seen[:, 0] + np.count_nonzero(latest[:, 1:] > latest[:, :-1], axis=1)
        counts = self.seen.sum(1), np.broadcast_to(distinct, len(self.y))
        evaluate = partial(self._curves, criterion=criterion)
        return smoothing_parameter.Subjects(
            self.template, evaluate, *counts, smoothing_parameter.rounding_of(magnitude, self.noise.min(1)), GAMMAS
        )

    def digits_lost(self, gamma: np.ndarray | float, *, in_variance: bool = False) -> np.ndarray:
        """As for a `Series`, by each one's own gaps and weights."""
        lost = self.template.digits_lost(gamma, in_variance=in_variance, gap=self._longest_steps)
        return np.maximum(lost, np.log10(self.noise.max(1) / self.noise.min(1)))

    def smoothed(self, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As for a `Series`, with a row for each."""
        run = partial(programs.smoothed_apart, self.template.timeline)
        return _in_blocks(lambda *block: run(*block, programs.means), self.width, self.y, self.noise, gamma)

    def variances(self, gamma: np.ndarray, t: np.ndarray, nu: int) -> np.ndarray:
        """Of derivative `nu` at times from the first on, for a noise variance of γ."""
        series, rows = self.template.with_times(t)
        own = ~np.isnan(series.y)
        y, noise = np.full((len(gamma), len(own)), np.nan), np.ones((len(gamma), len(own)))
        y[:, own], noise[:, own] = self.y, self.noise

        def run(*block: np.ndarray) -> np.ndarray:
            return np.asarray(programs.smoothed_apart(series.timeline, *block, programs.covariances))[:, rows, nu, nu]

        return _in_blocks(run, WIDE, y, noise, gamma).clip(0)

    def curves(self, states: np.ndarray, adjoints: np.ndarray) -> Piecewise:
        return Piecewise(self.template.t, states, adjoints[:, 1:])

    @cached_property
    def _latest_times(self) -> np.ndarray:
        """The time of each one's last value up to each sample. A uniform batch has one row."""
        t = self.template.t
        return t[None] if self.is_uniform else np.maximum.accumulate(np.where(self.seen, t, -np.inf), 1)

    @cached_property
    def _longest_steps(self) -> np.ndarray:
        t = self.template.t
        return (t[1:] - self._latest_times[:, :-1].clip(t[0])).max(1)

    @cached_property
    def _head(self) -> int:
        """How many samples settle the diffuse start of every series."""
        t, rows = self.template.t, slice(len(self._latest_times))
        times = self._latest_times.clip(t[self.seen[rows].argmax(1), None])
        settles = partial(is_settled, self.template.order, self._longest_steps, self.noise[rows])
        return next((head for head in HEADS if head < len(t) and settles(times[:, :head])), len(t))

    def _curves(self, gammas: np.ndarray, members: np.ndarray, criterion: Criterion) -> CriterionCurve:
        program, size = partial(programs.scored_apart, self._head), NARROW
        if self.is_uniform:
            program = partial(programs.scored_together, self._head)
            size = self.width if len(members) > 2 * WIDE else WIDE

        def run(y: np.ndarray, noise: np.ndarray) -> np.ndarray:
            lanes = gammas.reshape(-1, GAMMAS)
            return np.dstack([program(self.template.timeline, y, noise, x, criterion) for x in lanes])

        score, dof = _in_blocks(run, size, self.y[members], self.noise[members]).swapaxes(0, 1)
        return CriterionCurve(gammas, np.where(np.isnan(score), np.inf, score), dof)


def _in_blocks(function: Callable, size: int, *arrays: np.ndarray) -> PyTree:
    """`function` on `size` rows of the arrays at a time, on all cores."""

    def block(start: int) -> PyTree:
        return function(*(padded(array[start : start + size], size) for array in arrays))

    results = in_threads(block, range(0, len(arrays[0]), size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(arrays[0])], *results)
