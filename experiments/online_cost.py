"""The cost of a new GCV score as a stream grows: one step of the filter, or two passes over all samples."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jaxtyping import Array
from pydantic import Field, PositiveFloat
from rich.progress import track

import gcvax
from experiments.common import STYLE, Samples, seconds


def run(
    key: Array,
    *,
    lengths: Annotated[list[Samples], Field(min_length=2)],
    gamma: PositiveFloat,
) -> dict:
    plt.style.use(STYLE)
    A, Q = gcvax.Process.polynomial(2).discretise(0.0, 1.0)
    model = gcvax.Model(A, [1.0, 0], Q, diffuse=True)
    y = jnp.sin(jnp.arange(max(lengths)) / 20) + 0.3 * jax.random.normal(key, (max(lengths),))
    step = jax.jit(lambda state, sample: gcvax.step(model, state, sample, gamma))

    @jax.jit
    def refit(y: Array) -> Array:
        smoothed = gcvax.smooth(model, y, gamma)
        return len(y) * jnp.sum((y - smoothed.fitted) ** 2) / (len(y) - smoothed.leverage.sum()) ** 2

    costs, gaps = {"filter": [], "refit": []}, []
    for length in track(lengths, "lengths"):
        state, _ = jax.lax.scan(step, gcvax.init(model), y[: length - 1])
        costs["filter"].append(seconds(partial(step, state, y[length - 1]), 300))
        costs["refit"].append(seconds(partial(refit, y[:length])))
        gaps.append(abs(step(state, y[length - 1])[1].gcv / refit(y[:length]) - 1))

    figure, axes = plt.subplots(figsize=(7, 3.8))
    axes.loglog(lengths, costs["filter"], "o-", label="one step of the GCV filter")
    axes.loglog(lengths, costs["refit"], "o-", label="a forward and a backward pass")
    axes.set(xlabel="samples so far", ylabel="seconds for the next score")
    axes.legend()
    return {"lengths": lengths, "largest_score_gap": max(gaps), "seconds": costs, "online_cost": figure}
