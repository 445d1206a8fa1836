"""What a table means: its time, its header and its values."""

import gzip
import io
import json
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcvax.tables import sources
from gcvax.tables.dialect import Dialect
from gcvax.tables.times import Times
from gcvax.tables.writer import Column, write_table

K = np.arange(40)
A = np.sin(K).round(3)
MONTHS, HOURS = pd.date_range("2019-03", periods=40, freq="MS"), pd.date_range("2024-03-30", periods=40, freq="h")
QUARTERS, OLD = pd.date_range("1999", periods=40, freq="QS"), pd.date_range("1950", periods=40, freq="YS")
PARIS = pd.date_range("2024-03-30 12:00", periods=40, freq="h", tz="Europe/Paris")
MONATE = ["Jan", "Feb", "März", "Apr", "Mai", "Juni", "Juli", "Aug", "Sep", "Okt", "Nov", "Dez"]


def lines(header, row, *columns):
    return "\n".join([header, *map(row.format, *columns)]) + "\n"


def seconds(times):
    times = np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times)
    return (times - times[0]) / np.timedelta64(1, "s") if times.dtype.kind in "mM" else times - times[0]


TIMES = {
    "a counter first": (lines("Frame#,Time (s),a", "{},{},{}", K + 1, K / 50, A), K / 50),
    "a counter in another language": (lines("Nr.,Laufz.,a", "{},{},{}", K, K / 50, A), K / 50),
    "a unit for a name": (lines("index,a,ms", "{},{},{}", K, A, 20 * K), 20 * K),
    "the date of the run": (lines("day,Time (s),a", "2024-01-01,{},{}", K / 50, A), K / 50),
    "year and month": (lines("vuosi,kk,a", "{0.year},{0.month},{1}", MONTHS, A), MONTHS),
    "month and year": (lines("mes,año,a", "{0.month},{0.year},{1}", MONTHS, A), MONTHS),
    "named months": (lines("Jahr;Monat;a", "{};{};{}", MONTHS.year, [MONATE[m - 1] for m in MONTHS.month], A), MONTHS),
    "year to hour": (lines("y,m,d,h,a", "{0.year},{0.month},{0.day},{0.hour},{1}", HOURS, A), HOURS),
    "day of the year": (lines("year,doy,hhmm,a", "{0.year},{0.day_of_year},{0:%H%M},{1}", HOURS, A), HOURS),
    "parts and a clock": (lines("y,m,d,at,a", "{0.year},{0.month},{0.day},{0:%H:%M},{1}", HOURS, A), HOURS),
    **{form: (lines("when,a", f"{{:{form}}},{{}}", MONTHS, A), MONTHS) for form in
       ("%Y%m", "%Y.%m", "%m/%Y", "%b-%y", "%B %Y", "%YM%m", "%Y %b", "%d%b%Y", "%Y-%b-%d")},
    **{form: (lines("when,a", f"{form},{{1}}", QUARTERS, A), QUARTERS) for form in
       ("{0.year}Q{0.quarter}", "Q{0.quarter} {0.year}", "{0.year}-Q{0.quarter}", "{0.year} Q{0.quarter}")},
    **{form: (lines("when,a", f"{{:{form}}},{{}}", OLD + pd.Timedelta(days=12), A), OLD) for form in
       ("%d-%b-%y", "%d.%m.%y", "%d %B %y")},
    **{form: (lines("when;a", f"{{:{form}}};{{}}", PARIS, A), PARIS) for form in
       ("%a %b %d %Y %H:%M:%S GMT%z (Central European Time)", "%Y-%m-%d %H:%M GMT%z", "%a %b %d %H:%M:%S %Z %Y",
        "%a, %d %b %Y %H:%M:%S %z", "%b %d, %Y %I:%M %p %z")},
    "mm:ss": (lines("time [min:sec],a", "{}:{:02},{}", 2 * K, K, A), 121 * K),
    "mm:ss in a row of units": (lines("time,a\nmm:ss,V", "{:02}:{:02},{}", K // 12, 5 * K % 60, A), 5 * K),
    "fractional mm:ss past the hour": (lines("time,a", "{:02}:30.5,{}", (K + 50) % 60, A), 60 * K),
    "past two midnights": (lines("clock,a", "{:%H:%M},{}", HOURS + pd.Timedelta(hours=20), A), HOURS),
    "hours beyond a day": (lines("clock,a", "{}:00:00,{}", K, A), HOURS),
    "pandas' durations": (lines("elapsed,a", "{},{}", HOURS - HOURS[0], A), HOURS),
    ".NET's durations": (lines("elapsed,a", "{}.{:02}:00:00,{}", K // 24, K % 24, A), HOURS),
    "durations with units": (lines("elapsed,a", "{}h {}min,{}", K // 6, 10 * K % 60, A), 600 * K),
    "ISO durations": (lines("elapsed,a", "PT{}M{}S,{}", K // 6, 10 * K % 60, A), 10 * K),
    "nanoseconds": (lines("when,a", "2024-01-01T00:00:00.{:09},{}", 50 * K, A), 50e-9 * K),
    "a long block of settings": (lines("".join(f"key {k},{k}\n" for k in range(500)) + "t,a", "{},{}", K, A), K),
    "settings that look like data": (lines("rate,range\n1000,5\n\nt,a", "{},{}", K, A), K),
    "settings with another delimiter": (lines("gain: 2, offset: 3\n" * 90 + "t\ta", "{}\t{}", K, A), K),
    "text below": (lines("t,a", "{},{}", K, A) + "\nEnd Time:,12:00\n", K),
    "rare events": (lines("t,a,event", "{},{},{}", K, A, [""] * 39 + ["stop"]), K),
}  # fmt: skip


@pytest.mark.parametrize("name", TIMES)
def test_the_time_is_found(read, name):
    times, values = read(TIMES[name][0])
    np.testing.assert_allclose(seconds(times), seconds(TIMES[name][1]), rtol=1e-12, atol=1e-15)
    np.testing.assert_equal(values, {"a": A})


@pytest.mark.parametrize(
    ("text", "asked", "given", "expected"),
    [
        (
            lines("Bild,Teil,a", "{},{},{}", 1 + K // 5, K % 5, A),
            "--time Bild --time Teil",
            {"time": ["1", "2"]},
            K / 5,
        ),
        (lines("s,ns,a", "{},{},{}", K // 4, K % 4 * 250_000_000, A), "--time s", {"time": ["s", "ns"]}, K / 4),
        (lines("day,h,a", "{0:%Y-%m-%d},{0.hour},{1}", HOURS, A), "--time day --time h", {"time": ["day", "h"]}, HOURS),
        (lines("y,q,a", "{0.year},{0.quarter},{1}", QUARTERS, A), "--time y --time q", {"time": ["y", "q"]}, QUARTERS),
        (lines("t,a", "12{:02}{:02},{}", K // 6, 10 * K % 60, A), "%H%M%S", {"time_format": "%H%M%S"}, 10 * K),
    ],
)
def test_parts_that_are_not_plain_are_asked_about(read, text, asked, given, expected):
    with pytest.raises(ValueError, match=asked):
        read(text)
    np.testing.assert_allclose(seconds(read(text, **given)[0]), seconds(expected))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("t,Knee,,\n,X,Y,Z\ns,mm,mm,mm", ["Knee X", "Knee Y", "Knee Z"]),
        ("Price,Close,Close,Open\nTicker,AA,BB,AA\nDate,,,", ["Close AA", "Close BB", "Open AA"]),
        ("Time,Heat,Wind,Rain\nhours,Celsius,knots,inches", ["Heat", "Wind", "Rain"]),
        (",Left,,Right\nt,x,y,x", ["Left x", "Left y", "Right x"]),
        ("t,Knee,,", ["Knee", "column 3", "column 4"]),
        ("Time,400,410,420", ["400", "410", "420"]),
    ],
)
def test_headers_give_distinct_names(read, header, names):
    assert list(read(lines(header, "{},{},{},{}", K, A, 2 * A, 3 * A))[1]) == names


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (lines("left,right", "{},{}", A, A[::-1]), "--rate"),
        (lines("t,site,a", "{0},N,{1}\n{0},S,{1}", K, A), "--by site"),
        (lines("t,well id,a", "{0},1,{1}\n{0},2,{1}", K, A), "--by 'well id'"),
        (lines("t,site,what,a", "{0},N,x,{1}\n{0},S,x,{1}\n{0},N,y,{1}\n{0},S,y,{1}", K, A), "--by site --by what"),
        (lines("t,a", "{0},{1}\n{0},{2}", K, A, -A), ""),
        (lines("t,a", "{},{}", A, K), ""),
    ],
)
def test_only_an_option_that_would_help_is_named(read, notes, text, said):
    read(text)
    assert said in notes.text if said else "--" not in notes.text


@given(
    form=st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f+05:30", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%Y-%m-%d %H:%M:%SZ"]),
    start=st.datetimes(datetime(1700, 1, 1), datetime(2300, 1, 1)),
    fault=st.sampled_from(["", "NA", "2024-02-30", "31.04.2024 10:00", "2024/13/01"]),
)
def test_a_column_at_a_time_reads_as_cell_by_cell(form, start, fault):
    cells = [(start + k * timedelta(days=3.1234)).strftime(form) for k in range(250)]
    cells[100] = fault
    together, problems = Times("t", "t", Dialect(date_order="dmy"), None)(cells)
    expected = pd.to_datetime(pd.Series(cells).drop(100), format=form.replace("+05:30", "%z"), utc=True)
    np.testing.assert_array_equal(np.delete(together, 100), expected.dt.tz_convert(None))
    assert np.isnat(together[100]) or 100 in problems


def test_packed_files_within_the_limit(read, monkeypatch):
    text, packed = lines("t,a", "{},{}", K, A).encode(), io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About")
        archive.writestr("data/a.csv", text + b"\n" * 5000)
    for content in (gzip.compress(text + b"\n" * 5000), packed.getvalue()):
        np.testing.assert_equal(read(content)[1], {"a": A})
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="unpacks to over"):
            patch.setattr(sources, "MOST_BYTES", 2000)
            read(content)


def workbook(rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


def test_notes_beside_a_sheet_are_no_series_and_a_bare_formula_is_no_gap(read):
    notes = [["gain", k + 0.5] for k in range(8)] + [[]] * 32
    rows = [["t", "a", None, "Setting", "Value"], *([k, a, None, *n] for k, a, n in zip(K, A, notes, strict=True))]
    np.testing.assert_equal(read(workbook(rows))[1], {"a": A})
    with pytest.raises(ValueError, match=r"Line 2, column 3.*formula with no stored value"):
        read(workbook([["t", "a", "b"], *([k, a, "=1+1"] for k, a in zip(K, A, strict=True))]))


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.tsv", "a.json", "a.xlsx", "a.parquet"])
def test_what_is_written_reads_back(tmp_path, read, name):
    values, path = np.append(np.pi * 10.0 ** np.arange(-20, 19), np.nan), tmp_path / name
    write_table(path, [Column("when", list(map(str, HOURS)), HOURS.to_numpy()), Column('a, "b"', values)])
    if name == "a.json":
        assert [row['a, "b"'] for row in json.loads(path.read_text())] == [*values[:-1], None]
        return
    times, found = read(path.read_bytes())
    np.testing.assert_array_equal(times, HOURS)
    np.testing.assert_allclose(found['a, "b"'], values, rtol=1e-15)
    assert name != "a.xlsx" or openpyxl.load_workbook(path).active["A2"].is_date
