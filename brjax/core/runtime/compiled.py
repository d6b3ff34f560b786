"""Compiling once for each model and method, with little cost at each call."""

import hashlib
import re
import threading
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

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
from brjax.core.runtime.fingerprints import describe, jax_settings
from brjax.core.runtime.kernels import Kernels, NoKernel
from brjax.core.runtime.programs import Program, alone_if, compiler_options, memory_of
from brjax.core.runtime.repayment import TimedRuns
from brjax.core.runtime.steps import Steps
from brjax.core.runtime.traces import (
    Traces,
    array_digest,
    is_users_function,
    with_records,
)
from brjax.numerics.settings import platform, refuse_forked_process, tracing
from brjax.numerics.types import PyTree

T = TypeVar("T")

KEPT_PROGRAMS = 40
"""Each takes 10 to 30 MB."""

_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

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

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of the arguments, for tracing."""

        def shaped(shape: tuple[int, ...], dtype: Any, is_weak: bool) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)

        return [shaped(*own) if own[1:] else own[0]() for own in self.types]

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

    def __init__(self, call: _Call, make: Callable[[Callable[..., PyTree]], T]) -> None:
        self._call, self._make, self._lock = call, make, threading.RLock()
        self._renew()

    def get(self) -> T:
        with self._lock:
            if not self.traces.are_current():
                self._renew()
            return self._program

    def _renew(self) -> None:
        traces = Traces()
        self._program, self.traces = self._make(self._call.new_function(traces)), traces


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Outlined:
    """A model whose functions are known only by their shapes, and the kernels of those."""

    model: Any
    kernels: Kernels


class Division(NamedTuple):
    """How to take a user's functions out of a program, so that an edit compiles them alone."""

    model: Any
    """A node of the settings."""
    outlined: Callable[..., Outlined | None]
    """`(model, *example())`, which is only traced."""
    example: Callable[[], tuple[PyTree, ...]]
    is_final: bool = False
    """Whether the whole never takes over, so that no digit depends on the clock."""


_IN_STEPS = WeakKeyDictionary[Outlined, dict[_Call, TimedRuns]]()


def call_compiled(
    function: Callable[..., T],
    settings: Hashable,
    *arrays: PyTree,
    single: bool = False,
    division: Division | None = None,
) -> T:
    """`function(*settings, *arrays)`, compiled. Leaves of `settings` need not be arrays.

    `single` says that this call may be the only one, so that optimising may not repay.
    """
    call, arguments = _split(function, settings, arrays)
    config = None if is_tracing() else jax.config.values
    if config is None or not _runs_on_first_device(arguments, config):
        program = _jitted(call, None if config is None else platform()).get()
        result, caveats = alone_if(True, program, *arguments)
    else:
        program = _program(call, single, jax_settings()).get()
        if found := _divided(program, function, settings, arrays, single, division):
            runs, steps, arguments = found
            program = partial(runs.run, steps)
        result, caveats = program(*arguments)
    caveats.issue()
    return result


def planned_memory(
    function: Callable[..., PyTree],
    settings: Hashable,
    *arrays: PyTree,
    division: Division | None = None,
) -> int:
    """The bytes that `call_compiled` would need, by the compiler's account. Nothing is run."""
    (call, arguments), config = _split(function, settings, arrays), jax.config.values
    if _runs_on_first_device(arguments, config):
        program = _program(call, False, jax_settings()).get()
        found = _divided(program, function, settings, arrays, False, division)
        return found[1].memory if found else program.memory(*arguments)
    if config["jax_disable_jit"]:
        return 0
    return memory_of(_jitted(call, platform()).get().lower(*arguments).compile())


def _divided(
    whole: Program,
    function: Callable[..., PyTree],
    settings: Hashable,
    arrays: PyTree,
    single: bool,
    division: Division | None,
) -> tuple[TimedRuns, Steps, list[Array]] | None:
    """With the arguments of the steps. On an accelerator each turn of a loop would wait for it."""
    if division is None or platform() != "cpu" or (whole.is_made and not division.is_final):
        return None
    model, outline, example, is_final = division
    outlining, _ = _split(outline, (model,), example())
    if (outlined := _outlined(outlining, jax_settings()).get()) is None:
        return None
    settings = jax.tree.map(
        lambda node: outlined.model if node is model else node,
        settings,
        is_leaf=lambda node: node is model or isinstance(node, Options),
    )
    call, arguments = _split(function, settings, arrays)
    runs = _IN_STEPS.setdefault(outlined, {}).setdefault(call, TimedRuns(outlined.kernels))
    steps = _steps(call, single, jax_settings()).get()
    if steps is None or (not is_final and runs.is_whole_due(steps)):
        return None
    return runs, steps, arguments


def identity(
    function: Callable[..., PyTree],
    settings: Hashable,
    *arrays: PyTree,
    division: Division | None = None,
) -> bytes | None:
    """A digest of what `call_compiled` would do with any `arrays`, which other processes share.

    None if that cannot be known. The program is made or traced, but not run.
    """
    call, arguments = _split(function, settings, arrays)
    if division is None and _runs_on_first_device(arguments, jax.config.values):
        (latest := _program(call, False, jax_settings())).get().memory(*arguments)
    else:
        (latest := _jitted(call, platform())).get().trace(*arguments)
    if (digests := latest.traces.digests()) is None:
        return None
    leaves, structure = jax.tree.flatten(settings)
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
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (type(leaf),)


def _runs_on_first_device(arguments: list[Array], config: dict[str, object]) -> bool:
    """Anything else is left to `jit`, as are JAX's aids to debugging."""
    if any(map(config.get, _DEBUGGING)) or jax.process_count() > 1:
        return False
    if config["jax_default_device"] not in (None, jax.devices()[0]):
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
def _program(call: _Call, single: bool, settings_of_jax: Hashable) -> _Latest[Program]:
    description = describe((call.function, call.tree(map(repr, call.types))))
    return _Latest(call, lambda function: Program(function, description, single))


@lru_cache(maxsize=KEPT_PROGRAMS)
def _outlined(call: _Call, settings_of_jax: Hashable) -> _Latest[Outlined | None]:
    return _Latest(call, lambda function: jax.eval_shape(function, *call.shapes())[0])


@lru_cache(maxsize=KEPT_PROGRAMS)
def _steps(call: _Call, single: bool, settings_of_jax: Hashable) -> _Latest[Steps | None]:
    def divide(function: Callable[..., PyTree]) -> Steps | None:
        with suppress(NoKernel):
            return Steps(function, call.shapes(), single)
        return None

    return _Latest(call, divide)


for _cache in (_program, _outlined, _steps):
    register_backend_cache(_cache, f"brjax's {_cache.__name__}")  # for `jax.clear_caches`


@lru_cache(maxsize=KEPT_PROGRAMS)
def _jitted(call: _Call, compiled_for: str | None) -> _Latest[Any]:
    """Under a trace there is no platform: only an outermost `jit` may set compiler options."""
    options = compiler_options() if compiled_for else None
    return _Latest(call, lambda function: jax.jit(function, compiler_options=options))
