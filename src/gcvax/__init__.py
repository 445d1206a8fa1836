"""Smoothing, differentiation and system identification that tune themselves, by the GCV filter.

`denoise` and `smoothing_spline` fit a series, `OnlineSpline` follows a live sensor, `identify_fir`, `identify_arx` and
`identify_state_space` model a system, and `Model` with `tune` serves a state-space model of your own.

The examples in the docstrings take `gcvax`, `jax`, `jax.numpy as jnp` and `numpy as np` for imported.
"""

from gcvax import aliases, families
from gcvax.curves.groups import Groups
from gcvax.curves.results import Spline
from gcvax.curves.several import Splines
from gcvax.denoising.estimator import denoise
from gcvax.denoising.results import Denoised, DenoisedSplines
from gcvax.display.residuals import plot_residuals
from gcvax.doubts import DoubtfulFitWarning
from gcvax.filters.drivers import Filtered, filter
from gcvax.filters.recursion.scores import Scores
from gcvax.filters.state import State
from gcvax.filters.steady import SteadyState, gamma_for_ratio, steady_state
from gcvax.filters.stepwise import init, predict, step, update
from gcvax.identification.arx import identify_arx
from gcvax.identification.arx_result import ARX
from gcvax.identification.fir import identify_fir
from gcvax.identification.fir_result import FIR
from gcvax.identification.state_space import identify_state_space
from gcvax.identification.state_space_result import StateSpace
from gcvax.models.generalised import Generalised
from gcvax.models.model import Model
from gcvax.models.nonlinear import Nonlinear
from gcvax.models.process import Process
from gcvax.smoothers.drivers import Disturbances, Smoothed, disturbances, smooth
from gcvax.smoothers.forecast import Forecast, forecast
from gcvax.smoothers.leave_one_out import LeaveOneOut, leave_one_out
from gcvax.smoothers.scores import score
from gcvax.smoothers.simulation import sample, sample_disturbances, simulate
from gcvax.splines.estimator import smoothing_spline
from gcvax.streams.estimates import Estimate
from gcvax.streams.loading import load
from gcvax.streams.online_spline import OnlineSpline
from gcvax.streams.online_systems import OnlineARX, OnlineFIR
from gcvax.tuning.bank import Bank
from gcvax.tuning.best_gamma import best_gamma
from gcvax.tuning.grid_filters import Choice
from gcvax.tuning.parameters import Bounded, Positive, PositiveDefinite, Stable
from gcvax.tuning.recursive import RecursiveTuner
from gcvax.tuning.result import Tuned
from gcvax.tuning.sharding import shard
from gcvax.tuning.tune import tune
from gcvax.tuning.tuning_filter import Tracked

__version__ = "0.3.0"
__all__ = [
    "ARX",
    "FIR",
    "Bank",
    "Bounded",
    "Choice",
    "Denoised",
    "DenoisedSplines",
    "Disturbances",
    "DoubtfulFitWarning",
    "Estimate",
    "Filtered",
    "Forecast",
    "Generalised",
    "Groups",
    "LeaveOneOut",
    "Model",
    "Nonlinear",
    "OnlineARX",
    "OnlineFIR",
    "OnlineSpline",
    "Positive",
    "PositiveDefinite",
    "Process",
    "RecursiveTuner",
    "Scores",
    "Smoothed",
    "Spline",
    "Splines",
    "Stable",
    "State",
    "StateSpace",
    "SteadyState",
    "Tracked",
    "Tuned",
    "best_gamma",
    "denoise",
    "disturbances",
    "families",
    "filter",
    "forecast",
    "gamma_for_ratio",
    "identify_arx",
    "identify_fir",
    "identify_state_space",
    "init",
    "leave_one_out",
    "load",
    "plot_residuals",
    "predict",
    "sample",
    "sample_disturbances",
    "score",
    "shard",
    "simulate",
    "smooth",
    "smoothing_spline",
    "steady_state",
    "step",
    "tune",
    "update",
]

aliases.install()
