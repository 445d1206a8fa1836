"""A tuned γ makes up for a wrong Q in a nonlinear model too."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import PositiveInt

import gcvax
from experiments.common import STYLE, LogGrid, Samples, monte_carlo

LABELS = {"oracle": "oracle", "gcv": "GCV", "likelihood": "likelihood", "nominal": "nominal"}
STEP = 0.05  # seconds between the samples of the pendulum


class System(NamedTuple):
    true: gcvax.Nonlinear
    assumed: gcvax.Nonlinear
    gamma: float
    judged: slice  # the states whose error counts
    unit: str


def swing(x: Array) -> Array:
    speed = x[1] - STEP * 9.81 * jnp.sin(x[0])
    return jnp.array([x[0] + STEP * speed, speed])


def sideways(x: Array) -> Array:
    return jnp.sin(x[:1])


def pendulum(rule: str) -> System:
    """Gusts push on its speed. The filter believes that they move its angle too."""
    gusts = 0.02 * jnp.array([[STEP**3 / 3, STEP**2 / 2], [STEP**2 / 2, STEP]])
    true, assumed = (
        gcvax.Nonlinear(
            swing, sideways, gusts + jnp.diag(jnp.array([extra, 0])), [1.0, 0], 0.01 * jnp.eye(2), rule=rule
        )
        for extra in (0, 0.02)
    )
    return System(true, assumed, 0.04, slice(1), "radians")


def bearings(rule: str) -> System:
    """Two stations take bearings of a target. It passes west of one, where the bearing wraps.

    The filter believes that the target's accelerations are a tenth of what they are.
    """

    def glide(x: Array) -> Array:
        return x + jnp.concatenate([x[2:], jnp.zeros(2, x.dtype)])

    def sighted(x: Array) -> Array:
        return jnp.array([jnp.arctan2(x[1], x[0] - 150), jnp.arctan2(x[1] + 200, x[0])])

    accelerations = 1e-3 * jnp.kron(jnp.array([[1 / 3, 1 / 2], [1 / 2, 1]]), jnp.eye(2))
    prior = jnp.array([-20.0, 80, 0.2, -0.6]), jnp.diag(jnp.array([25, 25, 0.01, 0.01]))
    true, assumed = (
        gcvax.Nonlinear(glide, sighted, share * accelerations, *prior, angles=[0, 1], rule=rule) for share in (1, 0.01)
    )
    return System(true, assumed, 0.02**2, slice(2), "metres")


SYSTEMS: dict[str, Callable[[str], System]] = {"pendulum": pendulum, "bearings": bearings}


def compared(system: System, keys: Array, samples: int, grid: LogGrid, device: str) -> tuple:
    """For each run: the true path, the share of smoothers that settled, and each method's error, γ and path."""
    ratios = jnp.append(grid.values(), 1)

    def trial(key: Array) -> tuple:
        states, y = gcvax.simulate(key, system.true, system.gamma, samples)
        scores = gcvax.score(system.assumed, y, system.gamma * ratios[:-1])
        smoothed = jax.lax.map(lambda ratio: gcvax.smooth(system.assumed, y, system.gamma * ratio), ratios)
        truth, paths = states[:, system.judged], smoothed.mean[..., system.judged]
        errors = jnp.sqrt(((paths - truth) ** 2).sum(-1).mean(-1))
        picks = {
            "oracle": errors.argmin(),
            "gcv": scores.gcv.argmin(),
            "likelihood": scores.gml.argmin(),
            "nominal": -1,
        }
        return truth, smoothed.converged.mean(), {name: (errors[i], ratios[i], paths[i]) for name, i in picks.items()}

    return monte_carlo(trial, keys, device, batch=1)


def run(
    key: Array,
    *,
    device: str,
    runs: PositiveInt,
    samples: Samples,
    rule: Literal["taylor", "cubature"],
    systems: list[Literal["pendulum", "bearings"]],
    grid: LogGrid,
) -> dict:
    plt.style.use(STYLE)
    rows = len(systems)
    figure, panels = plt.subplots(rows, 2, figsize=(11, 3.6 * rows), width_ratios=[3, 2], squeeze=False)
    summary = {}
    for name, (left, right) in zip(systems, panels, strict=True):
        system = SYSTEMS[name](rule)
        truth, settled, results = compared(system, jax.random.split(key, runs), samples, grid, device)
        errors = {method: results[method][0] for method in LABELS}
        typical = np.argsort(errors["gcv"])[runs // 2]
        left.plot(*truth[typical].T, "k--", linewidth=1, label="truth")
        for method in ("gcv", "nominal"):
            left.plot(*results[method][2][typical].T, label=LABELS[method])
        across = "sample" if truth.shape[-1] == 1 else system.unit
        left.set(xlabel=across, ylabel=system.unit, title=f"{name}: the run with the median error for GCV")
        left.legend(ncols=3, loc="upper right")
        left.margins(y=0.15)
        right.boxplot(list(errors.values()), tick_labels=list(LABELS.values()))
        right.set(ylabel=f"RMS error ({system.unit})", yscale="log", title=f"{runs} runs")
        summary[name] = {
            "median_error": {method: np.median(errors[method]) for method in LABELS},
            "median_gamma_over_true": {method: np.median(results[method][1]) for method in LABELS},
            "gcv_beats_likelihood": np.mean(errors["gcv"] < errors["likelihood"]),
            "likelihood_beats_gcv": np.mean(errors["gcv"] > errors["likelihood"]),
            "settled": settled.mean(),
        }
    return summary | {"nonlinear": figure}
