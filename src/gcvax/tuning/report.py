"""The summary of a tuned model, as text and as a table."""

import math
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtr

from gcvax.tuning.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

MOST_LISTED = 40  # rows of a section, in the text
HEADINGS = {
    "parameter": ("value", "std. error", ""),
    "coefficient": ("value", "std. error", "p-value"),
    "residual test": ("statistic", "", "p-value"),
}


class Row(NamedTuple):
    section: str
    name: str
    value: float
    std_error: float = math.nan
    p_value: float = math.nan
    is_flat: bool = False


def of_parameters(params: PyTree, stds: PyTree, flats: PyTree) -> list[Row]:
    """Of a symmetric matrix, the upper triangle."""
    rows, values = [], jax.tree.leaves_with_path(eqx.filter(params, eqx.is_inexact_array))
    for (path, value), std, flat in zip(values, jax.tree.leaves(stds), jax.tree.leaves(flats), strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        value, std, flat = map(np.asarray, (value, std, flat))
        is_symmetric = value.ndim == 2 and all(np.array_equal(x, x.T, equal_nan=True) for x in (value, std))
        for index in np.ndindex(value.shape):
            if not is_symmetric or index[0] <= index[1]:
                label = name + (str(list(index)) if index else "")
                rows.append(Row("parameter", label, value.item(index), std.item(index), is_flat=flat.item(index)))
    return rows


def of_the_fit(fit: Fit) -> list[Row]:
    (coefficients, verdicts), rows, seen = fit.examined(), [], Counter[str]()
    for name, value, std in coefficients:
        seen[name] += 1
        value = value if np.isfinite(std) else math.nan
        p_value = 2 * ndtr(-abs(value) / std) if std > 0 else math.nan
        rows.append(Row("coefficient", name + f" ({seen[name]})" * (seen[name] > 1), value, std, p_value))
    return rows + [Row("residual test", name, statistic, p_value=p_value) for name, statistic, p_value in verdicts]


def as_lines(rows: list[Row]) -> list[str]:
    lines = []
    for section, headings in HEADINGS.items():
        if own := [row for row in rows if row.section == section]:
            cells = [(section, *headings), *map(_cells, own[:MOST_LISTED])]
            width = max(len(name) for name, *_ in cells)
            lines += [f"{name:<{width}}" + "".join(f"  {x:>12}" for x in rest if x) for name, *rest in cells]
            lines += [f"and {len(own) - MOST_LISTED} more"] * (len(own) > MOST_LISTED)
    return lines


def _cells(row: Row) -> tuple[str, ...]:
    error, p_value = ("" if np.isnan(x) else f"{x:.{digits}g}" for x, digits in [(row.std_error, 4), (row.p_value, 3)])
    return (
        row.name,
        f"{row.value:.{4 if row.section == 'residual test' else 6}g}",
        "flat end" if row.is_flat else error,
        p_value,
    )


def as_frame(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows).drop(columns="is_flat").set_index(["section", "name"]).astype(float)
