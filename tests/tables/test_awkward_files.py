"""Year-first dates, settings above a table, Parquet's other types, and files that are too large."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from gcvax.tables import sources
from gcvax.tables.writer import Column, write_table

K = np.arange(40)
ROWS = "".join(f"{k},{np.sin(k / 5):.3f}\n" for k in K)


@pytest.mark.parametrize(
    ("title", "form", "count"),
    [("when", "%y%b%d", 90), ("when", "%y.%m.%d", 90), ("YYMMMDD", "%y%b%d", 9), ("when", "%d%b%y", 90)],
)
def test_the_order_of_the_rows_shows_where_the_year_is(read, title, form, count):
    days = pd.date_range("2010-01-01", periods=count)
    times, _ = read(f"{title},a\n" + "".join(f"{day:{form}},1\n".upper() for day in days))
    assert (times == days).all()


@pytest.mark.parametrize("top", ["1000,2\nt,a\n", "n,gain\n40,0.5\nt,a\n", "40,0.5\n", "40,1\n7,2\n"])
def test_numeric_settings_are_no_samples(read, notes, top):
    assert (read(top + ROWS)[0] == K).all() and "--header" in notes.text


def test_a_bad_row_near_the_top_is_no_header(read):
    times, values = read("t,a\n-2,0\ntime,out\n" + ROWS, skip_bad_rows=True)
    assert times[0] == -2 and list(values) == ["a"]


@pytest.mark.parametrize("frequency", ["M", "Q", "h"])
def test_parquet_periods_and_bytes(read, frequency):
    periods, file = pd.period_range("2020-01", periods=40, freq=frequency), io.BytesIO()
    table = pa.Table.from_pandas(pd.DataFrame({"when": periods, "a": np.sin(K)}))
    for kind in (pa.large_binary(), pa.binary(2), pa.dictionary(pa.int32(), pa.binary())):
        table = table.append_column(str(kind), pa.array([b"\xff\x00"] * 40, kind))
    parquet.write_table(table, file)
    times, values = read(file.getvalue())
    assert (times == periods.to_timestamp()).all() and list(values) == ["a"]


def test_files_that_are_too_wide(read):
    with pytest.raises(ValueError, match="Line 2 has over a million characters"):
        read("t,a\n" + "0," * sources.LONGEST_LINE)
    with pytest.raises(ValueError, match="20,001 columns, and a table may have 16,384"):
        read(("0," * 20_000 + "0\n") * 3)


def test_a_later_line_that_is_too_long_is_a_bad_row(read):
    rows = "".join(f"{k},1\n" for k in range(3000))
    times, _ = read(f"t,a\n{rows}{'0,' * 2 * sources.LONGEST_LINE}\n3000,1\n", skip_bad_rows=True)
    assert (times == np.arange(3001)).all()


def test_what_a_worksheet_cannot_hold(tmp_path, read):
    spans, path = (K - 5).astype("m8[s]"), tmp_path / "out.xlsx"
    texts = [f"{'-' * (k < 0)}0:00:{abs(k):02}" for k in (K - 5).tolist()]
    write_table(path, [Column("t", texts, spans), Column("\u200b=1+1", np.sin(K))])
    assert [cell.data_type for cell in openpyxl.load_workbook(path).active[1]] == ["s", "s"]
    assert openpyxl.load_workbook(path).active["A2"].value == "-0:00:05" and (read(path.read_bytes())[0] == spans).all()
    with pytest.raises(ValueError, match="16,384 columns"):
        write_table(path, [Column("a", np.zeros(1))] * 16_385)
