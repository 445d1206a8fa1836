"""All that is known of one fitted series: what the results, the plots and the commands read."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves.functionals import Functionals
from gcvax.doubts import Doubt
from gcvax.inputs.grids import in_long_gaps
from gcvax.inputs.samples import Samples

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

BLOCK = 2**20  # times that are evaluated at once, which bounds the memory that a long grid takes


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

    def stds(self, functionals: Functionals, nu: int, term: int | None) -> np.ndarray:
        """The standard errors of weighted sums of a derivative's values."""

    def deviations(self, key: PRNGKeyArray, t: np.ndarray, nu: int, term: int | None, count: int) -> np.ndarray:
        """Draws of the curve less its mean, `(count, len(t))`."""

    def to_scipy(self, origin: float) -> "PPoly":
        """The curve in times that count from `origin`."""


class Search(Protocol):
    """How γ was chosen."""

    @property
    def label(self) -> str:
        """The name of the criterion."""

    @property
    def curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each γ that was tried, with the criterion and the degrees of freedom there."""


class Effects(NamedTuple):
    """Of covariates."""

    names: list[str]
    value: np.ndarray
    value_std: np.ndarray
    at_samples: np.ndarray  # their sum, in the caller's order. NaN in a row that was not used


class Findings(NamedTuple):
    """What `denoise` found beside the curve."""

    parts: dict[str, Any]
    lines: tuple[str, ...]
    outliers: np.ndarray  # in the caller's order
    jumps: np.ndarray  # their times, as the clock gives them
    autocorrelation: np.ndarray  # of the residuals, from lag 1
    expected_autocorrelation: np.ndarray
    noise_levels: np.ndarray | float = 1.0  # what multiplies each sample's variance, in the caller's order
    effects: Effects | None = None
    periods: tuple[float, ...] = ()  # of the seasons, as the clock gives them


@dataclass(frozen=True)
class Fit:
    samples: Samples
    posterior: Posterior
    search: Search | None
    doubts: tuple[Doubt, ...]
    findings: Findings | None = None
    order: int | None = None  # if it is a polynomial smoothing spline
    unclipped: Posterior | None = None  # if the curve is held above zero, the one that is not
    bands: dict = field(default_factory=dict, init=False, repr=False)  # those worked out so far, by derivative and term

    @property
    def is_blank(self) -> bool:
        """Whether there were too few samples for a curve."""
        return not self.posterior.figures.samples

    @property
    def is_seasonal(self) -> bool:
        return self.findings is not None and bool(self.findings.parts["harmonics"])

    @property
    def jumps(self) -> np.ndarray:
        return np.zeros(0) if self.findings is None else self.findings.jumps

    @property
    def effects(self) -> Effects | None:
        return self.findings.effects if self.findings else None

    @property
    def adjusted(self) -> np.ndarray:
        """The values, less the effects of any covariates."""
        return self.samples.y if self.effects is None else self.samples.y - np.nan_to_num(self.effects.at_samples)

    @property
    def finest_period(self) -> float:
        """Of the harmonics of its seasons. At uneven times it may be far shorter than the steps."""
        seasons = zip(self.findings.periods, self.findings.parts["harmonics"], strict=True) if self.findings else ()
        return min((period / harmonics for period, harmonics in seasons), default=np.inf)

    @property
    def residuals(self) -> np.ndarray:
        return self.adjusted - self.posterior.mean(self.samples.t, 0)

    def times(self) -> np.ndarray:
        """The distinct times of the samples that were used, in order."""
        return np.unique(self.samples.t[self.samples.usable()])

    def kept(self) -> np.ndarray:
        """The rows that were used and not set aside, in order of time."""
        rows = np.arange(len(self.samples.t))[self.samples.usable()]
        return rows if self.findings is None else rows[~self.findings.outliers[rows]]

    def noise_std(self, t: np.ndarray) -> np.ndarray:
        """That of the samples around each time."""
        if self.is_blank:
            return np.full(np.shape(t), np.nan)
        rows, levels = self.kept(), 1.0 if self.findings is None else self.findings.noise_levels
        relative = np.broadcast_to(levels, self.samples.t.shape)[rows] / self.samples.weights[rows]
        return self.posterior.figures.noise_std * np.sqrt(np.interp(t, self.samples.t[rows], relative))

    @property
    def trend(self) -> int | None:
        """The term that a summary or a plot answers for. A season's swings would hide the trend's."""
        return 0 if self.is_seasonal else None

    def of_samples(self) -> dict[str, np.ndarray]:
        """The columns that only the samples have."""
        flags = {} if self.findings is None else {"outlier": self.findings.outliers}
        return flags | ({} if self.effects is None else {"effects": self.effects.at_samples})

    def with_band(self, t: np.ndarray, nu: int, term: int | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """Derivative `nu`, and its standard error if it has one."""
        posterior = self.posterior
        return posterior.mean(t, nu, term), posterior.std(t, nu, term) if posterior.has_band(nu) else None

    def columns(
        self, t: np.ndarray, derivatives: int, *, readings: bool = False, max_gap: float | None = None
    ) -> dict[str, np.ndarray]:
        """The fit and its derivatives with their standard errors: fit, fit_std, d1, d1_std and so on.

        `readings` adds the error of a new reading. Times in a gap longer than `max_gap` get NaN.
        """
        count = 1 + len(t) // max(BLOCK, len(self.samples.t) + 1)
        blocks = [self._columns(block, derivatives, readings) for block in np.array_split(t, count)]
        columns = {label: np.concatenate([block[label] for block in blocks]) for label in blocks[0]}
        if max_gap is not None and not self.is_blank:
            is_empty = in_long_gaps(t, self.times(), max_gap)
            columns = {label: np.where(is_empty, np.nan, values) for label, values in columns.items()}
        return columns

    def _columns(self, t: np.ndarray, derivatives: int, readings: bool) -> dict[str, np.ndarray]:
        columns = {}
        for nu in range(derivatives + 1):
            label = f"d{nu}" if nu else "fit"
            columns[label], std = self.with_band(t, nu)
            if std is not None:
                columns[f"{label}_std"] = std
            if readings and not nu:
                columns["reading_std"] = np.hypot(columns["fit_std"], self.noise_std(t))
        if self.is_seasonal:
            trend = self.posterior.mean(t, 0, 0)
            columns |= {"trend": trend, "trend_std": self.posterior.std(t, 0, 0), "season": columns["fit"] - trend}
            if derivatives and self.posterior.has_band(1):
                columns |= {"trend_d1": self.posterior.mean(t, 1, 0), "trend_d1_std": self.posterior.std(t, 1, 0)}
        return columns
