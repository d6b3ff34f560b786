"""A function's machine code for one kind of arguments: stored, or compiled as the work repays."""

import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from brjax.core.runtime import fingerprints, store
from brjax.core.runtime.progress import compiling
from brjax.numerics.factorisations import in_turn_p
from brjax.numerics.jaxprs import survey
from brjax.numerics.settings import platform
from brjax.numerics.types import PyTree

T = TypeVar("T")
CompilerOptions = dict[str, str | bool | int]

_CPU_OPTIONS: CompilerOptions = {
    # The older code generator compiles a third faster, and its code runs nearly as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Use YNNPACK for matrix products alone. Its sums pass over memory once for each operation.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_QUICK_OPTIONS: CompilerOptions = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
_QUICK_OMITS = (
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "while-loop-trip-count-annotator",
    "cpu-parallel-task-assigner",
)
_FLOAT64_OMITS = ("tree_reduction_rewriter",)
"""That pass stores the terms of each sum to add them in blocks, which only float32 needs."""
_QUICK_ELEMENTS = 30_000
"""For each equation. With fewer to compute, optimising takes longer than it saves in one call."""
_REPAID = 0.25
"""Optimise once the calls after the first have taken this share of the time of compiling."""

IN_WORKER = ContextVar("in_worker", default=False)
"""Whether other threads may be running programs too."""
_ONE_AT_A_TIME = threading.Lock()
_BY_TEXT = WeakValueDictionary[tuple[str, bool], jax.stages.Compiled]()
"""Programs in use. Many steps of one method are those of another."""
_IS_FROM_JAX_CACHE = ContextVar("is_from_jax_cache", default=False)
"""Whether the last compilation came from JAX's own cache. Such code serialises only in part."""

_CALLBACKS = {"pure_callback", "io_callback", "debug_callback", "debug_print"}
_LIBRARY_CALLS = {
    in_turn_p.name,
    *(found.name for found in vars(jax.lax.linalg).values() if isinstance(found, Primitive)),
    *(
        "pure_callback",
        "io_callback",
        "fft",
        "ffi_call",
        "geqrf",
        "geqp3",
        "ormqr",
        "tridiagonal_solve",
    ),
}


def _note_jax_cache(event: str, **details: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _IS_FROM_JAX_CACHE.set(True)


jax.monitoring.register_event_listener(_note_jax_cache)


class _Executable(NamedTuple):
    compiled: jax.stages.Compiled
    """Takes the `constants` and then the arguments, and returns the result's leaves."""
    constants: list[Array]
    outputs: PyTreeDef
    """The result's structure."""
    is_quick: bool
    calls_libraries: bool
    seconds: float
    """That it took to make."""
    memory: int
    """The bytes of its arguments, temporary arrays and results."""
    entry: str | None = None
    """Its name in the store, if it was loaded from there."""


class Program:
    """`function(*leaves)` on the default device.

    With a `description` of the call, a stored program is found without tracing. A user's own code
    has none: it is traced, and its program is found by the lowered text.
    """

    def __init__(
        self, function: Callable[..., PyTree], description: bytes | None, may_be_quick: bool
    ) -> None:
        self._function, self._description = function, description
        self._may_be_quick = may_be_quick and platform() == "cpu"
        self._executable: _Executable | None = None
        self._lock, self._seconds_run, self._has_run = threading.Lock(), 0.0, False

    def __call__(self, *leaves: Array) -> PyTree:
        found = self._ready(leaves)
        began = time.perf_counter()
        try:
            results = alone_if(found.calls_libraries, found.compiled, *found.constants, *leaves)
            if found.is_quick or found.entry:  # a missing part shows only when it is reached
                jax.block_until_ready(results)
        except Exception:
            if found.entry is None:
                raise
            # If the fault lies elsewhere, the newly compiled program raises it again.
            with self._lock:
                if self._executable is found:
                    store.drop(found.entry)
                    self._executable = None
            return self(*leaves)
        if found.is_quick:
            self._seconds_run += (time.perf_counter() - began) * self._has_run
        self._has_run = True
        return jax.tree.unflatten(found.outputs, results)

    @property
    def is_made(self) -> bool:
        return self._executable is not None

    def memory(self, *leaves: Array) -> int:
        return self._ready(leaves).memory

    def _ready(self, leaves: tuple[Array, ...]) -> _Executable:
        with self._lock:
            found = self._executable
            if found is None or (found.is_quick and self._is_due(found)):
                with compiling(), collector_paused():
                    found = self._executable = self._make(leaves, self._may_be_quick and not found)
            return found

    def _is_due(self, quick: _Executable) -> bool:
        return self._seconds_run > _REPAID * quick.seconds

    def _make(self, leaves: tuple[Array, ...], may_be_quick: bool) -> _Executable:
        began, stores = time.perf_counter(), store.folder() is not None
        key = fingerprints.store_key(self._description) if stores and self._description else None
        if key and (found := _load(key, may_be_quick, len(leaves))):
            return found
        closed, shapes = jax.make_jaxpr(self._function, return_shape=True)(*leaves)
        outputs, contents = jax.tree.structure(shapes), survey(closed.jaxpr)
        is_quick = may_be_quick and contents.elements < _QUICK_ELEMENTS * contents.equations
        constants: list[Array] = []
        if self._description:
            lowered = jax.jit(jaxpr_as_fun(closed)).lower(*leaves)
        else:
            lowered, constants = _without_constants(closed, leaves)
            if not contents.holds_arrays and not contents.primitives & _CALLBACKS:
                key = fingerprints.store_key(lowered.as_text().encode())
        compiled = _BY_TEXT.get((key or "", is_quick))
        is_new, count = compiled is None, len(constants) + len(leaves)
        if is_new and key and not self._description and (found := _load(key, may_be_quick, count)):
            return found._replace(constants=constants, outputs=outputs)
        _IS_FROM_JAX_CACHE.set(False)
        compiled = compiled or lowered.compile(_options(is_quick, closed.out_avals))
        if key and not self._description:
            _BY_TEXT[key, is_quick] = compiled
        seconds = time.perf_counter() - began
        calls_libraries = bool(contents.primitives & _LIBRARY_CALLS)
        facts = is_quick, calls_libraries, seconds, memory_of(compiled)
        found = _Executable(compiled, constants, outputs, *facts)
        if key and stores and is_new and not _IS_FROM_JAX_CACHE.get():
            _save(key, found if self._description else found._replace(outputs=None))
        return found


class Part(Program):
    """A step or a kernel. It is never compiled again: where that would repay, the whole fit is."""

    def __init__(self, function: Callable[..., PyTree], may_be_quick: bool) -> None:
        super().__init__(function, None, may_be_quick)

    def _is_due(self, quick: _Executable) -> bool:
        return False


def alone_if(calls_libraries: bool, program: Callable[..., T], *arguments: object) -> T:
    """Batched LAPACK calls and FFTs wait for XLA's threads while holding one. Two can deadlock."""
    if not (calls_libraries and IN_WORKER.get()):
        return program(*arguments)
    with _ONE_AT_A_TIME:
        return jax.block_until_ready(program(*arguments))


def memory_of(compiled: jax.stages.Compiled) -> int:
    found = compiled.memory_analysis()
    parts = ("argument", "temp", "output")
    return sum(getattr(found, f"{part}_size_in_bytes", 0) for part in parts)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and no garbage, and collections would take a sixth of its time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _without_constants(
    closed: ClosedJaxpr, leaves: tuple[Array, ...]
) -> tuple[jax.stages.Lowered, list[Array]]:
    """Arrays that a user's function closes over may be data, so they become arguments."""
    count = len(closed.consts)

    def program(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, arrays[:count], *arrays[count:])

    # `device_put` may share a NumPy array's memory, which the user may go on to change.
    constants = jax.device_put(
        [a if isinstance(a, jax.Array) else np.array(a) for a in closed.consts]
    )
    # The text would not say which arguments were dropped.
    return jax.jit(program, keep_unused=True).lower(*constants, *leaves), constants


def _save(key: str, found: _Executable) -> None:
    if not fingerprints.source_is_unchanged():
        return  # a module may have been imported since, in another version
    if any(len(sharding.device_set) > 1 for sharding in found.compiled.output_shardings):
        return
    with suppress(Exception):  # a program that cannot be serialised still runs
        code, _, results = serialize_executable.serialize(found.compiled)
        # A tree's structure cannot be pickled, but a tree of that structure can.
        like = found.outputs and jax.tree.unflatten(found.outputs, [0] * results.num_leaves)
        entry = code, results.num_leaves, like, found.calls_libraries, found.seconds, found.memory
        store.write(_name(key, found.is_quick), pickle.dumps(entry))


def _load(key: str, may_be_quick: bool, arguments: int) -> _Executable | None:
    for is_quick in (False, True) if may_be_quick else (False,):
        if (content := store.read(name := _name(key, is_quick))) is None:
            continue
        with suppress(Exception):  # unpickling can raise any
            code, count, like, calls_libraries, seconds, memory = pickle.loads(content)
            if calls_libraries:  # JAX links LAPACK when it first lowers a call to it
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
            takes, gives = map(jax.tree.structure, [((0,) * arguments, {}), [0] * count])
            compiled = serialize_executable.deserialize_and_load(
                code, takes, gives, execution_devices=jax.devices()[:1]
            )
            facts = is_quick, calls_libraries, seconds, memory, name
            return _Executable(compiled, [], jax.tree.structure(like), *facts)
        store.drop(name)
    return None


def _name(key: str, is_quick: bool) -> str:
    return f"{key}-{'quick' if is_quick else 'tuned'}"


def _options(is_quick: bool, results: list[ShapedArray]) -> CompilerOptions:
    in_float64 = platform() == "cpu" and any(result.dtype == np.float64 for result in results)
    omitted = (*(_QUICK_OMITS if is_quick else ()), *(_FLOAT64_OMITS if in_float64 else ()))
    options = compiler_options() | (_QUICK_OPTIONS if is_quick else {})
    return options | {"xla_disable_hlo_passes": ",".join(omitted)} if omitted else options


def compiler_options() -> CompilerOptions:
    return _accepted_options() if platform() == "cpu" else {}


@cache
def _accepted_options() -> CompilerOptions:
    """XLA's options come and go."""
    lowered = jax.jit(lambda: None).lower()

    def accepts(options: CompilerOptions) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepts(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepts({name: value})}
