"""A linear plant with several inputs and outputs, as plain arrays."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

SLOWEST = 0.99  # the pole that a start takes for any that is slower
FLOOR = 1e-14  # of an output's variance. An error below it is rounding, and tells no model from another


class Plant(NamedTuple):
    """x[k+1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k] + offset, from the state `first`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    offset: np.ndarray
    first: np.ndarray

    @classmethod
    def fitted(cls, A: np.ndarray, C: np.ndarray, u: np.ndarray, y: np.ndarray, has_offset: bool) -> "Plant":
        """With these dynamics, and the least error in simulation, which is linear in all else.

        Each output is weighted by how well it can be fitted.
        """
        (samples, m), (p, n) = u.shape, C.shape
        # The answer to a pulse before the record is that to the first state.
        driving = np.column_stack([np.vstack([np.zeros(m), u]), np.eye(samples + 1, 1)])
        responses = _propagated(A.T, np.einsum("pn,tm->tnmp", C, driving).reshape(samples + 1, n, -1))[1:]
        responses = responses.reshape(samples, n * (m + 1), p)
        direct = np.column_stack([u, np.full(samples, float(has_offset))])
        seen = ~np.isnan(y)
        own = [_Regression.of(direct[rows], responses[rows, :, i], y[rows, i]) for i, rows in enumerate(seen.T)]
        shared = np.linalg.lstsq(*_stacked(own, np.ones(p)))[0]
        errors = np.array([np.linalg.norm(one.rows @ np.append(shared, -1)) for one in own])
        shared = np.linalg.lstsq(*_stacked(own, (errors**2 / seen.sum(0) + FLOOR) ** -0.5))[0]
        B, D = shared.reshape(n, m + 1), np.array([one.to_direct @ np.append(-shared, 1) for one in own])
        return cls(A, B[:, :m], C, D[:, :m], D[:, m], B[:, m])

    @property
    def radius(self) -> float:
        """The size of the largest pole."""
        return float(abs(np.linalg.eigvals(self.A)).max())

    @property
    def parameters(self) -> int:
        """Those that no change of the state's basis can fix."""
        return self.B.size + self.C.size + self.D.size + len(self.A)

    def states(self, u: np.ndarray) -> np.ndarray:
        return _propagated(self.A, np.vstack([self.first, u @ self.B.T]))[1:]

    def simulated(self, u: np.ndarray) -> np.ndarray:
        return self.states(u) @ self.C.T + u @ self.D.T + self.offset

    def truncated(self, order: int, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and C of the states that this input moves most and the outputs show most (Moore 1981)."""
        reached = symmetric_root(np.cov(self.states(u).T))
        shown = symmetric_root(self.observability(self.C))
        left, sizes, right = np.linalg.svd(shown @ reached)
        inward, outward = (left.T @ shown)[:order], (reached @ right.T / sizes)[:, :order]
        return inward @ self.A @ outward, self.C @ outward

    def observability(self, reader: np.ndarray) -> np.ndarray:
        """The Gramian of what the reader sees of a state, as long as that lasts."""
        return solve_discrete_lyapunov(self.A.T * SLOWEST / max(self.radius, SLOWEST), reader.T @ reader)

    def in_basis(self, basis: np.ndarray) -> "Plant":
        """For the state z with x = basis · z."""
        A, B, first = (np.linalg.solve(basis, x) for x in (self.A @ basis, self.B, self.first))
        return self._replace(A=A, B=B, C=self.C @ basis, first=first)


def symmetric_root(cov: np.ndarray) -> np.ndarray:
    """One that can be inverted."""
    sizes, directions = np.linalg.eigh(np.atleast_2d(cov))
    return directions * np.sqrt(sizes.clip(FLOOR * (sizes.max() or 1))) @ directions.T


class _Regression(NamedTuple):
    """That of one output on what all outputs share, once its own terms are fitted."""

    rows: np.ndarray
    to_direct: np.ndarray  # its own terms, for each of the other columns

    @classmethod
    def of(cls, direct: np.ndarray, shared: np.ndarray, y: np.ndarray) -> "_Regression":
        columns = np.column_stack([shared, y])
        to_direct = np.linalg.pinv(direct) @ columns
        return cls(np.asarray(np.linalg.qr(columns - direct @ to_direct, mode="r")), to_direct)


def _stacked(regressions: list[_Regression], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.vstack([weight * one.rows for weight, one in zip(weights, regressions, strict=True)])
    return rows[:, :-1], rows[:, -1]


def _propagated(A: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """x[k+1] = A x[k] + pushes[k], from zero. There is an x for each push."""
    states = np.concatenate([np.zeros_like(pushes[:1]), pushes[:-1]])
    for earlier, later in pairwise(states):
        later += A @ earlier
    return states
