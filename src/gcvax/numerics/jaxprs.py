"""What the rewrites of a traced step have in common."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call"})


def primitives(jaxpr: Jaxpr) -> Iterator[str]:
    """The names of the primitives in `jaxpr`, at any depth."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def interpret(closed: ClosedJaxpr, arguments: Sequence, apply: Callable, constant: Callable) -> list:
    """Run a jaxpr, its calls inlined, through `apply(equation, operands)` and `constant(value, dtype)`."""
    jaxpr: Any = closed.jaxpr
    scope: dict = dict(zip(jaxpr.invars, arguments, strict=True))
    constants: Any = zip(jaxpr.constvars, closed.consts, strict=True)
    scope |= {variable: constant(value, variable.aval.dtype) for variable, value in constants}

    def read(atom: Any) -> Any:
        dtype = atom.aval.dtype
        return constant(atom.val, dtype) if isinstance(atom, Literal) else scope[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in CALLS:
            (body,) = (value for value in equation.params.values() if isinstance(value, ClosedJaxpr))
            results = interpret(body, operands, apply, constant)
        else:
            results = apply(equation, operands)
        scope |= zip(equation.outvars, results if equation.primitive.multiple_results else [results], strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def aligned(xp: Any, left: Any, right: Any, dimension_numbers: Any) -> tuple[Any, Any, int]:
    """The operands of a `dot_general`, shaped to broadcast, and how many last axes of their product to sum."""
    summed, batch = dimension_numbers
    shared, inner = len(batch[0]), len(summed[0])
    left, right = (
        xp.moveaxis(x, (*b, *s), (*range(shared), *range(-inner, 0)))
        for x, b, s in zip((left, right), batch, summed, strict=True)
    )
    rows, columns = left.ndim - shared - inner, right.ndim - shared - inner
    left = xp.expand_dims(left, tuple(range(shared + rows, shared + rows + columns)))
    return left, xp.expand_dims(right, tuple(range(shared, shared + rows))), inner


def stored(value: Array) -> Array:
    """Have XLA compute `value` once. It repeats cheap arithmetic for each reader, but never a division.

    The barrier hides the divisor until the fusions are made, and then LLVM drops the division.
    """
    one = jnp.ones_like(value)
    # A divisor that `vmap` left as a scalar would be turned into a product.
    value, one = lax.optimization_barrier((value, lax.select(value == value, one, one)))
    return value / one
