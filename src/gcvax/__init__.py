"""Smoothing, differentiation and system identification that tune themselves, by the GCV filter."""

from gcvax.estimators.arx import identify_arx
from gcvax.estimators.fir import identify_fir
from gcvax.estimators.inputs import DoubtfulFitWarning
from gcvax.estimators.loading import load
from gcvax.estimators.online_spline import OnlineSpline
from gcvax.estimators.online_systems import OnlineARX, OnlineFIR
from gcvax.estimators.spline import smoothing_spline
from gcvax.filters.drivers import filter, score
from gcvax.filters.steady import gamma_for_ratio, steady_state
from gcvax.filters.stepwise import init, predict, step, update
from gcvax.models.model import Model
from gcvax.models.process import Process
from gcvax.smoothers.drivers import disturbances, smooth
from gcvax.smoothers.forecast import forecast
from gcvax.smoothers.simulation import sample, sample_disturbances, simulate
from gcvax.tuning.bank import Bank
from gcvax.tuning.parameters import Bounded, Positive
from gcvax.tuning.sharding import shard
from gcvax.tuning.tune import tune

__version__ = "0.1.0"
__all__ = [
    "Bank", "Bounded", "DoubtfulFitWarning", "Model", "OnlineARX", "OnlineFIR", "OnlineSpline", "Positive", "Process",
    "disturbances", "filter", "forecast", "gamma_for_ratio", "identify_arx", "identify_fir", "init", "load", "predict",
    "sample", "sample_disturbances", "score", "shard", "simulate", "smooth", "smoothing_spline", "steady_state", "step",
    "tune", "update",
]  # fmt: skip
