"""Results as pandas tables."""

from collections import OrderedDict
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from gcvax.numerics.checks import is_concrete

if TYPE_CHECKING:
    import pandas as pd


class Tabular:
    """Gives a result whose fields are arrays a `to_frame`, and a `repr` that shows the small ones."""

    def to_frame(self) -> "pd.DataFrame":
        """One row per sample. A vector fills several columns, and a covariance gives its diagonal."""
        import pandas as pd

        leaves = jax.tree.leaves_with_path(self._columns())
        fields = {jax.tree_util.keystr(path, simple=True, separator="_"): np.asarray(leaf) for path, leaf in leaves}
        if any(value.ndim == 0 for value in fields.values()):
            fields = {name: value[None] for name, value in fields.items()}
        columns: dict[str, np.ndarray] = {}
        for name, value in fields.items():
            if name.endswith("cov"):
                name, value = name.replace("cov", "var"), np.einsum("...ii->...i", value)
            for index in np.ndindex(value.shape[1:]):
                columns["_".join([name, *map(str, index)])] = value[:, *index]
        return pd.DataFrame(columns)

    def _columns(self) -> PyTree:
        return OrderedDict(self._public())

    def _public(self) -> list[tuple[str, Any]]:
        return [(name, value) for name, value in vars(self).items() if not name.startswith("_")]

    def __repr__(self) -> str:
        fields = (f"{name}={brief(value)}" for name, value in self._public())
        return f"{type(self).__name__}({', '.join(fields)})"


def brief(value: Any) -> str:
    """A value for a `repr`: in full if it is small, and else its type and shape."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {brief(item)}" for name, item in value.items()) + "}"
    if not hasattr(value, "shape"):
        return repr(value)
    if value.size > 4 or not is_concrete(value):
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=6, separator=", ").replace("\n", "")
