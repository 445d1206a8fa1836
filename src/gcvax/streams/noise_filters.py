"""A filter for each kind of noise and bandwidth. The state is the trend and its derivatives, then two rotations."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from gcvax import fusion
from gcvax.filters.recursion.covariance import Covariance
from gcvax.filters.recursion.step import Carry, Step
from gcvax.filters.scans import sequential
from gcvax.models.approximated import Gaussian
from gcvax.models.composite import Sample, composite
from gcvax.models.model import Model
from gcvax.models.timelines import Timeline
from gcvax.numerics.control_flow import Either
from gcvax.numerics.linalg import Matrix, Scalar, Vector, diagonal
from gcvax.numerics.trees import choose, replaced, take
from gcvax.streams.noise_kinds import NOISE_STATES, kinds
from gcvax.streams.spline_rows import Rows

UNKNOWN = 1e8  # the variance of the trend at its start, over that of the noise
LOST = 1e11  # a variance of its level from which it starts again, before it costs the filter its digits
HUGE = 1e50  # whose fourth power is still finite

Each = Float[Array, "*members"]  # in a bank, kinds by bandwidths


class Member(NamedTuple):
    """A trend in noise of variance 1."""

    roughness: Either
    poles: Either
    settled_cov: Either
    white: Either  # its share of the noise

    def run(
        self,
        mean: Vector,
        cov: Matrix,
        rows: Rows,
        report: sequential.Report,
        watch: PyTree = None,
        beside: PyTree = None,
    ) -> tuple[Carry, PyTree]:
        """The filter from these moments. A step's row is a pair, of the model's and of what is `beside` it."""
        order, turns = len(mean) - len(self.settled_cov), jnp.exp(rows.step[:, None] * self.poles)
        columns = self.white * rows.noise, rows.step, turns.real, turns.imag
        timeline = Timeline(partial(_model, order), self, columns, leads_in=True)
        first = Carry(Covariance.without_sensitivities(mean[:, None], cov), watch=watch)
        return sequential.run(timeline.beside(beside), first, rows.y[:, None], jnp.ones(()), report=report)


class _Restarting(NamedTuple):
    """Across a gap that leaves nothing known of the trend, it keeps its level and starts again."""

    model: Model
    order: int

    def observing(self, near: Gaussian, y: Vector, gamma: Scalar) -> Model:
        return self.model

    def advancing(self, near: Gaussian) -> Model:
        A, Q = jnp.asarray(self.model.transition), jnp.asarray(self.model.process_cov)
        is_lost = A[0] @ near.cov @ A[0] + Q[0, 0] > LOST
        place = np.arange(len(A))
        is_trend = np.outer(place < self.order, place < self.order)
        restarting = jnp.where(is_trend, np.diag(place == 0), A), jnp.where(is_trend, UNKNOWN * np.eye(len(A)), Q)
        A, Q = choose(is_lost, restarting, (A, Q))
        return replaced(self.model, transition=A, process_cov=Q)


def _model(order: int, member: Member, row: tuple) -> _Restarting:
    white, step, cosines, sines = row
    sample = Sample(white, step, member.roughness, jump=0.0, cosines=cosines, sines=sines, levels=np.ones(len(sines)))  # type: ignore[arg-type]
    return _Restarting(composite(np.eye(order)[-1], member.settled_cov, sample), order)


class Weights(NamedTuple):
    """Of each sample."""

    counts: Vector  # 1 if it counts in the likelihood, and else 0
    keeps: Vector  # the share that is kept of the sums before it


class InnovationSums(NamedTuple):
    """The `Watch` of a member. Innovations are at unit variance."""

    squares: Each
    log_det: Each
    latest: Float[Array, "2 *members"]  # the last two
    products: Float[Array, "3 *members"]  # of each with those one and two before it, and with its own cube

    def after(self, step: Step) -> Self:
        (_, weights), update = step.row, take(step.updates, 0)
        whitened = weights.counts * update.error[0] * jnp.sqrt(1 / update.variance)
        last, before_last = self.latest
        others = jnp.stack([last, before_last, whitened.clip(-HUGE, HUGE) ** 3])
        return type(self)(
            squares=weights.keeps * self.squares + whitened**2,
            log_det=weights.keeps * self.log_det + weights.counts * jnp.log(update.variance),
            latest=jnp.stack([whitened, last]),
            products=weights.keeps * self.products + whitened * others,
        )


class Members(NamedTuple):
    """The state of the bank, as a checkpoint holds it."""

    mean: Float[Array, "n *members"]
    cov: Float[Array, "pairs *members"]  # its upper triangle, row by row
    sums: InnovationSums

    @classmethod
    def start(cls, order: int) -> "Members":
        cov = np.pad(kinds().settled_cov, [(0, 0), (order, 0), (order, 0)])
        cov[:, :order, :order] = UNKNOWN * np.eye(order)
        zeros = np.zeros(kinds().bandwidths.shape)
        triangle = cov[:, *np.triu_indices(order + NOISE_STATES)].T[..., None] + zeros
        mean, latest, products = (np.stack([zeros] * count) for count in (order + NOISE_STATES, 2, 3))
        return jax.device_put(cls(mean, triangle, InnovationSums(zeros, zeros, latest, products)))  # type: ignore[arg-type]

    @property
    def order(self) -> int:
        return len(self.mean) - NOISE_STATES

    def one(self, place: int) -> tuple[Member, np.ndarray, np.ndarray]:
        """The model, the mean and the covariance of the member at this place in the flattened table."""
        table = kinds()
        kind, bandwidth = np.unravel_index(place, table.bandwidths.shape)
        mean, triangle = (np.asarray(moment)[:, kind, bandwidth] for moment in (self.mean, self.cov))
        noise = table.poles[kind], table.settled_cov[kind], table.white[kind]
        return Member(table.roughness(self.order)[kind, bandwidth], *noise), mean, triangle[_places(len(mean))]


class Reports(NamedTuple):
    """After each sample. Of the state, only the trend."""

    squares: Each
    log_det: Each
    left_over: Each  # the sum of the innovations' first two squared autocorrelations
    peakedness: Each  # their kurtosis, over their number
    means: list[Each]
    variances: list[Each]


def filtered(members: Members, rows: Rows, weights: Weights) -> tuple[Members, list[Reports]]:
    """With the reports of two groups of kinds. The first leaves a rotation idle, and takes half the time without it."""
    simple = kinds().simple
    groups = (slice(simple), NOISE_STATES // 2), (slice(simple, None), NOISE_STATES)
    parts, reports = zip(*(_filtered_group(members, rows, weights, *group) for group in groups), strict=True)
    return of_all_kinds(parts), list(reports)


def of_all_kinds(groups: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, -2), *groups)


def _filtered_group(
    members: Members, rows: Rows, weights: Weights, group: slice, noise_states: int
) -> tuple[Members, Reports]:
    """Of a group of kinds whose later states are zero."""
    order, table = members.order, kinds()
    states, idle = order + noise_states, NOISE_STATES - noise_states

    def report(step: Step) -> Reports:
        belief, (squares, log_det, _, products) = step.filtered.belief, step.filtered.watch
        with_last, with_before_last, with_cube = (product / squares for product in products)
        trend = list(belief.mean[:order, 0]), list(diagonal(belief.cov)[:order])
        return Reports(squares, log_det, with_last**2 + with_before_last**2, with_cube / squares, *trend)

    def one(member: Member, own: Members) -> tuple[Members, Reports]:
        cov = own.cov[_places(states + idle)[:states, :states]]
        last, reports = member.run(own.mean[:states], cov, rows, report, own.sums, weights)
        mean, cov = jnp.pad(last.belief.mean[:, 0], (0, idle)), jnp.pad(last.belief.cov, (0, idle))
        above, beside = np.triu_indices(states + idle)
        return Members(mean, cov[beside, above], last.watch), reports  # the step computes the lower triangle

    each_bandwidth = jax.vmap(one, (Member(0, None, None, None), -1), -1)
    each_kind = jax.vmap(each_bandwidth, (0, -2), -2)
    noise = table.poles[:, : noise_states // 2], table.settled_cov[:, :noise_states, :noise_states], table.white
    with fusion.long_work():
        return each_kind(take(Member(table.roughness(order), *noise), group), take(members, np.s_[..., group, :]))


def _places(size: int) -> np.ndarray:
    """Of each entry of a symmetric matrix, in its upper triangle."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)
