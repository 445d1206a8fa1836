"""A user's function as it is now.

JAX finds a compiled program by the function that it was traced from, and so keeps the values that the function read
then. A `Snapshot` is found by those values too.
"""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree


@dataclass(frozen=True)
class _Trace:
    """What a function computed for one kind of arguments."""

    function: PyTree  # without its arrays
    digest: object
    kind: tuple = field(compare=False)
    jaxpr: Any = field(compare=False, repr=False)
    result: PyTree = field(compare=False, repr=False)  # with a shape for each array

    def __getstate__(self) -> dict:
        """A jaxpr cannot be pickled."""
        return vars(replace(self, kind=(), jaxpr=None, result=None))


class Snapshot(eqx.Module):
    """It is called as the function is. Arguments of another kind than the example's go to the function itself."""

    arrays: PyTree  # of a function that is a pytree. They can change without a new compilation
    trace: _Trace = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable, *example: PyTree) -> "Snapshot":
        """The example may have a `jax.ShapeDtypeStruct` in place of any array."""
        arrays, rest = eqx.partition(function, eqx.is_array)
        given, others = eqx.partition((arrays, example), _is_array)

        def call(given: PyTree) -> list:
            arrays, arguments = eqx.combine(given, others)
            result = eqx.combine(arrays, rest)(*arguments)
            shapes.append(jax.tree.map(lambda leaf: _type(leaf) if eqx.is_array(leaf) else leaf, result))
            return jax.tree.leaves(eqx.filter(result, eqx.is_array))

        shapes: list[PyTree] = []
        jaxpr = jax.make_jaxpr(call)(given)
        return cls(
            arrays, _Trace(_Hashable.of(rest), _digest(jaxpr, shapes[0]), _kind((arrays, example)), jaxpr, shapes[0])
        )

    @property
    def function(self) -> Callable:
        return eqx.combine(self.arrays, self.trace.function.tree())

    def __call__(self, *arguments: PyTree) -> PyTree:
        trace, given = self.trace, (self.arrays, arguments)
        if _kind(given) != trace.kind:
            return self.function(*arguments)
        leaves = jax.tree.leaves(eqx.filter(given, eqx.is_array))
        results = iter(jax.core.eval_jaxpr(trace.jaxpr.jaxpr, trace.jaxpr.consts, *leaves))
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


def _kind(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    is_placed = not jax.sharding.get_abstract_mesh().empty  # then an array's type says more than its shape
    kinds = [(leaf.shape, leaf.dtype) if _is_array(leaf) else leaf for leaf in leaves]
    return structure, kinds, object() if is_placed else None


def _digest(closed: Any, result: PyTree) -> object:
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
        add_jaxpr(closed)
    except jax.errors.TracerArrayConversionError:
        return object()
    return digest.digest(), _Hashable.of(result)


_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
