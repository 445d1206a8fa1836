"""The operations that the rewrites have rules for, and the parameters that those rules account for."""

import math
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn

from gcvax.fusion.jaxprs import equations

_ARITHMETIC = "add add_any sub neg abs max min square is_finite div sign pow select_n eq ne lt le gt ge and or not"
_FOR_USERS = "floor ceil rem clamp atan2 asin acos atan sinh cosh erf lgamma digamma"  # whose functions run in the step
_FUNCTIONS = "sqrt rsqrt exp expm1 log log1p sin cos tan tanh logistic cbrt"
# Those that act on each entry alone.
POINTWISE = {
    **dict.fromkeys(_ARITHMETIC.split() + _FOR_USERS.split(), ""),
    **dict.fromkeys(_FUNCTIONS.split(), "accuracy"),
    "mul": "out_dtype",
    "integer_pow": "y",
    "convert_element_type": "new_dtype weak_type",
}
PARAMETERS = POINTWISE | {
    "copy": "",
    "stop_gradient": "",
    "device_put": "devices srcs copy_semantics",
    "reshape": "new_sizes dimensions",
    "squeeze": "dimensions",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "slice": "start_indices limit_indices strides",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "pad": "padding_config",
    "transpose": "permutation",
    "rev": "dimensions",
    "concatenate": "dimension",
    "stack": "axis",
    "unstack": "axis",
    "split": "sizes axis",
    "iota": "dtype shape dimension",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "reduce_sum": "axes",
    "reduce_or": "axes",
    "reduce_and": "axes",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "jit": "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
    "in_shardings out_shardings in_layouts out_layouts",
}
LOOPS = ("scan", "remat2", "checkpoint")
# A traced index is a choice among all entries, which does not pay for a long table.
LARGEST_INDEXED = 400
# Multiplications in one product. More, as in a layer of a network, take too long to compile entry by entry.
LARGEST_PRODUCT = 8**3
# A program that XLA splits over devices is never rewritten, so these say nothing.
_PLACEMENT = {"sharding", "out_sharding"}


def is_understood(jaxpr: Jaxpr) -> bool:
    """Whether every operation has a rule, and is small enough to write out by entry.

    Raises:
        NotImplementedError: If one has a parameter that is new to its rule, and so may mean anything.
    """
    return all(has_rule(equation) and multiplications(equation) <= LARGEST_PRODUCT for equation in equations(jaxpr))


def multiplications(equation: Any) -> int:
    """Those of a product of matrices. Other operations count as none."""
    if equation.primitive.name != "dot_general":
        return 0
    (summed, _), _ = equation.params["dimension_numbers"]
    return math.prod(equation.invars[0].aval.shape[axis] for axis in summed) * equation.outvars[0].aval.size


def has_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in PARAMETERS:
        return False
    if unknown := equation.params.keys() - PARAMETERS[name].split() - _PLACEMENT:
        raise NotImplementedError(f"{name} has the unknown parameter {min(unknown)}")
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    if name.startswith("dynamic"):
        return atoms[0].aval.size <= LARGEST_INDEXED
    if name in ("mul", "dot_general"):
        return len({atom.aval.dtype for atom in atoms}) == 1
    return name != "device_put" or not any(equation.params["devices"])
