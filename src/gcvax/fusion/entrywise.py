"""Rewrite algebra on tiny arrays as arithmetic on their entries.

The recursions are written with `@`. Run as written, each product of two 2 × 2 matrices
is an operation of its own, and under `vmap` it strides across the batch. Written out by
entry, the zeros and ones of a model fold away and each entry is one vector over the batch.
"""

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun

from gcvax.fusion.jaxprs import aligned, interpret, stored
from gcvax.fusion.vocabulary import POINTWISE, is_understood

# The NumPy functions that fold constants.
_FOLDS: dict[str, Callable] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "abs": np.abs, "max": np.maximum, "min": np.minimum,
    "square": np.square, "is_finite": np.isfinite,
}  # fmt: skip
# An entry with several readers is stored once it takes this many operations to recompute.
WORTH_STORING = 8


class _Entry:
    """A scalar: a constant, an input, or a primitive applied to other entries."""

    __slots__ = ("compute", "constant", "operands")

    def __init__(self, compute: Callable | None, operands: tuple["_Entry", ...] = (), constant: Any = None) -> None:
        self.compute, self.operands, self.constant = compute, operands, constant


class _Graph:
    """Entries in order of creation, each distinct expression once."""

    def __init__(self) -> None:
        self.entries: dict[Any, _Entry] = {}

    def constant(self, value: Any, dtype: np.dtype) -> _Entry:
        value = np.asarray(value).astype(dtype)[()]
        return self.entries.setdefault((value.dtype, value.tobytes()), _Entry(None, constant=value))

    def constants(self, array: Any, dtype: np.dtype) -> np.ndarray:
        return _each(partial(self.constant, dtype=dtype), np.asarray(array))

    def inputs(self, array: Array) -> np.ndarray:
        entries = np.empty(array.shape, object)
        for index in np.ndindex(array.shape):
            entry = _Entry(partial(operator.getitem, array, index))
            entries[index] = self.entries[entry] = entry
        return entries

    def apply(self, primitive: Primitive, params: dict, dtype: np.dtype, *operands: _Entry) -> _Entry:
        name, values = primitive.name, [operand.constant for operand in operands]
        if all(value is not None for value in values):
            if name == "convert_element_type":
                return self.constant(values[0], dtype)
            if fold := _FOLDS.get(name):
                return self.constant(fold(*values), dtype)
        match name, values:
            case ("mul" | "div", [0, _]) | ("mul" | "div", [_, 1]) | ("add" | "add_any" | "sub", [_, 0]):
                return operands[0]
            case ("mul", [_, 0] | [1, _]) | ("add" | "add_any", [0, _]):
                return operands[1]
            case "select_n", [which, *_] if which is not None:
                return operands[1 + int(which)]
            case "select_n", _ if len(set(operands[1:])) == 1:
                return operands[1]
        # `lax.mul` supplies its own parameters, which differ between versions of JAX.
        compute = lax.mul if name == "mul" else partial(primitive.bind, **params)
        return self.entries.setdefault((name, dtype, params.get("y"), operands), _Entry(compute, operands))

    def at_least(self, entry: _Entry, bound: int) -> _Entry:
        if entry.constant is not None:
            return self.constant(entry.constant >= bound, np.dtype(bool))
        return self.entries.setdefault(("at_least", bound, entry), _Entry(lambda value: value >= bound, (entry,)))

    def expand(self, equation: Any, operands: list[Any]) -> Any:
        """The results of an equation, as arrays of entries."""
        name, params, operands = equation.primitive.name, equation.params, [np.asarray(x, object) for x in operands]
        aval = equation.outvars[0].aval
        if name == "convert_element_type" and equation.invars[0].aval.dtype == aval.dtype:
            return operands[0]
        if name in POINTWISE:
            return _each(partial(self.apply, equation.primitive, params, aval.dtype), *operands)
        if name in _REARRANGING:
            return _REARRANGING[name](operands, aval.shape, params)
        return _COMPUTING[name](_Arithmetic(self, aval.dtype), operands, params)

    def emit(self, results: list[np.ndarray]) -> list[Array]:
        """Trace the entries that `results` depend on, and no others."""
        readers = Counter({entry for result in results for entry in result.flat})
        for entry in reversed(self.entries.values()):
            if entry in readers:
                readers.update(set(entry.operands))
        values: dict[_Entry, Any] = {}
        unstored: dict[_Entry, set[_Entry]] = {}
        for entry in filter(readers.__contains__, self.entries.values()):
            value = entry.compute(*map(values.get, entry.operands)) if entry.compute else entry.constant
            work = {entry}.union(*(unstored[operand] for operand in entry.operands)) if entry.operands else set()
            if readers[entry] > 1 and len(work) > WORTH_STORING and not jnp.issubdtype(value.dtype, jnp.integer):
                value, work = stored(value), set()
            values[entry], unstored[entry] = value, work
        return [join([values[entry] for entry in result.flat], result.shape) for result in results]


class _Arithmetic:
    """Sums and products of entries of one dtype."""

    def __init__(self, graph: _Graph, dtype: np.dtype) -> None:
        self.graph, self.dtype = graph, dtype

    def fold(self, primitive: Primitive, unit: int, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        combine, start = partial(self.graph.apply, primitive, {}, self.dtype), self.graph.constant(unit, self.dtype)
        array = np.moveaxis(array, axes, range(-len(axes), 0))
        result = np.empty(array.shape[: array.ndim - len(axes)], object)
        for index in np.ndindex(result.shape):
            result[index] = reduce(combine, array[(*index, ...)].flat, start)
        return result

    def select(self, condition: np.ndarray, if_true: np.ndarray, if_false: np.ndarray) -> np.ndarray:
        return _each(partial(self.graph.apply, lax.select_n_p, {}, self.dtype), condition, if_false, if_true)

    def dot(self, operands: list[np.ndarray], params: dict) -> np.ndarray:
        left, right, inner = aligned(np, operands[0], operands[1], params["dimension_numbers"])
        products = _each(partial(self.graph.apply, lax.mul_p, {}, self.dtype), left, right)
        return self.fold(lax.add_p, 0, products, range(-inner, 0))


def _each(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _reshape(operands: list[np.ndarray], shape: tuple[int, ...], params: dict) -> np.ndarray:
    order = params["dimensions"] if "new_sizes" in params else None
    return (operands[0] if order is None else operands[0].transpose(order)).reshape(shape)


def _broadcast(operands: list[np.ndarray], shape: tuple[int, ...], params: dict) -> np.ndarray:
    new = tuple(set(range(len(shape))) - set(params["broadcast_dimensions"]))
    return np.broadcast_to(np.expand_dims(operands[0], new), shape)


def _slice(operands: list[np.ndarray], shape: tuple[int, ...], params: dict) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    return operands[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(operands: list[np.ndarray], shape: tuple[int, ...], params: dict) -> np.ndarray:
    padded = np.full(shape, operands[1][()], object)
    for index, entry in np.ndenumerate(operands[0]):
        place = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(index, params["padding_config"], strict=True))
        if all(0 <= i < size for i, size in zip(place, shape, strict=True)):  # negative padding crops
            padded[place] = entry
    return padded


def _window(on: _Arithmetic, shape: tuple[int, ...], sizes: Sequence[int], starts: list[np.ndarray]) -> Iterator[tuple]:
    """Each place that a dynamic slice can have, and the entry that says whether it has it."""
    graph, boolean = on.graph, np.dtype(bool)
    for corner in np.ndindex(*np.subtract(shape, sizes) + 1):
        here = graph.constant(True, boolean)
        # A start past the end is moved back, so the last place that it reaches is the one.
        for start, index in zip(starts, corner, strict=True):
            if index:
                reached = graph.at_least(start.item(), index)
                here = graph.apply(lax.and_p, {}, boolean, here, reached)
        yield tuple(map(slice, corner, np.add(corner, sizes))), np.asarray(here, object)


def _dynamic_slice(on: _Arithmetic, operands: list[np.ndarray], params: dict) -> np.ndarray:
    array, *starts = operands
    (first, _), *others = _window(on, array.shape, params["slice_sizes"], starts)
    result = array[first]
    for place, here in others:
        result = on.select(here, array[place], result)
    return result


def _dynamic_update_slice(on: _Arithmetic, operands: list[np.ndarray], params: dict) -> np.ndarray:
    array, update, *starts = operands
    result = array
    for place, here in _window(on, array.shape, update.shape, starts):
        updated = array.copy()
        updated[place] = update
        result = on.select(here, updated, result)
    return result


_REARRANGING: dict[str, Callable] = {
    **dict.fromkeys(["reshape", "squeeze", "copy", "stop_gradient"], _reshape),
    "device_put": lambda x, *_: x,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "transpose": lambda x, _, params: x[0].transpose(params["permutation"]),
    "rev": lambda x, _, params: np.flip(x[0], params["dimensions"]),
    "concatenate": lambda x, _, params: np.concatenate(x, params["dimension"]),
    "stack": lambda x, _, params: np.stack(x, params["axis"]),
    "unstack": lambda x, _, params: list(np.moveaxis(x[0], params["axis"], 0)),
    "split": lambda x, _, params: np.split(x[0], np.cumsum(params["sizes"])[:-1], params["axis"]),
}
_COMPUTING: dict[str, Callable] = {
    "dot_general": _Arithmetic.dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "reduce_sum": lambda on, x, params: on.fold(lax.add_p, 0, x[0], params["axes"]),
    "reduce_or": lambda on, x, params: on.fold(lax.or_p, 0, x[0], params["axes"]),
    "reduce_and": lambda on, x, params: on.fold(lax.and_p, 1, x[0], params["axes"]),
    "iota": lambda on, _, params: on.graph.constants(np.indices(params["shape"])[params["dimension"]], on.dtype),
}


def join(entries: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """The array with these entries, in row-major order."""
    return jnp.stack(entries).reshape(shape) if shape else entries[0]


def entrywise(jaxpr: ClosedJaxpr, over_lanes: Callable) -> Callable[..., Sequence[Array]]:
    """`jaxpr` as scalar arithmetic, or as it stands if it holds an operation with no rule here."""
    if not is_understood(jaxpr.jaxpr):
        return over_lanes(jaxpr_as_fun(jaxpr))

    def function(*operands: Array) -> list[Array]:
        graph = _Graph()
        inputs = [graph.inputs(operand) for operand in operands]
        results = [np.asarray(result, object) for result in interpret(jaxpr, inputs, graph.expand, graph.constants)]
        emitted = iter(graph.emit([result for result in results if result.size]))
        return [next(emitted) if aval.size else jnp.zeros(aval.shape, aval.dtype) for aval in jaxpr.out_avals]

    return over_lanes(function)
