"""The state of the GCV filter, and the two halves of its step in any numerical form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gcvax.filters.covariance import Covariance
from gcvax.filters.diffuse import Start
from gcvax.filters.information import Information
from gcvax.filters.measurement import Innovation, Measurement, in_turn, measurements
from gcvax.filters.scores import Scores, Sums
from gcvax.filters.square_root import SquareRoot
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar, diagonal, identity
from gcvax.numerics.precision import compensated_add
from gcvax.numerics.settings import own_settings
from gcvax.numerics.trees import replaced

# The numerical forms of a belief about the state. Each has `initial`, `observe`, `advance` and `moments`.
FORMS: dict[str, Any] = {"covariance": Covariance, "square_root": SquareRoot, "information": Information}


class State(eqx.Module):
    """What the filter carries from sample to sample. Read it through its properties.

    After `update` it describes the state at that sample; after `predict` or `step`, at the
    next. A state that a diffuse start leaves undetermined has infinite variance.
    """

    _belief: Any  # one of FORMS
    _start: Start
    _sums: Sums
    _lost: Sums | None  # the rounding error of float32 sums

    @property
    def mean(self) -> Float[Array, " n"]:
        """x."""
        return moments(self).mean[:, 0]

    @property
    def mean_sensitivity(self) -> Float[Array, " n"]:
        """ζ = ∂x/∂γ."""
        return moments(self).mean_sensitivity[:, 0]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """P."""
        return moments(self).cov

    @property
    def cov_sensitivity(self) -> Float[Array, "n n"]:
        """Σ = ∂P/∂γ."""
        return moments(self).cov_sensitivity

    @property
    def scores(self) -> Scores:
        """The scores of the samples so far."""
        return self._sums.scores()


def begin(model: Model, form: str) -> State:
    """The state before the first sample."""
    dtype = model.initial_mean.dtype
    sums = Sums(*[jnp.zeros((), dtype)] * len(Sums._fields))
    start = Start.unknown(0 if form == "information" else sum(model.diffuse), dtype)
    return State(FORMS[form].initial(model), start, sums, sums if dtype == jnp.float32 else None)


def changed(state: State, **parts: Any) -> State:
    return replaced(state, **{f"_{name}": part for name, part in parts.items()})


def add(state: State, terms: Sums) -> State:
    if state._lost is None:
        return changed(state, sums=jax.tree.map(jnp.add, state._sums, terms))
    sums, lost = zip(*map(compensated_add, state._sums, state._lost, terms), strict=True)
    return changed(state, sums=Sums(*sums), lost=Sums(*lost))


def forget(state: State, share: Scalar) -> State:
    """Discount the sums by the factor 1 − share."""
    return add(state, jax.tree.map(lambda total: -share * total, state._sums))


def tally(state: State, innovation: Innovation, gamma: Scalar, seen: Any) -> State:
    """Count an innovation towards the diffuse start and the scores."""
    start, innovation = state._start.resolve(innovation)
    return add(changed(state, start=start), Sums.of(innovation, gamma, seen))


def innovations(model: Model, belief: Any, y: Float[Array, " p"], gamma: Scalar) -> tuple[Any, Innovation]:
    """The belief after a sample, and the innovation of each output, with no scores kept."""
    return in_turn(lambda belief, measurement: belief.observe(measurement, gamma), belief, measurements(model, y))


def observe(model: Model, state: State, y: Float[Array, " p"], gamma: Scalar) -> State:
    def observe_one(state: State, measurement: Measurement) -> tuple[State, None]:
        belief, innovation = state._belief.observe(measurement, gamma)
        return tally(changed(state, belief=belief), innovation, gamma, measurement.seen), None

    return in_turn(observe_one, state, measurements(model, y))[0]


def advance(model: Model, state: State) -> State:
    belief, terms = state._belief.advance(model)
    state = changed(state, belief=belief)
    return state if terms is None else add(state, terms)


@own_settings
def moments(state: State) -> Covariance:
    """x, ζ, P and Σ with the diffuse start estimated from the samples so far."""
    belief, start = state._belief.moments(), state._start
    (x, P), (ζ, Σ) = jax.jvp(
        lambda problem, columns, cov: problem.solve().marginal(columns, cov),
        (start.problem, belief.mean, belief.cov),
        (start.sensitivity, belief.mean_sensitivity, belief.cov_sensitivity),
    )
    return Covariance(x[:, None], ζ[:, None], P, Σ)


def collapse(state: State) -> State:
    """The same state without its diffuse columns. Exact once the samples determine the start."""
    return changed(state, belief=moments(state), start=Start.unknown(0, state._sums.ssr.dtype))


def as_information(state: State, gamma: Scalar) -> State:
    """The same state in information form. All states must have started diffuse."""
    belief, terms = Information.of(state._belief.moments(), state._start, gamma)
    return add(changed(state, belief=belief, start=Start.unknown(0, gamma.dtype)), terms)


def restarted(state: State, gamma: Scalar) -> State:
    """The same state with P moved into a new diffuse start, so that no later update has to cancel it."""
    known = as_information(state, gamma)
    zero = jax.tree.map(jnp.zeros_like, state._belief)
    belief = zero._replace(mean=identity(zero.mean.T)[:-1])
    return changed(known, belief=belief, start=Start(known._belief.value, known._belief.sensitivity))


def mean_and_cov(state: State) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    belief = state._belief.moments()
    return state._start.problem.solve().marginal(belief.mean, belief.cov)


def summary(state: State) -> tuple[Sums, Float[Array, " n"], Float[Array, " n"]]:
    """The sums, the mean and the variances. For this report, the blocked filter leaves only P's diagonal."""
    x, _, P, _ = state._belief.moments()
    return state._sums, *state._start.problem.solve().marginal(x, P if P.ndim == 1 else diagonal(P))
