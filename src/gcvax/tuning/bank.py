"""A filter for each point of a grid, and the best of them at every sample."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from gcvax.filters import methods
from gcvax.filters.arguments import checked_samples
from gcvax.filters.scores import Scores
from gcvax.filters.state import FORMS, State, advance, forget, observe, summary
from gcvax.models.model import Model, Timeline
from gcvax.numerics.checks import checked_choice, is_concrete, require, warn_caller
from gcvax.numerics.cores import WORTH_A_THREAD, across_cores, joined
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import in_chunks, scan
from gcvax.numerics.precision import cast, common_dtype
from gcvax.numerics.settings import own_settings, pure
from gcvax.numerics.tables import Tabular
from gcvax.numerics.trees import fill_to_multiple, replaced, take
from gcvax.tuning import sharding
from gcvax.tuning.criteria import CRITERIA
from gcvax.tuning.grid import Grid, built, split_by_dependence

# A run holds every filter's results for at most this many samples, or this many numbers.
CHUNK, CHUNK_NUMBERS = 2048, 2**24


class Choice(Tabular, eqx.Module):
    """The best grid point. From `Bank.run`, each field has a leading axis of samples.

    Attributes:
        params: Its parameters.
        index: Its place in the flattened grid. Of points that tie to rounding, the first is taken.
        score: Its value of the criterion; `inf` while no point has a score.
        at_edge: Whether a point on the grid's edge is the best or ties with it.
        scores: All its `Scores`.
        mean: Its filtered state.
        variance: The diagonal of that state's covariance.
    """

    params: dict[str, Float[Array, "*T"]]
    index: Int[Array, "*T"]
    score: Float[Array, "*T"]
    at_edge: Bool[Array, "*T"]
    scores: Scores
    mean: Float[Array, "*T n"]
    variance: Float[Array, "*T n"]


class _Plan(NamedTuple):
    """What a bank is compiled for."""

    method: str
    criterion: str
    build: Callable | None  # kept only if the model is built from each sample's inputs
    mesh: Mesh | None
    outputs: int
    length: int | None
    states: int
    siblings: int  # consecutive points that differ only in γ, and share the products of a first block


class Bank(eqx.Module):
    """One GCV filter for each point of a grid. It is immutable: `update` and `run` return the next bank.

    A point whose filter fails scores `inf`, and does not affect the others.

    Args:
        build: `build(params)` returns `(model, gamma)` for a dict with one number per name.
        grid: The values of each parameter. The grid is their product, of at most a million points.
        criterion: "gcv" or "likelihood".
        forgetting: The factor that discounts the sums behind the scores at each sample. This is
            not in the paper. Over windows of a few hundred samples, use "likelihood".
        method: As for `gcvax.filter`. With forgetting or inputs, one of the sequential forms.
        inputs: For a stream whose model is not known ahead, an example of what comes with one
            sample, such as a time step. Then `build(params, inputs)` returns that sample's model,
            whose transition leads *into* it; the prior is for the state before the first step.
        mesh: Split the grid over these devices.
    """

    _plan: _Plan = eqx.field(static=True)
    _grid: Grid
    _own: PyTree  # what differs from point to point: parameters, or parts of (model, gamma)
    _shared: PyTree
    _state: State
    _share: Scalar | None  # 1 − forgetting
    _position: Any  # samples taken

    @own_settings
    def __init__(
        self,
        build: Callable,
        grid: Mapping[str, ArrayLike],
        *,
        criterion: str = "gcv",
        forgetting: float = 1.0,
        method: str = "auto",
        inputs: PyTree = None,
        mesh: Mesh | None = None,
    ) -> None:
        require((forgetting > 0) & (forgetting <= 1), f"forgetting must be in (0, 1], but is {forgetting}.")
        forgets = not is_concrete(forgetting) or forgetting < 1
        checked_choice("method", method, ("auto", *FORMS) if forgets or inputs is not None else methods.METHODS)
        mesh = None if mesh is None else sharding.automatic(mesh)
        self._grid = Grid.of(grid)
        points = fill_to_multiple(self._grid.points(), 1 if mesh is None else mesh.size)
        arguments = () if inputs is None else (jax.tree.map(jnp.asarray, inputs),)
        own, shared = split_by_dependence(lambda point: built(build, point, *arguments), points)

        # The middle of the grid stands for all of it in the choice of method.
        model, gamma = eqx.combine(take(own, self._grid.size // 2), shared)
        require(inputs is None or model.length is None, "With inputs, build must return the model of one sample.")
        if inputs is None:
            # A structure found in the values counts only if all points share it.
            in_blocks = not forgets and own[0].transition is None and own[0].process_cov is None
            method = methods.resolve(method, model, jnp.zeros(1), gamma, in_blocks=in_blocks)[0]
        elif method == "auto":
            method = methods.careful_form(model, gamma)
        siblings = _siblings(build, self._grid) if method == "blocked" and mesh is None else 1
        criterion = checked_choice("criterion", criterion, CRITERIA)
        self._plan = _Plan(
            method, criterion, build if arguments else None, mesh, model.outputs, model.length, model.states, siblings
        )
        self._own, self._shared = (points, None) if arguments else (own, shared)
        self._state = _initial(method, own, shared, points)
        self._share = cast(1 - forgetting, gamma.dtype) if forgets else None
        self._position = np.int32(0)

    @property
    @pure
    def scores(self) -> Scores:
        """The scores of every point, shaped like the grid."""
        return _all_scores(self)

    @pure
    def update(self, y: ArrayLike, inputs: PyTree = None) -> tuple["Bank", Choice]:
        """Take in one sample: a number, or `(p,)`."""
        y = cast(y, self._dtype_for(y))
        if y.size != self._plan.outputs or y.ndim > 1:
            raise ValueError(
                f"A sample has {self._plan.outputs} values, but y has shape {y.shape}. For many, call run."
            )
        self._check(checked_samples(y[None], self._plan.outputs, y.dtype), inputs)
        return _update(self, y, inputs)

    @pure
    def run(self, y: ArrayLike, inputs: PyTree = None) -> tuple["Bank", Choice]:
        """Take in a chunk of samples, `(T,)` or `(T, p)`. Each leaf of `inputs` has T rows."""
        y = checked_samples(y, self._plan.outputs, self._dtype_for(y))
        self._check(y, inputs)
        inputs = jax.tree.map(jnp.asarray, inputs)
        require(all(x.shape[:1] == y.shape[:1] for x in jax.tree.leaves(inputs)), f"inputs must have {len(y)} rows.")
        samples, plan = (y.reshape(len(y), -1), inputs), self._plan
        size = max(1, min(CHUNK, CHUNK_NUMBERS // (self._grid.size * (2 * plan.states + 6))))
        fresh = is_concrete(self._position) and plan.method == "blocked" and len(y) <= size and int(self._position) == 0
        in_one = plan.mesh is not None or plan.method == "blocked" or self._grid.size * len(y) < WORTH_A_THREAD
        if in_one or not is_concrete(self, samples):
            return _run(self, samples, size, fresh)
        bank, choices = self, []
        for start in range(0, len(y), size):
            chunk = take(samples, slice(start, start + size))
            blocks = across_cores(partial(_filters, plan, False), *_operands(bank, chunk), samples=len(chunk[0]))
            bank, choice = _chosen(bank, blocks)
            choices.append(choice)
        return bank, jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)), *choices)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {size}" for name, size in zip(self._grid.names, self._grid.shape, strict=True))
        return f"Bank({axes}; criterion={self._plan.criterion!r}, method={self._plan.method!r})"

    def _dtype_for(self, y: ArrayLike) -> np.dtype:
        """The state's dtype, which cannot follow that of later samples."""
        dtype = self._state._sums.ssr.dtype
        if common_dtype(self._state._sums.ssr, y) != dtype:
            warn_caller("This bank is float32, and cuts y to that. Build it on a float64 grid.")
        return dtype

    def _check(self, y: Array, inputs: PyTree) -> None:
        plan = self._plan
        if (inputs is None) != (plan.build is None):
            raise ValueError("Pass inputs with every sample if the bank was built with inputs, and never otherwise.")
        if (
            plan.length is not None
            and is_concrete(self._position)
            and (end := int(self._position) + len(y)) > plan.length
        ):
            raise ValueError(f"The model has {plan.length} rows, and none for sample {end}. For a stream, use inputs.")


def _siblings(build: Callable, grid: Grid) -> int:
    first, name = take(grid.points(), 0), grid.names[-1]
    own, _ = jax.eval_shape(lambda: split_by_dependence(lambda x: built(build, first | {name: x}), grid.axes[-1]))
    return 1 if jax.tree.leaves(own[0]) else grid.shape[-1]


@partial(jax.jit, static_argnums=0)
def _initial(method: str, own: PyTree, shared: PyTree, points: PyTree) -> State:
    return jax.vmap(lambda own, _: methods.start(method, eqx.combine(own, shared)[0]))(own, points)


def _operands(bank: Bank, samples: PyTree) -> tuple[PyTree, PyTree]:
    return (bank._own, bank._state), (bank._shared, bank._share, bank._position, samples)


def _filter(plan: _Plan, fresh: bool, point: PyTree, common: PyTree) -> tuple[State, PyTree]:
    """One point's filter over a chunk."""
    (own, state), (shared, share, position, (y, inputs)) = point, common

    def observed(model: Model, state: State, y: Array, gamma: Scalar) -> State:
        state = state if share is None else forget(state, jnp.where(jnp.isnan(y).all(), 0, share))
        return observe(model, state, y, gamma)

    if plan.build is not None:

        def arrive(state: State, sample: tuple) -> tuple[State, PyTree]:
            model, gamma = built(plan.build, own, sample[1])  # type: ignore[arg-type]
            state = observed(model, advance(model, state), sample[0], gamma)
            return state, summary(state)

        return scan(arrive, state, (y, inputs))

    model, gamma = eqx.combine(own, shared)
    if plan.length is not None:
        model = model.at(position + jnp.arange(len(y)))
        gamma = jnp.where(position + len(y) <= plan.length, gamma, jnp.nan)
    if share is None:
        return methods.run(plan.method, model, y, gamma, summary, None if fresh else state)
    timeline = Timeline.of(model)

    def step(state: State, sample: tuple) -> tuple[State, PyTree]:
        state = observed(timeline(sample[1]), state, sample[0], gamma)
        return advance(timeline(sample[1]), state), summary(state)

    return scan(step, state, (y, timeline.rows))


@partial(jax.jit, static_argnums=(0, 1))
def _filters(plan: _Plan, fresh: bool, points: PyTree, common: PyTree) -> tuple[State, PyTree]:
    def function(points: PyTree, common: PyTree) -> tuple[State, PyTree]:
        one = partial(_filter, plan, fresh, common=common)
        if plan.siblings == 1:
            return jax.vmap(one)(points)

        def family(_: None, points: PyTree) -> tuple[None, PyTree]:
            (model, gammas), states = points
            return None, jax.vmap(lambda gamma, state: one(((take(model, 0), gamma), state)))(gammas, states)

        return in_chunks(family, None, points, plan.siblings)[1]

    return (function if plan.mesh is None else sharding.on_each_device(function, plan.mesh, (True, False)))(
        points, common
    )


@jax.jit
def _chosen(bank: Bank, blocks: list[PyTree]) -> tuple[Bank, Choice]:
    grid, plan = bank._grid, bank._plan
    state, reports = joined(blocks, len(bank._state._sums.ssr))
    score = CRITERIA[plan.criterion](reports[0].scores())
    score = jnp.where(jnp.isnan(score), jnp.inf, score)
    # On a plateau, rounding must not decide: it differs with how the stream was cut.
    least = score.min(0)
    tied = score <= least * (1 + jnp.finfo(score.dtype).eps ** (2 / 3))
    index, edge = tied.argmax(0), np.resize(grid.edge(), len(tied)) & (np.arange(len(tied)) < grid.size)
    score, (sums, mean, variance) = take((score, reports), (index, jnp.arange(len(index))))
    at_edge = (tied & edge[:, None]).any(0) & jnp.isfinite(least)
    choice = Choice(take(grid.points(), index), index, score, at_edge, sums.scores(), mean, variance)
    position = jnp.minimum(bank._position + len(index), 2**30)  # only a time-varying model reads it
    return replaced(bank, _state=state, _position=position), _readable(choice, plan)


@partial(jax.jit, static_argnums=(2, 3))
def _run(bank: Bank, samples: PyTree, size: int, fresh: bool) -> tuple[Bank, Choice]:
    def chunk(bank: Bank, samples: PyTree) -> tuple[Bank, Choice]:
        return _chosen(bank, [_filters(bank._plan, fresh, *_operands(bank, samples))])

    return in_chunks(chunk, bank, samples, size)


@jax.jit
def _update(bank: Bank, y: Array, inputs: PyTree) -> tuple[Bank, Choice]:
    bank, choice = _run(bank, (y.reshape(1, -1), take(jax.tree.map(jnp.asarray, inputs), None)), 1, False)
    return bank, take(choice, 0)


@jax.jit
def _all_scores(bank: Bank) -> Scores:
    sums = _readable(bank._state._sums, bank._plan)
    return jax.tree.map(lambda leaf: leaf[: bank._grid.size].reshape(bank._grid.shape), sums).scores()


def _readable(tree: PyTree, plan: _Plan) -> Any:
    return tree if plan.mesh is None else sharding.everywhere(tree, plan.mesh)
