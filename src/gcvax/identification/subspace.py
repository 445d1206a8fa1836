"""The dynamics of a plant at every order from one factorisation, by canonical variates (Larimore 1990).

The state is what the past inputs and outputs say of the future outputs, once the future inputs are allowed for.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RANK = 1e-9  # a singular value below this share of the largest is rounding


class Subspace(NamedTuple):
    """A triangular factor of the columns [input, states, next states, output], with the leading states first."""

    given: np.ndarray
    states: np.ndarray
    following: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, u: np.ndarray, y: np.ndarray, horizon: int, is_usable: np.ndarray) -> "Subspace":
        """From the stretches of `horizon` samples before and after a time, where all are usable. y has no gaps."""
        m, width = u.shape[1], u.shape[1] + y.shape[1]
        windows = sliding_window_view(np.hstack([u, y]), (2 * horizon, width))[:, 0]
        windows = windows[sliding_window_view(is_usable, 2 * horizon).all(1)].reshape(-1, 2 * horizon * width)
        # Every regression below gives the same on this triangle as on the windows themselves.
        triangle = np.asarray(np.linalg.qr(np.column_stack([windows, np.ones(len(windows))]), mode="r"))
        signals, ones = triangle[:, :-1].reshape(len(triangle), -1, width), triangle[:, -1:]
        past, next_past, future = signals[:, :horizon], signals[:, 1 : horizon + 1], signals[:, horizon:]
        known = np.hstack([_flat(future[..., :m]), ones])
        causes, effects = (_less(known, _flat(x)) for x in (past, future[..., m:]))
        to_variates = np.linalg.lstsq(causes, effects, RANK)[0] @ _whitener(effects)
        to_states = to_variates @ np.linalg.svd(causes @ to_variates, full_matrices=False)[2].T
        given = np.hstack([future[:, 0, :m], ones])
        return cls(given, _flat(past) @ to_states, _flat(next_past) @ to_states, future[:, 0, m:])

    def dynamics(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """A and C, by regression on the leading states."""
        causes = np.hstack([self.states[:, :order], self.given])
        found = np.linalg.lstsq(causes, np.hstack([self.following[:, :order], self.outputs]), RANK)[0][:order].T
        return found[:order], found[order:]


def _flat(signals: np.ndarray) -> np.ndarray:
    return signals.reshape(len(signals), -1)


def _less(known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - known @ np.linalg.lstsq(known, columns, RANK)[0]


def _whitener(columns: np.ndarray) -> np.ndarray:
    """Directions that hold next to nothing are not blown up, as a record without noise has such."""
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    return directions.T * (sizes[0] / np.hypot(sizes, RANK**0.5 * sizes[0]))
