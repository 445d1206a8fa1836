"""A log variance that varies from sample to sample, under a penalty on its changes.

A change d over a stretch with room e costs stiffness · (√(e² + d²) − e): the square of a
small change, and no more than the size of a large one, so that a sudden rise stays sharp.
"""

from typing import NamedTuple

import numpy as np

NEWTON_STEPS, LONGEST_STEP = 3, 2  # in a sweep, and in the log variance. They bound time and overshoot


class Penalty(NamedTuple):
    stiffness: float
    room: np.ndarray | float  # between each sample and the next

    def improved(self, profile: np.ndarray, asked: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """A step of Fellner and Schall's: as if each variance had `dof` observations whose squares sum to `asked`."""
        from scipy.linalg import solveh_banded

        shift = np.zeros(len(profile))
        for _ in range(NEWTON_STEPS):
            changes, still_asked = np.diff(profile + shift), asked * np.exp(-shift)
            springs = self._springs(changes)
            slope = (still_asked - dof) / 2 + np.diff(springs * changes, prepend=0, append=0)
            step = solveh_banded(_banded((still_asked + dof) / 4, springs), slope, check_finite=False)
            shift += step.clip(-LONGEST_STEP, LONGEST_STEP)
        return profile + shift

    def prices(self, profile: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """Of the change into each sample, and of the freedom to make it, by Laplace's approximation."""
        from scipy.linalg import cholesky_banded

        changes = np.diff(profile)
        springs = self._springs(changes)
        pivots = cholesky_banded(_banded(dof / 2, springs), check_finite=False)[-1] ** 2
        freedom = np.log(pivots / np.append(springs, max(dof.sum() / 2, pivots[-1]))) / 2
        return freedom + np.append(0, self.stiffness * (np.sqrt(self.room**2 + changes**2) - self.room))

    def _springs(self, changes: np.ndarray) -> np.ndarray:
        return self.stiffness / np.sqrt(self.room**2 + changes**2)


def _banded(diagonal: np.ndarray, springs: np.ndarray) -> np.ndarray:
    """The Hessian of a chain of springs. Its diagonal is kept above their rounding error."""
    above = np.append(0, springs)
    held = above + np.append(springs, 0)
    return np.stack([-above, held + np.maximum(diagonal, 1e-14 * held)])
