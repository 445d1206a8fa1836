"""A log variance that varies from sample to sample, under a penalty on its changes.

A change d over a stretch with room e costs stiffness · (√(e² + d²) − e): the square of a
small change, and no more than the size of a large one, so that a sudden rise stays sharp.
"""

from typing import NamedTuple

import numpy as np

from gcvax.denoising.record import ROUNDING
from gcvax.tuning.descent import LONGEST_STEP

NEWTON_STEPS = 3  # in a sweep


class ProfilePrior(NamedTuple):
    stiffness: float
    room: np.ndarray | float  # between each sample and the next

    def improved(self, profile: np.ndarray, squares: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """A step of Fellner and Schall's: as if each variance had `dof` observations with this sum of `squares`."""
        from scipy.linalg.lapack import dptsv

        shift = np.zeros(len(profile))
        for _ in range(NEWTON_STEPS):
            changes, left = np.diff(profile + shift), squares * np.exp(-shift)
            springs = self._springs(changes)
            pulls = np.convolve(springs * changes, [1, -1])  # of the spring after each sample, less the one before
            slope = (left - dof) / 2 + pulls
            _, _, step, _ = dptsv(*_tridiagonal((left + dof) / 4, springs), slope)
            shift += step.clip(-LONGEST_STEP, LONGEST_STEP)
        return profile + shift

    def penalties(self, profile: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """Of the change into each sample, and of the freedom to make it, by Laplace's approximation."""
        from scipy.linalg.lapack import dpttrf

        changes = np.diff(profile)
        springs = self._springs(changes)
        pivots, _, _ = dpttrf(*_tridiagonal(dof / 2, springs))
        freedom = np.log(pivots / np.append(springs, max(dof.sum() / 2, pivots[-1]))) / 2
        return freedom + np.append(0, self.stiffness * (np.sqrt(self.room**2 + changes**2) - self.room))

    def _springs(self, changes: np.ndarray) -> np.ndarray:
        return self.stiffness / np.sqrt(self.room**2 + changes**2)


def room_by(dof: np.ndarray) -> np.ndarray:
    """A variance has room to change where its noise spends degrees of freedom, and a little everywhere."""
    return dof[1:] + 1 / (2 * len(dof))


def _tridiagonal(diagonal: np.ndarray, springs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian of a chain of springs. Its diagonal is kept above their rounding error."""
    held = np.convolve(springs, [1, 1])  # by the springs on both sides
    return held + np.maximum(diagonal, ROUNDING * held), -springs
