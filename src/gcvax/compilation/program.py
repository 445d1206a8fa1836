"""`Program`: `jax.jit`, with compilation in proportion to the work.

A function has two compiled forms, which agree to rounding. The *plain* one runs each loop as it is written and is not
optimised: it compiles several times sooner, and runs about ten times slower. The *tuned* one takes every fast path.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial, update_wrapper, wraps
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import PyTree

from gcvax import fusion
from gcvax.compilation import notice, store

# XLA's older emitter compiles in half the time, and is as fast for loops over small arrays. It went in jaxlib 0.11.2.
TUNED: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
PLAIN = TUNED | {"xla_backend_optimization_level": 0, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}
PLAIN_CALLS = 2  # on the same shapes. Whoever makes a third is taken to make many
MOST_KINDS = 4096  # as many as JAX keeps compiled

_calls: dict[Hashable, float] = defaultdict(float)
_is_plain = ContextVar("is_plain", default=False)


def is_plain() -> bool:
    """Whether a plain program is being traced."""
    return _is_plain.get()


def is_early(kind: Hashable, calls: float = 1) -> bool:
    """Count so many calls, and say whether they are among the first `PLAIN_CALLS` of their kind.

    A `Program` asks for itself. An estimator that calls its programs many times asks once, with its fit as the call.
    """
    if len(_calls) > MOST_KINDS:
        _calls.clear()
    _calls[kind] += calls
    return _calls[kind] <= PLAIN_CALLS


class Program:
    """A compiled function of positional arguments. Inside another JAX program, it is `jax.jit` and no more.

    Args:
        function: It must be pure.
        static: The positions of the arguments that are not arrays.
        is_small: Says of the arguments whether the plain form would be done before the tuned one has compiled.
            Then it serves the first `PLAIN_CALLS` calls.
        on_common_shapes: `on_common_shapes(plain_form, *arguments)` makes those calls. It may pad the arguments.
        is_kept: Whether the compiled code may go to the `store`, whose docstring says what that takes.
    """

    def __init__(
        self,
        function: Callable,
        static: tuple[int, ...] = (),
        is_small: Callable[..., bool] | None = None,
        on_common_shapes: Callable = operator.call,
        is_kept: bool = False,
    ) -> None:
        self._function, self._static, self._is_small, self._is_kept = function, static, is_small, is_kept
        self._on_common_shapes = on_common_shapes
        self._forms: dict[tuple[bool, bool], Callable] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if not runs_on_a_cpu_now(arguments):
            return self._form(is_plain(), False)(*arguments)
        is_small = self._is_small is not None and self._is_small(*arguments)
        if is_small and is_early((self, store.signature(arguments, self._static))):
            return self._on_common_shapes(partial(self._run, True), *arguments)
        return self._run(False, *arguments)

    def plain(self, *arguments: Any) -> Any:
        """Call the plain form."""
        return self._run(True, *arguments) if runs_on_a_cpu_now(arguments) else self(*arguments)

    def _run(self, plain: bool, *arguments: Any) -> Any:
        form = self._form(plain, True)
        try:
            if self._is_kept and store.is_open():
                return store.call(form, plain, arguments, self._static)
            return form(*arguments)
        finally:
            notice.done(self)

    def _form(self, plain: bool, is_outermost: bool) -> Callable:
        """JAX takes options only for the outermost program."""
        if (plain, is_outermost) in self._forms:
            return self._forms[plain, is_outermost]

        @wraps(self._function)
        def traced(*arguments: Any) -> Any:
            if is_outermost:
                notice.compiling(self)
            token = _is_plain.set(plain)
            try:
                return self._function(*arguments)
            finally:
                _is_plain.reset(token)

        wanted = (PLAIN if plain else TUNED) if is_outermost else {}
        options = {name: value for name, value in wanted.items() if _is_known(name)}
        form = jax.jit(traced, static_argnums=self._static, compiler_options=options)
        return self._forms.setdefault((plain, is_outermost), form)


def program(*static: int, **settings: Any) -> Callable[[Callable], Program]:
    """`Program` as a decorator."""
    return partial(Program, static=static, **settings)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: Any
    kind: type  # 1 and 1.0 are equal


def _hidden(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Static(leaf, type(leaf)), tree)


def _shown(tree: PyTree) -> PyTree:
    def is_hidden(node: object) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda node: node.value if is_hidden(node) else node, tree, is_leaf=is_hidden)


def filtered(function: Callable, *, plain: bool = False) -> Callable:
    """A `Program` of one form for which, as in `eqx.filter_jit`, all that is no array is static."""
    compiled = Program(wraps(function)(lambda *arguments: _hidden(function(*_shown(arguments)))))
    run = compiled.plain if plain else compiled
    return wraps(function)(lambda *arguments: _shown(run(*_hidden(arguments))))


@jax.jit
def _probe() -> jax.Array:
    return lax.iota("int32", 1)


def is_staged() -> bool:
    """Whether this code is being traced into a program, where even what is made of constants is not known."""
    return isinstance(_probe(), jax.core.Tracer)


def runs_on_a_cpu_now(arguments: PyTree) -> bool:
    """Whether a call with these arguments would, on no mesh and under no JAX transformation."""
    is_traced = fusion.is_under_a_transformation()
    if is_traced is None:
        is_traced = is_staged() or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    return platform == "cpu" and not is_traced and jax.sharding.get_abstract_mesh().empty


@cache
def _is_known(option: str) -> bool:
    """XLA's options come and go."""
    try:
        jax.jit(lambda: None, compiler_options={option: PLAIN[option]}).lower().compile()
    except Exception:  # each release fails in its own way
        return False
    return True
