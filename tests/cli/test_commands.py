import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from typer.testing import CliRunner

import gcvax
from gcvax.cli.main import app
from tests.oracles import close, drifting, wave

T, Y = wave(200)


def run(*arguments, **options):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"t": T, "=cost $x^$": Y})[::-1].to_csv("data.csv", index=False)


@pytest.mark.core
def test_the_demo(tmp_path):
    assert "2225 samples" in run("demo", "--output", "co2.csv")
    assert (tmp_path / "gcvax-demo.png").stat().st_size > 50_000
    table = pd.read_csv("co2.csv")
    assert table["date"][0] == "1958-03-29" and table["CO2 (ppm)_d1_per_year"].mean() == pytest.approx(1.3, abs=0.1)


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_smooth_gives_what_the_library_gives(name):
    (series,) = json.loads(run("smooth", "data.csv", "--json", "--output", name, "--plot", "out.svg"))["series"]
    fit, table = gcvax.smoothing_spline(T, Y), (pd.read_csv if name.endswith("csv") else pd.read_excel)(name)
    close([series[key] for key in ("samples", "gamma", "dof", "gcv")], [200, fit.gamma, fit.dof, fit.gcv])
    close(table.to_numpy(float)[::-1].T, [T, Y, fit(T), fit.std(T), fit(T, 1), fit.std(T, 1), fit.reading_std(T)], 1e-7)
    assert table.columns[1] == "'=cost $x^$"


def test_denoise_names_jumps_that_it_finds_or_is_told():
    k = np.arange(200)
    y = np.sin(k / 40) + (k >= 120) + 0.05 * np.random.default_rng(0).normal(size=200)
    pd.Series(y, pd.date_range("2024-01-01", periods=200)).to_csv("step.csv", index_label="day", header=["y"])

    def jumps(*flags):
        return json.loads(run("denoise", "step.csv", "--json", *flags))["series"][0]["jumps"]

    assert [time[:16] for time in jumps()] == ["2024-04-29T12:00"] and jumps("--no-jumps") == []
    assert len(jumps("--jump-at", "2024-02-01", "--jump-at", "2024-04-30")) == 2


def test_denoise_says_and_marks_what_it_set_aside():
    pd.DataFrame({"t": T, "y": np.where(np.arange(200) == 50, 40, Y)}).to_csv("data.csv", index=False)
    assert "1 of 200 samples set aside" in run("denoise", "data.csv", "--output", "out.csv", "--save-config", "s.toml")
    assert pd.read_csv("out.csv")["y_outlier"].to_numpy().nonzero()[0].tolist() == [50]
    (series,) = json.loads(run("denoise", "data.csv", "--config", "s.toml", "--no-outliers", "--json"))["series"]
    assert series["outliers"] == 0


def test_saved_settings_give_the_same_result_and_yield_to_options(tmp_path):
    first = run("smooth", "data.csv", "--time", 1, "--dof", 7, "--missing=-9", "--json", "--save-config", "s.toml")
    assert run("smooth", "-", "--config", "s.toml", input=(tmp_path / "data.csv").read_text()) == first
    assert json.loads(run("smooth", "data.csv", "--config", "s.toml", "--dof", 9))["series"][0]["dof"] == pytest.approx(
        9
    )


@pytest.mark.parametrize(
    ("settings", "message"), [("ordre = 3", "ordre"), ("order = 2.5", "order"), ("order = [1]", "single")]
)
def test_bad_settings_are_refused_by_name(tmp_path, settings, message):
    (tmp_path / "s.toml").write_text(settings)
    result = CliRunner().invoke(app, ["smooth", "data.csv", "--config", "s.toml"])
    assert result.exit_code == 2 and message in result.stderr


def test_the_input_is_never_overwritten(tmp_path):
    (tmp_path / "link.csv").symlink_to("data.csv")
    with pytest.raises(ValueError, match="would overwrite the input"):
        run("smooth", "data.csv", "--output", "link.csv")


def test_a_mistake_ends_in_a_message():
    done = subprocess.run([sys.executable, "-m", "gcvax", "smooth", "absent.csv"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (
        1,
        "",
        "gcvax: error: No such file or directory: absent.csv\n",
    )


def test_identify_an_impulse_response():
    rng, g = np.random.default_rng(0), 0.6 ** np.arange(20)
    u = rng.normal(size=400)
    record = pd.DataFrame({"time": np.arange(400), "u": u, "y": signal.lfilter(g, 1, u) + 0.1 * rng.normal(size=400)})
    record[::-1].to_csv("record.csv", index=False)
    options = "--length", 20, "--at-rest", "--no-offset", "--output", "g.csv", "--plot", "g.png", "--json"
    assert json.loads(run("identify", "record.csv", *options))["validation_fit"] > 90
    np.testing.assert_allclose(pd.read_csv("g.csv")["impulse_response"], g, atol=0.03)
    record.drop(50).to_csv("record.csv", index=False)
    with pytest.raises(ValueError, match="not even: see line 52"):
        run("identify", "record.csv")


def test_identify_a_drifting_system():
    u, y, a = drifting(2000)
    np.savetxt("record.txt", np.column_stack([u, y]))
    options = "--na", 1, "--nb", 1, "--no-offset", "--output", "a.csv", "--plot", "a.png"
    assert "600 held out" in run("identify", "record.txt", "--kind", "arx", *options)
    assert np.std(pd.read_csv("a.csv")["a1"] - a[:1400]) < 0.03


def test_identify_chooses_the_kind_and_the_orders():
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    np.savetxt("record.txt", np.column_stack([u, signal.lfilter([0, 0, 1], [1, -1.9, 0.97], u + 0.02 * noise)]))
    found = json.loads(
        run("identify", "record.txt", "--kind", "auto", "--length", 20, "--at-rest", "--no-offset", "--json")
    )
    assert (found["kind"], found["na"]) == ("arx", 2) and found["compared"]["arx"] > 95 > found["compared"]["fir"]


def test_identify_a_single_step_by_whichever_kind_can():
    u = 40.0 + 5 * (np.arange(400) >= 10)
    y = signal.lfilter([0, 0.21], [1, -0.7], u - 40) + 0.01 * np.random.default_rng(0).normal(size=400)
    np.savetxt("record.txt", np.column_stack([u, y]))
    found = json.loads(run("identify", "record.txt", "--kind", "auto", "--length", 20, "--na", 200, "--json"))
    assert found["compared"]["arx"] is None and found["gain"] == pytest.approx([0.7], 0.02)


def test_groups_a_rate_and_a_wrap():
    angles = {"north": 100 * Y + 200, "south": 50 * Y}
    table = pd.DataFrame(angles).melt(ignore_index=False, var_name="site").sort_index(kind="stable")
    table.assign(value=table["value"] % 360).to_csv("data.csv", index=False)
    options = "--by", "site", "--rate", 10, "--wrap", 360, "-o", "out.csv", "--json"
    assert [one["group"] for one in json.loads(run("smooth", "data.csv", *options))["series"]] == list(angles)
    for site, rows in pd.read_csv("out.csv").groupby("site"):
        t = np.arange(200) / 10
        close(rows["value_d1_per_s"], gcvax.smoothing_spline(t, angles[site])(t, 1), 1e-6)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_settings_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes("# Größe\r\ndof = 7\r\n".encode(encoding))
    assert "7.00 degrees" in run("smooth", "data.csv", "--config", "s.toml")


def test_daily_data_gets_a_hint_and_help_names_no_python_type():
    pd.DataFrame({"day": pd.date_range("2024", periods=200), "y": Y}).to_csv("data.csv", index=False)
    assert "give --time-unit day" in run("smooth", "data.csv", "-o", "out.csv")
    assert "give" not in run("smooth", "data.csv", "-o", "out.csv", "--time-unit", "seconds")
    assert not any("list[" in run(command, "-h") for command in ("smooth", "denoise", "stream", "identify"))


def test_peaks_an_area_a_shape_and_known_errors_are_the_librarys():
    pd.DataFrame({"t": T, "y": Y, "error": 0.3}).to_csv("data.csv", index=False)
    options = "--peaks", "--integral", 0.1, 0.6, "--shape", "nonnegative", "--json"
    (series,) = json.loads(run("smooth", "data.csv", "--sigma", "error", *options, "--save-config", "s.toml"))["series"]
    fit = gcvax.smoothing_spline(T, Y, sigma=0.3, shape="nonnegative")
    close(pd.DataFrame(series["peaks"]).query("derivative == 0").iloc[:, 1:], fit.peaks(), 1e-5)
    close([series["integral"], series["integral_std"]], fit.integral(0.1, 0.6), 1e-6)
    assert json.loads(run("smooth", "data.csv", "--config", "s.toml", "--value", "y", "--sigma", 0.3))["series"] == [
        series
    ]
    assert "Peaks: 1." in run("smooth", "data.csv", "--value", "y", "--peaks", "--plot", "peaks.svg")


def test_a_whole_sigma_is_said_to_be_a_column():
    pd.DataFrame({"t": T, "y": Y, "error": 0.3}).to_csv("data.csv", index=False)
    result = CliRunner().invoke(app, ["smooth", "data.csv", "--sigma", "3"])
    assert "--sigma 3 is the column error" in result.stderr and "noise 0.3" in result.stdout


def test_round_times_and_another_files_keep_the_zone_and_the_labels():
    hours = pd.date_range("2024-03-27 12:30", periods=200, freq="h", tz="Europe/Paris")
    table = pd.DataFrame({"when": hours, "-12V": Y, "+5V": Y}).drop(range(70, 100))
    table.melt("when", var_name="rail").to_parquet("data.parquet")
    run("smooth", "data.parquet", "--by", "rail", "--every", "1day", "--max-gap", "6h", "-o", "out.parquet")
    found, days = pd.read_parquet("out.parquet"), pd.date_range("2024-03-28", "2024-04-04", tz="Europe/Paris")
    expected = gcvax.smoothing_spline(table["when"], table["+5V"]).to_frame(every="1day", max_gap="6h")
    assert found["when"].dt.tz == days.tz and list(found["when"]) == [*days] * 2 and found["rail"][0] == "-12V"
    np.testing.assert_allclose(found.iloc[8:, 2:5], expected, rtol=1e-6)
    assert expected["fit"].isna().sum() == 1
    pd.Series(days.tz_localize(None)).to_csv("at.csv", index=False, header=["day"])
    run("smooth", "data.parquet", "--by", "rail", "--at", "at.csv", "--max-gap", "6h", "-o", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, 2:], found.iloc[:, 2:])
    assert pd.read_csv("out.csv")["rail"][0] == "'-12V"
    with pytest.raises(ValueError, match=r"the step is 0\.01 s, and the data span"):
        run("smooth", "data.parquet", "--every", 0.01, "-o", "out.csv")


def test_a_stated_rate_times_the_rows():
    pd.DataFrame({"left": Y, "right": Y}).to_csv(rows := io.StringIO(), index=False)
    run("smooth", "-", "--every", "100ms", "-o", "out.csv", input="# Sample rate: 200 Hz\n" + rows.getvalue())
    t = np.arange(10) / 10
    close(
        pd.read_csv("out.csv")[["time (s)", "right_fit"]].T,
        [t, gcvax.smoothing_spline(np.arange(200) / 200, Y)(t)],
        1e-6,
    )


def test_many_series_take_few_lines_unless_all_are_wanted():
    pd.DataFrame({"t": T} | {f"y{k}": Y for k in range(20)}).to_csv("data.csv", index=False)
    short, full = (run("smooth", "data.csv", "--dof", 8, *flags).splitlines() for flags in ([], ["--verbose"]))
    assert len(short) == 9 and "12 more series" in short[-1] and len(full) > 20 and "gamma" in full[19]
