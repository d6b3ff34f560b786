"""Compiling once for each model and method, with little cost at each call."""

import hashlib
import re
import threading
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from brjax.core.messages.errors import Caveats
from brjax.core.messages.mistakes import Mistake
from brjax.core.options import Options, TracedFloat, TracedInt
from brjax.core.runtime.compiler_options import compiler_options
from brjax.core.runtime.digests import array_digest
from brjax.core.runtime.fingerprints import describe, jax_settings
from brjax.core.runtime.programs import Program, alone_if, memory_of
from brjax.core.runtime.traces import (
    Traces,
    is_users_function,
    with_records,
)
from brjax.numerics.settings import platform, refuse_forked_process, tracing
from brjax.numerics.types import PyTree

T = TypeVar("T")

KEPT_PROGRAMS = 40
"""Each takes 10 to 30 MB."""

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


class _Call(NamedTuple):
    """All that a program depends on, but for what a user's functions find outside themselves."""

    function: Callable[..., PyTree]
    structure: PyTreeDef
    """Of the settings and the arrays."""
    static: tuple[Hashable, ...]
    """The leaves, with None for each that is an argument."""
    types: tuple[tuple[Any, ...], ...]
    """Of the arguments."""

    def tree(self, arguments: Iterable[object]) -> PyTree:
        given = iter(arguments)
        leaves = [next(given) if leaf is None else leaf for leaf in self.static]
        return jax.tree.unflatten(self.structure, leaves)

    def new_function(self, traces: Traces) -> Callable[..., tuple[PyTree, Caveats]]:
        """One for each program, so that JAX frees the code with it."""

        def program(*arguments: Array) -> tuple[PyTree, Caveats]:
            settings, arrays = self.tree(arguments)
            try:
                with tracing(), Caveats.collected() as caveats, traces.recording():
                    result = self.function(*with_records(settings), *arrays)
            except Mistake as mistake:  # its message says where, so the frames would only hide it
                raise mistake.with_traceback(None) from None
            return result, Caveats(tuple(dict.fromkeys(caveats)))

        return program


class _Latest(Generic[T]):
    """A call's program, which is made again if a user's function has changed."""

    def __init__(
        self, call: _Call, make: Callable[[Callable[..., PyTree]], T], shares_arrays: bool
    ) -> None:
        self._shares_arrays = shares_arrays
        self._call, self._make, self._lock = call, make, threading.RLock()
        self._renew()

    def get(self) -> T:
        with self._lock:
            if not self.traces.are_current():
                self._renew()
            return self._program

    def _renew(self) -> None:
        traces = Traces(self._shares_arrays)
        self._program, self.traces = self._make(self._call.new_function(traces)), traces


def call_compiled(function: Callable[..., T], settings: Hashable, *arrays: PyTree) -> T:
    """Return `function(*settings, *arrays)`, compiled. Leaves of `settings` need not be arrays."""
    call, arguments = _split(function, settings, arrays)
    if is_tracing() or not _runs_on_first_device(arguments):
        program = _jitted(call, None if is_tracing() else platform()).get()
        result, caveats = alone_if(True, program, *arguments)
    else:
        result, caveats = _program(call, jax_settings()).get()(*arguments)
    caveats.issue()
    return result


def planned_memory(function: Callable[..., PyTree], settings: Hashable, *arrays: PyTree) -> int:
    """Return the bytes that `call_compiled` would need, by the compiler's account."""
    call, arguments = _split(function, settings, arrays)
    if _runs_on_first_device(arguments):
        return _program(call, jax_settings()).get().memory(*arguments)
    if jax.config.values["jax_disable_jit"]:
        return 0
    return memory_of(_jitted(call, platform()).get().lower(*arguments).compile())


def identity(
    function: Callable[..., PyTree], settings: Hashable, *arrays: PyTree, described: Hashable = None
) -> bytes | None:
    """Return a digest of what `call_compiled` would do with any `arrays`, or None if it is unknown.

    Other processes find the same digest. The program is made or traced, but not run. If the
    settings only stand in for others that do the same work, those are the ones `described`.
    """
    call, arguments = _split(function, settings, arrays)
    if _runs_on_first_device(arguments):
        (latest := _program(call, jax_settings())).get().memory(*arguments)
    else:
        (latest := _jitted(call, platform())).get().trace(*arguments)
    if (digests := latest.traces.digests()) is None:
        return None
    leaves, structure = jax.tree.flatten(settings if described is None else described)
    digests += [array_digest(leaf) for leaf in leaves if eqx.is_array(leaf)]
    others = [leaf for leaf in leaves if not (eqx.is_array(leaf) or is_users_function(leaf))]
    text = re.sub(" at 0x[0-9a-fA-F]+", "", repr((structure, others)))
    return hashlib.sha256(text.encode() + b"".join(digests)).digest()


def _split(
    function: Callable[..., PyTree], settings: Any, arrays: PyTree
) -> tuple[_Call, list[Array]]:
    """What the program depends on, and its arguments."""
    refuse_forked_process()
    settings = [s._with_traced_numbers() if isinstance(s, Options) else s for s in settings]
    (own, first), (others, second) = jax.tree.flatten(settings), jax.tree.flatten(arrays)
    dynamic = [*map(_as_argument, own), *others]
    static = tuple(s if d is None else None for s, d in zip(own + others, dynamic, strict=True))
    arguments = [leaf for leaf in dynamic if leaf is not None]
    structure, types = jax.tree_util.treedef_tuple([first, second]), tuple(map(_type, arguments))
    return _Call(function, structure, static, types), arguments


def _type(leaf: object) -> tuple[object, ...]:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (type(leaf),)


def _runs_on_first_device(arguments: list[Array]) -> bool:
    """Anything else is left to `jit`, as are JAX's aids to debugging."""
    is_debugged = jax.config.jax_disable_jit or jax.debug_nans.value or jax.debug_infs.value
    if is_debugged or jax.process_count() > 1:
        return False
    if jax.default_device.value not in (None, jax.devices()[0]):
        return False
    placed = [a.devices() for a in arguments if isinstance(a, jax.Array) and a.committed]
    on_first = all(devices == {jax.devices()[0]} for devices in placed)
    return on_first and jax.sharding.get_abstract_mesh().empty


def _as_argument(leaf: PyTree) -> PyTree:
    if isinstance(leaf, TracedFloat | TracedInt):
        return leaf + 0  # a plain number, which takes the precision of the arrays that it meets
    return leaf if isinstance(leaf, jax.Array | np.ndarray) else None


def is_tracing() -> bool:
    return get_opaque_trace_state() != _UNTRACED


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(call: _Call, settings_of_jax: Hashable) -> _Latest[Program]:
    description = describe((call.function, call.tree(map(repr, call.types))))
    return _Latest(call, lambda function: Program(function, description), False)


register_backend_cache(_program, "brjax's programs")  # for `jax.clear_caches`


@lru_cache(maxsize=KEPT_PROGRAMS)
def _jitted(call: _Call, compiled_for: str | None) -> _Latest[Any]:
    """Under a trace there is no platform: only an outermost `jit` may set compiler options."""
    options = compiler_options() if compiled_for else None
    return _Latest(call, lambda function: jax.jit(function, compiler_options=options), True)
