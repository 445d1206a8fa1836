"""The objective of `tune` as three programs that the host calls in turn: the model, its sums, and the criterion.

Only the first depends on the user's `build`. The second costs most to compile, and serves all models of one shape.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gcvax.compilation.padding import fine_size_class, padded
from gcvax.compilation.program import Program, filtered, program
from gcvax.filters.arguments import checked_gamma, checked_model
from gcvax.filters.likelihood import collapsing
from gcvax.filters.recursion.scores import Sums
from gcvax.filters.recursion.zero_noise import ready_for
from gcvax.models.approximated import AnyModel, linear_part, unnamed
from gcvax.models.model import Model
from gcvax.numerics.control_flow import Either
from gcvax.numerics.linalg import Scalar, Vector
from gcvax.numerics.trees import replaced
from gcvax.smoothers import scores
from gcvax.tuning import augmented
from gcvax.tuning.augmented import Patterns
from gcvax.tuning.criteria import OwnCriterion, any_objective, own_unit
from gcvax.tuning.descent import Point
from gcvax.tuning.grid import built, dependence
from gcvax.tuning.problem import Pooling, Problem, Summed
from gcvax.tuning.space import Space


class Built(NamedTuple):
    """A model and its γ, in two parts that have None for each other's arrays."""

    varied: tuple[Model, Scalar]
    fixed: tuple[Model, Scalar]

    def whole(self) -> tuple[Model, Scalar]:
        return eqx.combine(self.varied, self.fixed)

    def shareable(self) -> "Built":
        """Without the names and the zero offsets by which a sum of models differs from the same model written out."""
        (varied, varied_gamma), (model, gamma) = self
        offsets = {name: getattr(model, name, None) for name in ("state_offset", "observation_offset")}
        zeros = [name for name, offset in offsets.items() if offset is not None and not np.asarray(offset).any()]
        return Built((unnamed(varied), varied_gamma), (unnamed(replaced(model, **dict.fromkeys(zeros))), gamma))


class Route(NamedTuple):
    """How to compute the sums."""

    method: str  # "augmented", or one of `score`
    pooling: Pooling
    with_gcv: bool = True
    in_matrices: bool = True  # whether the parameters reach A or C
    summed: Summed = scores.sums


@partial(filtered, plain=True)
def first_point(space: Space) -> Vector:
    return space.ravel(space.start())


@partial(filtered, plain=True)
def first_params(space: Space) -> PyTree:
    """As `build` is given them during a search."""
    return space.at(space.unravel(space.ravel(space.start())))


@filtered
def built_at(build: Callable, space: Space, x: Vector) -> tuple[Built, Callable]:
    """With the pullback of the leaves that are varied."""

    @jax.jit
    def whole(x: Vector) -> tuple[AnyModel, Scalar]:
        model, gamma = built(build, space.at(space.unravel(x)), zero=True)
        if isinstance(model, Model):
            model = replaced(model, observation=jnp.atleast_2d(model.observation))
        return model, gamma

    # The derivatives in these come at no cost. Taking them always lets more models share a compilation.
    depends, _ = dependence(whole, x)
    if isinstance(depends, Model):
        is_drifting = None if depends.process_cov is None else True
        depends = replaced(depends, process_cov=is_drifting, initial_cov=True, initial_mean=True)

    def varied_leaves(x: Vector) -> tuple[list[Array], Built]:
        parts = Built(*eqx.partition(whole(x), (depends, True)))
        return jax.tree.leaves(parts.varied), parts

    _, pullback, parts = jax.vjp(varied_leaves, x, has_aux=True)
    return parts, pullback


@Program
def _pulled_back(pullback: Callable, weights: PyTree) -> PyTree:
    return pullback(weights)[0]


def _sums_of(route: Route, parts: Built, y: Array, patterns: Patterns) -> Sums:
    model, gamma = parts.whole()
    if route.method != "augmented":
        return route.pooling.sums(lambda y: route.summed(model, y, gamma, route.method), model, y)
    model = checked_model(model, y)
    model, gamma = ready_for(model, gamma), checked_gamma(gamma, model)

    def of_one(samples: Array) -> Sums:
        return augmented.sums(model, samples, gamma, patterns, route.with_gcv, route.in_matrices)

    return route.pooling.sums(of_one, model, y)


_sums = Program(_sums_of, (0,))


@program(0)
def _sums_and_pullback(route: Route, parts: Built, y: Array, patterns: Patterns) -> tuple[Sums, Callable]:
    return jax.vjp(lambda varied: _sums_of(route, parts._replace(varied=varied), y, patterns), parts.varied)


@filtered
def _criterion(criterion: str | OwnCriterion, space: Space, x: Vector, sums: Sums, unit: Scalar) -> tuple:
    """The objective, and its derivatives in x and the sums."""

    def objective(x: Vector, sums: Sums) -> Scalar:
        return any_objective(criterion, sums.scores(), space.at(space.unravel(x)), unit).astype(x.dtype)

    return jax.value_and_grad(objective, (0, 1))(x, sums)


@partial(filtered, plain=True)
def _own_unit(criterion: OwnCriterion, space: Space, sums: Sums) -> Scalar:
    return own_unit(criterion, sums.scores(), space.at(space.start()))


def reads_gcv(criterion: str | OwnCriterion, space: Space) -> bool:
    """Whether it depends on t − δ or S."""
    return _reads_gcv(criterion, space) if callable(criterion) else criterion == "gcv"


@partial(filtered, plain=True)
def _reads_gcv(criterion: OwnCriterion, space: Space) -> bool:
    def objective(one: Scalar) -> Scalar:
        others = jnp.ones_like(one)
        return any_objective(criterion, Sums(others, others, one, one, others, others).scores(), params, others)

    params = space.at(space.start())
    return dependence(objective, space.ravel(space.start())[0])


class Stages:
    """The objective at points that are NumPy arrays.

    Args:
        problem: What is minimised.
        space: Its parameters.
        may_augment: Whether the covariance form suits the model. Then `augmented` gives the sums wherever it can.
    """

    def __init__(self, problem: Problem, space: Space, may_augment: bool) -> None:
        self._problem, self._space, self._padded_y = problem, space, problem.y
        self._fixed_patterns: Patterns | None = None
        self.start = np.asarray(first_point(space))
        self._routes = [Route(problem.method, problem.pooling, summed=problem.summed)]
        if may_augment and problem.summed is scores.sums:
            self._routes = [*self._augmented(self._built(self.start)[0]), *self._routes]
        self.unit = (~np.isnan(problem.y)).sum().astype(problem.y.dtype) / 2
        if callable(problem.criterion):
            self.unit = _own_unit(problem.criterion, space, self.sums(self.start))

    def sums(self, x: np.ndarray) -> Sums:
        return self._filtered(self._built(x)[0], False)[0]

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._judged(x, self.sums(x))[0])

    def point(self, x: Either) -> Point:
        parts, through_build = self._built(x)
        sums, through_filter = self._filtered(parts, True)
        value, (direct, in_sums) = self._judged(x, sums)
        indirect = _pulled_back(through_build, jax.tree.leaves(_pulled_back(through_filter, in_sums)))
        return Point(x.astype(self.start.dtype), np.asarray(value), np.asarray(direct) + np.asarray(indirect))

    def _built(self, x: np.ndarray) -> tuple[Built, Callable]:
        parts, pullback = built_at(self._problem.build, self._space, x.astype(self.start.dtype))
        return parts.shareable(), pullback

    def _judged(self, x: np.ndarray, sums: Sums) -> tuple:
        return _criterion(self._problem.criterion, self._space, x.astype(self.start.dtype), sums, self.unit)

    def _augmented(self, start: Built) -> list[Route]:
        """That route, unless it would take too much memory, or cannot serve the start."""
        (model, _), varied, criterion = start.whole(), start.varied[0], self._problem.criterion
        # Decorrelating the outputs mixes C with R.
        reaching = [varied.transition, varied.observation, varied.noise_cov if model.outputs > 1 else None]
        in_matrices = any(field is not None for field in reaching)
        if collapsing.pays(model) or not augmented.fits_in_memory(model, self._problem.y, in_matrices):
            return []
        if model.length is None and not self._problem.pooling.has_series:
            y = np.asarray(self._problem.y)
            self._padded_y = jax.device_put(padded(y, fine_size_class(len(y)), np.nan))
        route = Route("augmented", self._problem.pooling, reads_gcv(criterion, self._space), in_matrices)
        return [route] if _are_known(self._along(route, start, True)[0]) else []

    def _filtered(self, parts: Built, with_pullback: bool) -> tuple[Sums, Callable | None]:
        for route in self._routes:
            sums, pullback = self._along(route, parts, with_pullback)
            if _are_known(sums) or not is_valid(*parts.whole()):
                break
        return sums, pullback

    def _patterns(self, parts: Built) -> Patterns:
        if (varied := parts.varied[0].transition) is not None:
            return augmented.patterns_of(varied)
        if self._fixed_patterns is None:
            self._fixed_patterns = jax.device_put(augmented.patterns_of(parts.fixed[0].transition))
        return self._fixed_patterns

    def _along(self, route: Route, parts: Built, with_pullback: bool) -> tuple[Sums, Callable | None]:
        is_augmented = route.method == "augmented"
        patterns = self._patterns(parts) if is_augmented else (None, None)
        y = self._padded_y if is_augmented else self._problem.y
        # Where the pullback costs nothing, one compilation serves with it and without.
        if with_pullback or (is_augmented and not route.in_matrices):
            return _sums_and_pullback(route, parts, y, patterns)
        return _sums(route, parts, y, patterns), None


def _are_known(sums: Sums) -> bool:
    return bool(np.isfinite(sums).all())


def is_valid(model: AnyModel, gamma: Scalar) -> bool:
    """Whether a model that was built from traced values, and so unchecked, passes the checks."""
    try:
        Model(**vars(linear_part(model)))
    except ValueError:
        return False
    return bool(0 <= np.asarray(gamma) < np.inf)
