"""The decompositions that count: the best trial of each model, if it is close to the best of all."""

from collections.abc import Hashable

import numpy as np

from gcvax.denoising.estimation import settled, spliced
from gcvax.denoising.trial import Part, Trial

CLOSE = 5.0  # nats behind the best


class Pool:
    def __init__(self, sweeps: int, frozen: tuple[type[Part], ...] = ()) -> None:
        self._sweeps, self._frozen = sweeps, frozen
        self.trials: list[Trial] = []  # best first

    @property
    def best(self) -> Trial:
        return self.trials[0]

    def weights(self) -> np.ndarray:
        """The posterior chance of each. It falls to zero where trials are dropped, so that no cliff remains."""
        odds = np.exp([trial.score - self.best.score for trial in self.trials]) - np.exp(-CLOSE)
        return odds / odds.sum()

    def attempt(self, trial: Trial, peer: Trial | None = None) -> Trial:
        """Settle a trial. It is given up if it cannot come close to its peer, which by default is the best."""
        trial = settled(trial, self._sweeps, (peer or self.best).score - CLOSE, self._frozen)
        by_model: dict[Hashable, Trial] = {}
        for one in sorted([*self.trials, trial], key=lambda one: -one.score):
            by_model.setdefault(one.decomposition.model, one)
        least = best_of(*by_model.values()).score - CLOSE
        self.trials = [one for one in by_model.values() if one.score >= least]
        return trial

    def best_of_both(self, first: Trial, second: Trial) -> Trial:
        """Of two trials of one model, or of their splice, which is attempted."""
        leader, other = (first, second) if first.score >= second.score else (second, first)
        if other.is_sound and (mixed := spliced(leader, other)):
            return best_of(leader, self.attempt(mixed, leader))
        return leader


def best_of(*trials: Trial) -> Trial:
    return max(trials, key=lambda trial: trial.score)
