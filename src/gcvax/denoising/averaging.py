"""The decompositions that count: the best trial of each model, if it is close to the best of all."""

from collections.abc import Sequence

import numpy as np

from gcvax.denoising.trial import Trial

CLOSE = 5.0  # nats behind the best


class Pool:
    """Of trials that are given best first."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.best = trials[0]
        self.trials = [trial for trial in trials if trial.score >= self.best.score - CLOSE]

    def weights(self) -> np.ndarray:
        """The posterior chance of each. It falls to zero where trials are dropped, so that no cliff remains."""
        odds = np.exp([trial.score - self.best.score for trial in self.trials]) - np.exp(-CLOSE)
        return odds / odds.sum()
