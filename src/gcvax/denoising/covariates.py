"""Covariates on their way into the search, and their effects on the way out."""

from typing import NamedTuple

import numpy as np

from gcvax.curves.fit import Effects
from gcvax.denoising.averaging import Pool
from gcvax.denoising.parts import effects
from gcvax.denoising.record import Units
from gcvax.inputs.covariates import Design
from gcvax.inputs.samples import Samples
from gcvax.numerics.checks import require

CONFOUNDED = 1e-8  # the share of a column that the others leave, below which it is rounding


class Adjustment(NamedTuple):
    """A first estimate is taken off the values, since offsets may dwarf the signal whose spread the priors go by."""

    design: Design
    rows: np.ndarray  # the caller's
    first: np.ndarray  # coefficients

    @classmethod
    def of(cls, samples: Samples, rows: np.ndarray, order: int) -> "Adjustment | None":
        """For rows in order of time, beside a trend of up to this order. It comes from the changes between them."""
        if samples.covariates is None:
            return None
        design = samples.covariates.design(rows)
        _require_distinct(design, samples.t[rows], order)
        changes = np.diff(design.matrix, axis=0)
        return cls(design, rows, np.linalg.lstsq(changes, np.diff(samples.y[rows]))[0])

    @property
    def taken_off(self) -> np.ndarray:
        return self.design.matrix @ self.first

    def found(self, pool: Pool, units: Units, length: int) -> Effects:
        """Averaged over the decompositions, for a series of this length."""
        weights, (_, names, to_effects, _) = pool.weights(), self.design
        parts = [trial.decomposition.get(effects.Effects) for trial in pool.trials]
        coefficients, variances = np.zeros((len(parts), len(self.first))), np.zeros((len(parts), len(names)))
        for k, (part, trial) in enumerate(zip(parts, pool.trials, strict=True)):
            if part:  # there is none if every covariate has a single label
                coefficients[k] = part.coefficients
                variances[k] = np.diag(to_effects @ part.cov @ to_effects.T) * trial.expected_scale / trial.scale
        mean = weights @ coefficients
        std = units.size * np.sqrt(weights @ (variances + ((coefficients - mean) @ to_effects.T) ** 2))
        whole, at_samples = self.first + units.size * mean, np.full(length, np.nan)
        at_samples[self.rows] = self.design.matrix @ whole
        return Effects(names, to_effects @ whole, std, at_samples)


def _require_distinct(design: Design, t: np.ndarray, order: int) -> None:
    columns = np.hstack([np.vander(2 * (t - t[0]) / np.ptp(t) - 1, order), design.matrix])
    require(
        len(t) > columns.shape[1] + 2, f"{len(t)} samples are too few for {len(design.names)} effects beside a curve."
    )
    left = abs(np.diag(np.linalg.qr(columns, mode="r")))
    for owner, is_distinct in zip(
        design.owners, (left > CONFOUNDED * np.linalg.norm(columns, axis=0))[order:], strict=True
    ):
        require(
            is_distinct,
            f"The effect of {owner} cannot be told from the curve and the covariates before it: it is constant, "
            "follows the time, or repeats them. Leave it out.",
        )
