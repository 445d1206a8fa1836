"""The fits of a long table, which holds its series one below the other."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gcvax.curves.blank import TooFewError
from gcvax.curves.marks import Marks
from gcvax.curves.results import Spline, plotted
from gcvax.curves.several import MOST_LISTED, Splines
from gcvax.inputs.clock import Times
from gcvax.inputs.samples import Collection
from gcvax.numerics.checks import shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Result = TypeVar("Result", bound=Spline | Splines)


class Groups(Mapping):
    """The result of `by=`: a mapping from each label, or tuple of labels, to the fit of its rows.

    Attributes:
        doubts: Those of all groups, each headed by the name of its series.

    Examples:
        >>> t = np.linspace(0, 6, 200)
        >>> y = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> groups = gcvax.smoothing_spline(t, y, by=["a", "b"] * 100, criterion="likelihood")
        >>> print(list(groups), groups["a"].samples)
        ['a', 'b'] 100
    """

    def __init__(self, fits: Mapping[Hashable, Spline | Splines], data: Collection) -> None:
        self._fits, self._data = fits, data
        self.doubts = tuple(doubt.about(one.name) for one in self._splines() for doubt in one.doubts)

    @property
    def residuals(self) -> np.ndarray:
        """Each value less the curve of its group, shaped like the values."""
        assert self._data.groups is not None
        rows = np.concatenate(list(self._data.groups.values()))
        residuals = np.concatenate([fit.residuals for fit in self.values()], self._data.axis)
        return residuals.take(np.argsort(rows), self._data.axis)

    def to_frame(self, t: Times = None, derivatives: int = 0, **options: Any) -> "pd.DataFrame":
        """As for a `Spline`, one group below the other, with its label in the index."""
        return self._stacked([fit.to_frame(t, derivatives, **options) for fit in self.values()])

    def peaks(self, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """As for a `Spline`, one group below the other."""
        return self._stacked([fit.peaks(nu, term=term) for fit in self.values()])

    def troughs(self, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """Likewise."""
        return self._stacked([fit.troughs(nu, term=term) for fit in self.values()])

    def crossings(self, level: float, nu: int = 0, *, term: int | None = None) -> "pd.DataFrame":
        """Likewise."""
        return self._stacked([fit.crossings(level, nu, term=term) for fit in self.values()])

    def integral(self, a: Times, b: Times, nu: int = 0, *, term: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """As for a `Spline`, with a row for each group."""
        values, errors = zip(*(fit.integral(a, b, nu, term=term) for fit in self.values()), strict=True)
        return np.array(values), np.array(errors)

    def plot(
        self,
        derivatives: int = 1,
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        peaks: bool = False,
        troughs: bool = False,
        crossings: float | None = None,
        change: tuple[Times, Times] | None = None,
    ) -> "Figure":
        """As for a `Spline`, for the first few series."""
        return plotted(self._splines(), derivatives, ax, Marks(peaks, troughs, crossings), change)

    def __getitem__(self, label: Hashable) -> Any:
        if label not in self._fits:
            raise KeyError(f"There is no group {shown(label)}. The groups are {shown(list(self))}.")
        return self._fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        more = [f"and {len(self) - MOST_LISTED} more groups"] * (len(self) > MOST_LISTED)
        return "\n".join([*map(repr, islice(self.values(), MOST_LISTED)), *more])

    def _splines(self) -> Iterator[Spline]:
        return chain.from_iterable(fit if isinstance(fit, Splines) else [fit] for fit in self.values())

    def _stacked(self, frames: list["pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        return pd.concat(frames, keys=list(self))


def by_group(fit: Callable[[Collection], Result], data: Collection, wrap: float | None) -> Result | Groups:
    """The fit of all the rows, or of each group of them if they have groups. Some series must have a curve."""
    result: Result | Groups
    if data.groups is None:
        parts = [result := fit(data.unwrapped(wrap))]
    else:
        result = Groups({key: fit(data.of_group(key).unwrapped(wrap)) for key in data.groups}, data)
        parts = list(result.values())
    if not any(np.any(part.samples) for part in parts):
        raise TooFewError(result.doubts[0].figures["reason"])
    return result
