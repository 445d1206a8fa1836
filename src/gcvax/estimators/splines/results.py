"""The result of `smoothing_spline`."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.doubts import Doubt
from gcvax.estimators.arrays import is_pandas
from gcvax.estimators.clock import Times
from gcvax.estimators.splines.fit import Fit
from gcvax.estimators.splines.fits import Fits
from gcvax.numerics.checks import checked_count, shown, warn_caller
from gcvax.numerics.settings import on_host

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy.interpolate import PPoly

MOST_LISTED = 20  # series in a repr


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

    def __init__(self, fit: Fit) -> None:
        self._fit, self.name = fit, fit.samples.name
        self.gamma, self.dof, self.gcv, self.noise_std, self.samples = fit.posterior.figures
        self.doubts: tuple[Doubt, ...] = fit.doubts

    def __call__(self, t: Times, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """Derivative `nu` at times t. For a sum of processes, `term` picks one, counted from 0."""
        times = self._fit.samples.clock(t)
        return self._fit.posterior.mean(times.ravel(), checked_count("nu", nu, 0), term).reshape(times.shape)[()]

    def derivative(self, t: Times, nu: int = 1, *, term: int | None = None) -> np.ndarray:
        """The slope at times t, or a higher derivative. It is `self(t, nu)`."""
        return self(t, nu, term=term)

    def std(self, t: Times, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """The posterior standard deviation of `self(t, nu)`, for `nu` below the order."""
        times = self._fit.samples.clock(t)
        return self._fit.posterior.std(times.ravel(), checked_count("nu", nu, 0), term).reshape(times.shape)[()]

    def sample(
        self, key: PRNGKeyArray | int, t: Times, num_samples: int = 1, nu: int = 0, *, term: int | None = None
    ) -> np.ndarray:
        """Whole curves from the posterior, `(num_samples, *t.shape)`. `key` is a JAX key or a seed."""
        mean, times = self(t, nu, term=term), self._fit.samples.clock(t)
        deviations = self._fit.posterior.deviations(_as_key(key), times.ravel(), nu, term, num_samples)
        return mean + deviations.reshape(-1, *times.shape)

    def to_scipy(self) -> "PPoly":
        """The same polynomial spline, beyond the data too. Dates become `time_unit`s since the first."""
        clock = self._fit.samples.clock
        return self._fit.posterior.to_scipy(clock.origin if clock.kind == "numbers" else 0)

    def to_frame(self, t: Times = None, derivatives: int = 0) -> "pd.DataFrame":
        """The fit and its derivatives with their standard errors, at the data's times or at t."""
        import pandas as pd

        samples = self._fit.samples
        data, flags = ({"y": samples.y}, self._fit.flags()) if t is None else ({}, {})
        t = samples.labels if t is None else t
        columns = self._fit.columns(samples.clock(t), checked_count("derivatives", derivatives, 0))
        return pd.DataFrame(data | columns | flags, index=pd.Index(t if is_pandas(t) else np.asarray(t), name="t"))

    def plot(self, derivatives: int = 1, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """The data and the fit with its 95% band, derivatives, and the criterion with its minimum.

        With `ax`, only the data and the fit are drawn there, and a derivative in each further axes.
        """
        from gcvax.estimators.splines.plots import drawn_into, spline_figure

        return spline_figure([self._fit], [self.name], derivatives) if ax is None else drawn_into(ax, [self._fit])

    def __repr__(self) -> str:
        figures = f"gamma={self.gamma:.6g}, dof={self.dof:.5g}, gcv={self.gcv:.6g}, noise_std={self.noise_std:.4g}"
        doubts = f", doubts={len(self.doubts)}" if self.doubts else ""
        return f"Spline({self.name!r}, samples={self.samples}, {figures}{doubts})"


class Splines:
    """Several series, each with its own γ. It acts as a `Spline` whose results are shaped like y.

    Index it by position or by a column's label for one of them.
    """

    def __init__(self, fits: Fits, kind: type[Spline] = Spline) -> None:
        self._fits, self._kind, self.names = fits, kind, fits.data.names
        self.gamma, self.dof, self.gcv, self.noise_std, samples = fits.figures().T.reshape(-1, *fits.data.shape)
        self.samples, self.doubts = samples.astype(int), tuple(fits.doubts())

    def __call__(self, t: Times, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        times = self._fits.data.clock(t)
        return self._fits.data.arranged(self._fits.mean(times.ravel(), checked_count("nu", nu, 0), term), times.shape)

    def derivative(self, t: Times, nu: int = 1, *, term: int | None = None) -> np.ndarray:
        return self(t, nu, term=term)

    def std(self, t: Times, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        times = self._fits.data.clock(t)
        return self._fits.data.arranged(self._fits.std(times.ravel(), checked_count("nu", nu, 0), term), times.shape)

    @on_host
    def sample(
        self, key: PRNGKeyArray | int, t: Times, num_samples: int = 1, nu: int = 0, *, term: int | None = None
    ) -> np.ndarray:
        keys = jax.random.split(_as_key(key), len(self))
        draws = np.stack([fit.sample(k, t, num_samples, nu, term=term) for k, fit in zip(keys, self, strict=True)], 1)
        return np.stack([self._fits.data.arranged(draw, draws.shape[2:]) for draw in draws])

    def to_scipy(self) -> list["PPoly"]:
        return [fit.to_scipy() for fit in self]

    def to_frame(self, t: Times = None, derivatives: int = 0) -> "pd.DataFrame":
        import pandas as pd

        return pd.concat([fit.to_frame(t, derivatives) for fit in self], axis=1, keys=self.names)

    def plot(self, derivatives: int = 1, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        from gcvax.estimators.splines.plots import MOST_SERIES, drawn_into, spline_figure

        fits = list(islice(self._fits, MOST_SERIES))
        return spline_figure(fits, self.names, derivatives) if ax is None else drawn_into(ax, fits)

    def __getitem__(self, which: Hashable) -> Spline:
        if isinstance(which, slice):
            return [self._kind(self._fits[k]) for k in range(len(self))[which]]
        return self._kind(self._fits[self._position(which)])

    def __iter__(self) -> Iterator[Spline]:
        return map(self._kind, self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        lines = [f"    {fit!r},\n" for fit in islice(self, MOST_LISTED)]
        more = f"    and {len(self) - MOST_LISTED} more\n" if len(self) > MOST_LISTED else ""
        return "Splines(\n" + "".join(lines) + more + ")"

    def _position(self, which: Hashable) -> int:
        keys, shape = self._fits.data.keys, self._fits.data.shape
        if isinstance(which, int | np.integer) and -len(self) <= which < len(self):
            if which in keys and keys[which] != which:
                warn_caller(
                    f"[{which}] is the series at that position. For the one labelled {which}, use [{str(which)!r}]."
                )
            return int(which) % len(self)
        if len(shape) > 1 and isinstance(which, tuple):
            return int(np.arange(len(self)).reshape(shape)[which].item())
        for known in (keys, list[Hashable](self.names)):
            if which in known:
                return known.index(which)
        fault = IndexError if isinstance(which, int | np.integer) else KeyError
        raise fault(f"There is no series {shown(which)}. The series are {shown(self.names)}.")


@on_host
def _as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key
