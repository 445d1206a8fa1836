"""Parquet files, in and out. They need the extra of that name."""

import io
from collections.abc import Mapping
from types import ModuleType
from typing import Any, BinaryIO

from gcvax.tables.sources import MOST_BYTES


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

    Columns of lists or records are left out.
    """
    arrow, text = library(), io.BytesIO()
    try:
        file = arrow.parquet.ParquetFile(io.BytesIO(data))
        for batch in file.iter_batches():
            columns = {name: _plain(arrow, batch[name]) for name in batch.schema.names}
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


def _plain(arrow: ModuleType, column: Any) -> Any:
    if arrow.types.is_nested(column.type) or arrow.types.is_binary(column.type):
        return None
    if arrow.types.is_duration(column.type):
        ticks = column.cast(arrow.duration("ns")).cast(arrow.int64()).to_pylist()
        return arrow.array([None if tick is None else f"{tick / 1e9:.9f} s" for tick in ticks], arrow.string())
    return column.cast(arrow.float64()) if arrow.types.is_floating(column.type) else column
