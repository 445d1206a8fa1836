"""Section 4.2, Figures 3 and 4: a tuned γ makes up for a process noise that is modelled wrongly."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

import gcvax
from experiments.common import STYLE, LogGrid, Samples, fit, monte_carlo

LABELS = {"oracle": "oracle", "gcv": "GCV", "nominal": "nominal", "likelihood": "likelihood"}


def run(
    key: Array,
    *,
    device: str,
    runs: PositiveInt,
    samples: Samples,
    gamma: PositiveFloat,
    mismatch: NonNegativeFloat,
    grid: LogGrid,
) -> dict:
    plt.style.use(STYLE)
    A, C, b = jnp.array([[0.7, 0], [0.1, 1]]), jnp.array([0.0, 1]), jnp.array([11.81, 0.625])
    true, assumed = (
        gcvax.Model(A, C, jnp.outer(b, b) + extra * jnp.outer(C, C), initial_cov=jnp.eye(2)) for extra in (0, mismatch)
    )
    gammas = jnp.append(grid.values(), gamma)

    def trial(key: Array) -> tuple:
        states, y = gcvax.simulate(key, true, gamma, samples)
        scores = gcvax.score(assumed, y, gammas[:-1])
        fitted = jax.vmap(lambda gamma: gcvax.smooth(assumed, y, gamma).fitted)(gammas)
        fits = fit(states @ C, fitted)
        picks = {"oracle": fits.argmax(), "gcv": scores.gcv.argmin(), "nominal": -1, "likelihood": scores.gml.argmin()}
        return states @ C, {name: (fits[i], gammas[i], fitted[i]) for name, i in picks.items()}

    truth, results = monte_carlo(trial, jax.random.split(key, runs), device, batch=10)
    typical = np.argsort(results["gcv"][0])[runs // 2]
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), width_ratios=[2, 1])
    left.plot(truth[typical], "k--", linewidth=1, label="noiseless output")
    left.plot(results["gcv"][2][typical], label="GCV")
    left.plot(results["nominal"][2][typical], linewidth=0.8, label="nominal")
    left.set(xlabel="sample", ylabel="output", title="the run with the median fit for GCV")
    left.legend()
    right.boxplot([results[name][0] for name in LABELS], tick_labels=list(LABELS.values()))
    right.set(ylabel="fit (%)", title=f"{runs} runs")
    summary = {
        "median_fit": {name: np.median(results[name][0]) for name in LABELS},
        "median_gamma": {name: np.median(results[name][1]) for name in LABELS},
    }
    return summary | {"model_mismatch": figure}
