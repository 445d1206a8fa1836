"""What else than time is known of each sample: numbers get a coefficient, and labels an offset each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gcvax.inputs.arrays import numbers
from gcvax.inputs.clock import holds_times
from gcvax.numerics.checks import require

MOST_EFFECTS = 200


class Design(NamedTuple):
    """The columns of a regression, and the effects that their coefficients stand for."""

    matrix: np.ndarray
    names: list[str]
    to_effects: np.ndarray  # a row for each name
    owners: list[str]  # the covariate of each column


class Covariates(NamedTuple):
    """Each is an array of floats with NaN for a missing one, or of strings with "" for that."""

    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, given: Mapping[Any, Any], length: int) -> "Covariates":
        columns = {str(name): _typed(str(name), column) for name, column in given.items()}
        for name, column in columns.items():
            require(column.shape == (length,), f"The covariate {name} needs a value for each of the {length} rows.")
        return cls(columns)

    def take(self, rows: np.ndarray) -> "Covariates":
        return Covariates({name: column[rows] for name, column in self.columns.items()})

    def design(self, rows: np.ndarray) -> Design:
        """For these rows. The offsets of the labels that occur there sum to zero."""
        from scipy.linalg import block_diag

        matrices, names, to_effects, owners = [], [], [], []
        for name, column in self.take(rows).columns.items():
            is_labelled = column.dtype.kind == "U"
            if (is_missing := column == "" if is_labelled else np.isnan(column)).any():
                raise ValueError(
                    f"The covariate {name} is missing at position {rows[is_missing].min()}, where there is a value. "
                    "Fill it in, or leave that row out."
                )
            if is_labelled:
                labels, members = np.unique(column, return_inverse=True)
                require(len(labels) <= MOST_EFFECTS, f"The covariate {name} has over {MOST_EFFECTS} labels. Pool some.")
                contrasts = np.vstack([np.eye(len(labels) - 1), -np.ones(len(labels) - 1)])
                matrix, own = contrasts[members], [f"{name}={label}" for label in labels]
            else:
                size = abs(column).max() or 1
                contrasts, matrix, own = np.array([[1 / size]]), column[:, None] / size, [name]
            matrices.append(matrix)
            to_effects.append(contrasts)
            names += own
            owners += [name] * matrix.shape[1]
        return Design(np.hstack(matrices), names, block_diag(*to_effects), owners)


def _typed(name: str, column: Any) -> np.ndarray:
    import pandas as pd

    require(not holds_times(column), f"The covariate {name} holds times. Give numbers, or labels such as the weekday.")
    values = np.asarray(column)
    is_categorical = str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))
    is_absent = pd.isna(values)
    if is_categorical or any(isinstance(value, str) for value in values.flat if values.dtype.kind in "OU"):
        return np.where(is_absent, "", values.astype(str))
    return numbers(f"The covariate {name}", np.where(is_absent, np.nan, values).astype(float))
