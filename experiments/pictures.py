"""python -m experiments.pictures: redraw the manual's first pictures, their data, and those of the examples."""

import contextlib
import re
import shutil
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import gcvax
from experiments.common import BLUE, GREY, ORANGE, STYLE
from experiments.denoising import filtered

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs/images"


def code_of(page: Path, languages: str = "python|sh") -> list[tuple[str, str]]:
    """The language and the text of each block that can be run."""
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def level(t: np.ndarray) -> np.ndarray:
    return 20 + 2 * np.sin(0.8 * t) + 1.5 * np.tanh(3 * (t - 6))


def sensor() -> tuple[np.ndarray, np.ndarray]:
    """A level through a sensor that filters its noise, and now and then spikes."""
    rng, t = np.random.default_rng(0), np.arange(1000) / 100
    spikes = (rng.uniform(size=len(t)) < 0.01) * rng.choice([-1, 1], len(t)) * rng.uniform(1.5, 2.5, len(t))
    return t, (level(t) + 0.25 * filtered([1], [1, -0.8])(rng, t) + spikes).round(3)


def comparison(t: np.ndarray, y: np.ndarray) -> Figure:
    with warnings.catch_warnings(action="ignore", category=gcvax.DoubtfulFitWarning):
        fits = {"a plain spline": gcvax.smoothing_spline(t, y), "gcvax denoise": gcvax.denoise(t, y)}
    figure, panels = plt.subplots(2, 2, sharex=True, sharey="row", figsize=(10, 4), height_ratios=[1.4, 1])
    for (title, fit), colour, (above, below) in zip(fits.items(), (ORANGE, BLUE), panels.T, strict=True):
        above.plot(t, y, ".", color=GREY, markersize=2)
        above.plot(t, fit(t), color=colour)
        below.plot(t, fit.derivative(t), color=colour)
        below.plot(t, np.gradient(level(t), t), "k--", linewidth=0.9, label="true slope")
        above.set_title(title, fontweight="bold")
        below.set(xlabel="time (s)", ylim=(-7, 9))
    panels[0, 0].set_ylabel("level")
    panels[1, 0].set_ylabel("slope")
    panels[1, 1].legend(loc="lower right")
    return figure


def self_tuning() -> Figure:
    """A random walk in noise that falls halfway. The filter starts 40 times off, and is told nothing."""
    rng, k = np.random.default_rng(0), np.arange(8000)
    variance, signal = np.where(k < 4000, 40.0, 2.0), rng.normal(size=len(k)).cumsum()
    y = signal + np.sqrt(variance) * rng.normal(size=len(k))
    tuner = gcvax.RecursiveTuner(lambda gamma: (gcvax.Model.trend(1.0), gamma), gcvax.Positive(1.0), "gcv", 0.999)
    _, steps = tuner.run(y.astype(np.float32))
    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(10, 3.8), height_ratios=[1.4, 1])
    above.plot(k, y, ".", color=GREY, markersize=1, label="samples")
    above.plot(k, steps.mean[:, 0], color=BLUE, linewidth=1, label="the filter")
    below.semilogy(k, variance, "k--", linewidth=1, label="the truth")
    below.semilogy(k, steps.params, color=BLUE, label="tuned by the gradient of GCV")
    below.set(xlabel="sample", ylabel="noise variance γ")
    above.legend(markerscale=6)
    below.legend()
    return figure


def main() -> None:
    plt.switch_backend("agg")
    t, y = sensor()
    np.savetxt(ROOT / "examples/sensor.csv", np.column_stack([t, y]), "%.2f,%.3f", header="time (s),level", comments="")
    with plt.rc_context(STYLE):
        comparison(t, y).savefig(IMAGES / "sensor.png")
        self_tuning().savefig(IMAGES / "self_tuning.png")
    with TemporaryDirectory() as folder, contextlib.chdir(folder):  # the pages read examples/, and write beside it
        shutil.copytree(ROOT / "examples", "examples")
        for page in [ROOT / "docs/questions.md", *sorted(ROOT.glob("docs/example-*.md"))]:
            exec("\n".join(code for _, code in code_of(page)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    main()
