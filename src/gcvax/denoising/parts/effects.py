"""What covariates add to the samples. It is no part of the curve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from gcvax.compilation.program import program
from gcvax.denoising.parts.lines import Lines, vague_precision
from gcvax.denoising.parts.regression import Error, Regression
from gcvax.denoising.trial import Draft, Trial
from gcvax.filters import methods
from gcvax.filters.recursion.step import mean_and_cov
from gcvax.models.model import Model
from gcvax.numerics.linalg import Matrix, Vector

FEWEST_COLUMNS = 16  # to which a regression is padded, so that few sizes are compiled


@dataclass(frozen=True, kw_only=True)
class Effects(Regression):
    """A covariate may resemble a season, as a temperature does. So the lines are fitted along with it.

    The sources of error go on, past its own coefficients, with how those of the `lines` must make up for each.
    """

    design: np.ndarray  # a row for each sample
    lines: tuple[Lines, ...] = ()

    def contribute(self, draft: Draft) -> None:
        draft.effects = self.at_samples

    def __call__(self, t: np.ndarray, nu: int = 0) -> np.ndarray:
        return np.zeros(len(t))

    @property
    def cov(self) -> np.ndarray:
        own = self.cov_factor[:, : len(self.coefficients)]
        return own.T @ own

    def improved(self, trial: Trial) -> Self:
        lines, count = tuple(trial.decomposition.all(Lines)), self.design.shape[1]
        waves = [column for part in lines for column in part.columns(trial.record.t)]
        with_lines = replace(self, at_samples=self.at_samples + sum(part.at_samples for part in lines))
        rows, values = with_lines.whitened(trial, [*self.design.T, *waves])
        priors = np.sqrt(vague_precision(trial)) * np.eye(len(rows))[count:]
        mean, cov = _regressed(np.vstack([priors, rows.T]), np.append(np.zeros(len(priors)), values))
        factor = np.linalg.solve(np.linalg.cholesky(cov[:count, :count]), cov[:count])
        # Under a flat prior, this integrates the coefficients out of the score.
        penalty = -np.log(np.diag(factor)).sum()
        fitted = {"coefficients": mean[:count], "cov_factor": factor, "at_samples": self.design @ mean[:count]}
        return replace(self, lines=lines, penalty=penalty, **fitted)

    def errors(self, samples: np.ndarray, t: np.ndarray, nu: int, term: int | None) -> Iterator[Error]:
        ends = np.cumsum([len(part.coefficients) for part in (self, *self.lines)])
        for row in self.cov_factor:
            own, *others, _ = np.split(row, ends)
            shifts = [replace(part, coefficients=shift) for part, shift in zip(self.lines, others, strict=True)]
            in_curve = sum((shift.in_term(t, nu, term) for shift in shifts), np.zeros(len(t)))
            yield Error(self.design @ own + sum(shift(samples) for shift in shifts), in_curve)


def _regressed(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the coefficients. The filter takes the triangle of [X, y] in place of its rows."""
    triangle, count = np.asarray(np.linalg.qr(np.column_stack([X, y]), mode="r")), X.shape[1]
    size = 2 ** int(np.ceil(np.log2(max(count, FEWEST_COLUMNS))))
    square = np.eye(size)
    square[:count, :count] = triangle[:count, :count]
    mean, cov = map(np.asarray, _posterior(square, np.pad(triangle[:count, -1], (0, size - count))))
    return mean[:count], cov[:count, :count]


@program(is_kept=True, is_minor=True, plain_seconds=lambda *_: 0)
def _posterior(X: Matrix, y: Vector) -> tuple[Vector, Matrix]:
    last, _ = methods.run("square_root", Model.regression(X), y[:, None], jnp.ones(()))
    return mean_and_cov(last)
