"""y[k] = a y[k−1] + u[k−1] + e with a drifting: the tuned Kalman filter against recursive least squares."""

from typing import Annotated, Literal

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from pydantic import Field, PositiveFloat, PositiveInt
from rich.progress import track

import gcvax
from experiments.common import STYLE

SETTLED = 50  # errors count from this sample on


def least_squares(u: np.ndarray, y: np.ndarray, forgetting: float) -> np.ndarray:
    """Recursive least squares for all runs at once."""
    theta, P = np.zeros((*y.shape, 2)), np.tile(1e6 * np.eye(2), (len(y), 1, 1))
    for k in range(1, y.shape[1]):
        row = np.column_stack([y[:, k - 1], u[:, k - 1]])
        spread = np.einsum("rij,rj->ri", P, row)
        variance = forgetting + np.vecdot(row, spread)[:, None]
        theta[:, k] = theta[:, k - 1] + spread / variance * (y[:, k] - np.vecdot(row, theta[:, k - 1]))[:, None]
        P = (P - spread[:, None] * spread[..., None] / variance[..., None]) / forgetting
    return theta


def run(
    key: Array,
    *,
    seed: int,
    precision: Literal["float64"] = "float64",
    runs: PositiveInt,
    samples: Annotated[int, Field(ge=4 * SETTLED)],
    period: PositiveFloat,
    noise_std: PositiveFloat,
    forgetting: Annotated[float, Field(gt=0, le=1)],
) -> dict:
    plt.style.use(STYLE)
    u, noise = np.random.default_rng(seed).normal(size=(2, runs, samples))
    a, y = 0.6 + 0.3 * np.sin(2 * np.pi * np.arange(samples) / period), np.zeros_like(u)
    for k in range(1, samples):
        y[:, k] = a[k] * y[:, k - 1] + u[:, k - 1] + noise_std * noise[:, k]
    fits = [gcvax.identify_arx(u[i], y[i], na=1, nb=1) for i in track(range(runs), "runs")]
    tracks = {
        "gcv_filtered": np.stack([fit.filtered for fit in fits]),
        "rls_forgetting": least_squares(u, y, forgetting),
        "gcv_smoothed": np.stack([fit.coefficients for fit in fits]),
        "rls": least_squares(u, y, 1.0),
    }
    truth = np.column_stack([a, np.ones_like(a)])
    errors = {name: np.sqrt(((x - truth)[:, SETTLED:] ** 2).sum(2).mean(1)) for name, x in tracks.items()}

    figure, panels = plt.subplots(2, sharex=True, figsize=(10, 5))
    labels = "filtered, drift by GCV", f"RLS, forgetting {forgetting}", "smoothed, drift by GCV", "plain RLS"
    for i, (axes, name, limits) in enumerate(zip(panels, "ab", [(0.15, 1.05), (0.8, 1.2)], strict=True)):
        for label, x, width in zip(labels, tracks.values(), (0.7, 0.7, 1.8, 1.4), strict=True):
            axes.plot(x[0, :, i], linewidth=width, label=label if i else None)
        axes.plot(truth[:, i], "k--", linewidth=1, label="truth" if i else None)
        axes.set(ylabel=name, ylim=limits)
    panels[1].set_xlabel("sample")
    figure.legend(loc="outside upper center", ncols=5)
    return {"median_rms_error": {name: np.median(error) for name, error in errors.items()}, "drifting_arx": figure}
