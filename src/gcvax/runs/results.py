"""What a function returned, parted into a summary for JSON and files of their own."""

import dataclasses
import io
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf")


class Results:
    """Those of one run.

    Attributes:
        summary: All but the figures and the DataFrames, in the types of JSON.
        files: The content of those, by file name.
    """

    def __init__(self, returned: object) -> None:
        if not isinstance(returned, Mapping):
            raise TypeError(
                f"The function must return a dict of its results, but returned a {type(returned).__name__}."
            )
        self.files: dict[str, bytes] = {}
        self.summary = self._plain(returned, ())

    def _plain(self, value: Any, path: tuple) -> Any:
        """None for what goes into a file, as an item of a list. In a dict it is left out."""
        if _is_a_file(value):
            return self._filed(value, ".".join(re.sub(r"[^\w .=+-]", "_", str(part)) for part in path))
        if (named := _by_name(value)) is not None:
            items = {key: self._plain(item, (*path, key)) for key, item in named.items()}
            return {str(key): item for key, item in items.items() if not _is_a_file(named[key])}
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            return array.tolist() if array.dtype.kind in "biuf" else self._plain(array.tolist(), path)
        if isinstance(value, list | tuple | range):
            return [self._plain(item, (*path, number)) for number, item in enumerate(value)]
        return value if isinstance(value, bool | int | float | str | None) else str(value)

    def _filed(self, value: Artist | pd.DataFrame, name: str) -> None:
        while any(file.rpartition(".")[0].lower() == name.lower() for file in self.files):
            name += "_"
        if isinstance(value, pd.DataFrame):
            is_numbered = value.index.equals(pd.RangeIndex(len(value))) and value.index.name is None
            self.files[f"{name}.csv"] = value.to_csv(index=not is_numbered).encode()
            return
        while not isinstance(value, Figure):
            value = value.figure
        for suffix in FIGURE_FORMATS:
            value.savefig(content := io.BytesIO(), format=suffix)
            self.files[f"{name}.{suffix}"] = content.getvalue()


def _is_a_file(value: object) -> bool:
    return isinstance(value, Artist | pd.DataFrame)


def _by_name(value: Any) -> Mapping | None:
    """The parts of a value whose parts have names, such as a result of gcvax."""
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: getattr(value, name) for name in names if not name.startswith("_")}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    return dict(value.items()) if isinstance(value, Mapping | pd.Series) else None
