"""pandas and polars tables as times, values and weights. Neither library is imported."""

from typing import Any

import numpy as np

from gcvax.estimators.arrays import is_pandas
from gcvax.estimators.clock import holds_times
from gcvax.numerics.checks import require


def is_frame(table: object) -> bool:
    return hasattr(table, "columns") and hasattr(table, "dtypes")


def taken_apart(table: Any) -> tuple[Any, Any]:
    """The times and values of a table whose times are its one column of dates, or else its index."""
    dated = _time_columns(table) if is_frame(table) else []
    if is_pandas(table) and hasattr(table, "index") and (not dated or holds_times(table.index)):
        return table.index, _without(table, dated)
    require(len(dated) > 0, "y is missing. Pass t and y, a pandas series, or a frame with a column of dates.")
    require(len(dated) == 1, f"The columns {dated} all hold times. Pass one of them as t, and the values as y.")
    return table[dated[0]], _without(table, dated)


def without_its_times(table: Any, t: Any) -> Any:
    """A frame's columns of dates are no values, and nor is the column that was passed as t."""
    name = getattr(t, "name", None)
    is_own = name is not None and name in list(table.columns) and np.array_equal(table[name], t)
    return _without(table, list({*_time_columns(table), *[name] * is_own}))


def aligned(weights: Any, y: Any) -> Any:
    """pandas weights in the order of pandas values. Weights that are only numbered stay as they are."""
    if not all(is_pandas(x) and hasattr(x, "index") for x in (weights, y)):
        return weights
    if is_frame(weights) and is_frame(y) and weights.columns.is_unique and y.columns.isin(weights.columns).all():
        weights = weights[y.columns]
    if weights.index.equals(y.index):
        return weights
    if weights.index.is_unique and y.index.isin(weights.index).all():
        return weights.reindex(y.index)
    is_numbered = np.array_equal(weights.index, np.arange(len(y)))
    require(is_numbered, "The index of weights does not match that of y. Give it the same, or pass weights.to_numpy().")
    return weights


def _time_columns(table: Any) -> list:
    columns = table.items() if is_pandas(table) else ((name, table[name]) for name in table.columns)
    if is_pandas(table) and all(dtype.kind in "fiub" for dtype in set(table.dtypes)):
        return []
    return [name for name, column in columns if holds_times(column)]


def _without(table: Any, columns: list) -> Any:
    if not columns:
        return table
    return table.drop(columns=columns) if is_pandas(table) else table.drop(columns)
