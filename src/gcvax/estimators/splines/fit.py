"""All that is known of one fitted series: what the results, the plots and the commands read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.doubts import Doubt
from gcvax.estimators.splines.gamma_search import Trace, curve_of
from gcvax.estimators.splines.samples import Samples
from gcvax.estimators.splines.series import Curve

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


class Figures(NamedTuple):
    gamma: float
    dof: float
    gcv: float
    noise_std: float
    samples: int


class Posterior(Protocol):
    """A curve given the samples. Times are 1-D, as the clock gives them, and `term` picks one term of a sum."""

    @property
    def figures(self) -> Figures: ...

    def mean(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray: ...

    def has_band(self, nu: int) -> bool:
        """Whether this derivative has a finite variance."""

    def std(self, t: np.ndarray, nu: int, term: int | None = None) -> np.ndarray: ...

    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        """Draws of the curve less its mean, `(count, len(t))`."""

    def to_scipy(self, origin: float) -> "PPoly":
        """The curve in times that count from `origin`."""


class Search(NamedTuple):
    """The criterion that chose γ, and its values on the way."""

    criterion: str
    traces: list[Trace]
    member: int = 0

    @property
    def curve(self) -> Curve:
        return curve_of(self.member, self.traces)


class Findings(NamedTuple):
    """What `denoise` found beside the curve."""

    parts: dict[str, Any]
    lines: tuple[str, ...]
    outliers: np.ndarray  # in the caller's order
    jumps: np.ndarray  # their times, as the clock gives them
    autocorrelation: np.ndarray  # of the residuals, from lag 1
    expected_autocorrelation: np.ndarray


@dataclass(frozen=True)
class Fit:
    samples: Samples
    posterior: Posterior
    search: Search | None
    doubts: tuple[Doubt, ...]
    findings: Findings | None = None

    @property
    def is_seasonal(self) -> bool:
        return self.findings is not None and bool(self.findings.parts["harmonics"])

    def flags(self) -> dict[str, np.ndarray]:
        """The columns that mark samples."""
        return {} if self.findings is None else {"outlier": self.findings.outliers}

    def with_band(self, t: np.ndarray, nu: int, term: int | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """Derivative `nu`, and its standard error if it has one."""
        posterior = self.posterior
        return posterior.mean(t, nu, term), posterior.std(t, nu, term) if posterior.has_band(nu) else None

    def columns(self, t: np.ndarray, derivatives: int) -> dict[str, np.ndarray]:
        """The fit and its derivatives with their standard errors: fit, fit_std, d1, d1_std and so on."""
        columns = {}
        for nu in range(derivatives + 1):
            label = f"d{nu}" if nu else "fit"
            columns[label], std = self.with_band(t, nu)
            if std is not None:
                columns[f"{label}_std"] = std
        if self.is_seasonal:
            trend = self.posterior.mean(t, 0, 0)
            columns |= {"trend": trend, "trend_std": self.posterior.std(t, 0, 0), "season": columns["fit"] - trend}
            if derivatives and self.posterior.has_band(1):
                columns |= {"trend_d1": self.posterior.mean(t, 1, 0), "trend_d1_std": self.posterior.std(t, 1, 0)}
        return columns
