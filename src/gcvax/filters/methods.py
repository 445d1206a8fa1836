"""The ways to run the filter, what each can serve, and the choice behind "auto"."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gcvax.compilation.program import Program
from gcvax.filters import steady
from gcvax.filters.recursion.forms import FORMS
from gcvax.filters.recursion.leading_gap import waiting
from gcvax.filters.recursion.step import Carry, begin
from gcvax.filters.recursion.zero_noise import is_zero, lacks_noise, ready_for
from gcvax.filters.scans import blocked, folding, parallel, sequential
from gcvax.filters.scans.sequential import Report, Samples, nothing
from gcvax.models.approximated import AnyModel, Approximated, Gaussian, M, linear_part
from gcvax.models.model import Model, spelled_out
from gcvax.models.nonlinear import Nonlinear
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import checked_choice, is_concrete, require
from gcvax.numerics.linalg import TINY, Matrix, Scalar, is_definite
from gcvax.numerics.meshes import constants_now
from gcvax.numerics.settings import chosen_device
from gcvax.numerics.trees import replaced

METHODS = ("auto", *FORMS, "parallel", "blocked", "steady")
PARTICULAR = ("information", "blocked", "steady")  # about the models that they serve
NEED_NOISE = (*PARTICULAR, "paige")
# The covariance form loses about as many digits as the prior variance exceeds the noise variance.
WIDE_PRIOR = 1e9
# An accelerator is filled by one series only if it is long, and gains only while the state is small.
LONG_SERIES, SMALL_STATE = 4096, 8
WIDE_GRID = 32  # values of γ, which fill an accelerator by themselves. Like the two above, it is an estimate


def platform() -> str:
    device = chosen_device()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def careful_form(model: AnyModel, gamma: Array, wide: float = WIDE_PRIOR) -> str:
    """The cheapest form of the step that keeps its digits."""
    if linear_part(model).observation.dtype == np.float32:
        return "square_root"
    is_nonlinear, linear = isinstance(model, Nonlinear), linear_part(model)
    model = (
        replaced(linear, observation=_first_observation.plain(model)) if is_nonlinear and is_concrete(model) else linear
    )
    known = model.initial_cov, model.observation, model.noise_cov, gamma
    if not is_concrete(known):
        return "covariance"
    P, C, R, γ = jax.tree.map(np.asarray, known)
    prior = (C.reshape(-1, model.states) ** 2).max(0) @ np.diag(P)
    noise = γ.min() * (1 if R is None else np.einsum("...ii->...i", R).min())
    if not noise and model.process_cov is not None and is_concrete(model.process_cov):
        noise = np.trace(model.process_cov, 0, -2, -1).max() * (C**2).max()
    return "square_root" if prior > wide * noise > 0 else "covariance"


@Program
def _first_observation(model: Nonlinear) -> Matrix:
    prior, unseen = (
        Gaussian(model.initial_mean, model.initial_cov),
        jnp.full(model.outputs, jnp.nan, model.initial_mean.dtype),
    )
    return model.at(0).observing(prior, unseen, jnp.ones((), unseen.dtype)).observation


def automatic(model: AnyModel, samples: int, gamma: Array, wide: float = WIDE_PRIOR) -> str:
    form = careful_form(model, gamma, wide)
    fills_device = (
        platform() != "cpu" and samples >= LONG_SERIES and gamma.size < WIDE_GRID and model.states <= SMALL_STATE
    )
    return "parallel" if form == "covariance" and fills_device else form


def resolve(method: str, model: M, y: Array, gamma: Array, *, in_blocks: bool = True) -> tuple[str, M]:
    """The method to run, and the model as it should meet it."""
    model = simplified(model)
    return chosen(method, model, y, gamma, in_blocks=in_blocks), ready_for(model, gamma)


def chosen(method: str, model: AnyModel, y: Array, gamma: Array, *, in_blocks: bool = True) -> str:
    """The method that `method` stands for, once it is known to serve the `simplified` model."""
    if isinstance(model, Approximated):
        return form_for(method, model, gamma)
    checked_choice("method", method, METHODS)
    require_noise(method, model, gamma)
    if method == "auto":
        method = automatic(model, len(y), gamma)
        static = model.transition is None and model.process_cov is None and model.state_offset is None
        is_large = in_blocks and static and model.states > SMALL_STATE
        if is_large and method == "covariance" and not lacks_noise(model, gamma):
            method = "blocked"
    if method in PARTICULAR:
        with constants_now():
            if method == "steady" and is_concrete(model, gamma):
                steady.require_fixed_gains(model, jnp.max(gamma))
            require(*suitability(method, model, y))
    return method


def form_for(method: str, model: AnyModel, gamma: Array) -> str:
    """For a filter that takes its samples in turn. One that is not linear needs the moments at every step."""
    if isinstance(model, Approximated):
        checked_choice("method, for a model that is not linear,", method, ("auto", "covariance", "square_root"))
    checked_choice("method", method, ("auto", *FORMS))
    return careful_form(model, gamma) if method == "auto" else method


def form_with_gains(method: str, model: AnyModel, gamma: Array) -> str:
    """For a pass that reads each step's gain and covariance, which the other methods do not all have."""
    return method if method in ("covariance", "square_root") else careful_form(model, gamma)


def require_noise(method: str, model: AnyModel, gamma: Array) -> None:
    if method in NEED_NOISE and lacks_noise(model, gamma):
        divisor = "gamma, which is 0" if is_zero(gamma) else "noise_cov, which is singular"
        raise ValueError(f'method="{method}" divides by {divisor}. Use "auto".')


def simplified(model: M) -> M:
    """Drop an identity transition or a zero Q where multiplying by it would cost."""
    if model.states <= TINY or not isinstance(model, Model):
        return model
    trivial = {"transition": np.eye(model.states), "process_cov": 0}
    fields = {name: getattr(model, name) for name in trivial}
    dropped = [name for name, x in fields.items() if is_concrete(x) and np.all(np.asarray(x) == trivial[name])]
    return replaced(model, **dict.fromkeys(dropped))


def suitability(method: str, model: Model, y: Array) -> tuple[Array | bool, str]:
    """Whether the method can serve the model, and what to say if not."""
    if method == "steady":
        return ~jnp.isnan(y).any(), 'method="steady" has fixed gains and cannot skip missing values. Use "covariance".'
    if method not in PARTICULAR:
        return True, ""
    full = spelled_out(model)
    still = ((full.transition == np.eye(model.states)) & (full.process_cov == 0)).all((-2, -1))
    if method == "blocked":
        return still.all() & (full.state_offset == 0).all(), (
            'method="blocked" needs a static state: identity transition, no process_cov and no state_offset. '
            'Use "covariance".'
        )
    flags = np.array(model.diffuse)
    prior = jnp.where(flags | flags[:, None], np.eye(model.states), model.initial_cov)
    return (still | is_definite(full.process_cov)).all() & is_definite(prior), (
        'method="information" divides by process_cov and initial_cov, and one of them is singular. Use "square_root".'
    )


def guarded(method: str, model: Model, y: Array, gamma: Scalar) -> Scalar:
    """γ, or NaN if the method cannot serve the model: traced code cannot raise, and must not mislead."""
    serves = suitability(method, model, y)[0] & (gamma > 0 if method in NEED_NOISE else True)
    return gamma * jnp.where(serves, 1, jnp.nan).astype(gamma.dtype)


def start(method: str, model: AnyModel) -> Carry:
    return begin(model, method if method in FORMS else "covariance")


def run(
    method: str,
    model: Any,
    y: Samples,
    gamma: Scalar,
    report: Report = nothing,
    state: Carry | None = None,
    beside: PyTree = None,
    *,
    goes_on: bool = False,
) -> tuple[Carry, PyTree]:
    """Run the filter from `state`, by default the prior.

    With `beside`, a row is a pair that ends in its row. `goes_on` says that the last state will take more samples.
    """
    is_fresh, gamma = state is None, guarded(method, model, y, gamma)
    state = start(method, model) if state is None else state
    timeline = Timeline.of(model if method in ("blocked", "steady") else waiting(model, y))
    timeline = timeline if beside is None else timeline.beside(beside)
    if method == "covariance":
        return folding.run(partial(sequential.run, report=report), timeline, state, y, gamma, goes_on=goes_on)
    if method == "blocked":
        return blocked.run(timeline, state, y, gamma, report, fresh=is_fresh)
    if method == "parallel":
        return parallel.run(timeline, state, y, gamma, report, goes_on=goes_on)
    return (steady if method == "steady" else sequential).run(timeline, state, y, gamma, report=report)
