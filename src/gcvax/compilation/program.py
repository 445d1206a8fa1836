"""`Program`: `jax.jit`, with compilation in proportion to the work.

A function has two compiled forms, which agree to rounding. The *plain* one runs each loop as it is written and is not
optimised: it compiles several times sooner, and runs about ten times slower. The *tuned* one takes every fast path.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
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
PLAIN_SECONDS = 0.5  # of work, up to which the plain form is done before the tuned one has compiled
MOST_KINDS = 4096  # as many as JAX keeps compiled

_calls: dict[Hashable, float] = defaultdict(float)
_is_plain = ContextVar("is_plain", default=False)
_job_is_plain = ContextVar[bool | None]("job_is_plain", default=None)


def is_plain() -> bool:
    """Whether a plain program is being traced."""
    return _is_plain.get()


def is_early(kind: Hashable, calls: float = 1) -> bool:
    """Count so many calls, and say whether they are among the first `PLAIN_CALLS` of their kind."""
    if len(_calls) > MOST_KINDS:
        _calls.clear()
    _calls[kind] += calls
    return _calls[kind] <= PLAIN_CALLS


def forget_calls() -> None:
    """The next calls then take the forms that they would in a new process, and so agree with those to the last bit."""
    _calls.clear()


@contextmanager
def job(kind: Hashable, plain_seconds: float) -> Iterator[None]:
    """Count all the calls within as one, which would take so long in plain form. A fit calls its programs many times.

    After a long job, those of its kind take the tuned programs, which are then there.
    """
    is_small = plain_seconds < PLAIN_SECONDS
    token = _job_is_plain.set(is_early(kind, 1 if is_small else math.inf) and is_small)
    try:
        yield
    finally:
        _job_is_plain.reset(token)


class Program:
    """A compiled function of positional arguments. Inside another JAX program, it is `jax.jit` and no more.

    Args:
        function: It must be pure.
        static: The positions of the arguments that are not arrays.
        plain_seconds: Says of the arguments how long the plain form would take. If that is short, it serves the first
            `PLAIN_CALLS` calls, or jobs. By default the tuned form serves all.
        plain_call: `plain_call(plain_form, *arguments)` makes those calls. It may pad the arguments, for instance.
        is_minor: Whether it takes so little of any caller's time that repeats never pay for tuning it.
        is_kept: Whether the compiled code may go to the `store`, whose docstring says what that takes.
    """

    def __init__(
        self,
        function: Callable,
        static: tuple[int, ...] = (),
        plain_seconds: Callable[..., float] = lambda *_: math.inf,
        plain_call: Callable = operator.call,
        is_minor: bool = False,
        is_kept: bool = False,
    ) -> None:
        self._function, self._static, self._is_minor, self._is_kept = function, static, is_minor, is_kept
        self._plain_seconds, self._plain_call = plain_seconds, plain_call
        self._forms: dict[tuple[bool, bool], Callable] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if not runs_on_a_cpu_now(arguments):
            return self._form(is_plain(), False)(*arguments)
        if self._runs_plain(arguments):
            return self._plain_call(partial(self._run, True), *arguments)
        return self._run(False, *arguments)

    def plain(self, *arguments: Any) -> Any:
        """Call the plain form."""
        return self._run(True, *arguments) if runs_on_a_cpu_now(arguments) else self(*arguments)

    def _runs_plain(self, arguments: tuple) -> bool:
        if self._plain_seconds(*arguments) >= PLAIN_SECONDS:
            return False
        if self._is_minor:
            return True
        of_the_job = _job_is_plain.get()
        return is_early((self, store.signature(arguments, self._static))) if of_the_job is None else of_the_job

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


def hidden(tree: PyTree) -> PyTree:
    """With all that is no array made static, until it is `shown`."""
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Static(leaf, type(leaf)), tree)


def shown(tree: PyTree) -> PyTree:
    def is_hidden(node: object) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda node: node.value if is_hidden(node) else node, tree, is_leaf=is_hidden)


def filtered(function: Callable, *, plain: bool = False) -> Callable:
    """A `Program` of one form for which, as in `eqx.filter_jit`, all that is no array is static."""
    compiled = Program(wraps(function)(lambda *arguments: hidden(function(*shown(arguments)))))
    run = compiled.plain if plain else compiled
    return wraps(function)(lambda *arguments: shown(run(*hidden(arguments))))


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
