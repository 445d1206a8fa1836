"""A log variance that varies from sample to sample, under a penalty on its changes.

A change d over a stretch with room e costs stiffness · (√(e² + d²) − e): the square of a
small change, and no more than the size of a large one, so that a sudden rise stays sharp.
"""

from typing import NamedTuple

import numpy as np

NEWTON_STEPS = 3


class Penalty(NamedTuple):
    stiffness: float
    room: np.ndarray  # between each sample and the next

    def cost(self, profile: np.ndarray) -> float:
        return self.stiffness * float((np.hypot(self.room, np.diff(profile)) - self.room).sum())

    def improved(self, profile: np.ndarray, asked: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """A step of Fellner and Schall's: as if each variance had `dof` observations whose squares sum to `asked`."""
        from scipy.linalg import solveh_banded

        shift = np.zeros(len(profile))
        for _ in range(NEWTON_STEPS):
            changes, still_asked = np.diff(profile + shift), asked * np.exp(-shift)
            springs = self._springs(changes)
            slope = (still_asked - dof) / 2 + np.diff(springs * changes, prepend=0, append=0)
            shift += solveh_banded(_banded((still_asked + dof) / 4, springs), slope, check_finite=False)
        return profile + shift

    def price(self, profile: np.ndarray, dof: np.ndarray) -> float:
        """What the freedom to vary takes off the log-likelihood, by Laplace's approximation."""
        from scipy.linalg import cholesky_banded

        springs = self._springs(np.diff(profile))
        pivots = cholesky_banded(_banded(dof / 2, springs), check_finite=False)[-1] ** 2
        occam = np.log(pivots[:-1] / springs).sum() + np.log(pivots[-1] / (dof.sum() / 2))
        return self.cost(profile) + max(occam, 0) / 2

    def _springs(self, changes: np.ndarray) -> np.ndarray:
        return self.stiffness / np.sqrt(self.room**2 + changes**2)


def _banded(diagonal: np.ndarray, springs: np.ndarray) -> np.ndarray:
    """The Hessian of a chain of springs. Its diagonal is kept above their rounding error."""
    above = np.append(0, springs)
    held = above + np.append(springs, 0)
    return np.stack([-above, held + np.maximum(diagonal, 1e-14 * held)])
