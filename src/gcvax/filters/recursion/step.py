"""What the filter carries from sample to sample, and the two halves of its step in any numerical form."""

from typing import Any, Generic, NamedTuple, Protocol, Self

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
from gcvax.filters.recursion.univariate import Innovation, Measurement, Update, in_turn, measurements, with_excess_apart
from gcvax.models.approximated import Adaptive, AnyModel, Gaussian, WithResidual, linear_part
from gcvax.models.generalised import Generalised
from gcvax.models.likelihood import Likelihood
from gcvax.models.model import Model, spelled_out
from gcvax.numerics.linalg import Matrix, Scalar, Vector, congruence, diagonal, identity, root, unknown_kept
from gcvax.numerics.precision import compensated_add
from gcvax.numerics.settings import own_settings
from gcvax.numerics.trees import take


class Watch(Protocol):
    """Any running statistic of the steps, as a pytree."""

    def after(self, step: "Step") -> Self: ...


class Carry(NamedTuple, Generic[Belief]):
    """A belief about the state, what the samples say of its diffuse start, and the sums behind the scores.

    A filter that needs only the belief has None for the others.
    """

    belief: Belief
    start: Start = None  # type: ignore[assignment]
    sums: Sums = None  # type: ignore[assignment]
    lost: Sums | None = None  # the rounding error of float32 sums
    watch: Any = None  # a `Watch`


class Step(NamedTuple):
    """All that happened at one sample. What no report reads is never computed. Some methods know only the first two."""

    row: PyTree  # of the timeline
    filtered: Carry
    predicted: Carry = None  # type: ignore[assignment]
    model: Model = None  # type: ignore[assignment]  # the linear one that took in the sample
    measured: Measurement = None  # type: ignore[assignment]
    updates: Update = None  # type: ignore[assignment]
    innovations: Innovation = None  # type: ignore[assignment]  # what the diffuse start leaves of the errors
    moving: Model = None  # type: ignore[assignment]  # the linear model of the row's transition


def begin(model: AnyModel, form: str) -> Carry:
    """The state before the first sample."""
    dtype = model.initial_mean.dtype
    sums = Sums(*[jnp.zeros((), dtype)] * len(Sums._fields))
    start = Start.unknown(0 if form == "information" else sum(model.diffuse), dtype)
    return Carry(FORMS[form].initial(linear_part(model)), start, sums, sums if dtype == jnp.float32 else None)


def add(state: Carry, terms: Sums) -> Carry:
    """The same state with these terms in its sums."""
    if state.lost is None:
        return state._replace(sums=jax.tree.map(jnp.add, state.sums, terms))
    sums, lost = zip(*map(compensated_add, state.sums, state.lost, terms), strict=True)
    return state._replace(sums=Sums(*sums), lost=Sums(*lost))


def forget(state: Carry, share: Scalar) -> Carry:
    """Discount the sums by the factor 1 − share."""
    return add(state, jax.tree.map(lambda total: -share * total, state.sums))


def tally(state: Carry, innovation: Innovation, gamma: Scalar, seen: Bool[Array, ""]) -> tuple[Carry, Innovation]:
    """Count an innovation towards the diffuse start and the scores. Returns what the start leaves of it, too."""
    if state.start is not None:
        start, innovation = state.start.resolve(innovation)
        state = state._replace(start=start)
    return state if state.sums is None else add(state, Sums.of(innovation, gamma, seen)), innovation


def observe(model: Model | Adaptive | Generalised, predicted: Carry, y: Any, gamma: Scalar) -> Step:
    """The first half of a step, with no row. y is a sample, or for a linear model its `Measurement`."""
    if isinstance(model, Model):
        return _observe_linear(model, predicted, y, gamma)
    if isinstance(model, Generalised):
        step = _observe_at_modes(model, predicted, y, gamma)
    else:
        step = _observe_linear(model.observing(mean_and_cov(predicted), y, gamma), predicted, y, gamma)
    sums = step.filtered.sums
    return step._replace(filtered=step.filtered._replace(sums=sums and sums.worst_if_diverged()))


def _observe_linear(model: Model, predicted: Carry, y: Any, gamma: Scalar) -> Step:
    def observe_one(state: Carry, measurement: Measurement) -> tuple[Carry, tuple[Update, Innovation]]:
        belief, innovation = state.belief.observe(measurement, gamma)
        gain = state.belief.gain(measurement.row, innovation.variance)
        update = Update(measurement.row, gain, innovation.error, innovation.variance)
        state, left = tally(state._replace(belief=belief), innovation, gamma, measurement.seen)
        return state, (update, left)

    measured = measurements(model, y)
    if isinstance(model, WithResidual):
        measured = with_excess_apart(measured, model, y, gamma)
    filtered, (updates, innovations) = in_turn(observe_one, predicted, measured)
    return Step(None, filtered, predicted, model, measured, updates, innovations)


def _observe_at_modes(model: Generalised, predicted: Carry, y: Vector, gamma: Scalar) -> Step:
    """Each output in turn is replaced by its working sample, at the mode of its signal given all before it."""

    def observe_one(state: Carry, output: tuple[Likelihood, Vector, Scalar]) -> tuple[Carry, tuple]:
        likelihood, row, offset = output
        mean, variance = read(state, row[None])
        working = likelihood.working(likelihood.mode(mean[0] + offset, variance[0, 0]))
        seen = likelihood.seen
        measured = Measurement(row * seen, (working.value - offset) * seen, 1 / (gamma * working.weight), seen)
        step = _observe_linear(full, state._replace(sums=None), take(measured, None), gamma)  # type: ignore[arg-type]
        update, left = take((step.updates, step.innovations), 0)
        terms = Sums.of(left, gamma, seen).by_laplace(*likelihood.beyond_the_normal(working), gamma)
        return add(step.filtered._replace(sums=state.sums), terms), (measured, update, left)

    full = spelled_out(model.linear)
    outputs = model.likelihood(y, gamma), full.observation, full.observation_offset
    filtered, taken = in_turn(observe_one, predicted, outputs)
    return Step(None, filtered, predicted, model, *taken)  # type: ignore[arg-type]


def for_advancing(model: Model | Adaptive | Generalised, state: Carry) -> Model:
    return model if isinstance(model, Model) else model.advancing(mean_and_cov(state))


def advance(model: Model | Adaptive | Generalised, state: Carry) -> Carry:
    """The second half."""
    model = for_advancing(model, state)
    belief, terms = state.belief.advance(model)
    if isinstance(model, WithLeadingGap) and state.start and state.start.problem.pivots.size:
        is_skipped = waits(model, state.sums.samples)
        is_held = is_skipped & (np.arange(belief.columns.shape[1]) < belief.columns.shape[1] - 1)
        belief = belief.with_columns(jnp.where(is_held, state.belief.columns, belief.columns))
        terms = jax.tree.map(jnp.zeros_like, state.sums)._replace(log_det=jnp.where(is_skipped, model.start_log_det, 0))
    state = state._replace(belief=belief)
    return state if terms is None or state.sums is None else add(state, terms)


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


def mean_and_cov(state: Carry) -> Gaussian:
    """x and P of `moments`, without their derivatives."""
    columns, _, cov, _ = state.belief.moments()
    if state.start is None:
        return Gaussian(columns[:, 0], cov)
    return Gaussian(*state.start.problem.solve().marginal(columns, cov))


def read(state: Carry, reader: Matrix) -> tuple[Vector, Matrix]:
    """The moments of reader · x."""
    columns, _, P, _ = state.belief.moments()
    problem, spread = (
        state.start.problem,
        (unknown_kept if isinstance(state.belief, Information) else congruence)(reader, P),
    )
    # The columns shrink as the filter forgets its start, and keep the rounding errors of the size that they had.
    sizes = abs(reader) @ abs(columns) + root(jnp.outer(diagonal(spread), problem.energy))
    return problem.solve().marginal(reader @ columns, spread, sizes)


def summary(step: Step) -> tuple[Sums, Float[Array, " n"], Float[Array, " n"]]:
    """The sums, the mean and the variances. For this report, the blocked filter leaves only P's diagonal."""
    state = step.filtered
    x, _, P, _ = state.belief.moments()
    return state.sums, *state.start.problem.solve().marginal(x, P if P.ndim == 1 else diagonal(P))
