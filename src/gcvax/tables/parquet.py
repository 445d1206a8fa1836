"""Parquet files, in and out. They need the extra of that name."""

import io
import json
from collections.abc import Mapping
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from gcvax.tables.sources import MOST_BYTES, MOST_COLUMNS

PERIOD = b"pandas.period"


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data[:4096]


def library() -> ModuleType:
    try:
        import pyarrow.csv
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            'Parquet needs pyarrow. Run pip install pyarrow, or install gcvax with ".[parquet]".'
        ) from None
    return pyarrow


def as_csv(data: bytes) -> tuple[bytes, dict[str, str]]:
    """So that one reader decides what every file means. With the time zones of the columns that have one.

    Columns of lists, records or bytes are left out.
    """
    arrow, text = library(), io.BytesIO()
    try:
        file = arrow.parquet.ParquetFile(io.BytesIO(data))
        if len(file.schema_arrow) > MOST_COLUMNS:
            raise ValueError(f"it has over {MOST_COLUMNS:,} columns")
        for batch in file.iter_batches():
            columns = {field.name: _plain(arrow, field, batch[k]) for k, field in enumerate(batch.schema)}
            table = arrow.table({name: column for name, column in columns.items() if column is not None})
            arrow.csv.write_csv(table, text, arrow.csv.WriteOptions(include_header=not text.tell()))
            if text.tell() > MOST_BYTES:
                raise ValueError(f"it unpacks to over {MOST_BYTES >> 20} MB")
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise ValueError(
            f"The file is not a readable Parquet table ({error}). Save it again, or a part of it."
        ) from None
    return text.getvalue(), {
        field.name: field.type.tz for field in file.schema_arrow if getattr(field.type, "tz", None)
    }


def write(file: BinaryIO, columns: Mapping[str, Any], zones: Mapping[str, str]) -> None:
    """Columns with a zone hold dates in UTC."""
    arrow = library()
    arrays = {name: arrow.array(values, from_pandas=True) for name, values in columns.items()}
    arrays |= {name: arrays[name].cast(arrow.timestamp(arrays[name].type.unit, zone)) for name, zone in zones.items()}
    arrow.parquet.write_table(arrow.table(arrays), file)


def _starts_of_periods(arrow: ModuleType, ordinals: Any, metadata: bytes) -> Any:
    """pandas stores a period as its number since 1970."""
    import pandas as pd

    numbers = ordinals.fill_null(np.iinfo(np.int64).min).to_numpy()
    starts = pd.PeriodIndex.from_ordinals(numbers, freq=json.loads(metadata)["freq"]).to_timestamp()
    are_days = (starts.dropna() == starts.dropna().normalize()).all()
    return arrow.array(starts).cast(arrow.date32()) if are_days else arrow.array(starts)


def _plain(arrow: ModuleType, field: Any, column: Any) -> Any:
    """The column in a type that can be written as text, or None."""
    extension, metadata = ((field.metadata or {}).get(b"ARROW:extension:" + key) for key in (b"name", b"metadata"))
    if isinstance(column.type, arrow.BaseExtensionType):  # as it is once its library has been imported
        extension, column = column.type.extension_name.encode(), column.storage
        metadata = field.type.__arrow_ext_serialize__() if extension == PERIOD else None
    if extension == PERIOD:
        return _starts_of_periods(arrow, column, metadata)  # type: ignore[arg-type]
    column = column.dictionary_decode() if arrow.types.is_dictionary(column.type) else column
    if arrow.types.is_nested(column.type) or "binary" in str(column.type):
        return None
    if str(column.type) == "string_view":
        return column.cast(arrow.large_string())
    if arrow.types.is_duration(column.type):
        ticks = column.cast(arrow.duration("ns")).cast(arrow.int64()).to_pylist()
        return arrow.array([None if tick is None else f"{tick / 1e9:.9f} s" for tick in ticks], arrow.string())
    return column.cast(arrow.float64()) if arrow.types.is_floating(column.type) else column
