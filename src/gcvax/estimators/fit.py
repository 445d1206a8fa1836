"""The result of `smoothing_spline`."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gcvax.estimators.evaluation import Path
from gcvax.estimators.inputs import Clock
from gcvax.estimators.series import Curve
from gcvax.models.process import Process
from gcvax.numerics.checks import checked_count
from gcvax.numerics.settings import on_host
from gcvax.numerics.trees import replaced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from scipy.interpolate import PPoly


class Spline:
    """A fitted curve. Call it for its value or a derivative at any times, inside or beyond the data.

    Attributes:
        gamma: The smoothing parameter, in the caller's units. At order 2 it is SciPy's `lam`.
        dof: The degrees of freedom δ.
        gcv: The GCV score, whichever criterion chose γ.
        noise_std: The standard deviation of the noise on a sample of weight 1.
        samples: The number of values used.
        doubts: Reasons not to trust the fit, each with a remedy. They are also warned of.
        name: The name of the series.
    """

    def __init__(
        self, path: Path, level: np.ndarray, clock: Clock, data: tuple[Any, np.ndarray], name: str, criterion: str
    ) -> None:
        self._path, self._level, self._clock, self._data, self._criterion = path, level, clock, data, criterion
        self._curve: Curve | None = None
        self.gamma, (self.dof, self.gcv, noise_var) = float(path.gamma), path.scores
        self.noise_std = math.sqrt(max(noise_var, 0))
        self.samples, self.name = len(path.series.t), name
        self.doubts: tuple[str, ...] = ()

    def __call__(self, t: Any, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """Derivative `nu` at times t. For a sum of processes, `term` picks one, counted from 0."""
        times, process = self._clock(t), self._process(nu, term)
        values = self._path.mean(times.ravel(), nu, process)
        return (values + process.observation @ self._level if nu == 0 else values).reshape(times.shape)[()]

    @on_host
    def std(self, t: Any, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """The posterior standard deviation of `self(t, nu)`, for `nu` below the order."""
        times = self._clock(t)
        variance = self._path.variance(times.ravel(), nu, self._process(nu, term))
        return (self.noise_std * np.sqrt(variance / self.gamma)).reshape(times.shape)[()]

    @on_host
    def sample(self, key: Any, t: Any, num_samples: int = 1, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """Whole curves from the posterior, `(num_samples, *t.shape)`. `key` is a JAX key or a seed."""
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        times = self._clock(t)
        deviations = self._path.deviations(key, times.ravel(), nu, self._process(nu, term), num_samples)
        return self(t, nu, term=term) + self.noise_std / math.sqrt(self.gamma) * deviations.reshape(-1, *times.shape)

    def to_scipy(self) -> "PPoly":
        """The same polynomial spline, beyond the data too. Dates become `time_unit`s since the first."""
        from scipy.interpolate import PPoly

        series = self._path.series
        if not series.process._order:
            raise ValueError("Only a plain polynomial spline has a SciPy form. Call the fit at the times you need.")
        pieces = np.flatnonzero(np.append(series.steps[:-1] > 0, True))
        # A piece at each end carries the natural extension; the first has no width, to keep its origin.
        knots = np.concatenate([series.t[:1], series.t[pieces], series.t[-1:] + series.spacing])
        coefficients = [d / math.factorial(k) for k, d in enumerate(self._path.derivatives(np.append(-1, pieces)))]
        coefficients[0] += self._level[0]
        return PPoly(coefficients[::-1], knots + (self._clock.origin if self._clock.kind == "numbers" else 0))

    def to_frame(self, t: Any = None, derivatives: int = 0) -> "pd.DataFrame":
        """The fit and its derivatives with their standard errors, at the data's times or at t."""
        import pandas as pd

        columns = {"y": self._data[1]} if t is None else {}
        t = self._data[0] if t is None else t
        for nu in range(checked_count("derivatives", derivatives, 0) + 1):
            label = f"d{nu}" if nu else "fit"
            columns[label], std = self._moments(self._clock(t), nu)
            columns |= {} if std is None else {f"{label}_std": std}
        return pd.DataFrame(columns, index=pd.Index(t if hasattr(t, "isna") else np.asarray(t), name="t"))

    def plot(self, derivatives: int = 1) -> "Figure":
        """The data and the fit with its 95% band, derivatives, and the criterion with its minimum."""
        from gcvax.estimators.plots import spline_figure

        return spline_figure([self], derivatives)

    def __repr__(self) -> str:
        figures = f"gamma={self.gamma:.6g}, dof={self.dof:.5g}, gcv={self.gcv:.6g}, noise_std={self.noise_std:.4g}"
        doubts = f", doubts={len(self.doubts)}" if self.doubts else ""
        return f"Spline({self.name!r}, samples={self.samples}, {figures}{doubts})"

    @on_host
    def _moments(self, times: np.ndarray, nu: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Derivative `nu` at times as the clock gives them, and its standard error if it has one."""
        process = self._path.series.process
        mean = self._path.mean(times, nu, process) + (nu == 0) * process.observation @ self._level
        if 2 * nu > process.continuous_derivatives():
            return mean, None
        return mean, self.noise_std * np.sqrt(self._path.variance(times, nu, process) / self.gamma)

    def _process(self, nu: int, term: int | None) -> Process:
        checked_count("nu", nu, 0)
        process = self._path.series.process
        if term is None:
            return process
        owner = np.repeat(np.arange(len(process._terms)), process._terms)
        return replaced(process, observation=process.observation * (owner == checked_count("term", term, 0, owner[-1])))


class Splines:
    """Several series, each with its own γ. It acts as a `Spline` with a last axis of series.

    Index it by position or name for one of them.
    """

    def __init__(self, fits: Sequence[Spline]) -> None:
        self._fits = list(fits)
        self.gamma, self.dof, self.gcv, self.noise_std, self.samples = (
            np.array([getattr(fit, field) for fit in fits]) for field in ("gamma", "dof", "gcv", "noise_std", "samples")
        )
        self.names = [fit.name for fit in fits]
        self.doubts = tuple(f"{fit.name}: {doubt}" for fit in fits for doubt in fit.doubts)

    def __call__(self, t: Any, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        return np.stack([fit(t, nu, term=term) for fit in self], -1)

    def std(self, t: Any, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        return np.stack([fit.std(t, nu, term=term) for fit in self], -1)

    @on_host
    def sample(self, key: Any, t: Any, num_samples: int = 1, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        keys = jax.random.split(jax.random.key(key) if isinstance(key, int | np.integer) else key, len(self))
        return np.stack([fit.sample(k, t, num_samples, nu, term=term) for k, fit in zip(keys, self, strict=True)], -1)

    def to_scipy(self) -> list["PPoly"]:
        return [fit.to_scipy() for fit in self]

    def to_frame(self, t: Any = None, derivatives: int = 0) -> "pd.DataFrame":
        import pandas as pd

        return pd.concat([fit.to_frame(t, derivatives) for fit in self], axis=1, keys=self.names)

    def plot(self, derivatives: int = 1) -> "Figure":
        from gcvax.estimators.plots import spline_figure

        return spline_figure(self._fits, derivatives)

    def __getitem__(self, which: int | str) -> Spline:
        if isinstance(which, str) and which not in self.names:
            raise KeyError(f"There is no series {which!r}. The series are {self.names}.")
        return self._fits[self.names.index(which) if isinstance(which, str) else which]

    def __iter__(self) -> Iterator[Spline]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return "Splines(\n" + "".join(f"    {fit!r},\n" for fit in self) + ")"
