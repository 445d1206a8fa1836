"""Results as pandas tables."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class Tabular:
    """Gives `to_frame` to a result whose fields are arrays with one row per sample."""

    _covariances: ClassVar[tuple[str, ...]] = ("cov", "process_cov", "observation_cov")

    def to_frame(self) -> "pd.DataFrame":
        """One row per sample. A vector fills several columns, and a covariance gives its diagonal."""
        import pandas as pd

        fields = {name: np.asarray(value) for name, value in vars(self).items()}
        if next(iter(fields.values())).ndim == 0:
            fields = {name: value[None] for name, value in fields.items()}
        columns: dict[str, Any] = {}
        for name, value in fields.items():
            if name in self._covariances:
                name, value = name.replace("cov", "var"), np.einsum("...ii->...i", value)
            for index in np.ndindex(value.shape[1:]):
                columns["_".join([name, *map(str, index)])] = value[:, *index]
        return pd.DataFrame(columns)
