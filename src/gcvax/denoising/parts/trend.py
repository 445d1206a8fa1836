"""The smooth curve: an integrated random walk, whose roughness may vary along the record."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.averaging import Pool
from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.parts.profiles import ProfilePrior, room_by
from gcvax.denoising.parts.splicing import spliced
from gcvax.denoising.record import Record
from gcvax.denoising.trial import Draft, Parameter, Part, Trial
from gcvax.denoising.wording import Wording

# These figures were set on the survey.
VARYING_PENALTY = 1.0
SUDDEN, GRADUAL = 1.6, 15.0  # the two penalties of changing the bandwidth by a factor of e
SUDDEN_OVERCONFIDENCE = 1.5  # the stiff stretches are chosen where the noise happens to agree with them
POLYNOMIAL_ODDS = 0.03  # of a curve whose bends are lost in the noise, against one whose bends show
NARROWEST = 0.1  # bandwidth, in steps
ROUGH = 1.2  # the bandwidth of a start that misses nothing
FINEST_START, MOST_BANDWIDTHS = 0.7, 12  # of the grid of a start


@dataclass(frozen=True)
class Trend(Part):
    order: int
    profile: np.ndarray  # the log variance rate of the noise that drives it, in the step into each sample
    varies: bool = False
    is_sudden: bool = False

    @property
    def variant(self) -> Hashable:
        return self.order, self.varies, self.varies and self.is_sudden

    def overconfidence(self, trial: Trial) -> float:
        return SUDDEN_OVERCONFIDENCE if self.varies and self.is_sudden else 1.0

    def bandwidths(self, level: float) -> np.ndarray:
        """Over how many steps it averages white noise of this variance."""
        return np.exp((np.log(level) - self.profile) / (2 * self.order))

    def at_bandwidth(self, bandwidth: np.ndarray | float, level: float) -> Self:
        return replace(self, profile=np.log(level) - 2 * self.order * np.log(bandwidth) + np.zeros(len(self.profile)))

    def contribute(self, draft: Draft) -> None:
        draft.order, draft.roughness = self.order, np.exp(self.profile)

    def log_prior(self, trial: Trial) -> float:
        entry = self.order + VARYING_PENALTY * self.varies
        return self._log_visible(trial) - self._start_penalty(trial) - entry

    def penalties(self, trial: Trial) -> np.ndarray | float:
        dof = trial.smoothed.trend_dof.clip(0)
        return self._prior(dof).penalties(self.profile, dof) if self.varies else 0.0

    def parameters(self, record: Record) -> list[Parameter]:
        return [Parameter(self.profile.max() / self.order, *np.divide(self._limits(record), self.order))]

    def with_values(self, values: Sequence[float]) -> Self:
        return replace(self, profile=self.profile + (values[0] * self.order - self.profile.max()))

    def improved(self, trial: Trial) -> Self:
        if not self.varies:
            return self
        squares, dof = trial.smoothed.trend_squares.clip(0) / trial.scale, trial.smoothed.trend_dof.clip(0)
        profile = self._prior(dof).improved(self.profile, squares, dof)
        return replace(self, profile=profile.clip(*self._limits(trial.record)))

    def spliced(self, other: Self, where: np.ndarray, scale_ratio: float) -> Self:
        return replace(self, profile=np.where(where, other.profile + np.log(scale_ratio), self.profile))

    def described(self, trial: Trial, words: Wording) -> list[str]:
        dof = self.order + trial.smoothed.trend_dof.sum()
        size = f"Curve: order {self.order} with {dof:.1f} degrees of freedom"
        if not self.varies:
            return [f"{size}, equally smooth throughout."]
        widths = (3 * self.bandwidths(trial.draft.typical_level)).clip(max=trial.record.t[-1])  # a degree to each
        finest = f"It follows changes as short as {words.span(widths.min())} near {words.near(widths.argmin())}"
        return [f"{size}. {finest}, and averages over {words.span(widths.max())} where it is smoothest."]

    def _limits(self, record: Record) -> tuple[float, float]:
        return -2 * self.order * np.log(2 * record.t[-1]), -2 * self.order * np.log(NARROWEST)

    def _prior(self, dof: np.ndarray) -> ProfilePrior:
        return ProfilePrior((SUDDEN if self.is_sudden else GRADUAL) / (2 * self.order), room_by(dof))

    def _log_visible(self, trial: Trial) -> float:
        """From the power of the slowest bend, over that of the noise."""
        if trial.draft.has_swings or np.any(trial.draft.jump):
            return 0.0
        half_waves = trial.rows.trend_step @ (1 / self.bandwidths(trial.draft.typical_level)) / np.pi
        power = (2 * half_waves / (self.order + 1)) ** (2 * self.order)
        return float(np.log(POLYNOMIAL_ODDS + power / (power + 1)))

    def _start_penalty(self, trial: Trial) -> float:
        """A diffuse start is free, which would favour high orders. So each derivative pays for its size."""
        derivatives = slice(1, self.order)
        mean, factor = trial.run.start_mean[derivatives], trial.run.start_factor[derivatives]
        squares = mean**2 + trial.scale * (factor**2).sum(1)
        return float((np.log(2 * np.pi * squares) + 1).sum() / 2)


@dataclass(frozen=True)
class Plateaus(Trend):
    """A trend that moves only by its jumps, as a switch, a counter or an ion channel does."""

    @property
    def place(self) -> Hashable:
        return Trend

    @property
    def variant(self) -> Hashable:
        return "plateaus"

    def contribute(self, draft: Draft) -> None:
        draft.order, draft.roughness = 1, np.exp(self.profile)

    def log_prior(self, trial: Trial) -> float:
        return -1.0 if np.any(trial.draft.jump) else -np.inf

    def _limits(self, record: Record) -> tuple[float, float]:
        stiffest, _ = super()._limits(record)
        return stiffest, stiffest

    def described(self, trial: Trial, words: Wording) -> list[str]:
        return ["Curve: level between its jumps."]


def at_best_bandwidth(trial: Trial, narrowest: float = FINEST_START) -> Trial:
    """With an even trend, from a grid: the score often has a peak for each scale in the signal."""
    trend, level, samples = trial.decomposition[Trend], trial.draft.typical_level, len(trial.errors)
    widest = max(samples / 3, narrowest)
    bandwidths = np.geomspace(narrowest, widest, min(int(np.log2(widest / narrowest)) + 2, MOST_BANDWIDTHS))
    trials = (trial.having(trend.at_bandwidth(bandwidth, level)) for bandwidth in bandwidths)
    return max(trials, key=lambda one: one.forward_score)


def with_variation(trial: Trial) -> Trial:
    return trial.having(replace(trial.decomposition[Trend], varies=True))


def varying(branch: Branch, even: Trial | None = None) -> Proposals:
    """From an even trend, from a rough one that sets aside only what the start did, and from their splice."""
    even = even or branch.best
    if branch.allowed.varying_smoothness is False:
        return
    yield Climb(with_variation(even), even)
    from_even = branch.latest
    has_shocks = np.any(from_even.draft.wild) or np.any(from_even.draft.jump)
    if branch.pilot and from_even.score <= even.score and not has_shocks:
        return  # nothing hints at bends, and a rough start takes long
    trend = replace(even.decomposition[Trend], varies=True, is_sudden=True)
    rough = trend.at_bandwidth(max(ROUGH, 2 * even.draft.noise_memory), even.draft.typical_level)
    yield Climb(even.having(rough, *(part for part in branch.start if part.sets_samples_aside)), even)
    yield from spliced(from_even, branch.latest)


def of_other_orders(branch: Branch) -> Proposals:
    for trial in Pool(branch.trials).trials[: 1 if branch.pilot else 2]:
        trend, level = trial.decomposition[Trend], trial.draft.typical_level
        for order in set(branch.allowed.orders) - {trend.order}:
            yield Climb(trial.having(replace(trend, order=order).at_bandwidth(trend.bandwidths(level), level)))


def as_plateaus(branch: Branch) -> Proposals:
    """Unless the caller has fixed the order, or asked for a season or a smoothness that varies."""
    best, allowed = branch.best, branch.allowed
    if np.any(best.draft.jump) and len(allowed.orders) > 1 and not allowed.seasons and not allowed.varying_smoothness:
        stiffest = Plateaus(allowed.orders[0], np.zeros(len(best.errors))).at_bandwidth(2 * branch.record.t[-1], 1)
        yield Climb(best.having(stiffest))
