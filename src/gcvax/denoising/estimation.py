"""Raising the score of one model: sweeps in which each part improves itself, and then all parameters move together."""

from itertools import accumulate, pairwise

import numpy as np

from gcvax.denoising.trial import Part, Trial
from gcvax.tuning.scoring import scoring_step

SETTLED = 0.1  # nats that a sweep gains, for each 1,000 samples or fewer
PATIENCE = 8  # sweeps at the present gain, within which a trial must be able to reach its goal
SELDOM = 4  # sweeps between steps that are costly, or that last gained little (judged, for time)
WORTH_REPEATING = 4  # times the gain at which a trial is settled (judged, for time)
PRIOR_STEP = 0.2  # of the differences that give a prior's curvature. It is long, to reach across a hinge


def settled(trial: Trial, sweeps: int, goal: float = -np.inf, frozen: tuple[type[Part], ...] = ()) -> Trial:
    """The best trial on the way. A sweep may lose, since the parts move at once, and the next often makes up for it."""
    best, idle_sweeps, next_turn = trial, 0, 0
    small = SETTLED * max(len(trial.errors) / 1000, 1) ** 0.5
    for sweep in range(sweeps):
        if not trial.is_sound:
            break
        trial = trial.having(
            *(part.improved(trial) for part in trial.decomposition if not part.is_costly or sweep % SELDOM == 1)
        )
        if sweep >= next_turn:
            trial, before = with_parameters_moved(trial, frozen), trial
            next_turn = sweep + (1 if trial.forward_score > before.forward_score + WORTH_REPEATING * small else SELDOM)
        gain = trial.score - best.score
        best = trial if gain > 0 else best
        idle_sweeps = 0 if gain > small else idle_sweeps + 1
        is_hopeless = sweep >= 1 and best.score + PATIENCE * abs(gain) < goal
        if idle_sweeps == 2 or is_hopeless:
            break
    best.notes.clear()
    return best


def with_parameters_moved(trial: Trial, frozen: tuple[type[Part], ...] = ()) -> Trial:
    """A step of Fisher's scoring in those of all parts."""
    parts = [part for part in trial.decomposition if part.parameters(trial.record) and not isinstance(part, frozen)]
    parameters = [part.parameters(trial.record) for part in parts]
    values, low, high = np.concatenate(parameters).T
    places = [slice(*ends) for ends in pairwise(accumulate(map(len, parameters), initial=0))]

    def with_values(to: np.ndarray) -> list[Part]:
        changed = [(part, own) for part, own in zip(parts, places, strict=True) if (to[own] != values[own]).any()]
        return [part.with_values(list(to[own])) for part, own in changed]

    def prior_curvature(change: np.ndarray) -> float:
        (ahead,), (behind,) = with_values(values + change), with_values(values - change)
        here = trial.decomposition[type(ahead)].log_prior(trial)
        return max(2 * here - ahead.log_prior(trial) - behind.log_prior(trial), 0) / (change @ change)

    curvatures = np.array([prior_curvature(change) for change in PRIOR_STEP * np.eye(len(values))])
    return scoring_step(lambda to: trial.having(*with_values(to)), trial, values, (low, high), curvatures)
