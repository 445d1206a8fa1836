import pytest

from gcvax.tables.dialect import Dialect
from gcvax.tables.reader import opened
from gcvax.tables.validation import read_all, warn_of_the_order


@pytest.fixture
def read(tmp_path):
    def read(content, time=(), skip_bad_rows=False, **dialect):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        table = opened(tmp_path / "table", Dialect(**dialect), time)
        table.choose_time(time, [])
        table.choose_values(table.numeric())
        warn_of_the_order(table, columns := read_all(table, skip_bad_rows=skip_bad_rows))
        return columns.times, dict(zip(map(table.name, table.value), columns.values.T, strict=True))

    return read
