"""Parts whose coefficients are not states. They come from least squares on columns that the filter has whitened."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gcvax.denoising.record import Record
from gcvax.denoising.trial import Decomposition, Draft, Part, Trial

ROUNDS = 3  # of fitting, for a start

none = partial(np.zeros, 0)


class Error(NamedTuple):
    """One independent source of it, at one standard deviation."""

    in_samples: np.ndarray  # by how much it changes what is taken off them
    in_curve: np.ndarray  # at the times that are asked for


@dataclass(frozen=True, kw_only=True)
class Regression(Part):
    term: int = 0
    coefficients: np.ndarray = field(default_factory=none)
    cov_factor: np.ndarray = field(default_factory=none)  # of the coefficients, a row for each source of error
    penalty: float = 0.0
    at_samples: Any = 0.0

    is_costly = True

    @property
    def place(self) -> Any:
        return type(self), self.term

    @property
    def dof(self) -> float:
        return len(self.coefficients)

    def contribute(self, draft: Draft) -> None:
        draft.known = draft.known + self.at_samples

    def log_prior(self, trial: Trial) -> float:
        return -self.penalty

    def __call__(self, t: np.ndarray, nu: int = 0) -> np.ndarray:
        raise NotImplementedError

    def in_term(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        """What it adds to this term of the curve, or with None to the whole."""
        return self(t, nu) if term in (None, self.term) else np.zeros(len(t))

    def errors(self, samples: np.ndarray, t: np.ndarray, nu: int, term: int | None) -> Iterator[Error]:
        """For samples at these times."""
        for row in self.cov_factor:
            error = replace(self, coefficients=row)
            yield Error(error(samples), error.in_term(t, nu, term))

    def whitened(self, trial: Trial, columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The columns as rows, and the values that they are to explain, each with noise of unit variance."""
        rows = trial.run.whitened(chain(columns, [trial.rows.y + self.at_samples]))
        rows /= np.sqrt(trial.scale)
        return rows[:-1], rows[-1]


def with_regressions_fitted(record: Record, start: Decomposition) -> Decomposition:
    """Each in turn, with all else as it is."""
    for _ in range(ROUNDS):
        for part in start.all(Regression):
            start = start.having(part.improved(Trial(record, start)))
    return start
