"""Section 3: P and Σ converge, and so does the asymptotic score, for the cubic spline on even steps."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, PyTree
from pydantic import PositiveFloat

import gcvax
from experiments.common import STYLE, LogGrid, Samples


def run(
    key: Array,
    *,
    samples: Samples,
    spacing: PositiveFloat,
    gamma: PositiveFloat,
    grid: LogGrid,
) -> dict:
    plt.style.use(STYLE)
    A, Q = gcvax.Process.polynomial(2).discretise(0.0, spacing)
    model = gcvax.Model(A, [1.0, 0], Q, initial_cov=jnp.eye(2))
    _, y = gcvax.simulate(key, model, gamma, samples)
    limit = gcvax.steady_state(model, gamma)

    def distances(state: PyTree, sample: Array) -> tuple[PyTree, dict]:
        state, _ = gcvax.step(model, state, sample, gamma)
        pairs = {"P": (state.cov, limit.cov), "Σ": (state.cov_sensitivity, limit.cov_sensitivity)}
        return state, {name: jnp.linalg.norm(a - b) / jnp.linalg.norm(b) for name, (a, b) in pairs.items()}

    _, distance = jax.lax.scan(distances, gcvax.init(model), y[:100])
    exact, asymptotic = (gcvax.filter(model, y, gamma, method=method).gcv for method in ("auto", "steady"))
    gap, gammas = abs(asymptotic / exact - 1), grid.values()
    ratios = jax.vmap(lambda gamma: gcvax.steady_state(model, gamma).smoothing_ratio)(gammas)
    closed_form = (spacing**3 / gammas) ** 0.25 / 8**0.5

    figure, (first, second, third) = plt.subplots(1, 3, figsize=(11, 3.4))
    for name, values in distance.items():
        first.semilogy(np.arange(1, len(values) + 1), np.maximum(values, 1e-17), label=name)
    first.set(xlabel="sample", ylabel="relative distance from the limit")
    first.legend()
    second.loglog(np.arange(1, len(y) + 1), gap)
    second.set(xlabel="sample", ylabel="|asymptotic / exact GCV − 1|")
    third.loglog(gammas, ratios, label="steady state")
    third.loglog(gammas, closed_form, "k--", linewidth=1, label="(h³/γ)^¼ / (2√2)")
    third.set(xlabel="γ", ylabel="smoothing ratio δ / t")
    third.legend()
    summary = {
        "cov_distance": distance["P"][-1],
        "cov_sensitivity_distance": distance["Σ"][-1],
        "score_gap": gap[-1],
        "ratio_over_closed_form": ratios[-1] / closed_form[-1],
    }
    return summary | {"steady_state": figure}
