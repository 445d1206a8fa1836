"""Fisher's scoring: the step of a search for a vector, where the likelihood comes with its innovations.

Their derivatives give the expected curvature at the first step, which BFGS has to learn. With BFGS, `denoise` took 3.6
times the passes to the same error on eight signals.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from gcvax.numerics.cores import each_pass
from gcvax.tuning.descent import LONGEST_STEP

NUDGE = 1e-3  # of a parameter, for a difference
DAMPING = 0.1  # information that every parameter is given, which bounds a step as in Levenberg and Marquardt
NEGLIGIBLE = 0.01  # nats
SHARES = 1, 0.4, 0.1  # of the step, that are tried in turn


class Filtered(Protocol):
    """A run of a filter. Its variances are relative to a `scale` that is profiled out."""

    errors: np.ndarray
    log_variances: np.ndarray
    is_free: np.ndarray  # whether an error counts, and was not used up by the diffuse start
    scale: float
    states: int

    @property
    def forward_score(self) -> float:
        """The log-likelihood and the log prior."""


Run = TypeVar("Run", bound=Filtered)


def scoring_step(
    run_at: Callable[[np.ndarray], Run],
    here: Run,
    values: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    prior_curvature: np.ndarray,
) -> Run:
    """A run with a better score than the one `here`, at `values`, or else that one. A change of 1 should be large."""

    def difference(unit: np.ndarray) -> tuple[float, np.ndarray]:
        return _difference(here, run_at(values + NUDGE * unit))

    differences = each_pass(difference, list(np.eye(len(values))), samples=len(here.errors), states=here.states)
    slope, jacobian = (np.array(column) / NUDGE for column in zip(*differences, strict=True))
    information = jacobian @ jacobian.T + np.diag(prior_curvature + DAMPING)
    if not np.isfinite(information).all() or not np.isfinite(slope).all():
        return here
    low, high = bounds
    may_move = np.where(slope > 0, values < high, values > low)
    step = np.zeros(len(values))
    step[may_move] = np.linalg.solve(information[may_move][:, may_move], slope[may_move])
    if slope @ step < NEGLIGIBLE:
        return here
    step /= max(abs(step).max() / LONGEST_STEP, 1)
    runs = (run_at((values + share * step).clip(low, high)) for share in SHARES)
    return next((run for run in runs if run.forward_score > here.forward_score), here)


def _difference(here: Filtered, nudged: Filtered) -> tuple[float, np.ndarray]:
    """Of the score, and of a vector whose inner products are Fisher's information with the scale profiled out."""
    of_errors = (nudged.errors - here.errors) / np.sqrt(np.exp(here.log_variances) * here.scale)
    of_variances = (nudged.log_variances - here.log_variances)[here.is_free]
    vector = np.append(of_errors, (of_variances - of_variances.mean()) / np.sqrt(2))
    return nudged.forward_score - here.forward_score, vector
