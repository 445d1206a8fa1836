"""What portals, loggers and spreadsheets put around and into a table."""

import base64
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gcvax.tables.margins import stated_rate
from tests.tables.test_instruments import HOURS, A, K, lines, seconds

pytestmark = pytest.mark.core
TENS, WEEKS = (
    pd.date_range("2021-12-31 21:00", periods=40, freq="10min"),
    pd.date_range("2020-09-07", periods=40, freq="7D"),
)
MARCH, HHMM = pd.date_range("2021-03-09 00:40", periods=40, freq="min"), 100 * TENS.hour + TENS.minute
ISO, PLAIN = WEEKS.isocalendar(), lines("t,a", "{},{}", K, A)
SIGNATURE = base64.encodebytes(np.random.default_rng(0).bytes(9000)).decode()
SLOW = np.sin(K / 9).round(3)

READ = {
    "a signature below": (PLAIN + "-----BEGIN-----\n" + SIGNATURE, K, {}),
    "a signature below tabs": (PLAIN.replace(",", "\t") + "\nSigned\n" + SIGNATURE, K, {}),
    "a summary and a legend": (PLAIN + "Mean,0.1\n" + "a: the level, in m\n" * 60, K, {}),
    "units in a comment": (lines("# About\n# t a\n# s m/s", "{} {}", K, A), K, {}),
    "strange units": (lines("#YY MM DD hh mm a\n#yr mo dy hr mn fathom", "{:%Y %m %d %H %M} {}", TENS, A), TENS, {}),
    "a title above those": (lines("Buoy 7\n\n# t x a\n# s m m/s", "{} x {}", K, A), K, {}),
    "totals below a calendar": (lines("y,m,d,h,a", "{:%Y,%m,%d,%H},{}", HOURS, A) + "Total,,,,3\n", HOURS, {}),
    "a separator after each row": (lines("a,", "{},", A), K, {}),
    "field widths": (lines("site\twhen\ta\n100s\t20d\t14n", "X\t{}\t{}", HOURS, A), HOURS, {}),
    "a rule": (lines("t    a\n---- -----", "{} {}", K, A), K, {}),
    "types": (lines("when,a\nstring,double", "{},{}", HOURS, A), HOURS, {}),
    **{names: (lines(f"{names},a", f"{{:{form}}},{{}}", times, A), times, {}) for names, form, times in [
        ("year,jday,month,day,hour,minute", "%Y,%j,%m,%d,%H,%M", MARCH),
        ("Year,Month,Day,DOY,Hour,Minute", "%Y,%m,%d,%j,%H,%M", TENS),
        ("doy,year,month,day", "%j,%Y,%m,%d", WEEKS),
        ("min,hour,day,month,jday,year", "%M,%H,%d,%m,%j,%Y", MARCH),
        ("j,k,l,m,n", "%Y,%j,%m,%d,%H", HOURS),
    ]},
    **{form: (lines("when,a", f"{{:{form}}},{{}}", TENS, A), TENS, {}) for form in
       ("%Y%m%d:%H%M", "%Y%m%d-%H%M%S", "%Y%m%d %H:%M", "%Y%m%d:%H:%M:%S", "%Y%m%dT%H%M%S.000Z")},
    "hhmm": (lines("at,a", "{},{}", HHMM, A), TENS, {"time_format": "%H%M"}),
    "2400": (lines("at,a", "{},{}", np.where(HHMM, HHMM, 2400), A), TENS, {"time_format": "%H%M"}),
    "hhmmss": (lines("at,a", "{},{}", 100 * HHMM, A), TENS, {"time_format": "%H%M%S"}),
    "a date and hhmm": (lines("day,at,a", "{:%F},{},{}", TENS, HHMM, A), TENS, {"time": ["day", "at"]}),
    "ISO weeks": (lines("week,a", "{:%G%V},{}", WEEKS, A), WEEKS, {"time_format": "%Y%V"}),
    "weeks from Monday": (lines("week,a", "{:%Y-%W},{}", WEEKS, A), WEEKS, {"time_format": "%Y-%W"}),
    "year and week": (lines("year,week,a", "{},{},{}", ISO.year, ISO.week, A), WEEKS, {}),
    "a clock on some days": (lines("day,at,a", "{:%F},{},{}", WEEKS, np.where(K % 3, "00:00", ""), A), WEEKS, {}),
    "Python's below zero": (lines("at;a", "{};{}", [datetime.timedelta(seconds=k - 9) for k in range(40)], A), K, {}),
    "pandas' below zero": (lines("at,a", "{},{}", pd.to_timedelta(K - 9, "s"), A), K, {}),
    "Parquet's": (pd.DataFrame({"at": pd.to_timedelta(K - 9, "ms"), "a": A}).to_parquet(), K / 1000, {}),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_the_times_and_values_are_the_clean_ones(read, name):
    content, expected, options = READ[name]
    times, values = read(content, **options)
    np.testing.assert_allclose(seconds(times), seconds(expected), atol=1e-12)
    np.testing.assert_equal(values, {"a": A})


@pytest.mark.parametrize(
    ("days", "form", "step"),
    [
        (0.4 + K * 250e-6 / 86400, "hh:mm:ss.000", 250e-6),
        (45000.4 + K * 250e-6 / 86400, "yyyy-mm-dd hh:mm:ss.000", 250e-6),
        (K / 24, "h:mm:ss", 3600),
        (50 + K, "h:mm", 86400),
        ((K - 9) / 24, "[h]:mm:ss", 3600),
        ((K / 1440).round(9), "hh:mm:ss", 60),
        (45000 + K / 24, "h:mm", 3600),
    ],
)
def test_a_sheets_times(read, days, form, step):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [("at", "a"), *zip(days, A, strict=True)]:
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = form
    book.save(saved)
    np.testing.assert_allclose(seconds(read(saved.getvalue())[0]), step * K)


@pytest.mark.parametrize("codes", ["90001 2021 9300", "90001 2021"])
def test_a_line_of_codes_is_no_data_unless_the_user_says(read, notes, codes):
    text = lines(codes, "{} 12 {}", K, A)
    assert len(read(text, ["1"])[0]) == 40 and "Line 1 is unlike" in notes.text
    assert len(read(lines("0 0 0", "{} 12 {}", K + 1, A + 50))[0]) == 41
    assert len(read(text.replace(" ", ","), ["1"], header=0)[0]) == 41


@pytest.mark.parametrize(
    ("above", "rate"),
    [
        (["Sample Interval,2.0e-03", "Horizontal Units,s"], 500),
        (["# sampling rate: 2 kHz"], 2000),
        (["Sampling_Frequency [Hz],250,"], 250),
        (["dt = 20 ms"], 50),
        (["Logging interval,00:00:10"], 0.1),
        (["Flow rate,12", "Interval,none"], None),
    ],
)
def test_a_stated_rate(above, rate):
    found = stated_rate(list(enumerate(above)), ",")
    assert found is None if rate is None else (found.rate, found.has_unit) == (pytest.approx(rate), True)


DESIGN = [(k, s, r, c) for s in "xy" for r in (1, 2) for c in (0.25, 2.5) for k in K]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (lines("t,s,r,c,a", "{0[0]},{0[1]},{0[2]},{0[3]},{1}", DESIGN, np.sin(np.arange(320))), "--by s --by r --by c"),
        (lines("t,where,a", "{0},N,{1}\n{0}.5,S,{2}", K, SLOW, SLOW + 1), "--by where"),
        (lines("t,ch,a", "{0},1,{1}\n{0}.5,2,{2}", K, SLOW, SLOW + 1), "--by ch"),
        (lines("t,sensor,a", "{0},N,{1}\n{0}.5,S,{1}", K, A), "--by sensor"),
        (lines("t,what,a", "{},N,{}", K, A) + lines("", "{}.5,S,{}", K, A), "--by what"),
        (lines("day,name,a", "{0:%F},{0:%a},{1}", pd.date_range("2024", periods=40), SLOW), ""),
        (lines("t,flag,a,rounded", "{},{},{},{}", K, np.where(K % 7, "P", "e"), SLOW, SLOW.round()), ""),
        (lines("t,a,b", "{0},{1},{2}\n{0},{2},{1}", K, A.round(1), SLOW.round(1)), ""),
    ],
)
def test_series_in_one_table_are_named(read, notes, text, options):
    read(text)
    assert f"give {options}\n" in notes.text if options else "--by" not in notes.text


def test_bad_rows_are_refused_or_counted(read, notes):
    text = PLAIN.replace("\n5,", "\n,").replace("\n9,", "\n9,x").replace("\n20,", "\n20,1,")
    with pytest.raises(ValueError, match=r"Line 7.*--skip-bad-rows\. 2 more"):
        read(text)
    assert list(read(text, skip_bad_rows=True)[0]) == list(np.delete(K, [5, 9, 20])) and "3 rows that" in notes.text
