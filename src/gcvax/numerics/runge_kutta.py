"""The classical Runge-Kutta method, with as many steps as its accuracy needs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from gcvax.numerics.control_flow import while_loop
from gcvax.numerics.linalg import Scalar
from gcvax.numerics.loop import fused_while_loop
from gcvax.numerics.meshes import varying_like

MOST_STEPS = 4096
MOST_FORWARD = 64  # parameters, up to which forward mode beats a loop that reverse mode can go back through

Field = Callable[[PyTree], PyTree]


class _Walk(NamedTuple):
    steps: Int[Array, ""]
    state: PyTree
    travelled: PyTree  # by each entry, there and back

    @classmethod
    def at(cls, start: PyTree) -> "_Walk":
        return cls(jnp.int32(0), start, jax.tree.map(jnp.zeros_like, start))


class _Problem(NamedTuple):
    start: PyTree
    duration: Scalar
    operands: list  # what the field reads


def solved(field: Field, start: PyTree, duration: Scalar) -> PyTree:
    """The state after this time, if it changes at the rate `field(state)`. NaN if `MOST_STEPS` are too few."""
    start, duration = varying_like((start, duration), field(start))
    closed, operands = jax.closure_convert(field, start)
    return _solved(_Problem(start, duration, operands), closed=closed)[0]


@eqx.filter_custom_jvp
def _solved(problem: _Problem, *, closed: Callable) -> tuple[PyTree, Scalar]:
    """The steps are doubled until that changes nothing. With the result comes their number, or NaN."""
    tolerance = jnp.finfo(problem.duration.dtype).eps ** (2 / 5)

    def goes_on(walks: tuple[_Walk, _Walk]) -> Array:
        coarse, fine = walks
        return can_start & (fine.steps < MOST_STEPS) & ~((coarse.steps > 0) & _agree(coarse, fine, tolerance))

    def refined(walks: tuple[_Walk, _Walk]) -> tuple[_Walk, _Walk]:
        return walks[1], _walk(closed, problem, jnp.maximum(2 * walks[1].steps, 1), fused_while_loop)

    can_start = _everywhere(jnp.isfinite, closed(problem.start, *problem.operands))
    coarse, fine = while_loop(goes_on, refined, (_Walk.at(problem.start),) * 2, problem)
    # A field with a kink converges slowly, and gets half the digits.
    is_solved = can_start & _agree(coarse, fine, tolerance**0.5)
    found = fine.state, fine.steps.astype(problem.duration.dtype)
    return jax.tree.map(lambda x: jnp.where(is_solved, x, jnp.nan), found)


@_solved.def_jvp
def _solved_jvp(primals: tuple[_Problem], tangents: tuple[_Problem], *, closed: Callable) -> tuple:
    """The derivative of the walk that was accepted. Reverse mode cannot go back through a loop of unknown length."""
    (problem,), (change,) = primals, tangents
    end, steps = _solved(problem, closed=closed)
    moving, still = eqx.partition(problem, jax.tree.map(lambda _, dx: dx is not None, problem, change))
    count = jnp.nan_to_num(lax.stop_gradient(steps)).astype(jnp.int32)

    def end_from(loop: Callable, moving: _Problem, constants: tuple[_Problem, Array]) -> PyTree:
        return _walk(closed, eqx.combine(moving, constants[0]), constants[1], loop).state

    if sum(leaf.size for leaf in jax.tree.leaves(moving)) <= MOST_FORWARD:
        walk = partial(with_jacobian_formed, partial(end_from, fused_while_loop))
    else:
        walk = partial(end_from, partial(eqxi.while_loop, max_steps=MOST_STEPS, kind="bounded"))
    _, shift = jax.jvp(lambda moving: walk(moving, (still, count)), (moving,), (change,))
    return (end, steps), (shift, None)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_jacobian_formed(function: Callable, x: PyTree, constants: PyTree) -> PyTree:
    """`function(x, constants)`. All its derivatives are taken in forward mode, and can still be transposed."""
    return function(x, constants)


@with_jacobian_formed.defjvp
def _formed_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    def times_change(slopes: PyTree) -> PyTree:
        return sum(jax.tree.leaves(jax.tree.map(lambda J, dx: jnp.tensordot(J, dx, dx.ndim), slopes, tangents[0])))

    value = with_jacobian_formed(function, *primals)
    jacobian = with_jacobian_formed(jax.jacfwd(function), *primals)
    return value, jax.tree.map(lambda _, slopes: times_change(slopes), value, jacobian)


def _walk(closed: Callable, problem: _Problem, steps: Array, loop: Callable) -> _Walk:
    step = problem.duration / jnp.maximum(steps, 1)

    def onward(walk: _Walk) -> _Walk:
        change = _change(lambda state: closed(state, *problem.operands), walk.state, step)
        travelled = jax.tree.map(lambda total, more: total + abs(lax.stop_gradient(more)), walk.travelled, change)
        return _Walk(walk.steps + 1, jax.tree.map(jnp.add, walk.state, change), travelled)

    return loop(lambda walk: walk.steps < steps, onward, varying_like(_Walk.at(problem.start)))


def _change(field: Field, state: PyTree, step: Scalar) -> PyTree:
    def rate_after(time: Scalar, rate: PyTree) -> PyTree:
        return field(jax.tree.map(lambda x, dx: x + time * dx, state, rate))

    first = field(state)
    second = rate_after(step / 2, first)
    third = rate_after(step / 2, second)
    fourth = rate_after(step, third)
    return jax.tree.map(lambda a, b, c, d: step / 6 * (a + 2 * (b + c) + d), first, second, third, fourth)


def _agree(coarse: _Walk, fine: _Walk, tolerance: float) -> Bool[Array, ""]:
    """Each entry is measured by how far it has travelled, which depends on neither its unit nor its origin."""

    def is_close(rough: Array, exact: Array, travelled: Array) -> Array:
        rounding = 16 * jnp.finfo(exact.dtype).eps * abs(exact).max()
        return (abs(exact - rough) <= tolerance * travelled + rounding) & jnp.isfinite(exact)

    return _everywhere(is_close, coarse.state, fine.state, fine.travelled)


def _everywhere(holds: Callable, *trees: PyTree) -> Bool[Array, ""]:
    return jnp.stack([flags.all() for flags in jax.tree.leaves(jax.tree.map(holds, *trees))]).all()
