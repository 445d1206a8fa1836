"""How often the 95% band of a tuned model holds the true mean, under each family."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import PositiveInt

import gcvax
from experiments.common import STYLE, LogGrid, Samples, monte_carlo, some_of
from gcvax import families


class Case(NamedTuple):
    family: families.Family
    middle: float  # of the signal
    gamma: float = 1.0


CASES: dict[str, Case] = {
    "Poisson, mean 20": Case(families.Poisson(), np.log(20)),
    "Poisson, mean 1": Case(families.Poisson(), 0.0),
    "Poisson, mean 0.2": Case(families.Poisson(), np.log(0.2)),
    "Poisson, mean 0.05": Case(families.Poisson(), np.log(0.05)),
    "binomial, 20 trials": Case(families.Binomial(20), -1.0),
    "binomial, 1 trial": Case(families.Binomial(1), -1.0),
    "negative binomial, size 2": Case(families.NegativeBinomial(2.0), np.log(5)),
    "gamma, shape 2": Case(families.Gamma(), 0.0, 0.5),
    "Student's t(3)": Case(families.StudentT(3.0), 0.0, 0.25),
}


def covered(case: Case, keys: Array, samples: int, ratios: Array, device: str) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the share of samples that the band holds: at the true variance, and at the likeliest."""
    variance = 3 / samples  # the level then strays from its own mean by about 0.7

    def model(ratio: Array) -> gcvax.Generalised:
        return gcvax.Generalised(gcvax.Model.trend(ratio * variance), case.family)

    def trial(key: Array) -> tuple[Array, Array]:
        def share(ratio: Array) -> Array:
            low, high = gcvax.smooth(model(ratio), y, case.gamma).interval(0.95)
            return jnp.mean((low <= case.family.mean(signal)) & (case.family.mean(signal) <= high))

        of_level, of_samples = jax.random.split(key)
        walk = variance**0.5 * jax.random.normal(of_level, samples).cumsum()
        signal = case.middle + walk - walk.mean()
        y = case.family.sample(of_samples, signal, jnp.asarray(case.gamma))
        likelihoods = jax.lax.map(lambda ratio: gcvax.score(model(ratio), y, case.gamma).log_likelihood, ratios)
        return tuple(jax.lax.map(share, jnp.array([1, ratios[likelihoods.argmax()]])))

    return monte_carlo(trial, keys, device, batch=1)


def run(
    key: Array,
    *,
    device: str,
    runs: PositiveInt,
    samples: Samples,
    grid: LogGrid,  # of the level's variance, over the true one
    cases: some_of(CASES) = tuple(CASES),
) -> dict:
    plt.style.use(STYLE)
    keys = jax.random.split(key, runs)
    shares = {name: covered(CASES[name], keys, samples, grid.values(), device) for name in cases}
    figure, axes = plt.subplots(figsize=(8, 1 + 0.4 * len(shares)))
    axes.boxplot([tuned for _, tuned in shares.values()], tick_labels=list(shares), orientation="horizontal")
    axes.axvline(0.95, color="k", linestyle="--", linewidth=1)
    axes.set(xlabel="share of a series that its tuned 95% band holds", title=f"{runs} runs")
    summary = {name: {"true_variance": known.mean(), "tuned": tuned.mean()} for name, (known, tuned) in shares.items()}
    return summary | {"coverage": figure}
