"""Section 4.1 and Figure 2: a cubic spline through exp(sin 8t), with γ chosen as the samples arrive."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import PositiveFloat, PositiveInt

import gcvax
from experiments.common import GREY, STYLE, LogGrid, Samples, fit, monte_carlo


def run(
    key: Array,
    *,
    device: str,
    runs: PositiveInt,
    samples: Samples,
    noise_std: PositiveFloat,
    grid: LogGrid,
    printed_grid: LogGrid,
) -> dict:
    plt.style.use(STYLE)
    wide = grid.values()
    gammas = jnp.concatenate([wide, printed_grid.values()])

    def data(key: Array) -> tuple[Array, Array, Array]:
        times, noise = jax.random.split(key)
        t = jnp.sort(jax.random.uniform(times, (samples,)))
        truth = jnp.exp(jnp.sin(8 * t))
        return t, truth, truth + noise_std * jax.random.normal(noise, t.shape)

    def curves(t: Array, y: Array, gammas: Array) -> tuple[Array, Array]:
        model = gcvax.Process.polynomial(2).model(t)
        return jax.vmap(lambda g: (gcvax.filter(model, y, g).gcv, gcvax.smooth(model, y, g).fitted))(gammas)

    def trial(key: Array) -> dict:
        t, truth, y = data(key)
        scores, fitted = curves(t, y, gammas)
        fits, last, n = fit(truth, fitted), scores[:, -1], len(wide)
        picks = {"oracle": fits[:n].argmax(), "gcv": last[:n].argmin(), "printed_grid": n + last[n:].argmin()}
        return {name: (fits[i], gammas[i], fitted[i], gammas[scores[:n].argmin(0)]) for name, i in picks.items()}

    keys = jax.random.split(key, runs)
    results = monte_carlo(trial, keys, device, batch=8)
    t, truth, y = data(keys[0])

    def oracle(count: Array) -> Array:
        seen = jnp.where(jnp.arange(len(t)) < count, 1, jnp.nan)
        return wide[fit(seen * truth, curves(t, seen * y, wide)[1]).argmax()]

    counts = np.unique(np.linspace(5, len(t), 80).astype(int))
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8))
    left.plot(t, y, ".", color=GREY, markersize=2.5, label="samples")
    left.plot(t, truth, "k--", linewidth=1, label="truth")
    left.plot(t, results["gcv"][2][0], label="GCV")
    left.plot(t, results["printed_grid"][2][0], label="GCV on the printed grid")
    left.set(xlabel="t", ylabel="y", ylim=(-0.6, 4.2))
    left.legend(ncols=4, loc="upper center", columnspacing=1)
    right.axhspan(printed_grid.low, printed_grid.high, color="C1", alpha=0.1, label="the printed grid")
    right.step(t[4:], results["gcv"][3][0, 4:], where="post", label="GCV")
    right.step(t[counts - 1], jax.lax.map(oracle, counts), where="post", color="k", linewidth=1, label="oracle")
    right.set(xlabel="t", ylabel="γ", yscale="log")
    right.legend(loc="upper right")
    summary = {
        "median_fit": {name: np.median(result[0]) for name, result in results.items()},
        "median_gamma": {name: np.median(result[1]) for name, result in results.items()},
    }
    return summary | {"spline": figure}
