"""Raising the score of one model: sweeps in which each part improves itself, and then all parameters move together.

They move by Fisher's scoring. With the BFGS of `tune`, eight signals took 3.6 times the passes to the same error.
"""

from itertools import accumulate, pairwise

import numpy as np

from gcvax.denoising.parts.trend import Trend
from gcvax.denoising.trial import Part, Trial

SETTLED = 0.1  # nats that a sweep gains, for each 1,000 samples or fewer
PATIENCE = 8  # sweeps at the present gain, within which a trial must be able to reach its goal
NUDGE, LONGEST_TURN = 1e-3, 1.5  # of a parameter: for a difference, and in one step
SPLICE_PRICE = 4.0  # nats for each switch, for a start only
SELDOM = 4  # sweeps between steps that are costly, or that last gained little (judged, for time)
WORTH_REPEATING = 5  # times the gain at which a trial is settled (judged, for time)
PRIOR_STEP = 0.2  # of the differences that give a prior's curvature. It is long, to reach across a hinge
DAMPING = 0.1  # information that every parameter is given, which bounds a step as in Levenberg and Marquardt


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
            trial, before = scoring_step(trial, frozen), trial
            next_turn = sweep + (1 if trial.forward_score > before.forward_score + WORTH_REPEATING * small else SELDOM)
        gain = trial.score - best.score
        best = trial if gain > 0 else best
        idle_sweeps = 0 if gain > small else idle_sweeps + 1
        is_hopeless = sweep >= 1 and best.score + PATIENCE * abs(gain) < goal
        if idle_sweeps == 2 or is_hopeless:
            break
    best.notes.clear()
    return best


def scoring_step(trial: Trial, frozen: tuple[type[Part], ...] = ()) -> Trial:
    """A step of Fisher's scoring in all parameters, with derivatives of the innovations by differences."""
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

    units = np.eye(len(values))
    slopes, sensitivities = zip(
        *(_sensitivity(trial, trial.having(*with_values(values + NUDGE * u))) for u in units), strict=True
    )
    slope, jacobian = np.array(slopes), np.array(sensitivities)
    information = jacobian @ jacobian.T + np.diag([prior_curvature(PRIOR_STEP * unit) + DAMPING for unit in units])
    if not np.isfinite(information).all() or not np.isfinite(slope).all():
        return trial
    is_free = np.where(slope > 0, values < high, values > low)
    step = np.zeros(len(values))
    step[is_free] = np.linalg.solve(information[is_free][:, is_free], slope[is_free])
    if slope @ step < SETTLED / 10:
        return trial
    step /= max(abs(step).max() / LONGEST_TURN, 1)
    for share in (1, 0.4, 0.1):
        moved = trial.having(*with_values((values + share * step).clip(low, high)))
        if moved.forward_score > trial.forward_score:
            return moved
    return trial


def _sensitivity(trial: Trial, nudged: Trial) -> tuple[float, np.ndarray]:
    """The slope of the score, and a vector whose inner products are Fisher's information with σ² profiled out."""
    of_errors = (nudged.errors - trial.errors) / np.sqrt(trial.variances * trial.scale)
    of_variances = (nudged.log_variances - trial.log_variances)[trial.is_free]
    vector = np.append(of_errors, (of_variances - of_variances.mean()) / np.sqrt(2))
    return (nudged.forward_score - trial.forward_score) / NUDGE, vector / NUDGE


def at_best_bandwidth(trial: Trial, narrowest: float = 0.7) -> Trial:
    """With an even trend, from a grid: the score often has a peak for each scale in the signal."""
    trend, level, samples = trial.decomposition[Trend], trial.draft.typical_level, len(trial.errors)
    widest = max(samples / 3, narrowest)
    bandwidths = np.geomspace(narrowest, widest, min(int(np.log2(widest / narrowest)) + 2, 12))
    trials = (trial.having(trend.at_bandwidth(bandwidth, level)) for bandwidth in bandwidths)
    return max(trials, key=lambda one: one.forward_score)


def spliced(first: Trial, second: Trial) -> Trial | None:
    """The first of two trials of one model, with the stretches in which the second scores better."""
    where = _better_stretches(second.sample_scores() - first.sample_scores())
    if where.all() or not where.any():
        return None
    others = {part.place: part for part in second.decomposition}
    return first.having(
        *(part.spliced(others[part.place], where, second.scale / first.scale) for part in first.decomposition)
    )


def _better_stretches(gains: np.ndarray) -> np.ndarray:
    """The flags with the largest sum of gains, less a price for each switch, by Viterbi's algorithm."""
    leads = accumulate(gains.tolist(), lambda lead, gain: min(max(lead, -SPLICE_PRICE), SPLICE_PRICE) + gain)
    lead = np.fromiter(leads, float)
    decided = np.append(np.flatnonzero(abs(lead[:-1]) > SPLICE_PRICE), len(lead) - 1)
    return lead[decided[np.searchsorted(decided, np.arange(len(lead)))]] > 0
