"""Section 4.3, Figures 5 and 6: a bank over the kernel's decay and γ identifies random systems online.

The paper's generator of systems is not available. `random_response` is our own.
"""

from typing import Annotated

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import Field, PositiveFloat, PositiveInt
from scipy.signal import lfilter

import gcvax
from experiments.common import STYLE, LogGrid, Samples, fit, monte_carlo


def random_response(rng: np.random.Generator, order: int, length: int) -> np.ndarray:
    """Poles and zeros are real or conjugate pairs, with equal chance, within 0.95 of the origin."""

    def polynomial() -> np.ndarray:
        roots: list[complex] = []
        while len(roots) < order:
            if len(roots) == order - 1 or rng.uniform() < 0.5:
                roots.append(rng.uniform(-0.95, 0.95))
            else:
                root = rng.uniform(0, 0.95) * np.exp(1j * rng.uniform(0, np.pi))
                roots += [root, root.conjugate()]
        return np.poly(roots).real

    response = lfilter(polynomial(), polynomial(), np.eye(1, length)[0])
    return response / np.linalg.norm(response)


def bank_for(u: Array, length: int, grid: dict, method: str = "blocked") -> gcvax.Bank:
    """The state is the impulse response, with the prior α^max(i, j). The system starts at rest."""
    lags = np.arange(len(u))[:, None] - np.arange(length)
    rows, later = jnp.where(lags >= 0, u[lags.clip(0)], 0), np.maximum.outer(*[np.arange(length)] * 2)

    def build(params: dict) -> tuple[gcvax.Model, Array]:
        prior = (params["decay"] ** jnp.arange(1, length + 1))[later]
        return gcvax.Model(None, rows[:, None], initial_cov=prior), params["gamma"]

    return gcvax.Bank(build, grid, method=method)


def run(
    key: Array,
    *,
    device: str,
    seed: int,
    runs: PositiveInt,
    samples: Samples,
    length: Annotated[int, Field(ge=2, le=2000)],
    system_order: Annotated[int, Field(ge=1, le=60)],
    signal_to_noise: PositiveFloat,
    decays: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], Field(min_length=1)],
    grid: LogGrid,
) -> dict:
    plt.style.use(STYLE)
    rng, axes = np.random.default_rng(seed), {"decay": decays, "gamma": grid.values()}
    truth = np.stack([random_response(rng, system_order, length) for _ in range(runs)])
    u, noise = rng.normal(size=(2, runs, samples))
    clean = np.stack([lfilter(g, 1, signal) for g, signal in zip(truth, u, strict=True)])
    y = clean + noise * clean.std(1, keepdims=True) / signal_to_noise
    shown = np.unique(np.maximum(np.array([1, 5, 10, 20]) * samples // 20, 2))

    def trial(case: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        g, u, y = case
        _, choice = bank_for(u, length, axes).run(y)
        return fit(g, choice.mean), choice.mean[shown - 1]

    fits, estimates = monte_carlo(trial, (truth, u, y), device, batch=2)
    figure, panels = plt.subplot_mosaic([list(map(str, shown)), ["fit"] * len(shown)], figsize=(11, 6))
    for count, estimate in zip(shown, estimates[0], strict=True):
        panel = panels[str(count)]
        panel.plot(truth[0, :60], "k--", linewidth=1, label="truth")
        panel.plot(estimate[:60], linewidth=1, label="estimate")
        panel.set(xlabel="lag", title=f"{count} samples: fit {fits[0, count - 1]:.0f}%")
    panel.legend()
    counts = np.arange(1, samples + 1)
    panels["fit"].plot(counts, fits.mean(0), label=f"mean of {runs} runs")
    panels["fit"].fill_between(counts, *np.quantile(fits, [0.1, 0.9], 0), alpha=0.2, label="middle 80% of them")
    panels["fit"].set(xlabel="samples", ylabel="fit (%)", ylim=(-10, 100))
    panels["fit"].legend(loc="lower right")
    summary = {
        "filters": len(decays) * grid.points,
        "mean_fit": {str(k): fits[:, k - 1].mean() for k in shown},
    }
    return summary | {"system_identification": figure}
