"""A season that keeps its shape, and has another size in each cycle."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gcvax.denoising.branch import Branch, Climb, Proposals
from gcvax.denoising.parts.lines import Season
from gcvax.denoising.parts.priors import ENTRY_PENALTY
from gcvax.denoising.parts.regression import Regression
from gcvax.denoising.parts.trend import at_best_bandwidth
from gcvax.denoising.record import LASTING
from gcvax.denoising.trial import Trial
from gcvax.denoising.wording import Wording

MOST_WORK = 2**22  # cycles times samples, which bounds the time
SPREADS = np.geomspace(0.003, 1, 30)  # of the sizes about 1, from none that could be seen to all


@dataclass(frozen=True, kw_only=True)
class Sizes(Regression):
    """Each cycle's departure from the season's base, which is its trough or its peak, is scaled by a random factor.

    A cycle runs from one base to the next, so the curve and its slope stay continuous. The coefficients are the factors
    less 1. The first and the last are for the times before the record and after it.
    """

    season: Season
    sign: int  # 1 if the base is the trough
    base_time: float  # the last before the record
    spread: float = 0.0
    used_dof: float = 0.0

    @classmethod
    def of(cls, season: Season, sign: int) -> Self:
        phases = np.linspace(-season.period, 0, 2000, endpoint=False)
        return cls(term=season.term, season=season, sign=sign, base_time=phases[np.argmin(sign * season(phases))])

    @property
    def variant(self) -> Hashable:
        return self.sign

    @property
    def dof(self) -> float:
        return self.used_dof

    def __call__(self, t: np.ndarray, nu: int = 0) -> np.ndarray:
        return self.coefficients[self.cycle_at(t).clip(0, len(self.coefficients) - 1)] * self.departure(t, nu)

    def improved(self, trial: Trial) -> Self:
        """The factors are normal, and are integrated out of the score. Their spread is the likeliest."""
        t = trial.record.t
        (season,) = (one for one in trial.decomposition.all(Season) if one.term == self.term)
        shape = self.of(season, self.sign)
        cycles, departure = shape.cycle_at(t), shape.departure(t, 0)
        rows, values = self.whitened(trial, (departure * (cycles == k) for k in range(cycles[-1] + 2)))
        information, directions = np.linalg.eigh(rows @ rows.T)
        moments, precisions = directions.T @ (rows @ values), information.clip(0) + SPREADS[:, None] ** -2
        occam = np.log(precisions * SPREADS[:, None] ** 2).sum(1) / 2
        best = np.argmax((moments**2 / precisions).sum(1) / 2 - occam)
        spread, precision = SPREADS[best], precisions[best]
        factors = directions @ (moments / precision)
        return replace(
            shape,
            coefficients=factors,
            cov_factor=(directions / np.sqrt(precision)).T,
            penalty=ENTRY_PENALTY + occam[best] + factors @ factors / spread**2 / 2,
            at_samples=factors[cycles] * departure,
            spread=spread,
            used_dof=float(np.sum(information / precision)),
        )

    def described(self, trial: Trial, words: Wording) -> list[str]:
        t, odd = trial.record.t, np.argmax(abs(self.at_samples))
        share = 1 + self.coefficients[self.cycle_at(t)[odd]]
        return [
            f"The season's size differs by about {self.spread:.0%} from one cycle to another. "
            f"Near {words.near(odd)} it is {share:.0%} of the usual."
        ]

    def cycle_at(self, t: np.ndarray) -> np.ndarray:
        return 1 + np.floor((t - self.base_time) / self.season.period).astype(int)

    def departure(self, t: np.ndarray, nu: int) -> np.ndarray:
        return self.season(t, nu) - (nu == 0) * self.season(np.array([self.base_time]))


def with_sizes(branch: Branch) -> Proposals:
    """For the largest season, from the start, whose trend is too stiff to have followed the cycles."""
    t, seasons = branch.record.t, branch.start.all(Season)
    seasons = [one for one in seasons if max(LASTING, t[-1] * len(t) / MOST_WORK) <= one.period]
    if not seasons:
        return
    start, season = branch.first.of(branch.start), max(seasons, key=lambda one: one.amplitudes.max())
    trials = (start.having(Sizes.of(season, sign).improved(start)) for sign in (1, -1))
    if (sized := max(trials, key=lambda trial: trial.forward_score)).forward_score > start.forward_score:
        yield Climb(at_best_bandwidth(sized), branch.best)
