"""A banded quadratic programme, by Mehrotra's interior-point method. Each step takes time in proportion to its size.

SciPy's solvers for such problems are dense or of first order, and the Hessian of a spline is too stiff for the latter.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs

MOST_STEPS = 100  # it takes 10 to 40
TOLERANCE = 1e-10  # on the duality gap, over the objective
SHORT_OF_THE_EDGE = 0.99  # the share of the longest feasible step that is taken, as is customary


def nearest_within(hessian: sparse.sparray, constraints: sparse.sparray, bounds: np.ndarray) -> np.ndarray:
    """The x that minimises xᵀ H x under G x ≥ b. Row i of G may hold only entries near column i."""
    units = 1 / np.sqrt(hessian.diagonal())
    H, G = _scaled(units, hessian, units), constraints @ sparse.diags_array(units)
    norms = np.sqrt((G * G).sum(1))
    G, b = sparse.diags_array(1 / norms) @ G, bounds / norms
    if (size := b.max()) <= 0:
        return np.zeros(len(units))
    b, system = b / size, _System(H, G)
    x, slack = np.zeros(len(units)), 1 - b.clip(max=0)
    force = 1 / slack
    for _ in range(MOST_STEPS):
        unbalanced, short = G.T @ force - H @ x, b + slack - G @ x
        gap = slack @ force
        if gap < TOLERANCE * (x @ (H @ x)) and (abs(short) < TOLERANCE * (1 + slack)).all():
            break
        system.factorise(slack / force)
        target = np.zeros(len(b))
        for is_predictor in (True, False):
            dx, d_force = system.solve(unbalanced, short - slack + target / force)
            d_slack = (target - slack * d_force) / force - slack
            length = min(_room(slack, d_slack), _room(force, d_force))
            if is_predictor:
                predicted = (slack + length * d_slack) @ (force + length * d_force)
                target = (predicted / gap) ** 3 * gap / len(b) - length * d_slack * d_force
        length *= SHORT_OF_THE_EDGE
        x, slack, force = x + length * dx, slack + length * d_slack, force + length * d_force
    return size * units * x


def _scaled(rows: np.ndarray, matrix: sparse.sparray, columns: np.ndarray) -> sparse.sparray:
    return sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)


def _room(values: np.ndarray, changes: np.ndarray) -> float:
    """The share of the changes, up to all, that leaves the values positive."""
    return 1 / max(1, (-changes / values).max())


class _System:
    """H dx − Gᵀ dz = u and G dx + D dz = v. Eliminating dz would lose H beside 1 / D, so the two share one band."""

    def __init__(self, H: sparse.sparray, G: sparse.sparray) -> None:
        whole = sparse.block_array([[H, -G.T], [G, None]], format="coo")
        self._of_x, self._of_z = 2 * np.arange(H.shape[0]), 2 * np.arange(G.shape[0]) + 1
        places = np.append(self._of_x, self._of_z)
        rows, columns = places[whole.row], places[whole.col]
        self._reach = int(abs(rows - columns).max())
        self._band = np.zeros((3 * self._reach + 1, places.max() + 1), order="F")  # as LAPACK keeps it
        self._band[2 * self._reach + rows - columns, columns] = whole.data
        self._band[2 * self._reach, 1::2] = 1

    def factorise(self, D: np.ndarray) -> None:
        self._band[2 * self._reach, self._of_z] = D
        self._factors, self._pivots, _ = dgbtrf(self._band, self._reach, self._reach)

    def solve(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = np.zeros(self._band.shape[1])
        sides[self._of_x], sides[self._of_z] = u, v
        solution, _ = dgbtrs(self._factors, self._reach, self._reach, sides, self._pivots)
        return solution[self._of_x], solution[self._of_z]
