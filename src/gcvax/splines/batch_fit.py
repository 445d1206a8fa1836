"""Which of a caller's series are fitted in batches, and the fits of a batch."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gcvax.curves.fit import Fit
from gcvax.doubts import Doubt
from gcvax.inputs import angles
from gcvax.inputs.samples import Collection, Samples
from gcvax.models.process import Polynomial
from gcvax.numerics.cores import in_threads, library_threads_for
from gcvax.numerics.settings import on_host
from gcvax.splines import diagnostics, smoothing_parameter
from gcvax.splines.batch_filter import GAMMAS, Batch
from gcvax.splines.posterior import PolynomialPosterior
from gcvax.splines.series import SPARE_DIGITS, SPARE_IN_A_VARIANCE, PolynomialSeries
from gcvax.splines.single_fit import Smoothing, unit_for

FEWEST_SERIES = 16  # short ones that are worth a batch
MOST_SERIES = 1024  # in a batch. The filters of one then run while NumPy works on another
SHORTEST, LONGEST = 8, 20_000  # samples. A longer series is no slower alone, and a batch of them takes much memory


class Group(NamedTuple):
    members: np.ndarray
    rows: np.ndarray  # samples in order of time, among them all that its members have


def fit_batches(data: Collection, smoothing: Smoothing, gammas: np.ndarray | None) -> list["BatchFit"]:
    groups = list(_groups(data, smoothing, gammas))
    if not groups:
        return []  # limiting the threads would import SciPy, and delay a first call
    with library_threads_for(GAMMAS):
        return in_threads(lambda group: BatchFit(data, group, smoothing, gammas), groups)


def _groups(data: Collection, smoothing: Smoothing, gammas: np.ndarray | None) -> Iterator[Group]:
    """The series that are worth a batch. Those with the same gaps and weights come first."""
    is_polynomial = (
        isinstance(smoothing.process, Polynomial) and smoothing.criterion != "loo" and data.noise_std is None
    )
    fewest = np.clip(len(data.t) // 32, FEWEST_SERIES, 4 * FEWEST_SERIES)
    if len(data.y) < fewest or len(data.t) > LONGEST or not is_polynomial:
        return
    weights = np.where(np.isnan(data.y), 0, data.weights)
    order = np.argsort(data.t, kind="stable")
    firsts = np.flatnonzero(np.diff(data.t[order], prepend=-np.inf))
    is_left = np.logical_or.reduceat(weights[:, order] > 0, firsts, 1).sum(1) >= SHORTEST
    is_left &= unit_for(np.fmax.reduce(abs(data.y), 1)) == 1
    if gammas is not None:
        is_left &= (gammas > 0) & (gammas < np.inf)
    is_common = is_left & (weights == weights[np.count_nonzero(weights, 1).argmax()]).all(1)
    is_common &= is_common.sum() >= fewest
    groups = [is_common] + (_by_weight(weights, is_left & ~is_common) if smoothing.dof is None else [])
    for members in map(np.flatnonzero, groups):
        if len(members) >= fewest:
            rows = order[np.count_nonzero(weights[members], 0)[order] > 0]
            for part in np.array_split(members, math.ceil(len(members) / MOST_SERIES)):
                yield Group(part, rows)


def _by_weight(weights: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """Groups whose weights are of one decade. A batch searches one range of γ, which goes with their size."""
    decades = np.full(len(weights), np.nan)
    decades[among] = np.round(np.log10(weights[among].sum(1) / np.count_nonzero(weights[among], 1)))
    return [decades == decade for decade in np.unique(decades[among])]


class BatchFit:
    """The fits of a batch, as arrays with a row for each member. Those that are not sound must be fitted alone."""

    def __init__(self, data: Collection, group: Group, smoothing: Smoothing, gammas: np.ndarray | None) -> None:
        members, rows = group
        y, weights = data.y[np.ix_(members, rows)], data.weights[np.ix_(members, rows)]
        is_seen = ~np.isnan(y) & (weights > 0)
        y, noise = np.where(is_seen, y, np.nan), 1 / np.where(is_seen, weights, np.nanmax(weights, 1, keepdims=True))
        self.members, self.criterion = members, smoothing.criterion_for()
        self.level = np.mean(y, 1, where=is_seen)  # taken off to save the leading digits
        self.batch = Batch(smoothing.process, data.t[rows], y - self.level[:, None], noise)
        self.choices, template = None, self.batch.template
        if gammas is not None:
            self.gamma = gammas[members].astype(float)
        elif smoothing.dof is not None:
            self.gamma = np.full(len(members), smoothing_parameter.by_dof(template, smoothing.dof))
        else:
            subjects = self.batch.subjects(self.criterion, np.nanmax(abs(y), 1))
            self.choices = smoothing_parameter.minimised(subjects, self.criterion)
            self.gamma = self.choices.gamma
        self.scores, self.states, self.adjoints = self.batch.smoothed(self.gamma)
        keeps_its_digits = self.batch.digits_lost(np.nan_to_num(self.gamma)) <= SPARE_DIGITS
        self.is_sound = np.isfinite(self.scores).all(1) & keeps_its_digits
        if self.choices is not None:
            self.is_sound &= self.batch.digits_lost(template.gamma_range[0]) <= smoothing_parameter.SPARE_AT_THE_LOW_END
        with np.errstate(all="ignore"):  # of those that are not sound
            self.doubts = self._doubts(angles.doubts(y))

    @property
    def figures(self) -> np.ndarray:
        dof, gcv, noise_var = self.scores.T
        return np.column_stack([self.gamma, dof, gcv, np.sqrt(noise_var.clip(0)), self.batch.seen.sum(1)])

    def fit(self, row: int, samples: Samples) -> Fit:
        batch, seen = self.batch, self.batch.seen[row]
        process = batch.template.process
        series = PolynomialSeries(process, batch.template.t[seen], batch.y[row, seen], batch.noise[row, seen])
        smoothed = self.scores[row].tolist(), self.states[row, seen], self.adjoints[row, seen]
        posterior = PolynomialPosterior(series, process.constant_state(self.level[row]), self.gamma[row], smoothed)
        search = None if self.choices is None else smoothing_parameter.Search(self.criterion, self.choices.traces, row)
        return Fit(samples, posterior, search, tuple(self.doubts.get(row, ())), order=series.order)

    def mean(self, t: np.ndarray, nu: int) -> np.ndarray:
        values = self.batch.curves(self.states, self.adjoints)(t, nu)
        return values if nu else values + self.level[:, None]

    @on_host
    def std(self, t: np.ndarray, nu: int) -> np.ndarray:
        """NaN for what a series must work out alone: before the first time, or where digits would be lost."""
        batch, gamma = self.batch, np.nan_to_num(self.gamma, nan=1.0)
        if nu >= batch.template.order or not t.size or t.min() < batch.template.t[0]:
            return np.full((len(gamma), len(t)), np.nan)
        beyond = batch.template.digits_lost(gamma, in_variance=True, gap=max(t.max() - batch.template.t[-1], 0))
        is_exact = np.maximum(batch.digits_lost(gamma, in_variance=True), beyond) <= SPARE_IN_A_VARIANCE
        scale = np.where(is_exact, self.scores[:, 2].clip(0) / gamma, np.nan)
        return np.sqrt(scale[:, None] * batch.variances(gamma, t, nu))

    def _doubts(self, wraps: dict[int, list[Doubt]]) -> dict[int, list[Doubt]]:
        if self.choices is None:
            return wraps
        batch, earlier = self.batch, self.choices.doubts
        outcome = diagnostics.Outcome(batch.y, self.states[..., 0], batch.noise, self.scores[:, 0])
        if batch.seen.all():
            found = diagnostics.doubts(outcome, earlier, is_polynomial=True)
        else:
            counts = batch.seen.sum(1)
            groups = (_doubts_of(outcome, np.flatnonzero(counts == count), earlier) for count in np.unique(counts))
            found = {row: doubts for group in groups for row, doubts in group.items()}
        return {row: wraps.get(row, []) + found.get(row, []) for row in wraps.keys() | found.keys()}


def _doubts_of(
    outcome: diagnostics.Outcome, rows: np.ndarray, earlier: Mapping[int, Sequence[Doubt]]
) -> dict[int, list[Doubt]]:
    """Of series that have the same number of values, without their gaps."""
    is_seen, members = ~np.isnan(outcome.y[rows]), rows.tolist()
    y, fitted, noise = (part[rows][is_seen].reshape(len(rows), -1) for part in outcome[:3])
    own = {place: earlier[member] for place, member in enumerate(members) if member in earlier}
    found = diagnostics.doubts(diagnostics.Outcome(y, fitted, noise, outcome.dof[rows]), own, is_polynomial=True)
    return {members[place]: doubts for place, doubts in found.items()}
