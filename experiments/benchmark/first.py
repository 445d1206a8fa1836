"""First calls: each in a new process with an empty cache, timed after the imports."""

from collections.abc import Iterator

from experiments.benchmark.processes import seconds
from experiments.benchmark.structural import seasonal_problem
from experiments.benchmark.timing import Row, alone, beside, cost

FLOAT64 = "jax.config.update('jax_enable_x64', True)\n"
STATSMODELS = "import statsmodels.api as sm\n"
STRUCTURAL = """
from experiments.benchmark.structural import trend_and_season
y = np.array({y})
def by_name(variances):
    return gcvax.Model.trend(*variances[1:3]) + gcvax.Model.season(12, variances[3]), variances[0]
def tuned(build):
    return gcvax.tune(build, gcvax.Positive(np.ones(4)), y, criterion="log_likelihood").score.item()
"""
AIRLINE = """
def seasonal(coefficient):
    return np.hstack([1, np.zeros({period} - 1), coefficient])
y = lfilter(np.convolve([1, -0.4], seasonal(-0.6)), np.convolve([1, -1], seasonal(-1)), rng.normal(size={samples}))
def airline(p):
    season = dict(period={period}, seasonal_ma=-p[1], seasonal_differences=1)
    return gcvax.Model.arima(ma=-p[0], variance=p[2], differences=1, **season), 0.0
peer = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, {period}), use_exact_diffuse=True)
"""
THOUSAND = "t = np.linspace(0, 1, 1000); y = np.exp(np.sin(8 * t)) + 0.3 * rng.normal(size=1000)"
SENSOR = "sensor = np.loadtxt('examples/sensor.csv', delimiter=',', skiprows=1)"
RECORD = "u = rng.normal(size=500); y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + rng.normal(size=500)"
SEASON = FLOAT64 + "model = gcvax.Model.trend(0.1, 0.1) + gcvax.Model.season(12, 0.1); y = rng.normal(size=2000)"
# What is set up, and what is then timed.
CALLS = {
    "`smoothing_spline` and `std`, 1,000 points": (THOUSAND, "gcvax.smoothing_spline(t, y).std(t)"),
    "`denoise`, 1,000 points": (THOUSAND, "gcvax.denoise(t, y)"),
    "`denoise`, the example sensor": (SENSOR, "gcvax.denoise(*sensor.T)"),
    "100 rows of a stream": (SENSOR, "live = gcvax.OnlineSpline(); [live.update(*row) for row in sensor[:100]]"),
    "`sample`, 10 paths of 2,000, 13 states": (SEASON, "gcvax.sample(jax.random.key(0), model, y, 1.0, 10).tolist()"),
    "`identify_arx`, orders chosen": (RECORD, "gcvax.identify_arx(u, y, 'auto', 'auto', 'auto')"),
    "`identify_fir`, 500 samples": (RECORD, "gcvax.identify_fir(u, y)"),
}


def first_calls() -> Iterator[Row]:
    for name, (setup, work) in CALLS.items():
        yield alone(f"first {name}", *seconds(setup, work))


def first_tuning() -> Iterator[Row]:
    first, second, theirs = seconds(
        FLOAT64 + STATSMODELS + STRUCTURAL.format(y=seasonal_problem(12)[1].round(4).tolist()),
        "tuned(lambda variances: trend_and_season(12, variances))",
        "tuned(by_name)",
        "sm.tsa.UnobservedComponents(y, 'lltrend', seasonal=12, use_exact_diffuse=True).fit(disp=False)",
    )
    yield beside("first `tune`, 13 states, 2,000 samples", "statsmodels' `fit`", first, theirs)
    yield cost("a second `tune`, with another `build` of those shapes", "the first", second, first)


def co2() -> Iterator[Row]:
    season = "freq_seasonal=[{'period': 365.25 / 7, 'harmonics': 4}]"
    ours = "gcvax.denoise(ppm, period='1 year', time_unit='year')"
    first, second, theirs = seconds(
        STATSMODELS + "ppm = sm.datasets.co2.load_pandas().data['co2']",
        ours,
        ours,
        f"sm.tsa.UnobservedComponents(ppm, 'smooth trend', {season}, autoregressive=1).fit(disp=False)",
    )
    yield beside("first `denoise`, the CO2 record with its season", "statsmodels' `fit`", first, theirs)
    yield beside("the same again", "statsmodels' `fit`", second, theirs)


def arima() -> Iterator[Row]:
    ours, theirs = seconds(
        FLOAT64 + STATSMODELS + AIRLINE.format(period=52, samples=520),
        "start = gcvax.Stable([0.0]), gcvax.Stable([0.0]), gcvax.Positive(1.0)\n"
        "ours = gcvax.tune(airline, start, y, criterion='log_likelihood').log_likelihood.item()",
        "assert peer.fit(disp=False).llf < ours + 1e-3",
    )
    yield beside("first `tune`, ARIMA with a season of 52, 520 samples", "statsmodels' `fit`", ours, theirs)
    ours, theirs = seconds(
        FLOAT64 + STATSMODELS + AIRLINE.format(period=365, samples=750),
        "ours = gcvax.score(airline([0.4, 0.6, 1.0])[0], y, 0.0).log_likelihood.item()",
        "assert np.isclose(peer.loglike([-0.4, -0.6, 1.0]), ours)",
    )
    yield beside("first `score`, ARIMA with a season of 365, 750 samples", "statsmodels' likelihood", ours, theirs)
