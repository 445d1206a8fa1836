"""`Splines`: the fits of several series, as their caller sees them."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from gcvax.curves.collection import Fits
from gcvax.curves.marks import Marks
from gcvax.curves.results import Spline, as_key, plotted
from gcvax.inputs.clock import Span, Times
from gcvax.inputs.data_arrays import Axes
from gcvax.numerics.checks import checked_count, shown, warn_caller
from gcvax.numerics.settings import on_host

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.axes import Axes as Panel
    from matplotlib.figure import Figure
    from scipy.interpolate import PPoly

MOST_LISTED = 20  # series in a repr


class Splines:
    """Several series, each with its own γ. It acts as a `Spline` whose results are shaped like y.

    Index it by position or by a column's label for one of them. Along several axes, give a label on each, or if that
    names no series, a position on each.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> splines = gcvax.smoothing_spline(t, np.column_stack([y, -2 * y]))
        >>> print(np.round(splines(1.5), 2))
        [ 1.05 -2.09]
        >>> print(np.round(splines[1].noise_std, 2))
        0.19
    """

    def __init__(self, fits: Fits, kind: type[Spline] = Spline) -> None:
        self._fits, self._kind, self.names = fits, kind, fits.data.names
        self.gamma, self.dof, self.gcv, self.noise_std, samples = fits.figures().T.reshape(-1, *fits.data.shape)
        self.samples, self.doubts = samples.astype(int), tuple(fits.doubts())

    def __call__(self, t: Times, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """Derivative `nu` of each series at times t."""
        times = self._fits.data.clock(t)
        return self._fits.data.arranged(self._fits.mean(times.ravel(), checked_count("nu", nu, 0), term), times.shape)

    def derivative(self, t: Times, nu: int = 1, *, term: int | None = None) -> np.ndarray:
        """The slope of each series at times t, or a higher derivative."""
        return self(t, nu, term=term)

    def std(self, t: Times, nu: int = 0, *, term: int | None = None) -> np.ndarray:
        """The standard error of `self(t, nu)`."""
        times = self._fits.data.clock(t)
        return self._fits.data.arranged(self._fits.std(times.ravel(), checked_count("nu", nu, 0), term), times.shape)

    @on_host
    def sample(
        self, key: PRNGKeyArray | int, t: Times, num_samples: int = 1, nu: int = 0, *, term: int | None = None
    ) -> np.ndarray:
        """Independent draws of each curve, along a first axis of `num_samples`."""
        keys = jax.random.split(as_key(key), len(self))
        draws = np.stack([fit.sample(k, t, num_samples, nu, term=term) for k, fit in zip(keys, self, strict=True)], 1)
        return np.stack([self._fits.data.arranged(draw, draws.shape[2:]) for draw in draws])

    def to_scipy(self) -> list["PPoly"]:
        """One polynomial spline for each series."""
        return [fit.to_scipy() for fit in self]

    @property
    def residuals(self) -> np.ndarray:
        """Each value less its curve, shaped like y."""
        data = self._fits.data
        return data.arranged(data.y - self._fits.mean(data.t, 0, None), data.t.shape)

    def reading_std(self, t: Times) -> np.ndarray:
        """The standard error of a new reading of each series at times t."""
        rows = np.array([fit.reading_std(t) for fit in self])
        return self._fits.data.arranged(rows, rows.shape[1:])

    def peaks(self, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """As for a `Spline`, one series below the other, with its name in the index."""
        return self._stacked([fit.peaks(nu, term=term) for fit in self])

    def troughs(self, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """Likewise."""
        return self._stacked([fit.troughs(nu, term=term) for fit in self])

    def crossings(self, level: float, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """Likewise."""
        return self._stacked([fit.crossings(level, nu, term=term) for fit in self])

    def integral(self, a: Times, b: Times, nu: int = 0, *, term: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The area under each curve, or under a derivative, from time a to time b, and its standard error."""
        values, errors = np.transpose([fit.integral(a, b, nu, term=term) for fit in self])
        return values.reshape(self._fits.data.shape), errors.reshape(self._fits.data.shape)

    def to_frame(
        self, t: Times = None, derivatives: int = 0, *, every: Span | None = None, max_gap: Span | None = None
    ) -> "pd.DataFrame":
        """As for a `Spline`, side by side, under the name of each series."""
        import pandas as pd

        frames = [fit.to_frame(t, derivatives, every=every, max_gap=max_gap) for fit in self]
        return pd.concat(frames, axis=1, keys=self.names, sort=every is not None)

    def to_xarray(self, t: Times = None, derivatives: int = 0) -> "xarray.Dataset":
        """As for a `Spline`, with each variable shaped like y."""
        data, frames = self._fits.data, [fit.to_frame(t, derivatives) for fit in self]
        times = frames[0].index
        axes = data.axes or Axes.unlabelled(data.shape, data.axis, data.keys, times)
        fitted = [frame for frame, samples in zip(frames, self.samples.flat, strict=True) if samples] or frames
        names = [name for name in fitted[0] if all(name in frame for frame in fitted)]
        rows = {name: [frame.get(name, np.full(len(times), np.nan)) for frame in frames] for name in names}
        variables = {str(name): data.arranged(np.array(own), times.shape) for name, own in rows.items()}
        return axes.dataset(variables, None if t is None else times.rename(axes.dim))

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
        """As for a `Spline`, for the first few series."""
        return plotted(self, derivatives, ax, Marks(peaks, troughs, crossings), change)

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

    def _stacked(self, frames: list["pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        return pd.concat(frames, keys=self.names, names=["series", *frames[0].index.names])

    def _position(self, which: Hashable) -> int:
        keys, shape = self._fits.data.keys, self._fits.data.shape
        if isinstance(which, int | np.integer) and -len(self) <= which < len(self):
            if which in keys and keys[which] != which:
                warn_caller(
                    f"[{which}] is the series at that position. For the one labelled {which}, use [{str(which)!r}]."
                )
            return int(which) % len(self)
        if len(shape) > 1 and isinstance(which, tuple) and which not in keys and _are_whole(which):
            return int(np.arange(len(self)).reshape(shape)[which].item())
        for known in (keys, list[Hashable](self.names)):
            if which in known:
                return known.index(which)
        fault = IndexError if isinstance(which, int | np.integer) else KeyError
        raise fault(f"There is no series {shown(which)}. The series are {shown(self.names)}.")


def _are_whole(numbers: tuple) -> bool:
    return all(isinstance(number, int | np.integer) for number in numbers)
