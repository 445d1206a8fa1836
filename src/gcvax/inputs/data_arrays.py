"""xarray in and out. It is imported only to make a result."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gcvax.column_names import TIME, is_like
from gcvax.inputs.clock import Times
from gcvax.numerics.checks import require

if TYPE_CHECKING:
    import xarray


def is_labelled(values: object) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def spread(errors: Any, like: Any) -> np.ndarray:
    """Labelled weights or errors, in the layout of the values."""
    return errors.reindex_like(like).broadcast_like(like).transpose(*like.dims).to_numpy()


class Axes(NamedTuple):
    """The dimensions of the values, and their coordinates."""

    dims: tuple[Hashable, ...]
    dim: Hashable  # of time
    shape: tuple[int, ...]
    coords: Mapping[Hashable, Any]
    name: Hashable = None

    @classmethod
    def of(cls, array: Any, dim: Hashable) -> "Axes":
        require(not hasattr(array, "data_vars"), 'A Dataset holds several arrays. Pass one, as in dataset["name"].')
        if dim is None:
            dated = [one for one in array.dims if array[one].dtype.kind in "mM"]
            likely = dated or [one for one in array.dims if array.ndim == 1 or is_like(TIME, str(one))]
            require(len(likely) == 1, f"Nothing shows which of {array.dims} is the time. Name it with dim.")
            (dim,) = likely
        require(dim in array.dims, f"dim must be one of {array.dims}, but is {dim!r}.")
        return cls(array.dims, dim, array.shape, array.coords.copy(), array.name)

    @classmethod
    def unlabelled(cls, shape: tuple[int, ...], axis: int, keys: list, times: Times) -> "Axes":
        """For series of this shape that came with no dimensions."""
        dims: list[Hashable] = ["series"] if len(shape) == 1 else [f"series_{k}" for k in range(len(shape))]
        coords: dict = {"t": times} | ({"series": keys} if len(shape) == 1 else {})
        return cls((*dims[:axis], "t", *dims[axis:]), "t", (*shape[:axis], len(times), *shape[axis:]), coords)

    @property
    def axis(self) -> int:
        return self.dims.index(self.dim)

    @property
    def times(self) -> Times:
        return self._labels(self.dim)

    def keys(self) -> list:
        """The label of each series."""
        others = [self._labels(dim).tolist() for dim in self.dims if dim != self.dim]
        return list(product(*others)) if len(others) > 1 else others[0] if others else [self.name or "y"]

    def across(self, values: Any) -> np.ndarray:
        """Labelled values, one for each series, in their layout."""
        others = [dim for dim in self.dims if dim != self.dim]
        labels = {dim: self._labels(dim) for dim in others if dim in self.coords and dim in values.coords}
        return values.reindex(labels).transpose(*others, missing_dims="ignore").to_numpy()

    def dataset(self, variables: Mapping[str, np.ndarray], times: Times = None) -> "xarray.Dataset":
        """At the times of the values, or at others."""
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray. Run pip install xarray.") from None
        coords = self.coords
        if times is not None:
            lasting = {name: own for name, own in coords.items() if self.dim not in getattr(own, "dims", [name])}
            coords = lasting | {self.dim: times}
        names = [f"{name}_values" if name in (*self.dims, *coords) else name for name in variables]
        return xarray.Dataset({name: (self.dims, x) for name, x in zip(names, variables.values(), strict=True)}, coords)

    def _labels(self, dim: Hashable) -> Any:
        return self.coords[dim].to_index() if dim in self.coords else np.arange(self.shape[self.dims.index(dim)])
