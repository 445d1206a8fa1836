"""What the filter carries from sample to sample, and the two halves of its step in any numerical form."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.diffuse import Start
from gcvax.filters.recursion.forms import FORMS, Belief
from gcvax.filters.recursion.information import Information
from gcvax.filters.recursion.leading_gap import WithLeadingGap, waits
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.univariate import Innovation, Measurement, in_turn, measurements
from gcvax.models.model import Model
from gcvax.numerics.linalg import Scalar, diagonal, identity
from gcvax.numerics.precision import compensated_add
from gcvax.numerics.settings import own_settings
from gcvax.numerics.trees import choose


class Swing(NamedTuple):
    """The least and the greatest ratio of an innovation's variance to that of its noise."""

    least: Scalar
    most: Scalar

    def including(self, innovation: Innovation, measurement: Measurement) -> "Swing":
        ratio = jax.lax.stop_gradient(innovation.variance / measurement.noise)
        return choose(measurement.seen, Swing(jnp.minimum(self.least, ratio), jnp.maximum(self.most, ratio)), self)


class Carry(NamedTuple, Generic[Belief]):
    """A belief about the state, what the samples say of its diffuse start, and the sums behind the scores."""

    belief: Belief
    start: Start
    sums: Sums
    lost: Sums | None  # the rounding error of float32 sums
    swing: Swing | None = None  # kept only while a folded start is on trial


def begin(model: Model, form: str) -> Carry:
    """The state before the first sample."""
    dtype = model.initial_mean.dtype
    sums = Sums(*[jnp.zeros((), dtype)] * len(Sums._fields))
    start = Start.unknown(0 if form == "information" else sum(model.diffuse), dtype)
    return Carry(FORMS[form].initial(model), start, sums, sums if dtype == jnp.float32 else None)


def add(state: Carry, terms: Sums) -> Carry:
    """The same state with these terms in its sums."""
    if state.lost is None:
        return state._replace(sums=jax.tree.map(jnp.add, state.sums, terms))
    sums, lost = zip(*map(compensated_add, state.sums, state.lost, terms), strict=True)
    return state._replace(sums=Sums(*sums), lost=Sums(*lost))


def forget(state: Carry, share: Scalar) -> Carry:
    """Discount the sums by the factor 1 − share."""
    return add(state, jax.tree.map(lambda total: -share * total, state.sums))


def tally(state: Carry, innovation: Innovation, gamma: Scalar, seen: Bool[Array, ""]) -> Carry:
    """Count an innovation towards the diffuse start and the scores."""
    start, innovation = state.start.resolve(innovation)
    return add(state._replace(start=start), Sums.of(innovation, gamma, seen))


def innovations(model: Model, belief: Belief, y: Float[Array, " p"], gamma: Scalar) -> tuple[Belief, Innovation]:
    """The belief after a sample, and the innovation of each output, with no scores kept."""
    return in_turn(lambda belief, measurement: belief.observe(measurement, gamma), belief, measurements(model, y))


def observe(model: Model, state: Carry, y: Float[Array, " p"], gamma: Scalar) -> Carry:
    def observe_one(state: Carry, measurement: Measurement) -> tuple[Carry, None]:
        belief, innovation = state.belief.observe(measurement, gamma)
        swing = None if state.swing is None else state.swing.including(innovation, measurement)
        return tally(state._replace(belief=belief, swing=swing), innovation, gamma, measurement.seen), None

    return in_turn(observe_one, state, measurements(model, y))[0]


def advance(model: Model, state: Carry) -> Carry:
    belief, terms = state.belief.advance(model)
    if isinstance(model, WithLeadingGap) and state.start.problem.pivots.size:
        is_skipped = waits(model, state.sums.samples)
        is_held = is_skipped & (np.arange(belief.columns.shape[1]) < belief.columns.shape[1] - 1)
        belief = belief.with_columns(jnp.where(is_held, state.belief.columns, belief.columns))
        terms = jax.tree.map(jnp.zeros_like, state.sums)._replace(log_det=jnp.where(is_skipped, model.start_log_det, 0))
    state = state._replace(belief=belief)
    return state if terms is None else add(state, terms)


@own_settings
def moments(state: Carry) -> Covariance:
    """x, ζ, P and Σ with the diffuse start estimated from the samples so far."""
    belief, start = state.belief.moments(), state.start
    (x, P), (ζ, Σ) = jax.jvp(
        lambda problem, columns, cov: problem.solve().marginal(columns, cov),
        (start.problem, belief.mean, belief.cov),
        (start.sensitivity, belief.mean_sensitivity, belief.cov_sensitivity),
    )
    return Covariance(x[:, None], ζ[:, None], P, Σ)


def folded_in(state: Carry) -> Carry:
    """The same state without its diffuse columns. Exact once the samples determine the start."""
    return state._replace(belief=moments(state), start=Start.unknown(0, state.sums.ssr.dtype))


def as_information(state: Carry, gamma: Scalar) -> Carry:
    """The same state in information form. All states must have started diffuse."""
    belief, terms = Information.of(state.belief.moments(), state.start, gamma)
    return add(state._replace(belief=belief, start=Start.unknown(0, gamma.dtype)), terms)


def restarted(state: Carry, gamma: Scalar) -> Carry:
    """The same state with P moved into a new diffuse start, so that no later update has to cancel it."""
    known = as_information(state, gamma)
    zero = jax.tree.map(jnp.zeros_like, state.belief)
    belief = zero._replace(mean=identity(zero.mean.T)[:-1])
    return known._replace(belief=belief, start=Start(known.belief.value, known.belief.sensitivity))


def mean_and_cov(state: Carry) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """x and P of `moments`, without their derivatives."""
    belief = state.belief.moments()
    return state.start.problem.solve().marginal(belief.mean, belief.cov)


def summary(state: Carry, row: PyTree = None) -> tuple[Sums, Float[Array, " n"], Float[Array, " n"]]:
    """The sums, the mean and the variances. For this report, the blocked filter leaves only P's diagonal."""
    x, _, P, _ = state.belief.moments()
    return state.sums, *state.start.problem.solve().marginal(x, P if P.ndim == 1 else diagonal(P))
