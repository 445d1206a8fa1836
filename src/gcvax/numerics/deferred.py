"""A call whose body is rewritten only when it is compiled.

The rewrites that make a loop fast on a CPU do not survive reverse mode. This primitive
keeps the plain jaxpr while JAX transforms the program: derivatives go inside the call,
`vmap` stays outside it, and the rewrite is applied to whatever is left at lowering. So a
gradient of any order is as well compiled as the function itself.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

Flat = Callable[..., Sequence[Array]]
# Takes the jaxpr, and the function that applies the enclosing `vmap`s.
Rewrite = Callable[[ClosedJaxpr, Callable[[Flat], Flat]], Flat]
# One entry per enclosing `vmap`, outermost first: its size, and the operands it maps.
Lanes = tuple[tuple[int, tuple[bool, ...]], ...]

call_p = Primitive("gcvax_call")
call_p.multiple_results = True


def deferred(function: Callable, *args: Any, on_cpu: Rewrite) -> Any:
    """Return `function(*args)`, compiled for a CPU as `on_cpu` rewrites it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    # Captured tracers become operands. Concrete constants stay, to be folded.
    captured = [isinstance(const, Tracer) for const in traced.consts]

    def closed(tracers: list[Array], leaves: list[Array]) -> list[Array]:
        consts = _replace(traced.consts, captured, tracers)
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *leaves)

    operands = list(compress(traced.consts, captured)), jax.tree.leaves(args)
    jaxpr = jax.make_jaxpr(closed)(*operands) if any(captured) else traced
    results = call_p.bind(*jax.tree.leaves(operands), jaxpr=jaxpr, lanes=(), on_cpu=on_cpu)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _replace(items: Iterable, chosen: Sequence[bool], others: Iterable) -> list:
    others = iter(others)
    return [next(others) if flag else item for item, flag in zip(items, chosen, strict=True)]


def _evaluate(*operands: Array, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite, rewrite: bool = False) -> Any:
    def over_lanes(function: Flat) -> Flat:
        for size, mapped in reversed(lanes):
            function = jax.vmap(function, tuple(0 if m else None for m in mapped), axis_size=size)
        return function

    return (on_cpu(jaxpr, over_lanes) if rewrite else over_lanes(jaxpr_as_fun(jaxpr)))(*operands)


def _shapes(*_: Any, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite) -> list[ShapedArray]:
    leading = tuple(size for size, _ in lanes)
    return [ShapedArray(leading + aval.shape, aval.dtype) for aval in jaxpr.out_avals]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, lanes: Lanes, **params: Any) -> tuple[list, list]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    lane = size, tuple(axis is not None for axis in axes)
    results = call_p.bind(*moved, lanes=(lane, *lanes), **params)
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite
) -> tuple[list, list]:
    """The tangent is a second call, linear in its last operands and so transposable."""
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    real = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in jaxpr.out_avals]

    def push(point: list[Array], directions: list[Array]) -> list[Array]:
        def function(*varied: Array) -> list[Array]:
            return list(compress(jaxpr_as_fun(jaxpr)(*_replace(point, moving, varied)), real))

        return jax.jvp(function, list(compress(point, moving)), directions)[1]

    results = call_p.bind(*primals, jaxpr=jaxpr, lanes=lanes, on_cpu=on_cpu)
    pushed = call_p.bind(
        *primals,
        *compress(tangents, moving),
        jaxpr=jax.make_jaxpr(push)(jaxpr.in_avals, list(compress(jaxpr.in_avals, moving))),
        lanes=tuple((size, (*mapped, *compress(mapped, moving))) for size, mapped in lanes),
        on_cpu=on_cpu,
    )
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _replace(zeros, real, pushed)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite) -> list:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    known = [not flag for flag in linear]
    live = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def pull(point: list[Array], weights: list[Array]) -> tuple[Array, ...]:
        origin = _replace([jnp.zeros(a.shape, a.dtype) for a in jaxpr.in_avals], known, point)

        def function(*varied: Array) -> list[Array]:
            return list(compress(jaxpr_as_fun(jaxpr)(*_replace(origin, linear, varied)), live))

        return jax.vjp(function, *compress(origin, linear))[1](weights)

    pulled = call_p.bind(
        *compress(operands, known),
        *compress(cotangents, live),
        jaxpr=jax.make_jaxpr(pull)(list(compress(jaxpr.in_avals, known)), list(compress(jaxpr.out_avals, live))),
        lanes=tuple((size, (*compress(mapped, known), *[True] * sum(live))) for size, mapped in lanes),
        on_cpu=on_cpu,
    )
    # An operand that the lanes share collects the cotangent of each.
    summed = [
        result.sum([axis for axis, (_, mapped) in enumerate(lanes) if not mapped[position]])
        for result, position in zip(pulled, compress(range(len(operands)), linear), strict=True)
    ]
    return _replace([None] * len(operands), linear, summed)


def _prune(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Drop the work behind results that nothing reads."""
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr, lanes = equation.params["jaxpr"], equation.params["lanes"]
    pruned, read = partial_eval.dce_jaxpr(jaxpr.jaxpr, used)
    params = equation.params | {
        "jaxpr": ClosedJaxpr(pruned, jaxpr.consts),
        "lanes": tuple((size, tuple(compress(mapped, read))) for size, mapped in lanes),
    }
    invars, outvars = list(compress(equation.invars, read)), list(compress(equation.outvars, used))
    return read, equation.replace(invars=invars, outvars=outvars, params=params)


call_p.def_impl(_evaluate)
call_p.def_abstract_eval(_shapes)
batching.primitive_batchers[call_p] = _batch
ad.primitive_jvps[call_p] = _jvp
ad.primitive_transposes[call_p] = _transpose
partial_eval.dce_rules[call_p] = _prune
mlir.register_lowering(call_p, mlir.lower_fun(_evaluate))
mlir.register_lowering(call_p, mlir.lower_fun(partial(_evaluate, rewrite=True)), platform="cpu")
