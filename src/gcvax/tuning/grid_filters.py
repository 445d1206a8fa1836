"""A filter for each point of a grid, and the best of them at every sample. `Bank` checks what goes in."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from gcvax import fusion
from gcvax.compilation.program import Program, program
from gcvax.filters import methods
from gcvax.filters.likelihood.rank_deficient import sums_of
from gcvax.filters.recursion.scores import Scores
from gcvax.filters.recursion.step import Carry, summary
from gcvax.filters.scans import folding, sequential
from gcvax.models.approximated import linear_part
from gcvax.models.family import Family
from gcvax.models.generalised import Generalised
from gcvax.models.timelines import Timeline
from gcvax.numerics.checks import is_concrete, require
from gcvax.numerics.cores import WORTH_A_THREAD, across_cores, joined
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import in_chunks, scan
from gcvax.numerics.precision import cast
from gcvax.numerics.tabular import Tabular
from gcvax.numerics.trees import fill_to_multiple, replaced, take
from gcvax.tuning import noise_scale, sharding
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.grid import Grid, built, split_by_dependence

# A run holds every filter's results for at most this many samples, or this many numbers.
CHUNK, CHUNK_NUMBERS = 2048, 2**24
LONG_WORK = 2**27  # steps of a filter. At 5 to 8 states, compiling them by entry takes 10 s more and saves 0.1 µs each
LAST_POSITION = 2**30  # where the count stops, so as not to overflow. No model has that many rows


class Choice(Tabular, eqx.Module):
    """The best grid point. From `Bank.run`, each field has a leading axis of samples.

    Attributes:
        params: Its parameters.
        index: Its place in the flattened grid. Of points that tie to rounding, the first is taken.
        score: Its value of the criterion; `inf` while no point has a score. If the points differ in R, GCV is
            multiplied by the geometric mean of the variances in R.
        at_edge: Whether a point on the grid's edge is the best or ties with it.
        scores: All its `Scores`.
        mean: Its filtered state.
        variance: The diagonal of that state's covariance.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> y = jnp.array(rng.normal(size=500).cumsum() + rng.normal(0, 2, 500))
        >>> build = lambda params: (gcvax.Model.trend(level=1.0), params["gamma"])
        >>> bank, choices = gcvax.Bank(build, {"gamma": [0.04, 0.4, 4.0, 40.0]}).run(y)
        >>> print(choices.index[-1], choices.at_edge[-1])
        2 False
    """

    params: dict[str, Float[Array, "*T"]]
    index: Int[Array, "*T"]
    score: Float[Array, "*T"]
    at_edge: Bool[Array, "*T"]
    scores: Scores
    mean: Float[Array, "*T n"]
    variance: Float[Array, "*T n"]


class Plan(NamedTuple):
    """What a bank is compiled for."""

    method: str
    criterion: str
    build: Callable | None  # kept only if the model is built from each sample's inputs
    mesh: Mesh | None
    outputs: int
    length: int | None
    states: int
    siblings: int  # consecutive points that differ only in γ, and share the products of a first block
    has_family: bool = False
    is_long_work: bool = False


class GridFilters(eqx.Module):
    """The filters of a grid, each at the same sample. Samples are pairs of y, `(T, p)`, and inputs."""

    plan: Plan = eqx.field(static=True)
    grid: Grid
    own: PyTree  # what differs from point to point: parameters, or parts of (model, gamma)
    shared: PyTree
    state: Carry
    share: Scalar | None  # 1 − forgetting
    position: Int[Array, ""] | np.int32  # samples taken
    noise_log_det: Float[Array, " points"] | None = None  # Σ log det R, if GCV compares points whose R differ

    @classmethod
    def start(
        cls,
        build: Callable,
        grid: Grid,
        criterion: str,
        share: ArrayLike | None,
        method: str,
        inputs: PyTree,
        mesh: Mesh | None = None,
    ) -> "GridFilters":
        """The filters before any sample."""
        points = fill_to_multiple(grid.points(), 1 if mesh is None else mesh.size)
        arguments = () if inputs is None else (jax.tree.map(jnp.asarray, inputs),)
        own, shared = split_by_dependence(lambda point: built(build, point, *arguments), points)

        # The middle of the grid stands for all of it in the choice of method.
        model, gamma = eqx.combine(take(own, grid.size // 2), shared)
        require(inputs is None or model.length is None, "With inputs, build must return the model of one sample.")
        if inputs is None:
            # A structure found in the values counts only if all points share it.
            in_blocks = share is None and linear_part(own[0]).transition is None and own[0].process_cov is None
            method = methods.chosen(method, methods.simplified(model), jnp.zeros(1), gamma, in_blocks=in_blocks)
        else:
            method = methods.form_for(method, model, gamma)
        siblings = _siblings(build, grid) if method == "blocked" and mesh is None else 1
        sizes = model.outputs, model.length, model.states
        plan = Plan(
            method, criterion, build if arguments else None, mesh, *sizes, siblings, isinstance(model, Generalised)
        )
        state = _initial.plain(method, own, shared, points)
        log_det = jnp.zeros_like(state.sums.ssr) if criterion == "gcv" and own[0].noise_cov is not None else None
        if arguments:
            own, shared = points, None
        share = None if share is None else cast(share, gamma.dtype)
        return cls(plan, grid, own, shared, state, share, np.int32(0), log_det)

    def run(self, samples: PyTree) -> tuple["GridFilters", Choice]:
        """The filters after these samples, and the best of them at each."""
        plan, count = self.plan, len(samples[0])
        size = max(1, min(CHUNK, CHUNK_NUMBERS // (self.grid.size * (2 * plan.states + 6))))
        is_one_block = plan.method == "blocked" and count <= size
        fresh = is_one_block and is_concrete(self.position) and int(self.position) == 0
        in_one = plan.mesh is not None or plan.method == "blocked" or self.grid.size * count < WORTH_A_THREAD
        if in_one or not is_concrete(self, samples):
            return _run(self, samples, size, fresh)
        filters, choices, plan = self, [], plan._replace(is_long_work=self.grid.size * count >= LONG_WORK)
        for start in range(0, count, size):
            chunk = take(samples, slice(start, start + size))
            blocks = across_cores(partial(_filters, plan, False), *_operands(filters, chunk), samples=len(chunk[0]))
            filters, choice = _chosen(filters, blocks)
            choices.append(choice)
        return filters, jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)), *choices)

    def run_choosing(self, samples: PyTree, wanted: Int[Array, " T"]) -> tuple["GridFilters", Choice]:
        """`run` on a short chunk. Where `wanted` is not negative, that point stands in for the best."""
        return _chosen(self, [_filters(self.plan, False, *_operands(self, samples))], wanted)

    @jax.jit
    def update(self, y: Array, inputs: PyTree) -> tuple["GridFilters", Choice]:
        """`run` on one sample."""
        rows = take(jax.tree.map(jnp.asarray, inputs), None)
        filters, choice = _run(self, (y.reshape(1, -1), rows), 1, False)
        return filters, take(choice, 0)

    @partial(jax.jit, static_argnums=1)
    def next_family(self, count: int, inputs: PyTree) -> Family:
        """That of the first point, for the next samples."""
        own = take(self.own, 0)
        if self.plan.build is not None:
            return jax.vmap(lambda row: built(self.plan.build, own, row)[0].family)(inputs)  # type: ignore[arg-type, union-attr]
        return eqx.combine(own, self.shared)[0].at(self.position + jnp.arange(count)).family

    @jax.jit
    def scores(self) -> Scores:
        """The scores of every point, shaped like the grid."""
        sums = _readable(jax.vmap(sums_of)(self.state), self.plan)
        return jax.tree.map(lambda leaf: leaf[: self.grid.size].reshape(self.grid.shape), sums).scores()


def _siblings(build: Callable, grid: Grid) -> int:
    """The length of the last axis of the grid if it changes γ alone, and else 1."""
    first, name = take(grid.points(), 0), grid.names[-1]
    own, _ = jax.eval_shape(lambda: split_by_dependence(lambda x: built(build, first | {name: x}), grid.axes[-1]))
    return 1 if jax.tree.leaves(own[0]) else grid.shape[-1]


@program(0)
def _initial(method: str, own: PyTree, shared: PyTree, points: PyTree) -> Carry:
    return jax.vmap(lambda own, _: methods.start(method, eqx.combine(own, shared)[0]))(own, points)


def _operands(filters: GridFilters, samples: PyTree) -> tuple[PyTree, PyTree]:
    """What has an entry for each point, and what the points share."""
    of_points = filters.own, filters.state, filters.noise_log_det
    return of_points, (filters.shared, filters.share, filters.position, samples)


def _point(plan: Plan, fresh: bool, point: PyTree, common: PyTree) -> tuple[Carry, PyTree, Array | None]:
    """One point over a chunk: its last state, its `summary` at each sample, and its Σ log det R at each."""
    (own, state, log_det), (shared, share, position, (y, inputs)) = point, common
    last, summaries = _filter(plan, fresh, own, state, common)
    if log_det is None:
        return last, summaries, None
    if plan.build is None:
        terms = noise_scale.log_dets(eqx.combine(own, shared)[0].at(position + jnp.arange(len(y))), y)
    else:
        terms = jax.vmap(lambda y, row: noise_scale.log_dets(built(plan.build, own, row)[0], y[None])[0])(y, inputs)  # type: ignore[arg-type]
    kept = jnp.where(jnp.isnan(y).all(1), 1, 1 - (0 if share is None else share)).astype(terms.dtype)
    return last, summaries, scan(lambda total, row: (row[0] * total + row[1],) * 2, log_det, (kept, terms))[1]


def _filter(plan: Plan, fresh: bool, own: PyTree, state: Carry, common: PyTree) -> tuple[Carry, PyTree]:
    shared, share, position, (y, inputs) = common
    if plan.build is not None:
        timeline = timeline_of(plan.build, own, inputs)
        return sequential.run(timeline, state, y, lambda row: built(plan.build, own, row)[1], share, report=summary)  # type: ignore[arg-type]
    model, gamma = eqx.combine(own, shared)
    if plan.length is not None:
        model = model.at(position + jnp.arange(len(y)))
        gamma = jnp.where(position + len(y) <= plan.length, gamma, jnp.nan)
    if share is None:
        return methods.run(plan.method, model, y, gamma, summary, None if fresh else state, goes_on=True)
    loop = partial(sequential.run, report=summary)
    if plan.method == "covariance":
        return folding.run(loop, Timeline.of(model), state, y, gamma, share, goes_on=True)
    return loop(Timeline.of(model), state, y, gamma, share)


def timeline_of(build: Callable, point: PyTree, inputs: PyTree) -> Timeline:
    """The models that one point of the grid makes of each sample's inputs."""
    return Timeline(lambda point, row: built(build, point, row)[0], point, inputs, leads_in=True)


@program(0, 1)
def _filters(plan: Plan, fresh: bool, points: PyTree, common: PyTree) -> PyTree:
    def function(points: PyTree, common: PyTree) -> PyTree:
        one = partial(_point, plan, fresh, common=common)
        if plan.siblings == 1:
            with fusion.long_work(plan.is_long_work):
                return jax.vmap(one)(points)

        def family(_: None, points: PyTree) -> tuple[None, PyTree]:
            (model, gammas), *carried = points
            return None, jax.vmap(lambda gamma, *own: one(((take(model, 0), gamma), *own)))(gammas, *carried)

        return in_chunks(family, None, points, plan.siblings)[1]

    if plan.mesh is None:
        return function(points, common)
    return sharding.on_each_device(function, plan.mesh, (True, False))(points, common)


@Program
def _chosen(filters: GridFilters, blocks: list[PyTree], wanted: Array | None = None) -> tuple[GridFilters, Choice]:
    grid, plan = filters.grid, filters.plan
    state, reports, log_dets = joined(blocks, len(filters.state.sums.ssr))
    judged = reports[0] if log_dets is None else noise_scale.evened(reports[0], log_dets)
    score = CRITERIA[plan.criterion](judged.scores())
    score = jnp.where(jnp.isnan(score), jnp.inf, score)
    # On a plateau, rounding must not decide: it differs with how the stream was cut.
    least = score.min(0)
    tied = score <= least * (1 + jnp.finfo(score.dtype).eps ** (2 / 3))
    if wanted is not None:
        tied = jnp.where(wanted < 0, tied, jnp.arange(len(tied))[:, None] == wanted)
    index = tied.argmax(0)
    edge = np.pad(grid.edge(), (0, len(tied) - grid.size))
    score, (sums, mean, variance) = take((score, reports), (index, jnp.arange(len(index))))
    at_edge = (tied & edge[:, None]).any(0) & jnp.isfinite(least)
    choice = Choice(take(grid.points(), index), index, score, at_edge, sums.scores(), mean, variance)
    position = jnp.minimum(filters.position + len(index), LAST_POSITION)
    log_det = None if log_dets is None else log_dets[:, -1]
    return replaced(filters, state=state, position=position, noise_log_det=log_det), _readable(choice, plan)


@program(2, 3)
def _run(filters: GridFilters, samples: PyTree, size: int, fresh: bool) -> tuple[GridFilters, Choice]:
    def chunk(filters: GridFilters, samples: PyTree) -> tuple[GridFilters, Choice]:
        return _chosen(filters, [_filters(filters.plan, fresh, *_operands(filters, samples))])

    return in_chunks(chunk, filters, samples, size)


def _readable(tree: PyTree, plan: Plan) -> PyTree:
    return tree if plan.mesh is None else sharding.everywhere(tree, plan.mesh)
