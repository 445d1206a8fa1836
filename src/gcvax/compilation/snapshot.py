"""A user's function as it is now.

JAX finds a compiled program by the function that it was traced from, and so keeps the values that the function read
then. A `Snapshot` is found by those values too.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree


@dataclass(frozen=True)
class _Trace:
    """What a function computed for one kind of arguments. Two that compute the same are equal."""

    digest: object
    function: PyTree = field(compare=False)  # without its arrays. None if traced values were taken out of it
    kind: tuple = field(compare=False)
    jaxpr: Any = field(compare=False, repr=False)
    constants: tuple = field(compare=False, repr=False)  # None in place of each that was taken out
    result: PyTree = field(compare=False, repr=False)  # with a shape for each array

    def __getstate__(self) -> dict:
        """A jaxpr cannot be pickled."""
        return vars(replace(self, kind=(), jaxpr=None, constants=(), result=None))


class Snapshot(eqx.Module):
    """It is called as the function is. Arguments of another kind than the example's go to the function itself."""

    arrays: PyTree  # of a function that is a pytree. They can change without a new compilation
    captured: tuple  # the traced values that it read, if they were taken out. None stands for each other constant
    trace: _Trace = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable, *example: PyTree, outlives_tracers: bool = False) -> "Snapshot":
        """The example may have a `jax.ShapeDtypeStruct` in place of any array.

        With `outlives_tracers`, the traced values that the function reads become leaves. It can then be the result of
        `jit` or `vmap`, but takes only arguments of the example's shapes.
        """
        arrays, rest = eqx.partition(function, eqx.is_array)
        given, others = eqx.partition((arrays, example), _is_array)

        def call(given: PyTree) -> list:
            arrays, arguments = eqx.combine(given, others)
            result = eqx.combine(arrays, rest)(*arguments)
            shapes.append(jax.tree.map(lambda leaf: _type(leaf) if eqx.is_array(leaf) else leaf, result))
            return jax.tree.leaves(eqx.filter(result, eqx.is_array))

        def is_taken_out(constant: object) -> bool:
            return outlives_tracers and isinstance(constant, jax.core.Tracer) and not _is_placed()

        shapes: list[PyTree] = []
        closed = jax.make_jaxpr(call)(given)
        captured, constants = eqx.partition(tuple(closed.consts), is_taken_out)
        kept = None if jax.tree.leaves(captured) else _Hashable.of(rest)
        digest = _digest(closed.jaxpr, constants, shapes[0])
        return cls(arrays, captured, _Trace(digest, kept, _kind((arrays, example)), closed.jaxpr, constants, shapes[0]))

    @property
    def function(self) -> Callable:
        return eqx.combine(self.arrays, self.trace.function.tree())

    def __call__(self, *arguments: PyTree) -> PyTree:
        trace, given = self.trace, (self.arrays, arguments)
        if trace.function is not None and _kind(given) != trace.kind:
            return self.function(*arguments)
        constants = _typed_as(trace.jaxpr.constvars, eqx.combine(self.captured, trace.constants))
        leaves = _typed_as(trace.jaxpr.invars, jax.tree.leaves(eqx.filter(given, eqx.is_array)))
        results = iter(jax.core.eval_jaxpr(trace.jaxpr, constants, *leaves))
        return jax.tree.map(lambda leaf: next(results) if _is_array(leaf) else leaf, trace.result)


@dataclass(frozen=True)
class _Hashable:
    leaves: tuple
    structure: Any

    @classmethod
    def of(cls, tree: PyTree) -> "_Hashable":
        leaves, structure = jax.tree.flatten(tree)
        return cls(tuple(leaves), structure)

    def tree(self) -> PyTree:
        return self.structure.unflatten(self.leaves)


def _is_array(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _type(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _typed_as(variables: list, values: Sequence) -> list:
    pairs = zip((variable.aval.dtype for variable in variables), values, strict=True)
    return [value if value.dtype == dtype else value.astype(dtype) for dtype, value in pairs]


def _is_placed() -> bool:
    """Whether there is a mesh, on which an array's type says more than its shape."""
    return not jax.sharding.get_abstract_mesh().empty


def _kind(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    kinds = [(leaf.shape, leaf.dtype) if _is_array(leaf) else leaf for leaf in leaves]
    return structure, kinds, object() if _is_placed() else None


def _digest(outermost: Any, constants: tuple, result: PyTree) -> object:
    """Of the operations and the constants. One that is traced cannot be compared, and so equals no other."""

    def add_value(value: Any) -> None:
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
        digest.update(np.ascontiguousarray(jax.random.key_data(value) if is_key else value).tobytes())

    def add_jaxpr(jaxpr: Any) -> None:
        for constant in getattr(jaxpr, "consts", ()):
            add_value(constant)
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def add_atoms(atoms: list) -> None:
            for atom in atoms:
                if hasattr(atom, "val"):
                    add_value(atom.val)
                digest.update(
                    f"{atom.aval.shape}{atom.aval.dtype.name}{hasattr(atom, 'val') or numbers[atom]}".encode()
                )

        for equation in jaxpr.eqns:
            add_atoms(equation.invars)
            add_operation(equation)
            numbers |= {variable: len(numbers) + k for k, variable in enumerate(equation.outvars)}
        add_atoms(jaxpr.outvars)

    def add_operation(equation: Any) -> None:
        words = [name := equation.primitive.name]
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else [value]:
                if hasattr(item, "eqns"):
                    add_jaxpr(item)
                else:
                    words.append(
                        str(id(item)) if callable(item) and "callback" in name else _ADDRESS.sub("", repr(item))
                    )
        digest.update(" ".join(words).encode())

    digest = hashlib.sha256()
    try:
        for constant in jax.tree.leaves(constants):
            add_value(constant)
        add_jaxpr(outermost)
    except jax.errors.TracerArrayConversionError:
        return object()
    return digest.digest(), jax.tree.structure(constants), _Hashable.of(result)


_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
