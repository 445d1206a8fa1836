"""Which criterion should tune a model that is wrong, if it is to forecast far ahead?"""

from typing import Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import gcvax


def level(gamma):
    return gcvax.Model.trend(1.0), gamma


def run(key, *, criterion: Literal["gcv", "likelihood", "forecast"], horizon: int = 12, samples: int = 1000):
    quick, slow = np.asarray(jax.random.normal(key, (2, 2 * samples)))
    past, later = np.split(lfilter([1], [1, -0.7], quick) + 0.1 * slow.cumsum(), 2)
    ahead = horizon if criterion == "forecast" else None
    gamma = gcvax.tune(level, gcvax.Positive(1.0), past, criterion=criterion, horizon=ahead).params
    forecasts = gcvax.filter(level(gamma)[0], later, gamma).mean[:-horizon, 0]

    figure, axes = plt.subplots()
    axes.plot(later[horizon:], ".", forecasts, "-")
    return {"gamma": gamma, "error": np.sqrt(np.mean((later[horizon:] - forecasts) ** 2)), "forecasts": figure}
