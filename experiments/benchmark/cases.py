"""The benchmark's groups of rows. Each checks that its peer computes the same thing."""

import shutil
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.interpolate import make_smoothing_spline
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import gcvax
from experiments.benchmark import peers
from experiments.benchmark.timing import Row, alone, beside, cost, figure, peak_gigabytes, race, skipped, timed
from experiments.denoising import CASES, MGCV, by_mgcv, has_mgcv
from experiments.system_identification import bank_for, random_response

SAMPLES = 20_000
IN_A_ROW = 20  # updates that are timed together, as one of a few microseconds would find the cache cold
agree = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-6)


def general(states: int) -> tuple[gcvax.Model, Array]:
    rng = np.random.default_rng(0)
    A, root = rng.normal(size=(2, states, states))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    model = gcvax.Model(A, rng.normal(size=states), root @ root.T, initial_cov=np.eye(states))
    return model, jnp.asarray(rng.normal(size=SAMPLES))


def wave(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(size=samples))
    truth = np.exp(np.sin(8 * t))
    return t, truth + 0.3 * rng.normal(size=samples), truth


def scores() -> Iterator[Row]:
    (model, y), gammas = general(2), jnp.geomspace(1e-2, 1e2, 128)
    bank, work = partial(gcvax.score, model, y, gammas, method="covariance"), "`score`, 128 values of γ"
    if find_spec("dynamax"):
        cold, times = race(bank, peer := peers.dynamax_calls(model, y, gammas)["bank"])
        agree(bank().log_likelihood, peer())
        yield beside(work, "dynamax under `vmap`", *times, cold)
    else:
        yield skipped(work, "dynamax is absent")
    if shutil.which("gcc"):
        _, times = race(bank, peer := peers.c_loop(model, y, gammas), rounds=30)
        agree(bank().gcv, peer())
        yield beside(work, "a vectorised C loop on one core", *times)
    else:
        yield skipped(work, "gcc is absent")
    y = jnp.tile(y, 5)
    one = partial(gcvax.score, model, y, 1.0)
    cold, times = race(one, peer := peers.statsmodels_calls(model, y)["score"], rounds=30)
    agree(one().log_likelihood, peer())
    yield beside("`score`, one γ, 100,000 samples", "statsmodels", *times, cold)

    def objective(model: gcvax.Model, gamma: Array, y: Array) -> Array:
        return gcvax.score(model, y, gamma).gcv

    calls = (partial(jax.jit(f), model, 1.0, y) for f in (jax.value_and_grad(objective, (0, 1)), objective))
    cold, times = race(*calls, rounds=30)
    yield cost("`value_and_grad` in γ and the model", "the value alone", *times, cold)


def filters() -> Iterator[Row]:
    makers = {"statsmodels": peers.statsmodels_calls, "dynamax": peers.dynamax_calls, "cuthbert": peers.cuthbert_calls}
    for states in (2, 8, 32):
        model, y = general(states)
        y = y[: SAMPLES // 4] if states == 32 else y
        others = {name: make(model, y) for name, make in makers.items() if find_spec(name)}
        for job in ("filter", "smooth"):
            ours = partial(getattr(gcvax, job), model, y, 1.0)
            cold, (mine, *theirs) = race(ours, *(calls[job] for calls in others.values()), rounds=5)
            for calls in others.values():
                agree(ours().mean, calls[job]())
            best = list(others)[np.argmin(theirs)]
            yield beside(f"`{job}`, {states} states", f"{best}, the fastest of {len(others)}", mine, min(theirs), cold)
    if "dynamax" in others:
        without_gcv = jax.jit(lambda model, y: _moments(gcvax.filter(model, y, 1.0)))
        _, times = race(partial(without_gcv, model, y), others["dynamax"]["filter"], rounds=5)
        yield beside(f"`filter`, {states} states, under a `jit` that reads no GCV", "dynamax", *times)


def _moments(filtered: gcvax.Filtered) -> tuple[Array, Array, Array]:
    return filtered.mean, filtered.cov, filtered.log_likelihood


def splines() -> Iterator[Row]:
    def fitted(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        return gcvax.smoothing_spline(t, y)(t)

    t, y, _ = wave(400)
    cold, times = race(partial(fitted, t, y), lambda: make_smoothing_spline(t, y)(t), rounds=30)
    yield beside("`smoothing_spline`, 400 points", "SciPy", *times, cold)
    for samples in (100_000, 1_000_000):
        t, y, truth = wave(samples)
        cold, (ours,) = race(partial(fitted, t, y))
        work = f"`smoothing_spline`, {samples:,} points (error {np.sqrt(np.mean((fitted(t, y) - truth) ** 2)):.4f})"
        if not shutil.which("Rscript"):
            yield skipped(work, f"R is absent; ours took {ours:.3f} s")
            continue
        for (theirs, error), knots in zip(peers.r_spline(t, y, truth), ("all", "default"), strict=True):
            yield beside(work, f"R, {knots} knots (error {error:.4f})", ours, theirs, cold)


def many() -> Iterator[Row]:
    rng, (t, _, truth) = np.random.default_rng(0), wave(200)
    y = truth[:, None] + rng.uniform(0.05, 0.5, 2000) * rng.normal(size=(200, 2000))
    gapped, work = (
        np.where(rng.uniform(size=y.shape) < 0.05, np.nan, y),
        "`smoothing_spline`, 2,000 series of 200 points",
    )
    if not shutil.which("Rscript"):
        yield skipped(work, "R is absent")
        return
    for values, detail in ((y, ""), (gapped, ", gaps of their own")):
        with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
            cold, (ours,) = race(lambda values=values: gcvax.smoothing_spline(t, values)(t))
        yield beside(work + detail, "R, all knots, in a loop", ours, peers.r_loop(t, values), cold)


def shapes() -> Iterator[Row]:
    t = np.linspace(0, 10, 100_000)
    truths = {"increasing": 1 / (1 + np.exp(10 - 2 * t)), "nonnegative": np.exp(-(((t - 3) / 0.4) ** 2))}
    for shape, truth in truths.items():
        y = truth + 0.05 * np.random.default_rng(0).normal(size=len(t))
        for estimator, rounds in ((gcvax.smoothing_spline, 5), (gcvax.denoise, 1)):
            _, times = race(partial(estimator, t, y, shape=shape), partial(estimator, t, y), rounds=rounds)
            yield cost(f'`{estimator.__name__}` with `shape="{shape}"`, 100,000 points', "the free fit", *times)
    rng = np.random.default_rng(0)
    y = (rng.random(len(t)) < 0.02).cumsum() + 0.05 * rng.normal(size=len(t))
    with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
        _, times = race(*(partial(gcvax.smoothing_spline, t, y, shape=shape) for shape in ("increasing", None)))
    yield cost('`smoothing_spline` with `shape="increasing"`, 100,000 points with 2,000 steps', "the free fit", *times)


def denoising() -> Iterator[Row]:
    def noisy(samples: int, case: str) -> tuple[np.ndarray, np.ndarray]:
        t, (signal, noise, _) = np.linspace(0, 1, samples), CASES[case]
        return t, signal(t) + 0.1 * noise(np.random.default_rng(0), t)

    t, y = noisy(1000, "narrow peak")
    cold, (ours,) = race(partial(gcvax.denoise, t, y))
    work = "`denoise`, 1,000 points with a narrow peak"
    if has_mgcv():
        theirs, _ = by_mgcv(MGCV["adaptive"], t, y, rounds=2)
        yield beside(work, "mgcv's adaptive smoother", ours, theirs, cold)
    else:
        yield skipped(work, "R with mgcv is absent")
    for case in ("white noise", "AR(1) noise, 0.5", "narrow peak, spikes"):
        data = noisy(100_000, case)
        with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
            _, times = race(partial(gcvax.denoise, *data), partial(gcvax.smoothing_spline, *data), rounds=1)
        yield cost(f"`denoise`, 100,000 points, {case}", "`smoothing_spline`", *times)


def identification() -> Iterator[Row]:
    rng, lags = np.random.default_rng(0), np.arange(1, 201)
    u, noise = np.random.default_rng(1).normal(size=(2, 500))
    cold, (warm,) = race(partial(gcvax.identify_fir, u, lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + noise), rounds=3)
    yield alone("`identify_fir`, 500 samples", warm, cold)
    rows = jnp.asarray(toeplitz(rng.normal(size=200), np.zeros(200)))
    y = rows @ random_response(rng, 30, 200) + 0.1 * rng.normal(size=200)
    grid = {"decay": np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]), "gamma": np.geomspace(1e-2, 1e3, 20)}
    best_scores = jax.jit(lambda u, y: bank_for(u, 200, grid).run(y)[1].score)
    cold, (ours,) = race(partial(best_scores, rows[:, 0], y))
    priors = np.repeat(grid["decay"], 20)[:, None, None] ** np.maximum.outer(lags, lags)
    arguments = rows, y, jnp.asarray(priors), jnp.tile(grid["gamma"], 7)
    printed, found = peers.as_printed.lower(*arguments).compile(), []
    theirs = timed(lambda: found.append(jax.block_until_ready(printed(*arguments))))
    agree(best_scores(rows[:, 0], y)[-1], found[0].min())
    yield beside(
        "section 4.3's bank, blocked, best score at every sample", "(5e) and (5f) as printed", ours, theirs, cold
    )


def single_updates() -> Iterator[Row]:
    if not find_spec("filterpy"):
        yield skipped("`OnlineSpline.update`", "filterpy is absent")
        return
    y = np.sin(np.arange(4000) / 300) + 0.3 * np.random.default_rng(0).normal(size=4000)
    step = peers.filterpy_step()
    for correlation, detail in ((None, ""), (False, " with `correlation=False`")):
        live = gcvax.OnlineSpline(correlation=correlation)

        def updates(live: gcvax.OnlineSpline = live) -> None:
            for k in range(live.count, live.count + IN_A_ROW):
                live.update(k, y[k])

        _, times = race(updates, lambda: [step() for _ in range(IN_A_ROW)], rounds=len(y) // IN_A_ROW - 1)
        ours, theirs = np.divide(times, IN_A_ROW)
        yield beside(f"one `OnlineSpline.update`{detail}", "filterpy's predict and update", ours, theirs)


def online() -> Iterator[Row]:
    rng, t = np.random.default_rng(0), np.arange(10_000_000.0)
    y = np.sin(t / 300) + 0.3 * rng.normal(size=len(t))
    young, old = gcvax.OnlineSpline(correlation=False), gcvax.OnlineSpline(correlation=False)

    def feed(live: gcvax.OnlineSpline, count: int) -> None:
        while live.count < count:
            chunk = slice(live.count, min(count, live.count + 102_400))
            live.update(t[chunk], y[chunk])

    def update(live: gcvax.OnlineSpline) -> None:
        live.update(t[live.count], y[live.count])

    feed(young, 1000)
    feed(old, 1_000_000)
    with jax.no_tracing():
        _, times = race(partial(update, old), partial(update, young), rounds=500)
    yield cost("`OnlineSpline.update` at sample 1,000,000", "the same at sample 1,000", *times)
    if shutil.which("Rscript"):
        yield beside(
            "`OnlineSpline.update`", "R's refit of 100,000 points", times[0], peers.r_spline(*wave(100_000))[0, 0]
        )

    def build(params: dict, step: Array) -> tuple[gcvax.Model, Array]:
        A, Q = cubic.discretise(0.0, step)
        return gcvax.Model(A, np.array([1.0, 0]), Q, diffuse=True), params["gamma"]

    cubic, one = gcvax.Process.polynomial(2), jnp.asarray(1.0)
    bank, _ = gcvax.Bank(build, {"gamma": jnp.geomspace(1e-3, 1e12, 128)}, inputs=one).run(y[:100], np.ones(100))
    cold, times = race(
        partial(jax.jit(gcvax.Bank.update), bank, one, one), partial(jax.jit(lambda bank: bank), bank), rounds=500
    )
    yield cost("`Bank.update` under `jit`, 128 splines", "an empty jitted call on the bank", *times, cold)
    feed(old, len(t))
    gap = abs(old.gcv / gcvax.smoothing_spline(t, y, gamma=old.gamma).gcv - 1)
    yield figure("online against batch GCV after 10,000,000 samples", gap)


def memory() -> Iterator[Row]:
    if sys.platform != "linux":
        yield skipped("peak memory", "it is read from Linux's /proc")
        return
    setup = "import gcvax, jax, numpy as np; jax.config.update('jax_enable_x64', True); r = np.random.default_rng(0); "
    for samples in (1_000_000, 10_000_000):
        code = f"t = np.sort(r.uniform(size={samples})); "
        code += "gcvax.smoothing_spline(t, np.sin(8 * t) + r.normal(size=len(t)))(t)"
        yield figure(f"peak memory, `smoothing_spline` of {samples:,} points", peak_gigabytes(setup + code), "GB")
    code = "t = np.linspace(0, 1, 10**6); gcvax.denoise(t, np.sin(8 * t) + r.normal(size=len(t)))(t)"
    yield figure("peak memory, `denoise` of 1,000,000 points", peak_gigabytes(setup + code), "GB")
    code = "f = lambda A: gcvax.score(gcvax.Model(A, np.ones(50), np.eye(50)), r.normal(size=100_000), 1.0).gcv; "
    code += "jax.grad(f)(r.normal(size=(50, 50)) / 10).block_until_ready()"
    yield figure("peak memory, `grad` over 100,000 samples of 50 states", peak_gigabytes(setup + code), "GB")
