"""The fits of several series, read together. One that came from a batch becomes a `Fit` only when it is asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from gcvax.curves.fit import Figures, Fit
from gcvax.doubts import Doubt
from gcvax.inputs.samples import Collection, Samples


class Batched(Protocol):
    """Fits with a row for each member. Only those that are sound count."""

    members: np.ndarray
    is_sound: np.ndarray
    doubts: dict[int, list[Doubt]]

    @property
    def figures(self) -> np.ndarray: ...

    def fit(self, row: int, samples: Samples) -> Fit: ...

    def mean(self, t: np.ndarray, nu: int) -> np.ndarray: ...

    def std(self, t: np.ndarray, nu: int) -> np.ndarray: ...


class Fits:
    def __init__(self, data: Collection, alone: Mapping[int, Fit], batches: Sequence[Batched] = ()) -> None:
        self.data, self._alone, self._batches = data, dict(alone), batches

    def __len__(self) -> int:
        return len(self.data.y)

    def __getitem__(self, member: int) -> Fit:
        if member in self._alone:
            return self._alone[member]
        batch = next(batch for batch in self._batches if member in batch.members)
        return batch.fit(int(np.searchsorted(batch.members, member)), self.data.samples(member))

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    def doubts(self) -> Iterator[Doubt]:
        """Each headed by the name of its series."""
        found = {int(batch.members[row]): own for batch in self._batches for row, own in batch.doubts.items()}
        found |= {member: list(fit.doubts) for member, fit in self._alone.items()}
        return (doubt.about(self.data.names[member]) for member in sorted(found) for doubt in found[member])

    def figures(self) -> np.ndarray:
        return self._rows(len(Figures._fields), lambda batch: batch.figures, lambda fit: fit.posterior.figures)

    def mean(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        together = None if term else lambda batch: batch.mean(t, nu)
        return self._rows(len(t), together, lambda fit: fit.posterior.mean(t, nu, term))

    def std(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        together = None if term else lambda batch: batch.std(t, nu)
        return self._rows(len(t), together, lambda fit: fit.posterior.std(t, nu, term))

    def _rows(self, width: int, together: Callable | None, alone: Callable) -> np.ndarray:
        """What the batches leave as NaN is worked out series by series."""
        rows = np.full((len(self), width), np.nan)
        for batch in self._batches if together else ():
            rows[batch.members[batch.is_sound]] = together(batch)[batch.is_sound]  # type: ignore[misc]
        for member in np.flatnonzero(np.isnan(rows[:, :1])).tolist():
            rows[member] = alone(self[member])
        return rows
