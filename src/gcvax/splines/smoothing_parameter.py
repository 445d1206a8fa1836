"""Choose a spline's γ, and say when the choice is doubtful."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gcvax.doubts import Argument, Doubt, Remedy
from gcvax.splines.criteria import Criterion
from gcvax.splines.programs import LANES
from gcvax.splines.series import CriterionCurve, Series
from gcvax.splines.traces import Evaluate, Minima, Trace, curve_of, minima, on_grids, with_dof

SPARE_AT_THE_LOW_END = 11  # digits
SET_GAMMA, SET_DOF = Remedy("set {}", Argument("gamma")), Remedy("set {}", Argument("dof"))
SMOOTH_MORE = (
    Remedy("try {}", Argument("criterion", "likelihood")),
    Remedy("try {}", Argument("dof_factor", 1.4)),
    SET_DOF,
)


NO_NOISE = "The values hold no noise: to rounding, they are {limit}."
CANNOT_CHOOSE = (
    "{criterion} cannot choose: on these {samples} samples it is the same for every gamma. The fit is {limit}."
)
INTERPOLATES = (
    "{criterion} is lowest at the low end of the range of gamma, so the fit interpolates. "
    "The values may hold no noise, or correlated noise."
)
SMOOTHEST = (
    "{criterion} is lowest at the high end of the range of gamma, so the fit is {limit}. "
    "If the signal has more shape than that, the noise hides it."
)
RIVAL = (
    "{criterion} has a rival minimum nearly as low, at gamma={gamma:.4g} with {rival_dof:.1f} degrees "
    "of freedom against {dof:.1f}."
)
NEARLY_ALL = 0.99  # of the distinct times: as degrees of freedom, interpolation
UNCHANGED = 1e-3  # degrees of freedom between two fits that no plot tells apart
BARELY_CHANGED = 1e-2  # likewise, where the criterion has fewer digits
LEVEL = 1e-10  # the range of a criterion over its size, which rounding can explain
OTHER_FIT = 0.3  # in the log of the degrees of freedom: a third more, which shows in a plot


class Subjects(NamedTuple):
    """Series on the times of `template`, with an entry for each in the arrays."""

    template: Series
    evaluate: Evaluate
    samples: np.ndarray
    distinct: np.ndarray  # times
    rounding: np.ndarray  # the score that rounding alone would leave
    nodes: int = LANES  # around a minimum


class Choices(NamedTuple):
    gamma: np.ndarray  # NaN where the criterion has no finite value
    traces: list[Trace]
    doubts: dict[int, list[Doubt]]


class Search(NamedTuple):
    """The criterion that chose one series' γ, and its values on the way."""

    criterion: Criterion
    traces: list[Trace]
    member: int = 0

    @property
    def label(self) -> str:
        return self.criterion.label

    @property
    def curve(self) -> CriterionCurve:
        return curve_of(self.member, self.traces)


def rounding_of(magnitude: ArrayLike, least_noise: ArrayLike) -> np.ndarray:
    """`magnitude` is the size of the values before any shift, which sets their rounding error."""
    with np.errstate(over="ignore"):
        return np.atleast_1d(np.square(np.multiply(64 * np.finfo(float).eps, magnitude)) / least_noise)


def by_criterion(series: Series, criterion: Criterion, magnitude: float) -> Choices:
    def chosen(method: str) -> Choices:
        counts = np.array([len(series.t)]), np.array([series.distinct])
        evaluate = _evaluator(series, criterion, method)
        found = minimised(Subjects(series, evaluate, *counts, rounding_of(magnitude, series.noise.min())), criterion)
        if np.isnan(found.gamma[0]):
            raise ValueError(
                f"{criterion.title} has no finite value on these {len(series.t)} samples. They may be too few for "
                "this model or dof_factor, or so large that their squares overflow."
            )
        return found

    # Lost digits at the low end matter only if they could hide a minimum, or if it is found there.
    method = series.method(series.gamma_range[0], spare=SPARE_AT_THE_LOW_END)
    choice = chosen(method)
    return chosen("information") if series.method(choice.gamma[0]) != "disturbance" == method else choice


def by_dof(series: Series, dof: float) -> float:
    def wants(trace: Trace) -> np.ndarray:
        return 1 * (trace.curve.dof[:, -1] > dof) - (trace.curve.dof[:, 0] < dof)

    least = sum(series.process.diffuse)
    if not least < dof < series.distinct:
        raise ValueError(
            f"dof must lie strictly between {least} and the {series.distinct} distinct times, but is {dof}."
        )
    low, high = series.gamma_range
    evaluate = _evaluator(series, Criterion(), series.method(low, spare=10))
    ((_, grid),) = on_grids(evaluate, 1, low, high, wants)
    if not (least := grid.dof[0, -1]) <= dof <= (most := grid.dof[0, 0]):
        raise ValueError(f"No gamma gives dof={dof}. These times allow {least:.6g} to {most:.6g}.")
    return with_dof(evaluate, grid, dof)


def _evaluator(series: Series, criterion: Criterion, method: str) -> Evaluate:
    def evaluate(gammas: np.ndarray, _: np.ndarray) -> CriterionCurve:
        _, score, dof = series.curve(gammas, criterion, method)
        return CriterionCurve(gammas, score[None], dof[None])

    return evaluate


def minimised(subjects: Subjects, criterion: Criterion) -> Choices:
    def wants(trace: Trace) -> np.ndarray:
        """Go on while the lowest score is at an end where the fit still changes."""
        _, score, dof = trace.curve
        best, may_rise = score.argmin(1), dof[:, 0] < NEARLY_ALL * subjects.distinct[trace.members]
        lower = (best == 0) & may_rise & (dof[:, 0] - dof[:, 1] > UNCHANGED)
        return 1 * ((best == score.shape[1] - 1) & (dof[:, -2] - dof[:, -1] > BARELY_CHANGED)) - lower

    def doubt(members: np.ndarray, kind: str, finding: str, remedies: Sequence[Remedy], **each: np.ndarray) -> None:
        for row, member in enumerate(members.tolist()):
            figures = {"criterion": criterion.title, "samples": int(subjects.samples[member]), "limit": limit}
            figures |= {name: float(values[row]) for name, values in each.items()}
            choices.doubts.setdefault(member, []).append(Doubt.of(kind, finding, remedies, **figures))

    template, count = subjects.template, len(subjects.samples)
    choices, limit = Choices(np.full(count, np.nan), [], {}), template.smoothest
    for grid in on_grids(subjects.evaluate, count, *template.gamma_range, wants):
        choices.traces.append(grid)
        members, (gamma, score, _) = grid
        least, most = score.min(1), score.max(1, where=score < np.inf, initial=0)
        is_finite, is_exact = least < np.inf, (score[:, -1] <= subjects.rounding[members]) & (least < np.inf)
        is_few = subjects.samples[members] <= sum(template.process.diffuse) + 1
        is_level = is_finite & ~is_exact & (is_few | (most - least <= LEVEL * least))
        choices.gamma[members[is_exact | is_level]] = gamma[-1]
        doubt(members[is_exact], "no_noise", NO_NOISE, ())
        doubt(members[is_level], "cannot_choose", CANNOT_CHOOSE, (Remedy("add samples"), SET_GAMMA))

        grid = grid.of(is_finite & ~is_exact & ~is_level)
        found = minima(subjects.evaluate, grid, choices.traces, subjects.nodes)
        choices.gamma[grid.members] = found.gamma[:, 0]
        _doubt_minima(doubt, found, grid, subjects)
    return choices


def _doubt_minima(doubt: Callable, found: Minima, grid: Trace, subjects: Subjects) -> None:
    members, best = grid.members, Minima(*(column[:, 0] for column in found))
    is_low = (best.end < 0) | (best.dof > subjects.distinct[members] - BARELY_CHANGED)
    is_high = ~is_low & ((best.end > 0) | (best.dof < grid.curve.dof[:, -1] + UNCHANGED))
    doubt(members[is_low], "interpolates", INTERPOLATES, SMOOTH_MORE)
    doubt(members[is_high], "smoothest", SMOOTHEST, (Remedy("add samples"), SET_DOF))

    # A difference of 2 / t in the logarithm of the score is one of 2 in Akaike's criterion.
    is_alike = found.score < (best.score * (1 + 2 / subjects.samples[members]))[:, None]
    smaller, larger = np.minimum(found.dof, best.dof[:, None]), np.maximum(found.dof, best.dof[:, None])
    is_rival = is_alike & (larger > np.exp(OTHER_FIT) * smaller)
    rows = np.flatnonzero(is_rival.any(1))
    rival = rows, is_rival[rows].argmax(1)
    remedies = Remedy("look at both fits by setting {}", Argument("gamma")), *SMOOTH_MORE
    figures = {"gamma": found.gamma[rival], "rival_dof": found.dof[rival], "dof": best.dof[rows]}
    doubt(members[rows], "rival_minimum", RIVAL, remedies, **figures)
