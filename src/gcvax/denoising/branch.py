"""What a move sees of the search, and what it proposes."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gcvax.denoising.record import Record
from gcvax.denoising.trial import Decomposition, Part, Trial


class Allowed(NamedTuple):
    """What the caller has left open. None is left to the data, and times are the record's."""

    orders: Sequence[int]
    poles: Sequence[int]
    wave_poles: Sequence[int]
    varying_smoothness: bool | None
    varying_noise: bool | None
    outliers: bool | None
    jumps: np.ndarray | None
    tones: bool | None
    seasons: Sequence[Part]
    effects: Sequence[Part]


class Climb(NamedTuple):
    """Raise the score from this start, for as long as it may come close to its peer's, which by default is the best."""

    start: Trial
    peer: Trial | None = None


# A move is a rule of thumb: it proposes, and the score decides. A decomposition that it proposes starts a new branch.
Proposals = Iterator[Climb | Decomposition]


class Branch:
    """The trials that came of one start. It is brought up to date after each proposal of a move.

    Attributes:
        afresh: `afresh(*parts)` is another start, with these parts too.
        pilot: On a long record, the best decomposition of one block of it.
        trials: The best of each model, best first.
        first: Where the climb from the start ended.
        latest: Where the last climb ended.
    """

    def __init__(
        self,
        record: Record,
        allowed: Allowed,
        start: Decomposition,
        afresh: Callable[..., Decomposition],
        pilot: Decomposition | None,
        first: Trial,
    ) -> None:
        self.record, self.allowed, self.start, self.afresh, self.pilot = record, allowed, start, afresh, pilot
        self.trials, self.first, self.latest = [first], first, first

    @property
    def best(self) -> Trial:
        return self.trials[0]

    def best_where(self, holds: Callable[[Decomposition], object]) -> Trial | None:
        return next((trial for trial in self.trials if holds(trial.decomposition)), None)

    def add(self, *trials: Trial) -> None:
        by_model: dict[Hashable, Trial] = {}
        for trial in sorted([*self.trials, *trials], key=lambda one: -one.score):
            by_model.setdefault(trial.decomposition.model, trial)
        self.trials, self.latest = list(by_model.values()), trials[0]


def without(kind: type[Part], branch: Branch) -> Proposals:
    """A part that came early may have stood in for what was found after it."""
    if branch.best.decomposition.get(kind):
        yield Climb(branch.best.of(branch.best.decomposition.without(kind)))
