"""The terms of an ARX model, and its regressors."""

from typing import NamedTuple

import numpy as np

from gcvax.identification.records import filled
from gcvax.models.regression import lagged
from gcvax.numerics.checks import checked_count

MOST_COEFFICIENTS = 64


class Structure(NamedTuple):
    """y[k] = a1 y[k−1] + … + b0 u[k−delay] + b1 u[k−delay−1] + … (+ c) + e[k]."""

    na: int
    nb: int
    delay: int
    offset: bool

    @classmethod
    def of(cls, na: int, nb: int, delay: int, offset: bool, inputs: int) -> "Structure":
        na = checked_count("na", na, 0, MOST_COEFFICIENTS - inputs)
        nb = checked_count("nb", nb, 1, (MOST_COEFFICIENTS - na) // inputs)
        return cls(na, nb, checked_count("delay", delay, 0, 10**6), bool(offset))

    @property
    def memory(self) -> int:
        return max(self.na, self.delay + self.nb - 1)

    def names(self, inputs: int) -> list[str]:
        b = [f"b{j}" + (f"_{i}" if inputs > 1 else "") for i in range(inputs) for j in range(self.nb)]
        return [*(f"a{j + 1}" for j in range(self.na)), *b, *["c"] * self.offset]

    def regressors(self, u: np.ndarray, y: np.ndarray, before: float = np.nan) -> np.ndarray:
        past = (
            lagged(y[:, None], range(1, self.na + 1), before),
            lagged(u, range(self.delay, self.delay + self.nb), before),
        )
        return np.hstack([*past, np.ones((len(y), int(self.offset)))])

    def regressors_of_record(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Those of the first samples are unknown. But if most of an input's movement lies among them, as when a plant
        is tested by one early step, they cannot be spared, and the plant is taken to have rested before the record."""
        movement = np.diff(u, axis=0) ** 2
        if not (movement[: self.memory].sum(0) > movement.sum(0) / 2).any():
            return self.regressors(u, y)
        u, y = np.vstack([u[:1].repeat(self.memory, 0), u]), np.append(filled(y)[:1].repeat(self.memory), y)
        return self.regressors(u, y)[self.memory :]

    def columns_of(self, part: "Structure", inputs: int) -> np.ndarray:
        """Where the regressors of a smaller structure are among these."""
        lags = self.na + part.delay - self.delay + np.arange(part.nb)
        driving = (self.nb * np.arange(inputs)[:, None] + lags).ravel()
        return np.concatenate([np.arange(part.na), driving, np.full(int(part.offset), self.na + inputs * self.nb)])

    def simulated(self, coefficients: np.ndarray, u: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The outputs for u, going on from those `known` at its start."""
        from scipy.linalg.lapack import dtbtrs  # `lfilter` would do, but takes a second to import

        forcing = self.regressors(u, np.zeros(len(u)), 0.0)[len(known) :] @ coefficients
        if not self.na or not len(forcing):
            return np.append(known, forcing)
        # The equations are a banded triangle, in which those of the known outputs say no more than that.
        band = np.tile(np.append(1, -coefficients[: self.na]), (len(u), 1))
        band[: len(known)][np.add.outer(range(len(known)), range(self.na + 1)) < len(known)] = 0
        return dtbtrs(band.T, np.append(known, forcing), uplo="L", diag="U")[0]


def usable(regressors: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark as missing a sample whose past is unknown, or all zero: it says nothing about the coefficients."""
    blank = np.isnan(regressors).any(1) | ~regressors.any(1)
    return np.where(blank[:, None], 0, regressors), np.where(blank, np.nan, y)
