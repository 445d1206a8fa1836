from gcvax.estimators.arx import identify_arx
from gcvax.estimators.fir import identify_fir
from gcvax.estimators.spline import smoothing_spline
from gcvax.filters.drivers import Filtered, filter, score
from gcvax.filters.scores import Scores
from gcvax.filters.state import State
from gcvax.filters.steady import SteadyState, gamma_for_ratio, steady_state
from gcvax.filters.stepwise import init, predict, step, update
from gcvax.models.model import Model
from gcvax.models.process import Process
from gcvax.smoothers.drivers import Disturbances, Smoothed, disturbances, smooth
from gcvax.smoothers.forecast import Forecast, forecast
from gcvax.smoothers.simulation import sample, sample_disturbances, simulate
from gcvax.tuning.bank import Bank
from gcvax.tuning.parameters import Bounded, Positive
from gcvax.tuning.sharding import shard
from gcvax.tuning.tune import tune
