"""The noise: its colour, a level that varies, and heavy tails."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.averaging import CLOSE
from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.parts.filters import Filter
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.outliers import Outliers
from gcvax.denoising.parts.priors import ENTRY_PENALTY, TAIL_DEGREES, log_student
from gcvax.denoising.parts.profiles import ProfilePrior
from gcvax.denoising.parts.trend import Trend, at_best_bandwidth, varying
from gcvax.denoising.record import Record
from gcvax.denoising.trial import NOISE, Decomposition, Draft, Parameter, Part, Trial, best_of
from gcvax.families import StudentT
from gcvax.models.coloured_noise import FREE_FLOOR, LONGEST_MEMORY, MEMORY_WIDTH, SLOW_AND_LARGE, hinge

SIZE = (-1.9, 1.2)  # the centre and width of the log of the noise's size over the spread of the values
FLOORS = (-14, 6)  # the log odds of the white share: from next to none to nearly all
FIRST_MEMORY = 1.2  # steps, of a start
FEWEST_MEMORIES = 80  # that a record holds, at no cost
LEVEL_STIFFNESS, LEVEL_ROOM = 20.0, 80.0  # set on the survey
DEGREES = (1, 1.5, 2, 3, TAIL_DEGREES)  # of freedom, that heavy tails may have
NODES, SHARES = np.polynomial.hermite_e.hermegauss(7)  # of Gauss and Hermite's rule
BUSY = 1 / 25  # degrees of freedom for each sample, from which a trend may be following coloured noise


@dataclass(frozen=True)
class Noise(Part):
    """White, or filtered with a white floor."""

    filter: Filter | None = None
    floor: float = -3.0  # the log odds of the white share of the variance

    @classmethod
    def behind(cls, poles: int, record: Record) -> Self:
        """A start. The samples of a burst share their noise, and one burst does not share it with the next."""
        return cls(Filter(poles, np.log(FIRST_MEMORY * np.sqrt(record.within_bursts))) if poles else None)

    @property
    def poles(self) -> int:
        return self.filter.poles if self.filter else 0

    @property
    def variant(self) -> Hashable:
        return self.poles

    @property
    def white_share(self) -> float:
        return 1 / (1 + math.exp(-self.floor)) if self.filter else 1.0

    @property
    def neighbours(self) -> float:
        """The correlation from one sample to the next."""
        return float(self.correlation(np.ones(1))[0])

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        return (1 - self.white_share) * self.filter.correlation(lags) if self.filter else np.zeros(len(lags))

    def contribute(self, draft: Draft) -> None:
        if self.filter:
            draft.white_share, draft.noise_memory = draft.white_share * self.white_share, self.filter.memory
            draft.rotations.append(self.filter.rotations(1 - self.white_share, NOISE))

    def log_prior(self, trial: Trial) -> float:
        log_size = np.log(trial.noise_std / trial.draft.spread)
        of_size = float(log_student(log_size, *SIZE))
        if not self.filter:
            return of_size
        slowness = self.slowness(trial)
        free_floor = max(FREE_FLOOR, np.log(trial.record.dither / trial.noise_std**2))
        floor = self.floor - (0 if trial.decomposition.all(Season) else free_floor)
        of_shape = self.filter.penalty(slowness, floor, len(trial.errors))
        return of_size - of_shape - hinge(slowness + log_size - np.log(SLOW_AND_LARGE))

    def penalties(self, trial: Trial) -> np.ndarray | float:
        """The samples that the curve uses up show nothing of the noise's memory."""
        if not self.filter:
            return 0.0
        used = min(trial.smoothed.trend_dof.sum(), len(trial.errors) - 1)
        more = hinge(self.slowness(trial, used), MEMORY_WIDTH) - hinge(self.slowness(trial), MEMORY_WIDTH)
        return np.full(len(trial.errors), more / len(trial.errors))

    def slowness(self, trial: Trial, used: float = 0.0) -> float:
        """The log of the memory over the longest that costs nothing. Beside a season, weather is noise."""
        assert self.filter is not None
        longest = max([LONGEST_MEMORY[self.poles], *(season.period / 4 for season in trial.decomposition.all(Season))])
        return self.filter.log_memory - np.log(min(longest, (len(trial.errors) - used) / FEWEST_MEMORIES))

    def parameters(self, record: Record) -> list[Parameter]:
        return [Parameter(self.floor, *FLOORS), *self.filter.parameters(record)] if self.filter else []

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, floor=values[0], filter=self.filter.with_values(values[1:])) if self.filter else self


@dataclass(frozen=True)
class Level(Part):
    """Noise that grows and fades along the record."""

    profile: np.ndarray  # the log of its variance

    def contribute(self, draft: Draft) -> None:
        draft.level = draft.level * np.exp(self.profile)

    def log_prior(self, trial: Trial) -> float:
        return -ENTRY_PENALTY

    def penalties(self, trial: Trial) -> np.ndarray:
        return self._prior().penalties(self.profile, self._dof(trial))

    def improved(self, trial: Trial) -> Self:
        squares = (trial.draft.white * trial.smoothed.u**2 + trial.smoothed.noise_squares).clip(0) / trial.scale
        return replace(self, profile=self._prior().improved(self.profile, squares, self._dof(trial)))

    def _prior(self) -> ProfilePrior:
        """A longer record may change more in all, and less from one sample to the next."""
        return ProfilePrior(LEVEL_STIFFNESS, LEVEL_ROOM * len(self.profile) ** (-4 / 3))

    @staticmethod
    def _dof(trial: Trial) -> np.ndarray:
        return (trial.draft.white * trial.smoothed.D + trial.smoothed.noise_dof).clip(0)


@dataclass(frozen=True)
class Tails(Part):
    """Student's t in the white share of the noise, as normal noise with a weight on each sample."""

    weights: np.ndarray
    df: float = TAIL_DEGREES

    @classmethod
    def of(cls, errors: np.ndarray) -> Self:
        """What suits errors of these sizes best, in units of the scale."""
        df = max(DEGREES, key=lambda df: StudentT(df).log_density(errors, 0.0, 1.0).sum())
        return cls(np.asarray(StudentT(df).weight(errors, 0.0, 1.0)), df)

    def overconfidence(self, trial: Trial) -> float:
        return 1 + trial.decomposition[Noise].white_share * 2 / (self.df + 1)

    def contribute(self, draft: Draft) -> None:
        draft.white_share = draft.white_share / self.weights

    def log_prior(self, trial: Trial) -> float:
        return -ENTRY_PENALTY

    def penalties(self, trial: Trial) -> np.ndarray:
        return -self.log_ratios(*self._errors(trial))

    def log_ratios(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of Student's density to the normal one, averaged over each error's posterior.

        A variational bound would fall far short under correlated noise, which leaves the white errors unknown.
        """
        errors = mean + np.sqrt(variance) * NODES[:, None]
        as_normal = (np.log(self.weights / math.tau) - self.weights * errors**2) / 2
        logs = StudentT(self.df).log_density(errors, 0.0, 1.0) - as_normal
        return logs.max(0) + np.log(SHARES / SHARES.sum() @ np.exp(logs - logs.max(0)))

    def improved(self, trial: Trial) -> Self:
        mean, variance = self._errors(trial)
        return self.of(np.sqrt(mean**2 + variance))

    def _errors(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of the white ones, in units of the scale."""
        white, smoothed = trial.draft.white, trial.smoothed
        return smoothed.u * np.sqrt(white / trial.scale / self.weights), (1 - white * smoothed.D).clip(0) / self.weights


def is_even(branch: Branch, decomposition: Decomposition) -> bool:
    return decomposition[Trend].varies == branch.start[Trend].varies


def simplest(branch: Branch) -> tuple[Trial, Trial]:
    """With the noise of the start: the best trial with an even trend, and the best with any."""

    def has_first_noise(decomposition: Decomposition) -> bool:
        return decomposition[Noise].poles == branch.start[Noise].poles

    even = branch.best_where(lambda one: has_first_noise(one) and is_even(branch, one))
    return even or branch.first, branch.best_where(has_first_noise) or branch.first


def may_hold_colour(trial: Trial) -> bool:
    return trial.is_correlated or trial.dof > BUSY * len(trial.errors) or trial.decomposition[Noise].poles > 0


def promising_colour(branch: Branch) -> Trial | None:
    """The best trial with coloured noise under an even trend, unless nothing speaks for it."""
    even, leader = simplest(branch)
    found = branch.best_where(lambda one: one[Noise].poles and is_even(branch, one))
    return found if found and found.is_sound and (found.score >= even.score or leader.is_correlated) else None


def levelled(branch: Branch) -> Proposals:
    """A level that clearly varies is needed under an even trend too, from which other moves start."""
    even, leader = simplest(branch)
    if branch.allowed.varying_noise is None:
        yield Climb(leader.having(Level(np.zeros(len(leader.errors)))), leader)
        if branch.latest.score > leader.score + CLOSE and not branch.latest.is_correlated:
            yield Climb(even.having(branch.latest.decomposition[Level]), even)


def coloured(branch: Branch) -> Proposals:
    """Each filter under an even trend, and the best of them under a varying one."""
    (even, leader), trials = simplest(branch), list[Trial]()
    if not may_hold_colour(leader):
        return
    for poles in filter(None, branch.allowed.poles):
        start = at_best_bandwidth(even.having(Noise.behind(poles, branch.record)), narrowest=2)
        yield Climb(start, best_of(start, *trials))
        trials.append(branch.latest)
    if not (promising := promising_colour(branch)):
        return
    yield from varying(branch, promising)
    if leader is not even:
        yield Climb(leader.having(promising.decomposition[Noise]))
    if (best := branch.best).score > best_of(promising, leader).score:
        others = [trial.decomposition[Noise] for trial in trials if trial is not promising]
        yield from (Climb(best.having(other)) for other in others)


def with_level_switched(branch: Branch) -> Proposals:
    if branch.allowed.varying_noise is None:
        best, level = branch.best, Level(np.zeros(len(branch.record.t)))
        yield Climb(best.of(best.decomposition.without(Level)) if best.decomposition.get(Level) else best.having(level))


def whitened(branch: Branch) -> Proposals:
    if branch.best.decomposition[Noise].poles and 0 in branch.allowed.poles:
        yield Climb(branch.best.having(Noise()))


def with_heavy_tails(branch: Branch) -> Proposals:
    """Beside the outliers, and in their place: tails that are heavy enough leave none."""
    best = branch.best
    is_plausible = branch.pilot is None or branch.pilot.get(Tails)
    has_no_family = best.draft.y is best.record.y
    if branch.allowed.outliers is False or not is_plausible or not has_no_family:
        return
    yield Climb(best.having(Tails(np.ones(len(best.errors)))))
    if (outliers := best.decomposition.get(Outliers)) and outliers.rows.size:
        errors = best.rows.white * best.smoothed.u / np.sqrt(best.scale * best.draft.white)
        yield Climb(best.having(Tails.of(errors), replace(outliers, variances=np.zeros(len(errors)))))
