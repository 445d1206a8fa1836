"""Every public argument and flag, at a value other than its default, changes the result. A new one needs an entry."""

import inspect
import json
import shlex
from functools import cache, partial
from itertools import pairwise
from operator import attrgetter
from pathlib import Path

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
from tests.oracles import PUBLIC

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")]
RNG = np.random.default_rng(0)
T, U = np.arange(120.0), RNG.normal(size=(120, 2))
Y = np.sin(T / 9) + 0.1 * RNG.normal(size=120)
OUT, PAIR, WEIGHTS = lfilter([0, 0, 1], [1, -0.5], U.sum(1)) + Y / 9 + 3, np.stack([Y, 2 * Y]), 1 + T % 3
DATES = pd.date_range("2024", periods=120, freq="h")
FRAME = pd.DataFrame({"depth": T**1.1, "y": Y})
FAULTY = Y + 5 * (T == 40) + 3 * (T > 80)  # an outlier and a jump
MARKED = {"derivatives": 0, "peaks": True, "troughs": True, "crossings": 0.5, "change": (3.0, 50.0)}
RESULTS = (
    "ARX",
    "FIR",
    "Denoised",
    "DenoisedSplines",
    "Estimate",
    "Filtered",
    "Groups",
    "Forecast",
    "Smoothed",
    "Spline",
    "StateSpace",
    "Tuned",
    "Splines",
)  # whose constructors are private


def level(variance=1.0):
    return gcvax.Model.trend(variance)


def of_level(p, inputs=1.0):
    return level(p["level"] * inputs), 1.0


def varying_drift(t):
    return -jax.numpy.cos(t).reshape(1, 1)


def bent(x, u=0.0):
    return jax.numpy.sin(x + u)


def by_euler(field, start, duration):
    return jax.tree.map(lambda x, rate: x + duration * rate, start, field(start))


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
        "quintic Spline": lambda: gcvax.smoothing_spline(T, Y, order=3),
        "quintic Splines": lambda: gcvax.smoothing_spline(T, PAIR.T, order=3),
        "quintic Groups": lambda: gcvax.smoothing_spline(T, Y, order=3, by=T % 2),
        "FIR": lambda: gcvax.identify_fir(U, OUT, **CALLS["identify_fir"][1]),
        "ARX": lambda: gcvax.identify_arx(U, OUT, **CALLS["identify_arx"][1]),
        "StateSpace": lambda: gcvax.identify_state_space(U, OUT, 1),
        "OnlineSpline": lambda: fed(gcvax.OnlineSpline(correlation=False), T, Y),
        "Bank": lambda: gcvax.Bank(of_level, {"level": [1.0, 2.0]}, inputs=1.0),
        "RecursiveTuner": lambda: gcvax.RecursiveTuner(of_level, {"level": 1.0}, "likelihood", inputs=1.0),
    }[kind]()


def of_fit(kind, *more):
    return lambda: (fitted(kind), *more)


def of_questions(kind):
    own, quintic = partial(of_fit, kind), partial(of_fit, f"quintic {kind}")
    return {
        f"{kind}.plot": [own(), MARKED, {"ax": axes}],
        f"{kind}.peaks": [own(), {"term": 1}],
        f"{kind}.peaks of a slope": [quintic(), {"nu": 1}],
        f"{kind}.troughs": [own(), {"term": 1}],
        f"{kind}.troughs of a slope": [quintic(), {"nu": 1}],
        f"{kind}.crossings": [own(0.01), {"term": 1}],
        f"{kind}.crossings of a slope": [quintic(0.01), {"nu": 1}],
        f"{kind}.integral": [own(3.0, 50.0), {"nu": 1, "term": 1}],
    }


def of_curves(kind):
    own = partial(of_fit, kind)
    return {
        **of_questions(kind),
        f"{kind}.__call__": [own(T), {"nu": 1, "term": 0}],
        f"{kind}.derivative": [own(T), {"nu": 2, "term": 1}],
        f"{kind}.std": [own(T), {"nu": 1, "term": 0}],
        f"{kind}.sample": [lambda: (fitted(kind), key(), T), {"num_samples": 2, "nu": 1, "term": 0}],
        f"{kind}.to_frame": [
            own(),
            {"t": T[::2], "derivatives": 1},
            {"every": 2.0},
            {"t": [3.0, 500.0], "max_gap": 5.0},
        ],
        f"{kind}.to_xarray": [own(), {"t": T[::2], "derivatives": 1}],
    }


# For each callable: what makes its first arguments, and then the options of each call.
CALLS = {
    "smoothing_spline": [
        lambda: (DATES,),
        {"y": PAIR, "axis": 1, "order": 1, "weights": WEIGHTS, "criterion": "loo", "wrap": 1.5},
        {"y": Y, "order": 1, "dof_factor": 1.4},
        {"y": Y, "order": 1, "dof": 9},
        {"y": Y, "gamma": 1.0, "process": lambda: gcvax.Process.polynomial(1)},
        {"y": Y, "order": 1, "sigma": 0.1, "shape": "nonnegative"},
        {"y": Y, "order": 1, "by": T % 2},
    ],
    "denoise": [
        lambda: (DATES,),
        {"y": PAIR, "axis": 1, "weights": WEIGHTS, "wrap": 1.5, "order": 2},
        {"y": Y, "period": "24h", "harmonics": 3},
        {"y": Y, "derivatives": 3},
        {"y": Y + U[:, 0] + np.sin(2 * T), "covariates": U[:, :1], "tones": False},
        {"y": Y, "correlation": True, "varying_noise": True, "varying_smoothness": True},
        {"y": FAULTY, "outliers": False, "jumps": False},
        {"y": Y, "order": 2, "sigma": 0.1, "shape": "nonnegative", "by": T % 2},
    ],
    "smoothing_spline in hours": [lambda: (DATES, Y), {"time_unit": "h"}],
    "denoise in hours": [lambda: (DATES, Y), {"time_unit": "h"}],
    "smoothing_spline of a frame": [lambda: (FRAME,), {"dim": "depth", "order": 1}],
    "denoise of a frame": [lambda: (FRAME,), {"dim": "depth", "order": 2}],
    "Groups.to_frame": [lambda: (fitted("Groups"),), {"t": T, "derivatives": 1}],
    **of_questions("Groups"),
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
    "identify_state_space": [lambda: (U, OUT), {"order": 2, "offset": False}],
    "StateSpace.predict": [lambda: (fitted("StateSpace"), U), {"y": OUT, "initial_state": [1.0]}],
    "StateSpace.to_scipy": [lambda: (fitted("StateSpace"),), {"dt": 2.0}],
    "StateSpace.to_frame": [lambda: (fitted("StateSpace"),), {"lags": 3, "inputs": ["a", "bcd"], "outputs": ["e"]}],
    "FIR.frequency_response": [lambda: (fitted("FIR"),), {"frequency": [0.1], "dt": 2.0}],
    "FIR.to_scipy": [lambda: (fitted("FIR"),), {"dt": 2.0}],
    "FIR.plot": [lambda: (fitted("FIR"),), {"ax": axes}],
    "ARX.predict": [lambda: (fitted("ARX"), U), {"y": OUT}],
    "ARX.to_scipy": [lambda: (fitted("ARX"),), {"dt": 2.0}],
    "ARX.plot": [lambda: (fitted("ARX"),), {"ax": axes}],
    "OnlineSpline": [
        tuple,
        {"order": 1, "gammas": [1.0, 9.0], "forgetting": 0.99, "lag": 2, "time_unit": "h", "robust": True},
        {"criterion": "likelihood", "correlation": False},
        {"period": "1day", "harmonics": 1},
    ],
    "OnlineSpline.update": [lambda: (gcvax.OnlineSpline(correlation=False), T, Y), {"weights": WEIGHTS}],
    "OnlineSpline.derivative": [lambda: (fitted("OnlineSpline"),), {"nu": 0}],
    "OnlineSpline.std": [lambda: (fitted("OnlineSpline"),), {"nu": 1}],
    "OnlineSpline.forecast": [lambda: (fitted("OnlineSpline"), 130.0), {"nu": 1}],
    "OnlineSpline.forecast of a season": [
        lambda: (fed(gcvax.OnlineSpline(period=24, harmonics=1), T, Y), 130.0),
        {"term": 1},
    ],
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
        {"diffuse": True, "state_offset": [1.0], "observation_offset": 1.0, "coefficients": ["a"]},
    ],
    "Model.trend": [lambda: (1.0,), {"slope": 0.1}],
    "Model.season": [lambda: (7.5, 1.0), {"harmonics": 1}],
    "Model.regression": [lambda: (U,), {"drift": [0.0, 0.1]}],
    "Model.arima": [
        tuple,
        {"ar": [0.5], "ma": [0.2], "variance": 2.0, "differences": 1, "period": 2}
        | {"seasonal_ar": [0.1], "seasonal_ma": [0.3], "seasonal_differences": 1},
    ],
    "Nonlinear": [
        lambda: (bent, bent, [[1.0]], [1.0], [[1.0]]),
        {"noise_cov": 2.0, "inputs": WEIGHTS[:4], "angles": [0], "rule": "cubature"},
    ],
    "Nonlinear.from_ode": [
        lambda: (bent, bent, [[1.0]], T[:4], [1.0], [[1.0]]),
        {"noise_cov": 2.0, "inputs": WEIGHTS[:4], "angles": [0], "rule": "cubature", "solver": lambda: by_euler},
    ],
    "families.Poisson": [tuple, {"exposure": 2.0}],
    "families.NegativeBinomial": [lambda: (3.0,), {"exposure": 2.0}],
    "Smoothed.interval": [lambda: (gcvax.smooth(level(), Y, 1.0, method="rts"),), {"level": 0.5}],
    "Process": [lambda: ([[-1.0]], [[1.0]], [1.0]), {"stationary": True}],
    "Process that varies": [lambda: (varying_drift, [[1.0]], [1.0]), {"substeps": 32}],
    "Process.polynomial": [tuple, {"order": 3, "continuity": 2, "time_scale": 2.0}],
    "Process.oscillator": [lambda: (9.0,), {"damping": 0.1, "stationary": True}],
    "Process.seasonal": [lambda: (9.0,), {"harmonics": 2}],
    "Process.matern": [lambda: (9.0,), {"smoothness": 2.5}],
    "Process.model": [lambda: (gcvax.Process.polynomial(), T), {"weights": WEIGHTS}],
    "Process.continuous_derivatives": [
        lambda: (gcvax.Process(lambda t: t * jax.numpy.eye(2, k=1), np.diag([0.0, 1.0]), [1.0, 0.0]),),
        {"t": 1.0},
    ],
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
    "tune ahead": [lambda: (of_level, {"level": gcvax.Positive(1.0)}, Y), {"criterion": "forecast", "horizon": 9}],
    "Bank": [
        lambda: (of_level, {"level": np.geomspace(0.1, 10, 9)}),
        {"criterion": "likelihood", "forgetting": 0.99, "method": "square_root", "inputs": 1.0, "mesh": mesh},
    ],
    "Bank.run": [lambda: (fitted("Bank"), Y), {"inputs": WEIGHTS}],
    "Bank.update": [lambda: (fitted("Bank"), 1.0), {"inputs": 2.0}],
    "RecursiveTuner": [
        lambda: (of_level, {"level": gcvax.Positive(1.0)}),
        {"criterion": "likelihood", "forgetting": 0.9, "method": "square_root", "inputs": 1.0},
    ],
    "RecursiveTuner.run": [lambda: (fitted("RecursiveTuner"), Y), {"inputs": WEIGHTS}],
    "RecursiveTuner.update": [lambda: (fitted("RecursiveTuner"), 1.0), {"inputs": 2.0}],
    "shard": [lambda: (jax.numpy.add,), {"mesh": mesh, "in_axes": (0, None)}],
}
# These choose how the same answer is found, so a wrong value must be refused.
SAME_NUMBERS = {"method", "mesh", "starts"}
# What puts a result to use, and gives numbers that must be finite.
USES = {
    "smoothing_spline": attrgetter("residuals"),
    "denoise": attrgetter("residuals"),
    "smoothing_spline in hours": lambda fit: fit.derivative(DATES),
    "denoise in hours": lambda fit: fit.derivative(DATES),
    "Spline.to_frame": pd.DataFrame.dropna,
    "Splines.to_frame": pd.DataFrame.dropna,
    "plot_residuals": lambda figure: [panel.get_xlim() for panel in figure.axes],
    "Model": lambda model: (model, model.diffuse, bool(model.coefficients)),
    "Nonlinear": lambda model: gcvax.score(model, 3 * T[:4], 1.0),
    "Nonlinear.from_ode": lambda model: gcvax.score(model, 3 * T[:4], 1.0),
    "Process": lambda process: process.model(T[:3]),
    "Spline.to_xarray": lambda dataset: dataset.to_array(),
    "Splines.to_xarray": lambda dataset: dataset.to_array(),
    "identify_fir": lambda fir: fir.predict(U),
    "identify_arx": lambda arx: arx.predict(U),
    "FIR.to_scipy": attrgetter("A", "dt"),
    "ARX.to_scipy": attrgetter("A", "dt"),
    "identify_state_space": lambda plant: plant.predict(U),
    "StateSpace.to_scipy": attrgetter("A", "dt"),
    "StateSpace.to_frame": lambda frame: (frame, np.array(list(map(len, frame.columns)))),
    "ARX.predict": lambda ahead: ahead[2:],
    "OnlineSpline": lambda live: (fed(live, DATES, FAULTY).gamma, np.nan_to_num(live.gcv), *live.lagged),
    "OnlineSpline.update": lambda estimates: estimates.mean[-1],
    "RecursiveTuner": lambda tuner: tuner.run(Y, WEIGHTS)[0].params,
    "RecursiveTuner.run": lambda result: result[1].mean,
    "RecursiveTuner.update": lambda result: result[1].mean,
    "OnlineFIR": lambda live: fed(live, U, OUT).coefficients,
    "OnlineARX": lambda live: (fed(live, U, OUT).coefficients, live.gcv, *live.lagged),
    "init": attrgetter("mean"),
    "filter": attrgetter("mean"),
    "tune": attrgetter("params", "score"),
    "Bank": lambda bank: (bank.run(Y, WEIGHTS)[0].scores, bank.run(Y, WEIGHTS)[1].mean),
    "Bank.run": lambda result: result[0].scores,
    "Bank.update": lambda result: result[1].mean,
    "shard": lambda add: add(T, 1.0),
}

READING = "--missing -9 --encoding cp1252 --delimiter ; --decimal , --header 2 --config in.toml"
PATTERN, SHEET = "--time day --time-format %d.%m.%Y", "data.xlsx --sheet second"
DAMAGED = "data.xlsx --sheet damaged --skip-bad-rows"
WRITING = "--save-config s.toml --output out.csv --plot out.png --json"
QUESTIONS = f"{DAMAGED} --time t --value y --order 2 --sigma 0.1 --shape nonnegative --max-gap 5 --json"
ASKED = "--troughs --crossings 0.5 --change 9 50 --where w=1 --between 5 110 --json"
DAYS = "data.csv --time day --date-order dmy"
CURVES = f"{DAYS} --value y --weights w --time-unit day --by site --wrap 1.5 --derivatives 0"
# These say what the command would find by itself, so they are changed and not left out.
CONTRARY = {
    "--time": "out",
    "--time-format": "%m.%d.%Y",
    "--date-order": "mdy",
    "--encoding": "utf-16",
    "--delimiter": "|",
    "--decimal": ".",
    "--header": "3",
    "--input": "w",
    "--value": "w",
    "--order": "3",
    "--drift": "shared",
    "--max-gap": "0.1",
    "--config": "other.toml",
}
COMMANDS = [
    f"demo --config in.toml {WRITING} --verbose",
    f"smooth {QUESTIONS} --peaks --integral 3 50 --every 2.5 --output out.csv --verbose",
    f"smooth {SHEET} --time t --value y {ASKED}",
    f"denoise {SHEET} --time t --value y {ASKED} --covariate u",
    "denoise hum.csv --no-tones --json",
    f"smooth {QUESTIONS} --at at.csv --output out.csv",
    f"denoise {QUESTIONS} --peaks --integral 3 50 --every 2.5 --output out.csv --verbose",
    f"denoise {QUESTIONS} --at at.csv --output out.csv",
    f"smooth {CURVES} {READING} {WRITING} --order 1 --criterion loo",
    f"smooth data.csv {PATTERN} --value y --json",
    f"smooth {SHEET} --rate 2 --value y --order 2 --dof-factor 1.4 --json",
    f"smooth {SHEET} --rate 2 --value y --order 2 --dof 9 --json",
    f"smooth {SHEET} --rate 2 --value y --order 2 --gamma 1 --json",
    f"denoise {CURVES} {READING} {WRITING} --period 24day --harmonics 3 --order 2 --correlation"
    " --no-outliers --varying-noise --varying-smoothness",
    f"denoise {DAYS} --value y --no-jumps --json",  # apart from --wrap, which takes the jump for two turns
    f"denoise {SHEET} --rate 2 --value y --order 2 --correlation-order 1 --jump-at 30 --json",
    f"denoise data.csv {PATTERN} --value y --order 2 --json",
    f"identify data.csv {PATTERN} --input u --value y {READING} {WRITING} --validation 0.2 --delay 1 --no-offset"
    " --criterion likelihood --length 8 --kernel dc --at-rest",
    f"identify {DAMAGED} --input u --value out --kind arx --na 1 --nb 1 --delay 2 --drift none --json --verbose",
    f"stream data.csv {PATTERN} --value y {READING} --save-config s.toml --order 1 --criterion gcv --forgetting 0.99"
    " --lag 2 --robust --correlation --time-unit day --format jsonl --checkpoint c.npz --checkpoint-every 1",
    f"identify {DAYS} --input u --value out --kind state-space --order 2 --json",
    f"stream {DAYS} --value y --format jsonl",
    f"stream {DAYS} --value y --period 24day --harmonics 1 --format jsonl",
    f"identify {DAYS} --input u --value out --length 8 --kernel dc --json",
]


def public_callables():
    """By the name of what defines them, so that a method counts once for all who inherit it."""
    for name in PUBLIC:
        found = attrgetter(name)(gcvax)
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


def numbers_of(name, options):
    function, (first, *_) = name.split()[0], CALLS[name]
    options = {key: value() if inspect.isfunction(value) else value for key, value in options.items()}
    result = attrgetter(function)(gcvax)(*first(), **options)
    result = USES.get(name, USES.get(function, lambda result: result))(result)
    if isinstance(result, Figure):
        assert options.get("ax", result.axes[0]) in result.axes
        lines = [line.get_xydata() for panel in result.axes for line in panel.lines]
        result = [len(result.axes), *result.get_size_inches(), *map(np.nan_to_num, lines)]
    plt.close("all")
    return np.concatenate([np.asarray(part, complex).ravel() for part in jax.tree.leaves(result)])


def leads_elsewhere(name, options, numbers):
    """Whether the call is refused, or gives other numbers."""
    try:
        others = numbers_of(name, options)
    except (ValueError, TypeError):
        return True
    return others.shape != numbers.shape or not np.allclose(others, numbers, rtol=1e-9, atol=0)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CALLS)
def test_each_argument_changes_the_result(name):
    for options in CALLS[name][1:]:
        numbers = numbers_of(name, options)
        assert np.isfinite(numbers).all()
        changes = {key: {k: value for k, value in options.items() if k != key} for key in options}
        changes |= {key: options | {key: "no such"} for key in SAME_NUMBERS & set(options)}
        assert not [key for key, changed in changes.items() if not leads_elsewhere(name, changed, numbers)]


def test_no_flag_is_left_out(files):
    left_out = {}
    for name, command in typer.main.get_command(app).commands.items():
        if name == "run":  # it has no series, and the tests of the runner give it each flag
            continue
        lines = [shlex.split(line)[1:] for line in COMMANDS if line.startswith(name)]
        given = [item for line in lines for item in command.make_context(name, line).params.items()]
        plain = command.make_context(name, [], resilient_parsing=True).params
        changed = {key for key, value in given if value not in (plain[key], None, ())}
        left_out |= {name: set(plain) - changed} if set(plain) - changed else {}
    assert not left_out


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("line", COMMANDS, ids=[f"{line.split()[0]}{i}" for i, line in enumerate(COMMANDS)])
def test_each_flag_changes_the_outcome(line, files):
    words = shlex.split(line)
    result, written = outcome_of(words)
    assert result.exit_code == 0, result.output
    last = json.loads(result.stdout.splitlines()[-1])
    assert "poles" in last or last.get("series", [last])[0]["noise_std"] > 0

    ignored, starts = set(), [place for place, word in enumerate(words) if word.startswith("--")]
    for start, stop in pairwise([*starts, len(words)]):
        flag = words[start]
        changed = words[:start] + ([flag, CONTRARY[flag]] if flag in CONTRARY else []) + words[stop:]
        other, other_written = outcome_of(changed)
        if (other.output, other_written) == (result.output, written):
            ignored.add(flag)
    assert not ignored - {"--verbose"}
    if "--verbose" in words:  # which adds nothing to JSON
        wordy, brief = ([word for word in words if word not in out] for out in ({"--json"}, {"--json", "--verbose"}))
        assert len(outcome_of(wordy)[0].output) > len(outcome_of(brief)[0].output)


def outcome_of(words):
    """The result of a command, and the files that it wrote. They are then removed."""
    before = set(Path().iterdir())
    result = CliRunner().invoke(app, words)
    plt.close("all")
    written = {path: path.read_bytes() for path in set(Path().iterdir()) - before}
    for path in written:
        path.unlink()
    # Saved settings repeat every flag, whether it was heeded or not.
    return result, {path: None if path.suffix == ".toml" else content for path, content in written.items()}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"y": np.where(T == 7, -9, FAULTY), "u": U[:, 0], "out": OUT, "w": WEIGHTS, "site": "Süd"})
    dated = table.assign(day=pd.date_range("2024", periods=120).strftime("%d.%m.%Y"))
    (tmp_path / "data.csv").write_text("A title\n" + dated.to_csv(sep=";", decimal=",", index=False), "cp1252")
    pd.DataFrame({"t": T, "y": Y + np.sin(2 * T)}).to_csv("hum.csv", index=False)
    (tmp_path / "at.csv").write_text("t\n1.5\n7.25\n")
    (tmp_path / "in.toml").write_text("")
    (tmp_path / "other.toml").write_text("unknown = 1")
    with pd.ExcelWriter("data.xlsx") as book:
        table[:1].to_excel(book, sheet_name="first", index=False)
        table.assign(y=Y, t=T).to_excel(book, sheet_name="second", index=False)
        damaged = table.assign(y=Y, t=T).astype(object)
        damaged.loc[118:, ["y", "out"]] = "1.2.3"
        damaged.to_excel(book, sheet_name="damaged", index=False)
