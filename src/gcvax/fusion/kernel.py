"""Have XLA compile a whole loop as one CPU function. It would dispatch each operation apart.

The request is an experimental attribute of XLA, made here alone. Results do not depend on it.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from gcvax.fusion.deferred import Flat, call_p
from gcvax.fusion.jaxprs import bodies
from gcvax.fusion.unrolled import can_unroll, unrolled
from gcvax.fusion.vocabulary import LOOPS, has_rule, is_understood


def one_kernel(jaxpr: ClosedJaxpr, over_lanes: Callable[[Flat], Flat]) -> Flat:
    function = over_lanes(jaxpr_as_fun(jaxpr))
    if not _is_fusible(jaxpr.jaxpr):
        return function

    def call(*operands: Array) -> Sequence[Array]:
        traced = jax.jit(function)
        shapes = traced.eval_shape(*operands)

        # XLA aborts on a kernel with an operand that it does not read. So empty ones stay outside,
        # constants are hidden from folding, and each is read for a condition that is always true.
        def kernel(*given: Array | None) -> Sequence[Array]:
            read = sum(x[(0,) * x.ndim].astype(jnp.float32) for x in given if x is not None)
            whole = [
                jnp.zeros(like.shape, like.dtype) if x is None else x for x, like in zip(given, operands, strict=True)
            ]
            return lax.cond(
                lax.optimization_barrier(True) | (read > 0),
                lambda: traced(*whole),
                lambda: [jnp.zeros(shape.shape, shape.dtype) for shape in shapes],
            )

        results = jax.jit(kernel)(*lax.optimization_barrier([x if x.size else None for x in operands]))
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return call


def _is_fusible(jaxpr: Jaxpr) -> bool:
    """Whether only pointwise work is left once the steps are rewritten. One kernel cannot call a library."""
    return all(map(_fuses, jaxpr.eqns))


def _fuses(equation: JaxprEqn) -> bool:
    if equation.primitive is call_p:
        is_rewritten = can_unroll if equation.params["on_cpu"] is unrolled else is_understood
        return is_rewritten(equation.params["jaxpr"].jaxpr)
    name = equation.primitive.name
    pointwise = name in (*LOOPS, "while") or (name != "dot_general" and has_rule(equation))
    return pointwise and all(map(_is_fusible, bodies(equation)))
