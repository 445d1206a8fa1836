"""Every public argument and flag is run at a value other than its default. A new one needs an entry here."""

import inspect
import json
import shlex
from functools import cache
from operator import attrgetter

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
import typer
from matplotlib.figure import Figure
from scipy.signal import lfilter
from typer.testing import CliRunner

import gcvax
from gcvax.cli.main import app

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")]
RNG = np.random.default_rng(0)
T, U = np.arange(120.0), RNG.normal(size=(120, 2))
Y = np.sin(T / 9) + 0.1 * RNG.normal(size=120)
OUT, PAIR, ONES = lfilter([0, 0, 1], [1, -0.5], U.sum(1)) + Y / 9 + 3, np.stack([Y, 2 * Y]), np.ones(120)
DATES = pd.date_range("2024", periods=120, freq="h")
FRAME = pd.DataFrame({"when": DATES, "y": Y})
RESULTS = (
    "ARX",
    "FIR",
    "Denoised",
    "DenoisedSplines",
    "Estimate",
    "Filtered",
    "Groups",
    "Spline",
    "Tuned",
    "Splines",
)  # whose constructors are private


def level(variance=1.0):
    return gcvax.Model.trend(variance)


def of_level(p, inputs=1.0):
    return level(p["level"] * inputs), 1.0


def mesh():
    return jax.sharding.Mesh(jax.devices()[:1], ("devices",))


def axes():
    return plt.subplots()[1]


def key():
    return jax.random.key(0)


def fed(live, *samples):
    live.update(*samples)
    return live


@cache
def fitted(kind):
    two_terms = gcvax.Process.polynomial(2) + gcvax.Process.seasonal(50.0)
    return {
        "Spline": lambda: gcvax.smoothing_spline(T, Y, process=two_terms, gamma=1.0),
        "Splines": lambda: gcvax.smoothing_spline(T, PAIR.T, process=two_terms, gamma=1.0),
        "Groups": lambda: gcvax.smoothing_spline(T, Y, process=two_terms, gamma=1.0, by=T % 2),
        "FIR": lambda: gcvax.identify_fir(U, OUT, **CALLS["identify_fir"][1]),
        "ARX": lambda: gcvax.identify_arx(U, OUT, **CALLS["identify_arx"][1]),
        "OnlineSpline": lambda: fed(gcvax.OnlineSpline(correlation=False), T, Y),
        "Bank": lambda: gcvax.Bank(of_level, {"level": [1.0, 2.0]}, inputs=1.0),
    }[kind]()


def of_curves(kind):
    def own(*more):
        return lambda: (fitted(kind), *more)

    return {
        f"{kind}.__call__": [own(T), {"nu": 1, "term": 0}],
        f"{kind}.derivative": [own(T), {"nu": 2, "term": 1}],
        f"{kind}.std": [own(T), {"nu": 1, "term": 0}],
        f"{kind}.sample": [lambda: (fitted(kind), key(), T), {"num_samples": 2, "nu": 1, "term": 0}],
        f"{kind}.to_frame": [own(), {"t": T[::2], "derivatives": 1}, {"every": 2.0, "max_gap": 5.0}],
        f"{kind}.plot": [own(), {"derivatives": 0, "ax": axes, "peaks": True}],
        f"{kind}.peaks": [own(), {"nu": 1, "term": 0}],
        f"{kind}.integral": [own(3.0, 50.0), {"term": 1}],
        f"{kind}.to_xarray": [own(), {"t": T[::2], "derivatives": 1}],
    }


# For each callable: what makes its first arguments, and then the options of each call.
CALLS = {
    "smoothing_spline": [
        lambda: (DATES,),
        {"y": PAIR, "axis": 1, "order": 1, "weights": ONES, "criterion": "loo", "time_unit": "h", "wrap": 360},
        {"y": Y, "order": 1, "dof_factor": 1.4},
        {"y": Y, "order": 1, "dof": 9},
        {"y": Y, "gamma": 1.0, "process": lambda: gcvax.Process.polynomial(1)},
        {"y": Y, "order": 1, "sigma": 0.1, "shape": "nonnegative"},
        {"y": Y, "order": 1, "by": T % 2},
    ],
    "denoise": [
        lambda: (DATES,),
        {"y": PAIR, "axis": 1, "weights": ONES, "wrap": 360, "time_unit": "h", "derivatives": 0, "order": 2}
        | {"period": "24h", "harmonics": 1, "correlation": True, "outliers": True, "jumps": True}
        | {"varying_noise": True, "varying_smoothness": True},
        {"y": Y, "order": 2, "sigma": 0.1, "shape": "nonnegative", "by": T % 2},
    ],
    "smoothing_spline of a frame": [lambda: (FRAME,), {"dim": "when", "order": 1}],
    "denoise of a frame": [lambda: (FRAME,), {"dim": "when", "order": 2}],
    "Groups.to_frame": [lambda: (fitted("Groups"),), {"t": T, "derivatives": 1}],
    "Groups.peaks": [lambda: (fitted("Groups"),), {"nu": 1, "term": 0}],
    "Groups.integral": [lambda: (fitted("Groups"), 3.0, 50.0), {"term": 1}],
    "Groups.plot": [lambda: (fitted("Groups"),), {"derivatives": 0, "ax": axes, "peaks": True}],
    **of_curves("Spline"),
    **of_curves("Splines"),
    "identify_fir": [
        lambda: (U, OUT),
        {"length": 8, "kernel": "dc", "delay": 1, "offset": True, "at_rest": True, "criterion": "likelihood"},
    ],
    "identify_arx": [
        lambda: (U, OUT),
        {"na": 1, "nb": 1, "delay": 2, "drift": "shared", "offset": True, "criterion": "likelihood"},
    ],
    "FIR.frequency_response": [lambda: (fitted("FIR"),), {"frequency": [0.1], "dt": 2.0}],
    "FIR.to_scipy": [lambda: (fitted("FIR"),), {"dt": 2.0}],
    "FIR.plot": [lambda: (fitted("FIR"),), {"ax": axes}],
    "ARX.predict": [lambda: (fitted("ARX"), U), {"y": OUT}],
    "ARX.to_scipy": [lambda: (fitted("ARX"),), {"dt": 2.0}],
    "ARX.plot": [lambda: (fitted("ARX"),), {"ax": axes}],
    "OnlineSpline": [
        tuple,
        {"order": 1, "gammas": [1.0, 9.0], "criterion": "gcv", "forgetting": 0.99, "lag": 2, "time_unit": "h"}
        | {"robust": True, "correlation": False},
    ],
    "OnlineSpline.update": [lambda: (gcvax.OnlineSpline(correlation=False), T, Y), {"weights": ONES}],
    "OnlineSpline.derivative": [lambda: (fitted("OnlineSpline"),), {"nu": 0}],
    "OnlineSpline.std": [lambda: (fitted("OnlineSpline"),), {"nu": 1}],
    "OnlineSpline.forecast": [lambda: (fitted("OnlineSpline"), 130.0), {"nu": 1}],
    "OnlineFIR": [
        tuple,
        {"length": 4, "kernel": "ss", "inputs": 2, "delay": 1, "at_rest": True, "criterion": "gcv", "forgetting": 0.99},
    ],
    "OnlineARX": [
        tuple,
        {"na": 1, "nb": 1, "delay": 2, "inputs": 2, "offset": True, "criterion": "gcv", "forgetting": 0.99, "lag": 2},
    ],
    "Model": [
        lambda: ([[0.5]], [1.0]),
        {"process_cov": [[1.0]], "initial_mean": [1.0], "initial_cov": "stationary", "noise_cov": 2.0},
        {"diffuse": True, "state_offset": [1.0], "observation_offset": 1.0},
    ],
    "Model.trend": [lambda: (1.0,), {"slope": 0.1}],
    "Model.season": [lambda: (7.5, 1.0), {"harmonics": 1}],
    "Model.regression": [lambda: (U,), {"drift": [0.0, 0.1]}],
    "Model.arima": [
        tuple,
        {"ar": [0.5], "ma": [0.2], "variance": 2.0, "differences": 1, "period": 2}
        | {"seasonal_ar": [0.1], "seasonal_ma": [0.3], "seasonal_differences": 1},
    ],
    "Process": [lambda: ([[-1.0]], [[1.0]], [1.0]), {"stationary": True, "substeps": 4}],
    "Process.polynomial": [tuple, {"order": 3, "continuity": 2, "time_scale": 2.0}],
    "Process.oscillator": [lambda: (9.0,), {"damping": 0.1, "stationary": True}],
    "Process.seasonal": [lambda: (9.0,), {"harmonics": 2}],
    "Process.matern": [lambda: (9.0,), {"smoothness": 2.5}],
    "Process.model": [lambda: (gcvax.Process.polynomial(), T), {"weights": ONES}],
    "Process.continuous_derivatives": [lambda: (gcvax.Process.polynomial(),), {"t": 1.0}],
    "init": [lambda: (gcvax.Model.arima(),), {"method": "square_root"}],
    "score": [lambda: (level(), Y, 1.0), {"method": "information"}],
    "filter": [lambda: (level(), Y, 1.0), {"method": "square_root"}],
    "smooth": [lambda: (level(), Y, 1.0), {"method": "rts"}],
    "forecast": [lambda: (level(), Y, 1.0, 2), {"method": "square_root"}],
    "Forecast.interval": [lambda: (gcvax.forecast(level(), Y, 1.0, 2, method="square_root"),), {"level": 0.5}],
    "sample": [lambda: (key(), level(), Y, 1.0), {"num_samples": 2, "method": "rts"}],
    "sample_disturbances": [lambda: (key(), level(), Y, 1.0), {"num_samples": 2, "method": "rts"}],
    "simulate": [lambda: (key(), level(), 1.0), {"length": 5}],
    "plot_residuals": [lambda: (gcvax.filter(level(), Y, 1.0, method="square_root"),), {"lags": 5}],
    "best_gamma": [lambda: (level(), Y), {"criterion": "likelihood", "method": "square_root"}],
    "tune": [
        lambda: (of_level, {"level": gcvax.Positive(1.0)}, PAIR),
        {"criterion": "likelihood", "series_axis": 0, "optimizer": optax.adam(0.1), "grid": 4, "starts": 1}
        | {"max_steps": 3, "method": "square_root"},
    ],
    "Bank": [
        lambda: (of_level, {"level": [1.0, 2.0]}),
        {"criterion": "likelihood", "forgetting": 0.99, "method": "square_root", "inputs": 1.0, "mesh": mesh},
    ],
    "Bank.run": [lambda: (fitted("Bank"), Y), {"inputs": ONES}],
    "Bank.update": [lambda: (fitted("Bank"), 1.0), {"inputs": 2.0}],
    "shard": [lambda: (jax.numpy.add,), {"mesh": mesh, "in_axes": (0, None)}],
}
# What puts a result to use, and gives numbers that must be finite.
USES = {
    "smoothing_spline": attrgetter("residuals"),
    "denoise": attrgetter("residuals"),
    "Spline.to_xarray": lambda dataset: dataset.to_array(),
    "Splines.to_xarray": lambda dataset: dataset.to_array(),
    "identify_fir": lambda fir: fir.predict(U),
    "identify_arx": lambda arx: arx.predict(U),
    "FIR.to_scipy": attrgetter("A", "dt"),
    "ARX.to_scipy": attrgetter("A", "dt"),
    "ARX.predict": lambda ahead: ahead[2:],
    "OnlineSpline": lambda live: fed(live, DATES, Y).value,
    "OnlineSpline.update": lambda estimates: estimates.mean[-1],
    "OnlineFIR": lambda live: fed(live, U, OUT).coefficients,
    "OnlineARX": lambda live: fed(live, U, OUT).coefficients,
    "init": attrgetter("mean"),
    "filter": attrgetter("mean"),
    "tune": attrgetter("params", "score"),
    "Bank": lambda bank: bank.run(Y, ONES)[0].scores,
    "Bank.run": lambda result: result[0].scores,
    "Bank.update": lambda result: result[1].mean,
    "shard": lambda add: add(T, 1.0),
}

READING = "--missing=-9 --encoding cp1252 --delimiter ; --decimal , --header 2 --date-order dmy --config in.toml"
PATTERN, SHEET = "--time day --time-format %d.%m.%Y", "data.xlsx --sheet second"
WRITING = "--save-config s.toml --output out.csv --plot out.png --json"
QUESTIONS = f"{SHEET} --time t --value y --order 2 --sigma 0.1 --shape nonnegative --max-gap 5 --skip-bad-rows --json"
CURVES = f"data.csv {PATTERN} --value y --weights w --time-unit day --by site --wrap 360 --derivatives 0"
COMMANDS = [
    f"demo --config in.toml {WRITING} --verbose",
    f"smooth {QUESTIONS} --peaks --integral 3 50 --every 2 --output out.csv --verbose",
    f"smooth {QUESTIONS} --at at.csv --output out.csv",
    f"denoise {QUESTIONS} --peaks --integral 3 50 --every 2 --output out.csv --verbose",
    f"denoise {QUESTIONS} --at at.csv --output out.csv",
    f"smooth {CURVES} {READING} {WRITING} --order 1 --criterion loo",
    f"smooth {SHEET} --rate 2 --value y --order 1 --derivatives 0 --dof-factor 1.4 --json",
    f"smooth {SHEET} --rate 2 --value y --order 1 --derivatives 0 --dof 9 --json",
    f"smooth {SHEET} --rate 2 --value y --order 1 --derivatives 0 --gamma 1 --json",
    f"denoise {CURVES} {READING} {WRITING} --period 24day --harmonics 1 --order 2 --correlation --outliers --jumps"
    " --varying-noise --varying-smoothness",
    f"denoise {SHEET} --rate 2 --value y --order 2 --correlation-order 1 --jump-at 30 --json",
    f"identify data.csv {PATTERN} --input u --value out {READING} {WRITING} --validation 0.2 --delay 1 --no-offset"
    " --criterion likelihood --length 8 --kernel dc --at-rest",
    f"identify {SHEET} --input u --value out --kind arx --na 1 --nb 1 --delay 2 --drift none --json"
    " --skip-bad-rows --verbose",
    f"stream data.csv {PATTERN} --value y {READING} --save-config s.toml --order 1 --criterion gcv --forgetting 0.99"
    " --lag 2 --robust --correlation --time-unit day --format jsonl --checkpoint c.npz --checkpoint-every 1",
]


def public_callables():
    """By the name of what defines them, so that a method counts once for all who inherit it."""
    for name in gcvax.__all__:
        found = getattr(gcvax, name)
        members = [member for key, member in inspect.getmembers(found, inspect.isroutine) if key[0] != "_"]
        if inspect.isclass(found) and not issubclass(found, Warning):
            members += [found.__call__] * ("__call__" in dir(found))
            yield from ((member.__qualname__, member) for member in members if "gcvax" in str(member.__module__))
        if name not in RESULTS and name != "DoubtfulFitWarning":
            yield name, found


def test_no_argument_is_left_out():
    left_out = {}
    for name, function in public_callables():
        defaults = {
            key: p.default for key, p in inspect.signature(function).parameters.items() if p.default is not p.empty
        }
        calls = [options for key in CALLS if key.split()[0] == name for options in CALLS[key][1:]]
        given = [item for options in calls for item in options.items()]
        changed = {key for key, value in given if not np.array_equal(value, defaults[key])}
        left_out |= {name: set(defaults) - changed} if set(defaults) - changed else {}
    assert not left_out


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_arguments_at_other_values(name):
    (first, *calls), name = CALLS[name], name.split()[0]
    for options in calls:
        options = {key: value() if inspect.isfunction(value) else value for key, value in options.items()}
        result = USES.get(name, lambda result: result)(attrgetter(name)(gcvax)(*first(), **options))
        if isinstance(result, Figure):
            result = [np.nanmax(line.get_ydata()) for line in result.axes[0].lines]
        numbers = jax.tree.leaves(result)
        assert numbers and all(np.isfinite(np.asarray(part, complex)).all() for part in numbers)
    plt.close("all")


def test_no_flag_is_left_out(files):
    left_out = {}
    for name, command in typer.main.get_command(app).commands.items():
        lines = [shlex.split(line)[1:] for line in COMMANDS if line.startswith(name)]
        given = [item for line in lines for item in command.make_context(name, line).params.items()]
        plain = command.make_context(name, [], resilient_parsing=True).params
        changed = {key for key, value in given if value not in (plain[key], None, ())}
        left_out |= {name: set(plain) - changed} if set(plain) - changed else {}
    assert not left_out


@pytest.mark.slow
@pytest.mark.parametrize("line", COMMANDS, ids=[f"{line.split()[0]}{i}" for i, line in enumerate(COMMANDS)])
def test_flags_at_other_values(line, files):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    last = json.loads(result.stdout.splitlines()[-1])
    assert last.get("series", [last])[0]["noise_std"] > 0


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"y": np.where(T == 7, -9, Y), "u": U[:, 0], "out": OUT, "w": ONES, "site": "Süd"})
    dated = table.assign(day=pd.date_range("2024", periods=120).strftime("%d.%m.%Y"))
    (tmp_path / "data.csv").write_text("A title\n" + dated.to_csv(sep=";", decimal=",", index=False), "cp1252")
    (tmp_path / "at.csv").write_text("t\n1.5\n7.25\n")
    (tmp_path / "in.toml").write_text("")
    with pd.ExcelWriter("data.xlsx") as book:
        table[:1].to_excel(book, sheet_name="first", index=False)
        table.assign(y=Y, t=T).to_excel(book, sheet_name="second", index=False)
