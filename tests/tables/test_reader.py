"""An ordinary file reads like a clean one, and an ambiguous one is asked about."""

from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gcvax.tables import sources
from gcvax.tables.dialect import Dialect
from gcvax.tables.reader import opened
from gcvax.tables.validation import read_all, warn_of_the_order


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "table"

    def read(content, time=(), value=(), **dialect):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = opened(path, Dialect(**dialect), [*time, *value])
        chosen = [table.find(name) for name in value]
        table.choose_time(time, chosen)
        table.choose_values(chosen or table.numeric())
        columns = read_all(table)
        warn_of_the_order(table, columns)
        return columns.times, columns.values.T.tolist(), [table.name(i) for i in table.value]

    return read


STAMPS = [datetime(2024, 3, 11, 22) + timedelta(hours=11 * k) for k in range(6)]


@settings(max_examples=300)
@given(
    values=st.lists(st.integers(-(10**8), 10**8).map(lambda x: x / 100), min_size=6, max_size=6),
    delimiter=st.sampled_from([",", ";", "\t", " ; ", "|"]),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\u00a0", ".'"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    stamp=st.sampled_from(
        ["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y/%m/%d %H:%M", "%d %b %Y %H:%M"]
    ),
    above=st.lists(
        st.sampled_from([["# a, comment; here"], ["Title 7"], [], ["Rows", "6"], ["Site", "North"]]), max_size=3
    ),
    units=st.booleans(),
    trailing=st.integers(0, 2),
)
def test_any_dialect_reads_alike(read, values, delimiter, marks, encoding, end, stamp, above, units, trailing):
    def line(cells):
        quoted = (f'"{cell}"' if delimiter.strip(" ") in cell and cell[0] != "#" else cell for cell in cells)
        return delimiter.join([*quoted, *[""] * trailing])

    def number(x):
        return f"{x:_.2f}".replace(".", marks[0]).replace("_", marks[1:])

    rows = [[t.strftime(stamp), number(x)] for t, x in zip(STAMPS, values, strict=True)]
    text = end.join(map(line, [*above, ["When", " Höhe "], *[["", "°C"]] * units, *rows[:3], [], *rows[3:]]))
    times, found, names = read(text.encode(encoding))
    assert (times.tolist(), found, names) == (STAMPS, [values], ["Höhe"])


@settings(max_examples=500)
@given(st.text('0123456789,,;;.:-/ \t\n\n\n"#eTZna\u2212\0', max_size=80) | st.binary(max_size=40))
def test_noise_is_read_or_refused_but_never_crashes(read, content):
    with suppress(ValueError):
        times, values, _ = read(content)
        assert not np.isnan(times).any() and not np.isinf(values).any()


@pytest.mark.parametrize(
    ("text", "options", "times", "values"),
    [
        ("1 2.5\n2   3.5\n", {}, [1, 2], [2.5, 3.5]),
        ("t y\n1,5 2,5\n2,5 3,5\n", {}, [1.5, 2.5], [2.5, 3.5]),
        ("# t y\n1 2\n2 3\n", {"value": ["Y"]}, [1, 2], [2, 3]),
        ("y,time\n5,1\n4,2\n", {}, [1, 2], [5, 4]),
        (",t,y\n0,5,1\n1,7,2\n", {}, [5, 7], [1, 2]),
        ('t,remark,y\n1,"two\nlines",5\n2,,6\n', {"value": ["y"]}, [1, 2], [5, 6]),
        ("level\n5\n\n6\n", {}, [0, 2], [5, 6]),
        ("t,2020\n1,5\n2,6\n", {"value": ["2020"]}, [1, 2], [5, 6]),
        (
            "t,y\n1,NA\n2,\n3,-9\n4,1\n5,off\n6,2\n",
            {"missing": ["-9", "off"]},
            range(1, 7),
            [np.nan] * 3 + [1, np.nan, 2],
        ),
        ("t;y\n1;1.234\n2;987\n", {"decimal": ","}, [1, 2], [1234, 987]),
        ("t,y\n01/02/24,1\n", {"date_order": "mdy"}, [datetime(2024, 1, 2)], [1]),
        ("d,h,y\n2024-01-31,24:00,1\n", {}, [datetime(2024, 2, 1)], [1]),
        ("d,y\n20240131,1\n20240201,2\n", {}, [datetime(2024, 1, 31), datetime(2024, 2, 1)], [1, 2]),
        (
            "t,y\n2024-10-27T02:30+02:00,1\n2024-10-27T02:30+01:00,2\n",
            {},
            [datetime(2024, 10, 27, h, 30) for h in (0, 1)],
            [1, 2],
        ),
        ("t,Давление\n1,2\n".encode("cp1251"), {"value": ["давление"]}, [1], [2]),
    ],
)
def test_particular_files(read, text, options, times, values):
    found_times, found_values, _ = read(text, **options)
    assert found_times.tolist() == list(times)
    np.testing.assert_array_equal(found_values, [values])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y\n1,2\n2,abc\n3,4\n", r"Line 3, column 2 \(y\): 'abc'"),
        ("t,y\n1,abc\n2,3\n3,4\n", "Line 2, column 2"),
        ("1,abc\n2,3\n3,4\n", "Line 1, column 2"),
        ("t,y\n1,2\n2,inf\n3,4\n", "Line 3.*not a finite number"),
        ("t,y\n1,2\n2,3,5\n3,4\n4,4\n5,4\n", "Line 3 has 3 fields"),
        ("t,y\n1,2,5\n2,3,5\n", "2 names, but the rows have 3"),
        ("t a b\n1 2 3\n2 4\n3 4 5\n4 4 5\n", "Line 3 has 2 fields"),
        ("t,y\n01/02/2024,1\n02/02/2024,2\n", "--date-order dmy or --date-order mdy"),
        ("t\ty\n1\t1,234\n2\t2,345\n", "--decimal"),
        ("t;y\n1;1.234\n2;987\n", "--decimal"),
        ("t,y\n1,2\n,3\n3,4\n", "Line 3 has a value but no time"),
        ("t,y\n2024-01-01T00:00Z,1\n2024-01-02T00:00,1\n", "offset"),
        ("t,y\n16:00,1\n17:00,1\n09:00,1\n", "turns back on line 4"),
        ("a,b\n5,1\n3,2\n4,3\n", "Give --time"),
        ("t,y\n", "no rows"),
        ("time\n1\n2\n", "no column of values"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_sentinel_draws_a_warning(read, notes):
    read("t,y\n1,5\n2,-9999\n3,6\n")
    assert "--missing=-9999" in notes.text


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["A title"], [], ["day", "clock", "y"], *([t.date(), t.time(), 1.234] for t in STAMPS)]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    times, values, _ = read((tmp_path / "book.xlsx").read_bytes())
    assert (times.tolist(), values) == (STAMPS, [[1.234] * 6])
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read((tmp_path / "book.xlsx").read_bytes()[:900])


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(sources.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="512 MB"):
        sources.content(tmp_path / "huge")
