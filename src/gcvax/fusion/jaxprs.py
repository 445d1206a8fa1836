"""What the rewrites of a traced step have in common."""

from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

CALLS = frozenset({"jit", "closed_call", "custom_jvp_call"})
# What a rewrite computes with: arrays, or arrays of entries.
Value = TypeVar("Value")


def bodies(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs among an equation's parameters."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else [value]:
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item.jaxpr if isinstance(item, ClosedJaxpr) else item


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of `jaxpr`, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body)


def interpret(closed: ClosedJaxpr, arguments: Sequence[Value], apply: Callable, constant: Callable) -> list[Value]:
    """Run a jaxpr, its calls inlined, through `apply(equation, operands)` and `constant(value, dtype)`."""
    jaxpr: Any = closed.jaxpr  # the types of its variables differ between releases
    scope = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        scope[variable] = constant(value, variable.aval.dtype)

    def read(atom: Any) -> Value:
        dtype = atom.aval.dtype
        return constant(atom.val, dtype) if isinstance(atom, Literal) else scope[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in CALLS:
            (body,) = (value for value in equation.params.values() if isinstance(value, ClosedJaxpr))
            results = interpret(body, operands, apply, constant)
        else:
            result = apply(equation, operands)
            results = result if equation.primitive.multiple_results else [result]
        scope |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def aligned(xp: ModuleType, left: Value, right: Value, dimension_numbers: tuple) -> tuple[Value, Value, int]:
    """The operands of a `dot_general`, shaped to broadcast, and how many last axes of their product to sum."""
    summed, batch = dimension_numbers
    shared, inner = len(batch[0]), len(summed[0])
    places = *range(shared), *range(-inner, 0)
    first = xp.moveaxis(left, (*batch[0], *summed[0]), places)
    second = xp.moveaxis(right, (*batch[1], *summed[1]), places)
    rows, columns = first.ndim - shared - inner, second.ndim - shared - inner
    first = xp.expand_dims(first, tuple(range(shared + rows, shared + rows + columns)))
    second = xp.expand_dims(second, tuple(range(shared, shared + rows)))
    return first, second, inner


def stored(value: Array) -> Array:
    """Have XLA compute `value` once. It repeats cheap arithmetic for each reader, but never a division.

    The barrier hides the divisor until the fusions are made, and then LLVM drops the division.
    """
    if value.dtype == bool:
        return stored(value.astype(jnp.float32)) != 0
    one = jnp.ones_like(value)
    # A divisor that `vmap` left as a scalar would be turned into a product.
    value, one = lax.optimization_barrier((value, lax.select(value == value, one, one)))
    return value / one
