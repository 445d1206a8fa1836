"""The ways to run the linear smoother, and the choice behind "auto"."""

from jax import Array

from gcvax.filters import methods
from gcvax.filters.recursion.leading_gap import waiting
from gcvax.filters.recursion.step import begin
from gcvax.filters.scans.sequential import Samples
from gcvax.models.approximated import AnyModel
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import checked_choice
from gcvax.numerics.linalg import Scalar
from gcvax.smoothers import disturbance, paige, rts
from gcvax.smoothers.forward_backward import Posterior

# Each recursive smoother, and the form of the filter that it follows.
SMOOTHERS = {
    "disturbance": (disturbance.run, "covariance"),
    "rts": (rts.run, "covariance"),
    "square_root": (rts.run_square_root, "square_root"),
    "information": (rts.run_information, "information"),
}
# Those that fold a diffuse start into P.
FOLDING = {"disturbance": disturbance.run_folding, "parallel": disturbance.run_parallel}
# Durbin and Koopman's covariance is a difference that loses twice the digits the filter does.
WIDE_PRIOR = 1e4
LONG_GAP = 100  # typical steps, beyond which the covariance form may lose the digits of a variance
SMOOTHING_SECONDS = 4e-5  # for each row of a curve, at most, in a plain program


def chosen(method: str, model: AnyModel, y: Array, gamma: Scalar) -> str:
    checked_choice("method", method, ("auto", *SMOOTHERS, "parallel", "paige"))
    methods.require_noise(method, model, gamma)
    if method == "auto":
        method = methods.automatic(model, len(y), gamma, WIDE_PRIOR).replace("covariance", "disturbance")
    if method == "paige" and (size := len(y) * (model.states + model.outputs)) > paige.SIZE_LIMIT:
        raise ValueError(
            f'method="paige" solves all T (n + p) = {size} equations at once, and takes at most {paige.SIZE_LIMIT}. '
            'Use "square_root", its recursive form.'
        )
    return method


def for_iterating(method: str, model: AnyModel, y: Array, gamma: Scalar) -> str:
    """The nearest of the smoothers that give the adjoint."""
    method = chosen(method, model, y, gamma)
    return method if method in ("square_root", "parallel") else "disturbance"


def posterior(method: str, model: Model, y: Samples, gamma: Scalar) -> Posterior:
    if method == "paige":
        return paige.run(Timeline.of(model), y, methods.guarded(method, model, y, gamma))
    timeline = Timeline.of(waiting(model, y))
    if method in FOLDING:
        return FOLDING[method](timeline, begin(model, "covariance"), y, gamma)
    run, form = SMOOTHERS[method]
    return run(timeline, begin(model, form), y, methods.guarded(method, model, y, gamma))[1]
