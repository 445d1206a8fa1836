"""Which samples a fitted reading sets aside, or trusts less."""

import numpy as np

from gcvax.estimators.splines.denoising.reading import Trial
from gcvax.estimators.splines.denoising.screening import Screen, has_a_shape
from gcvax.estimators.splines.denoising.tuning import retuned

SPREAD = 20.0  # of outliers, in standard deviations


def standard_scores(trial: Trial) -> np.ndarray:
    """Each sample's error as predicted from all the others that are trusted, over its standard deviation."""
    found, trust = trial.evidence, trial.reading.trust
    residuals, white = trial.record.y - found.fitted, trial.rows.white[1:]
    if_aside = residuals / np.sqrt(trial.scale) / np.sqrt(white + found.fitted_var.clip(0))
    squares = found.white_asked / np.maximum(found.white_dof, 1e-9)
    return np.where(trust > 0, np.sign(residuals) * np.sqrt(squares), if_aside)


def reconsidered(trial: Trial, screen: Screen, *, expected: bool) -> np.ndarray:
    """The samples to set aside. With `expected`, the caller has said that there are outliers."""
    from scipy.ndimage import maximum_filter1d

    scores, aside = standard_scores(trial), trial.reading.trust == 0
    # Beyond this an outlier is the likelier cause, at the rate seen so far.
    rate = max(int(np.sum(aside & (abs(scores) > 5))), 0.02 * len(scores) if expected else 0.2) / len(scores)
    wild = scores**2 > 2 * np.log(SPREAD * (1 - rate) / rate)
    wild &= abs(trial.residuals) > 1.5 * trial.record.rounding
    # One wild sample makes its neighbours look wild, and so does a step.
    trusted_squares = np.where(aside, 0, scores**2)
    is_worst = trusted_squares == maximum_filter1d(trusted_squares, 5)
    jump = trial.evidence.jump
    beats_a_step = trusted_squares > 0.999 * np.maximum(jump, np.append(0, jump[:-1]))
    # On a steep signal, the running median sees neither outliers nor pulses.
    shaped = screen.shaped | (has_a_shape(scores, wild & aside, keep_pulses=not expected) & ~screen.wild)
    return screen.stuck | (wild & (aside | (is_worst & beats_a_step)) & ~shaped)


def with_heavy_tails(trial: Trial) -> tuple[Trial, float]:
    """The reading under Student's noise, by reweighting, and its degrees of freedom: infinity if it is normal."""
    kept, usual = trial.reading.trust > 0, trial.rows.white[1:]
    degrees = np.inf if trial.reading.noise_order else _student_degrees(standard_scores(trial)[kept])
    for _ in range(4 if degrees < np.inf else 0):
        found = trial.evidence
        squares = ((trial.record.y - found.fitted) ** 2 / trial.scale + found.fitted_var) / usual
        trial = retuned(trial.changed(trust=kept * (degrees + 1) / (degrees + squares)))
    return trial, degrees


def _student_degrees(scores: np.ndarray) -> float:
    """Those of the t distribution that suits the scores, or infinity if a normal one does as well."""
    from scipy.special import gammaln

    def log_likelihood(degrees: float) -> float:
        variance = np.mean(squares)
        for _ in range(10):
            variance = np.mean(squares * (degrees + 1) / (degrees + squares / variance))
        constant = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - np.log(degrees * variance) / 2
        return float(len(squares) * constant - (degrees + 1) / 2 * np.log1p(squares / variance / degrees).sum())

    squares = scores[:: 1 + len(scores) // 20_000] ** 2
    values = {degrees: log_likelihood(degrees) for degrees in (2, 3, 4, 6, 9, 1e6)}
    best = max(values, key=values.__getitem__)
    return best if values[best] > values[1e6] + np.log(len(squares)) else np.inf
