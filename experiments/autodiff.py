"""The hand-written Σ and ζ are the derivatives in γ of a plain Kalman filter's P and x."""

from typing import Annotated

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, PyTree
from pydantic import Field, PositiveFloat

import gcvax
from experiments.common import STYLE, Samples


def run(
    key: Array,
    *,
    samples: Samples,
    states: Annotated[int, Field(ge=1, le=100)],
    gamma: PositiveFloat,
) -> dict:
    plt.style.use(STYLE)
    n, T, keys = states, samples, jax.random.split(key, 4)
    A, root = (jax.random.normal(key, (T, n, n)) / n**0.5 for key in keys[:2])
    model = gcvax.Model(A, jax.random.normal(keys[2], (T, 1, n)), root @ root.mT, initial_cov=jnp.eye(n))
    y = jax.random.normal(keys[3], (T,))

    def kalman(gamma: Array) -> tuple[Array, Array]:
        def step(state: tuple[Array, Array], k: Array) -> tuple:
            (x, P), now = state, model.at(k)
            A, C = now.transition, now.observation[0]
            F = C @ P @ C + gamma
            K = A @ P @ C / F
            P = A @ P @ A.T + now.process_cov - F * jnp.outer(K, K)
            return ((A @ x + K * (y[k] - C @ x), (P + P.T) / 2),) * 2

        return jax.lax.scan(step, (model.initial_mean, model.initial_cov), jnp.arange(T))[1]

    def by_hand(state: PyTree, k: Array) -> tuple:
        state, _ = gcvax.step(model.at(k), state, y[k], gamma)
        return state, (state.mean_sensitivity, state.cov_sensitivity)

    _, written = jax.lax.scan(by_hand, gcvax.init(model, method="covariance"), jnp.arange(T))
    errors = [
        np.linalg.norm((ours - theirs).reshape(T, -1), axis=1) / np.linalg.norm(theirs.reshape(T, -1), axis=1)
        for ours, theirs in zip(written, jax.jacfwd(kalman)(gamma), strict=True)
    ]
    figure, axes = plt.subplots(figsize=(8, 3.4))
    axes.semilogy(errors[0], ".", label="ζ against ∂x/∂γ")
    axes.semilogy(errors[1], ".", label="Σ against ∂P/∂γ")
    axes.axhline(jnp.finfo(y.dtype).eps, color="k", linestyle="--", linewidth=1, label="machine epsilon")
    axes.set(xlabel="sample", ylabel="relative difference")
    figure.legend(loc="outside upper center", ncols=3)
    return {
        "largest_error": {"mean_sensitivity": errors[0].max(), "cov_sensitivity": errors[1].max()},
        "autodiff": figure,
    }
