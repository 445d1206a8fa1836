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
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import partial_eval
from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
from jax.interpreters.batching import primitive_batchers
from jax.interpreters.mlir import LoweringRuleContext, lower_fun, register_lowering
from jaxtyping import PyTree

from gcvax.fusion.switch import attempt

Flat = Callable[..., Sequence[Array]]
# Takes the jaxpr, and the function that applies the enclosing `vmap`s.
Rewrite = Callable[[ClosedJaxpr, Callable[[Flat], Flat]], Flat]
# One entry per enclosing `vmap`, outermost first: its size, and the operands it maps.
Lanes = tuple[tuple[int, tuple[bool, ...]], ...]

call_p = Primitive("gcvax_call")
call_p.multiple_results = True


def deferred(function: Callable, *args: PyTree, on_cpu: Rewrite) -> PyTree:
    """Return `function(*args)`, compiled for a CPU as `on_cpu` rewrites it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    # Captured tracers become operands. Concrete constants stay, to be folded.
    captured = [isinstance(const, Tracer) for const in traced.consts]

    def closed(tracers: list[Array], leaves: list[Array]) -> list[Array]:
        consts = _replace(traced.consts, captured, tracers)
        return eval_jaxpr(traced.jaxpr, consts, *leaves)

    tracers, leaves = list(compress(traced.consts, captured)), jax.tree.leaves(args)
    jaxpr = jax.make_jaxpr(closed)(tracers, leaves) if tracers else traced
    results = call_p.bind(*tracers, *leaves, jaxpr=jaxpr, lanes=(), on_cpu=on_cpu)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _replace(items: Iterable, chosen: Sequence[bool], others: Iterable) -> list:
    others = iter(others)
    return [next(others) if flag else item for item, flag in zip(items, chosen, strict=True)]


def _over(lanes: Lanes, function: Flat) -> Flat:
    for size, mapped in reversed(lanes):
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped), axis_size=size)
    return function


def _as_written(*operands: Array, jaxpr: ClosedJaxpr, lanes: Lanes, **_: Rewrite) -> Sequence[Array]:
    return _over(lanes, jaxpr_as_fun(jaxpr))(*operands)


def _rewritten(*operands: Array, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite) -> Sequence[Array]:
    return attempt(
        lambda: on_cpu(jaxpr, partial(_over, lanes))(*operands),
        lambda: _as_written(*operands, jaxpr=jaxpr, lanes=lanes),
    )


def _lower_for_cpu(context: LoweringRuleContext, *operands: object, **params: Any) -> Sequence:
    # Where XLA splits a program over devices, it may put an exchange inside the kernel, and then abort.
    split = attempt(partial(_is_split_by_xla, context), lambda: True)
    return lower_fun(_as_written if split else _rewritten)(context, *operands, **params)


def _is_split_by_xla(context: LoweringRuleContext) -> bool:
    axes: Any = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):  # inside a `shard_map`
        return set(axes.manual_axes) != set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 1) > 1


def _shapes(*_: ShapedArray, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite) -> list[ShapedArray]:
    leading = tuple(size for size, _ in lanes)
    return [ShapedArray(leading + aval.shape, aval.dtype) for aval in jaxpr.out_avals]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, lanes: Lanes, **params: Any) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    lane = size, tuple(axis is not None for axis in axes)
    results = call_p.bind(*moved, lanes=(lane, *lanes), **params)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence, *, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite) -> tuple:
    """The tangent is a second call, linear in its last operands and so transposable."""
    moving = [not isinstance(tangent, Zero) for tangent in tangents]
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
    zeros = [Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _replace(zeros, real, pushed)


def _transpose(cotangents: Sequence, *operands: Array, jaxpr: ClosedJaxpr, lanes: Lanes, on_cpu: Rewrite) -> list:
    linear = [is_undefined_primal(operand) for operand in operands]
    known = [not flag for flag in linear]
    live = [not isinstance(cotangent, Zero) for cotangent in cotangents]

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


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the work behind results that nothing reads."""
    equation = rest[-1]  # from JAX 0.12 on, other arguments come before it
    if not any(used):
        return [False] * len(equation.invars), None
    return attempt(partial(_pruned, used, equation), lambda: ([True] * len(equation.invars), equation))


def _pruned(used: list[bool], equation: JaxprEqn) -> tuple[list[bool], JaxprEqn]:
    jaxpr, lanes = equation.params["jaxpr"], equation.params["lanes"]
    pruned, read = partial_eval.dce_jaxpr(jaxpr.jaxpr, used)
    params = equation.params | {
        "jaxpr": ClosedJaxpr(pruned, jaxpr.consts),
        "lanes": tuple((size, tuple(compress(mapped, read))) for size, mapped in lanes),
    }
    invars, outvars = list(compress(equation.invars, read)), list(compress(equation.outvars, used))
    return read, equation.replace(invars=invars, outvars=outvars, params=params)


call_p.def_impl(_as_written)
call_p.def_abstract_eval(_shapes)
primitive_batchers[call_p] = _batch
primitive_jvps[call_p] = _jvp
primitive_transposes[call_p] = _transpose
partial_eval.dce_rules[call_p] = _prune
register_lowering(call_p, lower_fun(_as_written))
register_lowering(call_p, _lower_for_cpu, platform="cpu")
