"""`Spline`: a fit as its caller sees it."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves.crossings import crossings as crossings_of
from gcvax.curves.fit import Fit
from gcvax.curves.integrals import changes, integral
from gcvax.curves.marks import Marks
from gcvax.curves.peaks import peaks as peaks_of
from gcvax.doubts import Doubt
from gcvax.inputs.arrays import numbers
from gcvax.inputs.clock import Span, Times
from gcvax.inputs.data_arrays import Axes
from gcvax.inputs.frames import copied
from gcvax.numerics.checks import checked_count, require, shown
from gcvax.numerics.settings import on_host

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.axes import Axes as Panel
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

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> spline = gcvax.smoothing_spline(t, y)
        >>> print(np.round([spline(1.5), spline.std(1.5)], 2))
        [1.05 0.03]
        >>> print(np.round(spline.integral(0, np.pi), 2))
        [2.02 0.03]

    References:
        Wahba (1983) for the error band.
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
        deviations = self._fit.posterior.deviations(as_key(key), times.ravel(), nu, term, num_samples)
        return mean + deviations.reshape(-1, *times.shape)

    def to_scipy(self) -> "PPoly":
        """The same polynomial spline, beyond the data too. Dates become `time_unit`s since the first."""
        clock = self._fit.samples.clock
        return self._fit.posterior.to_scipy(clock.origin if clock.kind == "numbers" else 0)

    @property
    def residuals(self) -> np.ndarray:
        """Each value less the curve, in the caller's order. NaN where the value is missing."""
        return self._fit.residuals

    def reading_std(self, t: Times) -> np.ndarray:
        """The standard error of a new reading at times t: that of the curve, with the noise of the samples there."""
        times = self._fit.samples.clock(t)
        return np.hypot(self.std(t), self._fit.noise_std(times))[()]

    def peaks(self, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """The peaks that the data support, of the curve or of derivative `nu`, in order of time.

        The columns are `time`, `time_std`, `value` and `value_std`. For dates, `time_std` is in `time_unit`s.
        """
        return self._table(peaks_of(self._fit, checked_count("nu", nu, 0), term))

    def troughs(self, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """As `peaks`. With `nu=1` they are the steepest falls."""
        return self._table(peaks_of(self._fit, checked_count("nu", nu, 0), term, sign=-1))

    def crossings(self, level: float, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """The times at which the curve, or derivative `nu`, clearly crosses a level, within the data.

        The columns are `time`, `time_std` and `is_rising`. For dates, `time_std` is in `time_unit`s.
        """
        return self._table(crossings_of(self._fit, _checked_level(level), checked_count("nu", nu, 0), term))

    def integral(self, a: Times, b: Times, nu: int = 0, *, term: int | None = None) -> tuple[float, float]:
        """The area under the curve from time a to time b, and its standard error. Dates count in `time_unit`s.

        With `nu=1` it is the area under the slope, which is the change of the curve from a to b, jumps included.
        """
        start, stop = map(self._fit.samples.clock, (a, b))
        require(start.ndim == stop.ndim == 0, "a and b must each be one time. For several areas, call it for each.")
        if not checked_count("nu", nu, 0):
            return integral(self._fit, float(start), float(stop), term)
        (change,), (std,) = changes(self._fit, start[None], stop[None], nu - 1, term)
        return float(change), float(std)

    def to_frame(
        self, t: Times = None, derivatives: int = 0, *, every: Span | None = None, max_gap: Span | None = None
    ) -> "pd.DataFrame":
        """The fit and its derivatives with their standard errors, at the data's times or at t.

        Args:
            t: Other times than the data's.
            derivatives: How many to give.
            every: In place of t, round times at this step, such as 0.5 or "10min". It adds `reading_std`.
            max_gap: Give NaN inside a gap in the data that is longer than this, and further than this beyond them.
        """
        import pandas as pd

        require(t is None or every is None, "t and every each give the times. Give only one.")
        samples = self._fit.samples
        t = t if every is None else samples.round_times(every)
        data, flags = ({"y": samples.y}, self._fit.of_samples()) if t is None else ({}, {})
        t = samples.labels if t is None else copied(t)
        longest = None if max_gap is None else samples.clock.span("max_gap", max_gap)
        count = checked_count("derivatives", derivatives, 0)
        columns = self._fit.columns(samples.clock(t), count, readings=every is not None, max_gap=longest)
        return pd.DataFrame(data | columns | flags, index=pd.Index(t, name="t"))

    def to_xarray(self, t: Times = None, derivatives: int = 0) -> "xarray.Dataset":
        """The columns of `to_frame` as a `Dataset`, on the coordinates of the `DataArray` that was fitted, if any.

        A column that has the name of a coordinate, as `y` has in a raster, gets `_values` after it.
        """
        samples, frame = self._fit.samples, self.to_frame(t, derivatives)
        axes = samples.axes or Axes.unlabelled((), 0, [], frame.index)
        variables = {str(name): column.to_numpy() for name, column in frame.items()}
        return axes.dataset(variables, None if t is None else frame.index.rename(axes.dim))

    def plot(
        self,
        derivatives: int = 1,
        *,
        ax: "Panel | Sequence[Panel] | None" = None,
        peaks: bool = False,
        troughs: bool = False,
        crossings: float | None = None,
        change: tuple[Times, Times] | None = None,
    ) -> "Figure":
        """The data and the fit with its 95% band, derivatives, and the criterion with its minimum.

        With `ax`, only the data and the fit are drawn there, and a derivative in each further axes. `peaks` and
        `troughs` mark those of the curve and of each derivative, `crossings` those of this level, and `change` that
        between two times. Beside a season, all these are the trend's.
        """
        return plotted([self], derivatives, ax, Marks(peaks, troughs, crossings), change)

    def source(self) -> Fit:
        """What plots are drawn from. It is not public, and may change."""
        return self._fit

    def _table(self, found: Any) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(found._replace(time=self._fit.samples.given(found.time))._asdict())

    def __repr__(self) -> str:
        figures = f"gamma={self.gamma:.6g}, dof={self.dof:.5g}, gcv={self.gcv:.6g}, noise_std={self.noise_std:.4g}"
        doubts = f", doubts={len(self.doubts)}" if self.doubts else ""
        return f"Spline({self.name!r}, samples={self.samples}, {figures}{doubts})"


def _checked_level(level: float) -> float:
    value = numbers("level", level)
    require(value.ndim == 0 and np.isfinite(value), f"level must be one number, but is {shown(level)}.")
    return float(value)


def plotted(
    splines: Iterable[Spline],
    derivatives: int,
    ax: "Panel | Sequence[Panel] | None",
    marks: Marks,
    change: tuple[Times, Times] | None,
) -> "Figure":
    from gcvax.curves.plots import MOST_SERIES, drawn_into, spline_figure

    fits = list(islice((spline.source() for spline in splines if spline.samples), MOST_SERIES))
    require(len(fits) > 0, "This series has too few values for a curve, so there is nothing to plot.")
    names = [fit.samples.name for fit in fits]
    marked = [marks.with_change(change, fit) for fit in fits]
    return spline_figure(fits, names, derivatives, marked) if ax is None else drawn_into(ax, fits, marked)


@on_host
def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key
