"""First calls: each in a new process with an empty cache, timed after the imports."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.benchmark.earlier import COMMIT, RELEASE, ROOT, output_of, seconds, source_of
from experiments.benchmark.structural import seasonal_problem
from experiments.benchmark.timing import Row, cost, race, skipped

ROUNDS = 2
TUNING = """
import time, warnings, jax, numpy as np
from statsmodels.tsa.api import UnobservedComponents
from experiments.benchmark.structural import trend_and_season
import gcvax
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
y, start = np.load({path!r}), gcvax.Positive(np.ones(4))
def by_name(variances):
    return gcvax.Model.trend(*variances[1:3]) + gcvax.Model.season(12, variances[3]), variances[0]
for work in (
    lambda: gcvax.tune(lambda v: trend_and_season(12, v), start, y, criterion="log_likelihood").score.item(),
    lambda: gcvax.tune(by_name, start, y, criterion="log_likelihood").score.item(),
    lambda: UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True).fit(disp=False),
):
    began = time.perf_counter()
    work()
    print(time.perf_counter() - began)
"""
THOUSAND = "t = np.linspace(0, 1, 1000); y = np.exp(np.sin(8 * t)) + 0.3 * rng.normal(size=1000)"
MODEL = (
    "import jax; jax.config.update('jax_enable_x64', True); key = jax.random.key(0); y = rng.normal(size=2000); "
    "A = np.eye({n}, k=-1); A[:2, :2] = [[1, 1], [0, 1]]; A[2:3] = -1.0 * (np.arange({n}) > 1); "
    "model = gcvax.Model(A, 1.0 * np.isin(range({n}), [0, 2]), np.diag(0.1 * (np.arange({n}) < 3)), diffuse=True)"
)
DRAW = "gcvax.sample(key, model, y, 1.0, 10).block_until_ready()"
# What is timed, and what is set up before that.
CALLS = {
    "`smoothing_spline` and `std`, 1,000 points": ("gcvax.smoothing_spline(t, y).std(t)", THOUSAND),
    "`denoise`, 1,000 points": ("gcvax.denoise(t, y)", THOUSAND),
    "`denoise`, the example sensor": ("gcvax.denoise(*sensor)", ""),
    "row of a stream": ("gcvax.OnlineSpline().update(0.0, 1.0)", ""),
    "100 rows of a stream": ("live = gcvax.OnlineSpline(); [live.update(*row) for row in sensor.T[:100]]", ""),
    "`sample`, 10 paths of 2,000, 2 states": (DRAW, MODEL.format(n=2)),
    "`sample`, 10 paths of 2,000, 13 states": (DRAW, MODEL.format(n=13)),
    "`identify_arx`, orders chosen": ("gcvax.identify_arx(u, z, 'auto', 'auto', 'auto')", ""),
    "`identify_fir`, 500 samples": ("gcvax.identify_fir(u, z)", ""),
}


def first_tuning() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        np.save(path := f"{folder}/y.npy", seasonal_problem(12)[1])
        runs = [output_of(ROOT, "-c", TUNING.format(path=path)).split() for _ in range(ROUNDS)]
    first, second, theirs = np.array(runs, float).min(0)
    yield cost("first `tune`, 13 states, 2,000 samples", "statsmodels' `fit`", first, theirs)
    yield cost("a second `tune`, with another `build` of those shapes", "the first", second, first)


def first_calls() -> Iterator[Row]:
    with source_of(COMMIT) as earlier:
        if earlier is None:
            yield skipped("first calls", f"the commit of {RELEASE} is absent")
            return
        for name, (work, setup) in CALLS.items():
            runs = [[seconds(side, work, setup=setup)[0] for side in (ROOT, earlier)] for _ in range(ROUNDS)]
            yield cost(f"first {name}", RELEASE, *np.min(runs, 0))


def second_run() -> Iterator[Row]:
    t = np.linspace(0, 1, 300)
    y = np.exp(np.sin(8 * t)) + 0.3 * np.random.default_rng(0).normal(size=len(t))
    with TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "small.csv"), np.column_stack([t, y]), "%.5f", ",", header="t,y", comments="")
        cold, times = race(
            lambda: output_of(ROOT, Path(sys.executable).with_name("gcvax"), "denoise", path, XDG_CACHE_HOME=folder),
            lambda: output_of(ROOT, "-c", "import jax"),
            rounds=5,
        )
    yield cost("`gcvax denoise`, 300 rows, whole process, second run", "`import jax`", *times, cold)
