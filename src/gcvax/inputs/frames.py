"""pandas and polars tables as times, values and weights. Neither library is imported."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gcvax.column_names import PERIOD, PLAINLY_TIME, TIME, is_like
from gcvax.inputs.arrays import is_pandas
from gcvax.inputs.clock import Times, holds_times, with_its_zone
from gcvax.inputs.data_arrays import is_labelled, spread
from gcvax.numerics.checks import require, shown, warn_caller

MOSTLY = 0.9  # of the steps of a time, which in a long table starts again for each series


class Given(NamedTuple):
    """As the caller passed them. Without y, t is a table."""

    t: Any
    y: Any
    errors: Any  # weights or standard errors, or the name of their column
    by: Any  # labels of the rows, or the names of their columns
    covariates: Any = None  # a table of them, or the names of their columns


def is_frame(table: object) -> bool:
    return hasattr(table, "columns") and hasattr(table, "dtypes")


def holds_its_times(values: object) -> bool:
    return is_frame(values) or (is_pandas(values) and hasattr(values, "index"))


def taken_apart(given: Given, dim: Hashable, axis: int) -> Given:
    """With data in place of names, and the times apart from the values.

    `by` becomes a list of columns, and the covariates a dict of them.
    """
    t, y, errors, by, covariates = given
    table, named = t if y is None else y, []
    if isinstance(errors, str):
        errors, named = _column(table, errors), [errors]
    if _names_columns(by, table):
        names = by if isinstance(by, list) else [by]
        by, named = [_column(table, name) for name in names], named + names
    elif by is not None:
        by = [by[name] for name in by.columns] if is_frame(by) else [by]
    if _are_names(covariates):
        names = [covariates] if isinstance(covariates, str) else list(covariates)
        covariates, named = {name: _column(table, name) for name in names}, named + names
    elif covariates is not None:
        covariates = _by_name(covariates)
    table = _without(table, named)
    if y is not None:
        y = without_its_times(table, t) if is_frame(table) else table
    elif dim is not None:
        t, y = _column(table, dim), _without(table, list({dim, *_time_columns(table)}))
    else:
        t, y = _times_and_values(table, is_long=by is not None or covariates is not None)
    if named and len(y.columns) == 1:
        y = y[y.columns[0]]
    labels = _labels_of_times(t, y, axis)
    by = None if by is None else [in_order("by", column, labels, may_be_foreign=True) for column in by]
    if covariates is not None:
        covariates = {name: in_order("covariates", x, labels, may_be_foreign=True) for name, x in covariates.items()}
    return Given(t, y, _errors_in_order(errors, y, labels), by, covariates)


def groups_of(columns: list, length: int) -> dict[Hashable, np.ndarray]:
    """The rows of each label, or of each tuple of labels, in order of appearance."""
    import pandas as pd

    labels = [np.asarray(column, object) for column in columns]
    require(
        all(own.shape == (length,) for own in labels),
        f"by must name columns, or hold a label for each of the {length} rows.",
    )
    require(not pd.isna(labels).any(), "by has a missing label. Fill it in, or leave that row out.")
    rows: dict[Hashable, list[int]] = {}
    for row, key in enumerate(labels[0] if len(labels) == 1 else zip(*labels, strict=True)):
        rows.setdefault(key, []).append(row)
    return {key: np.array(own) for key, own in rows.items()}


def copied(times: Times) -> Times:
    """As pandas or NumPy times. Other libraries would lose their time zone on the way to NumPy."""
    if (zoned := with_its_zone(times)) is not None:
        return zoned.copy()
    return times.copy() if is_pandas(times) else np.array(times)


def _names_columns(by: Any, table: Any) -> bool:
    if isinstance(by, list):
        return is_frame(table) and len(by) < len(table.columns) and len(by) != len(table)
    return by is not None and np.ndim(by) == 0


def _are_names(given: Any) -> bool:
    """One label for each row would repeat some."""
    is_a_list = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    return isinstance(given, str) or (is_a_list and len(set(given)) == len(given))


def _by_name(columns: Any) -> dict:
    if is_frame(columns) or isinstance(columns, Mapping):
        return {name: columns[name] for name in (columns.columns if is_frame(columns) else columns)}
    if np.ndim(columns) == 2:
        return {f"x{k}": column for k, column in enumerate(np.transpose(columns))}
    return {getattr(columns, "name", None) or "x0": columns}


def _column(table: Any, name: Hashable) -> Any:
    require(is_frame(table), f"{name!r} would name a column, but the values are no frame. Pass the column itself.")
    require(name in list(table.columns), f"There is no column {name!r}. The columns are {shown(list(table.columns))}.")
    return table[name]


def _times_and_values(table: Any, *, is_long: bool) -> tuple[Any, Any]:
    """The times are its one column of dates, or else its index. With no use for that, a column named like a time."""
    dated = _time_columns(table) if is_frame(table) else []
    has_an_index = is_pandas(table)
    if has_an_index and holds_times(table.index):
        return table.index, _without(table, dated)
    is_numbered = not has_an_index or (table.index.name is None and table.index.dtype.kind in "iu")
    timed = _named_like_a_time(table) if is_frame(table) and is_numbered and not dated else []
    if has_an_index and not dated and not (is_long and timed):
        for name in timed[:1]:
            warn_caller(
                f"The column {name!r} looks like a time, but the rows are fitted against their index. "
                f"To use it, give dim={name!r}, or pass it as t."
            )
        return table.index, table
    found = dated or timed
    require(len(found) > 0, "Nothing shows which column is the time. Name it with dim, or pass t and y.")
    require(len(found) == 1, f"The columns {found} all hold times. Name one with dim, or pass t and y.")
    return table[found[0]], _without(table, found)


def _named_like_a_time(table: Any) -> list:
    """A name that says little, such as T or "rise time", needs values that mostly rise."""

    def is_a_time(name: str) -> bool:
        values = np.asarray(table[name])
        if values.ndim > 1 or values.dtype.kind not in "fiu":
            return False
        says_time = is_like(PLAINLY_TIME, name) and name != "T"
        return says_time or (len(values) > 1 and bool(np.mean(values[1:] >= values[:-1]) > MOSTLY))

    names = [name for name in table.columns if isinstance(name, str)]
    return [name for name in names if (is_like(TIME, name) or is_like(PERIOD, name)) and is_a_time(name)]


def without_its_times(table: Any, t: Any) -> Any:
    """A frame's columns of dates are no values, and nor is the column that was passed as t."""
    name = getattr(t, "name", None)
    is_own = name is not None and name in list(table.columns) and np.array_equal(table[name], t)
    return _without(table, list({*_time_columns(table), *[name] * is_own}))


def _index(values: Any) -> Any:
    """The labels along the first axis of a pandas or an xarray object, or None."""
    if is_labelled(values):
        return values.indexes.get(values.dims[0]) if values.ndim else None
    return values.index if is_pandas(values) and hasattr(values, "index") else None


def _labels_of_times(t: Any, y: Any, axis: int) -> Any:
    """The index of the values, or else that of the times, or the times themselves if they are an index."""
    if is_labelled(y) and -y.ndim <= axis < y.ndim:
        return y.indexes.get(y.dims[axis])
    if is_pandas(y) and is_frame(y) and axis in (1, -1):
        return y.columns
    own = t if is_pandas(t) and hasattr(t, "get_indexer") else None
    return next((index for index in (_index(y), _index(t)) if index is not None), own)


def _errors_in_order(errors: Any, y: Any, labels: Any) -> Any:
    if is_labelled(errors) and is_labelled(y) and set(errors.dims) <= set(y.dims):
        return spread(errors, y)
    if np.ndim(errors) == 1:
        return in_order("weights or sigma", errors, labels, may_be_foreign=_index(y) is None)
    if not all(is_pandas(table) and is_frame(table) for table in (errors, y)):
        return errors
    if errors.columns.is_unique and y.columns.isin(errors.columns).all():
        errors = errors[y.columns]
    return in_order("weights or sigma", errors, y.index)


def in_order(name: str, rows: Any, labels: Any, *, may_be_foreign: bool = False) -> Any:
    """Labelled rows in the order of these labels. They stay as they are if they are only numbered.

    With `may_be_foreign`, they also do if they share no label with these.
    """
    if (own := _index(rows)) is None or labels is None or own.equals(labels):
        return rows
    is_known = labels.isin(own)
    if own.is_unique and is_known.all():
        places = own.get_indexer(labels)
        return rows.iloc[places] if is_pandas(rows) else rows[places]
    is_by_position = np.array_equal(own, np.arange(len(labels))) or (may_be_foreign and not is_known.any())
    require(is_by_position, f"The index of {name} does not match that of y. Give it the same, or pass its to_numpy().")
    return rows


def _time_columns(table: Any) -> list:
    columns = table.items() if is_pandas(table) else ((name, table[name]) for name in table.columns)
    if is_pandas(table) and all(dtype.kind in "fiub" for dtype in set(table.dtypes)):
        return []
    return [name for name, column in columns if holds_times(column)]


def _without(table: Any, columns: list) -> Any:
    if not columns:
        return table
    return table.drop(columns=columns) if is_pandas(table) else table.drop(columns)
