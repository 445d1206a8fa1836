"""`denoise`, told nothing, against the plain spline and against the model of R's mgcv that is made for each case."""

import shutil
import subprocess
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import PositiveFloat, PositiveInt
from rich.progress import track
from scipy.signal import butter, lfilter

import gcvax
from experiments.common import BLUE, GREY, ORANGE, STYLE, Samples, some_of

Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]
MGCV = {
    "plain": 'gam(y ~ s(t, k = 60), method = "REML")',
    "AR(1)": "gamm(y ~ s(t, k = 60), correlation = corAR1())$gam",
    "scaled t": 'gam(y ~ s(t, k = 60), family = scat(), method = "REML")',
    "location and scale": "gam(list(y ~ s(t, k = 60), ~ s(t)), family = gaulss())",
    "adaptive": 'gam(y ~ s(t, bs = "ad", k = 100, m = 5), method = "REML")',
}
R_PROGRAM = """
suppressMessages(library(mgcv)); file <- commandArgs(TRUE)[1]; data <- read.csv(file); t <- data$t; y <- data$y
for (round in 1:{rounds}) seconds <- system.time(fit <- {model})[["elapsed"]]
at <- function(t) as.matrix(predict(fit, data.frame(t = t)))[, 1]
write(c(seconds, at(t), (at(t + 1e-6) - at(t - 1e-6)) / 2e-6), file, 1)
"""


def wave(t: np.ndarray) -> np.ndarray:
    return np.exp(np.sin(8 * t))


def peak(t: np.ndarray) -> np.ndarray:
    return np.cos(3 * t) + 1.5 * np.exp(-(((t - 0.4) / 0.01) ** 2))


def chirp(t: np.ndarray) -> np.ndarray:
    return np.sin(5 / (t + 0.07))


def pulses(t: np.ndarray) -> np.ndarray:
    return np.cos(4 * t) + 3 * np.exp(-((np.cos(8 * np.pi * t) / 0.05) ** 2))


def white(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return rng.normal(size=len(t))


def filtered(numerator: list, denominator: list) -> Noise:
    """White noise through this filter, scaled back to unit variance."""
    gain = np.linalg.norm(lfilter(numerator, denominator, np.eye(1, 1000)[0]))
    return lambda rng, t: lfilter(numerator, denominator, rng.normal(size=len(t) + 500))[500:] / gain


def spiky(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    sizes = rng.uniform(6, 25, len(t)) * np.sign(white(rng, t))
    return white(rng, t) + sizes * (rng.uniform(size=len(t)) < 0.05)


class Case(NamedTuple):
    signal: Callable[[np.ndarray], np.ndarray]
    noise: Noise
    mgcv: str


CASES = {
    "white noise": Case(wave, white, "plain"),
    "weak signal": Case(wave, lambda rng, t: 8 * white(rng, t), "plain"),
    "AR(1) noise, 0.5": Case(wave, filtered([1], [1, -0.5]), "AR(1)"),
    "AR(1) noise, 0.95": Case(wave, filtered([1], [1, -0.95]), "AR(1)"),
    "low-pass noise": Case(wave, filtered(*butter(2, 0.25)), "AR(1)"),
    "5% spikes": Case(wave, spiky, "scaled t"),
    "Student's t(3)": Case(wave, lambda rng, t: rng.standard_t(3, len(t)), "scaled t"),
    "growing noise": Case(wave, lambda rng, t: white(rng, t) * 0.1 * 20**t, "location and scale"),
    "chirp": Case(chirp, white, "adaptive"),
    "narrow peak": Case(peak, white, "adaptive"),
    "narrow peak, spikes": Case(peak, spiky, "scaled t"),
    "pulses": Case(pulses, white, "adaptive"),
}


def has_mgcv() -> bool:
    probe = ["Rscript", "-e", "library(mgcv)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode


def by_mgcv(model: str, t: np.ndarray, y: np.ndarray, rounds: int = 1) -> tuple[float, np.ndarray]:
    """The seconds that this R expression took in the last round, and the value and slope of its fit."""
    with TemporaryDirectory() as folder:
        data, program = Path(folder, "data.csv"), Path(folder, "fit.R")
        np.savetxt(data, np.column_stack([t, y]), delimiter=",", header="t,y", comments="")
        program.write_text(R_PROGRAM.format(model=model, rounds=rounds))
        subprocess.run(["Rscript", program, data], capture_output=True, check=True)
        numbers = np.loadtxt(data)
    return numbers[0], numbers[1:].reshape(2, -1)


def run(
    key: Array,
    *,
    seed: int,
    runs: PositiveInt,
    samples: Samples,
    signal_to_noise: PositiveFloat,
    mgcv: bool,
    cases: some_of(CASES) = tuple(CASES),
) -> dict:
    plt.style.use(STYLE)
    t, with_mgcv = np.linspace(0, 1, samples), mgcv and has_mgcv()
    if mgcv and not with_mgcv:
        print("R with mgcv is absent, and is left out.")
    rows = -(-len(cases) // 3)
    figure, panels = plt.subplots(rows, 3, figsize=(12, 2.3 * rows), squeeze=False)
    summary = {}
    for name, axes in zip(track(cases, "cases"), panels.flat, strict=False):
        case, errors, covered = CASES[name], [], []
        truth = np.stack([case.signal(t), (case.signal(t + 1e-7) - case.signal(t - 1e-7)) / 2e-7])
        for number in range(runs):
            noise = case.noise(np.random.default_rng([seed, number]), t)
            y = truth[0] + truth[0].std() / signal_to_noise * noise
            with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
                ours, plain = gcvax.denoise(t, y), gcvax.smoothing_spline(t, y)
            fits = [[ours(t), ours(t, 1)], [plain(t), plain(t, 1)]]
            fits += [by_mgcv(MGCV[case.mgcv], t, y)[1]] if with_mgcv else []
            errors.append(np.sqrt(np.mean((fits - truth) ** 2, -1)) / truth.std(-1))
            covered.append(np.mean(abs(ours(t) - truth[0]) < 1.96 * ours.std(t)))
        methods = zip(["denoise", "plain", "mgcv"], np.mean(errors, 0), strict=False)
        summary[name] = {method: {"value": value, "slope": slope} for method, (value, slope) in methods}
        summary[name] |= {"coverage": np.mean(covered), "mgcv_model": MGCV[case.mgcv]}
        axes.plot(t, y, ".", color=GREY, markersize=1.5, label="samples")
        axes.plot(t, plain(t), color=ORANGE, linewidth=0.7, label="plain spline")
        axes.plot(t, ours(t), color=BLUE, linewidth=1.2, label="denoise")
        axes.set(title=name, xticks=[], yticks=[])
    for axes in panels.flat[len(cases) :]:
        axes.remove()
    panels[0, 0].legend()
    return summary | {"denoising": figure}
