"""The signal of one decomposition: its predictor, through the link of its family if it has one."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves.functionals import Functionals
from gcvax.denoising.parts.family import Linked
from gcvax.denoising.predictor import Predictor
from gcvax.denoising.trial import Trial


class LinkedCurve(Predictor):
    """A season is what it adds to the terms before it, so that they sum to the whole. Errors are to first order."""

    def __init__(self, trial: Trial, scale: float) -> None:
        super().__init__(trial, scale)
        self._family = trial.decomposition[Linked]
        self._pulse_sizes = self._family.change_of_predictor(self._pulse_sizes, self._pulse_rows)

    def mean(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        if term:
            return self._family.unit * (self._amounts(t, nu, term)[nu] - self._amounts(t, nu, term - 1)[nu])
        return self._family.unit * self._amounts(t, nu, term)[nu] + self._family.zero * (nu == 0)

    def variance(self, t: np.ndarray, nu: int, term: int | None) -> np.ndarray:
        """An error in the predictor's level scales the derivatives too. The two errors are nearly independent."""
        of_derivative, of_level = self._sensitivities(t, nu, term)
        variance = of_derivative**2 * super().variance(t, nu, term)
        return variance + of_level**2 * super().variance(t, 0, term) if nu else variance

    def variances(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        of_derivative, of_level = map(functionals.times, self._sensitivities(functionals.t, nu, term))
        variances = super().variances(of_derivative, nu, term)
        return variances + super().variances(of_level, 0, term) if nu else variances

    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        of_derivative, of_level = self._sensitivities(t, nu, term)
        deviations = of_derivative * super().deviations(key, t, nu, term, count)
        return deviations + of_level * super().deviations(key, t, 0, term, count) if nu else deviations

    def _sensitivities(self, t: np.ndarray, nu: int, term: int | None) -> tuple[np.ndarray, np.ndarray]:
        family, amounts = self._family, self._amounts(t, nu, term)
        return family.unit * family.slope(amounts[0]), family.unit * amounts[nu] * (
            1 - 2 * family.saturation * amounts[0]
        )

    def _amounts(self, t: np.ndarray, nu: int, last: int | None) -> list[np.ndarray]:
        """Derivatives 0 to `nu` of the mean amount μ of the terms up to `last`, from μ′ = η′ (μ − saturation μ²)."""
        terms = [None] if last is None else range(last + 1)
        linear = super().mean
        predictors = [np.sum([linear(t, k, term) for term in terms], 0) for k in range(nu + 1)]
        amounts, slopes = [self._family.mean(predictors[0])], []
        for k in range(nu):
            slopes.append(amounts[k] - self._family.saturation * _leibniz(amounts, amounts, k))
            amounts.append(_leibniz(predictors[1:], slopes, k))
        return amounts


def curve_of(trial: Trial) -> Predictor:
    widening = math.prod(part.overconfidence(trial) for part in trial.decomposition)
    kind = LinkedCurve if trial.decomposition.get(Linked) else Predictor
    return kind(trial, trial.expected_scale * widening)


def _leibniz(first: list[np.ndarray], second: list[np.ndarray], nu: int) -> np.ndarray:
    """Derivative `nu` of a product, from those of its factors."""
    return np.sum([math.comb(nu, k) * first[k] * second[nu - k] for k in range(nu + 1)], 0)
