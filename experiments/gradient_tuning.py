"""Descent on the GCV surface of an impulse response over (γ, α), against a fine grid."""

from typing import Annotated

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, PyTree
from pydantic import Field, PositiveFloat
from scipy.linalg import toeplitz

import gcvax
from experiments.common import STYLE, LogGrid, Samples, Strict, seconds
from experiments.system_identification import random_response


class Start(Strict):
    gamma: PositiveFloat
    decay: float = Field(gt=0, lt=1)


def run(
    key: Array,
    *,
    seed: int,
    samples: Samples,
    length: Annotated[int, Field(ge=2, le=2000)],
    noise_std: PositiveFloat,
    grid: LogGrid,
    starts: Annotated[list[Start], Field(min_length=1)],
) -> dict:
    plt.style.use(STYLE)
    rng, lags = np.random.default_rng(seed), np.arange(1, length + 1)
    rows = jnp.asarray(toeplitz(rng.normal(size=samples), np.zeros(length)))
    y = rows @ random_response(rng, 30, length) + noise_std * jnp.asarray(rng.normal(size=samples))

    def build(params: dict) -> tuple[gcvax.Model, Array]:
        prior = (params["decay"] ** lags)[np.maximum.outer(lags, lags) - 1]
        return gcvax.Model(None, rows[:, None], initial_cov=prior), params["gamma"]

    @jax.jit
    def surface(decays: Array) -> Array:
        return jax.lax.map(lambda decay: gcvax.score(build({"decay": decay, "gamma": 1})[0], y, gammas).gcv, decays)

    @jax.jit
    def descend(gamma: Array, decay: Array) -> PyTree:
        return gcvax.tune(build, {"gamma": gcvax.Positive(gamma), "decay": gcvax.Bounded(decay, 0, 1)}, y, grid=0)

    gammas, decays = grid.values(), jnp.linspace(0.3, 0.995, grid.points)
    scores, results = surface(decays), [descend(start.gamma, start.decay) for start in starts]
    best = min(results, key=lambda result: float(result.score))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
    contours = left.contourf(gammas, decays, np.log10(scores / best.score - 1 + 1e-3), 20, cmap="Greys", alpha=0.6)
    figure.colorbar(contours, label="log₁₀ of GCV's relative excess", format="%.1f")
    for result in results:
        left.plot(result.path["gamma"], result.path["decay"], ".-")
        right.semilogy(np.maximum(result.history / best.score - 1, 1e-12), ".-")
    left.plot(best.params["gamma"], best.params["decay"], "k*", markersize=11)
    left.set(xscale="log", xlabel="γ", ylabel="α", xlim=(gammas[0], gammas[-1]), ylim=(0.3, 1))
    right.axhline(scores.min() / best.score - 1, color="k", linestyle="--", label=f"best of {scores.size} grid points")
    right.set(xlabel="BFGS step", ylabel="GCV's relative excess")
    right.legend()
    first = starts[0]
    summary = {
        "grid": {"score": scores.min(), "points": scores.size},
        "descents": [{"score": r.score, "steps": r.steps, "status": r.status, **r.params} for r in results],
        "seconds": {
            "grid": seconds(lambda: surface(decays), 1),
            "descent": seconds(lambda: descend(first.gamma, first.decay)),
        },
    }
    return summary | {"gradient_tuning": figure}
