"""A function's machine code for one kind of arguments, loaded from the store or compiled once."""

import gc
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from brjax.core.runtime import fingerprints, store
from brjax.core.runtime.compiler_options import compiler_options
from brjax.core.runtime.progress import compiling
from brjax.numerics.jaxprs import survey
from brjax.numerics.rewriting import deferred_p
from brjax.numerics.types import PyTree

T = TypeVar("T")
IN_WORKER = ContextVar("in_worker", default=False)
"""Whether other threads may be running programs too."""
_ONE_AT_A_TIME = threading.Lock()
_IS_FROM_JAX_CACHE = ContextVar("is_from_jax_cache", default=False)
"""Whether the last compilation came from JAX's own cache. Such code serialises only in part."""

_CALLBACKS = {"pure_callback", "io_callback", "debug_callback", "debug_print"}
_LIBRARY_CALLS = {
    deferred_p.name,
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
    calls_libraries: bool
    memory: int
    """The bytes of its arguments, temporary arrays and results."""
    entry: str | None = None
    """Its name in the store, if it was loaded from there."""


class Program:
    """`function(*leaves)` on the default device.

    With a `description` of the call, a stored program is found without tracing. A user's own code
    has none: it is traced, and its program is found by the lowered text.
    """

    def __init__(self, function: Callable[..., PyTree], description: bytes | None) -> None:
        self._function, self._description = function, description
        self._executable: _Executable | None = None
        self._lock = threading.Lock()

    def __call__(self, *leaves: Array) -> PyTree:
        code = self._ready(leaves)
        try:
            results = alone_if(code.calls_libraries, code.compiled, *code.constants, *leaves)
            if code.entry:  # a missing part shows only when it is reached
                jax.block_until_ready(results)
        except Exception:
            if code.entry is None:
                raise
            # If the fault lies elsewhere, the newly compiled program raises it again.
            with self._lock:
                if self._executable is code:
                    store.drop(code.entry)
                    self._executable = None
            return self(*leaves)
        return jax.tree.unflatten(code.outputs, results)

    def memory(self, *leaves: Array) -> int:
        return self._ready(leaves).memory

    def _ready(self, leaves: tuple[Array, ...]) -> _Executable:
        with self._lock:
            if self._executable is None:
                with compiling(), _collector_paused():
                    self._executable = self._make(leaves)
            return self._executable

    def _make(self, leaves: tuple[Array, ...]) -> _Executable:
        stores = store.folder() is not None
        key = fingerprints.store_key(self._description) if stores and self._description else None
        if key and (code := _load(key, len(leaves))):
            return code
        closed, shapes = jax.make_jaxpr(self._function, return_shape=True)(*leaves)
        outputs, contents = jax.tree.structure(shapes), survey(closed.jaxpr)
        constants: list[Array] = []
        if self._description:
            lowered = jax.jit(jaxpr_as_fun(closed)).lower(*leaves)
        else:
            lowered, constants = _without_constants(closed, leaves)
            if stores and not contents.holds_arrays and not contents.primitives & _CALLBACKS:
                key = fingerprints.store_key(lowered.as_text().encode())
                if code := _load(key, len(constants) + len(leaves)):
                    return code._replace(constants=constants, outputs=outputs)
        _IS_FROM_JAX_CACHE.set(False)
        is_float64 = any(result.dtype == np.float64 for result in closed.out_avals)
        compiled = lowered.compile(compiler_options(is_float64))
        calls_libraries = bool(contents.primitives & _LIBRARY_CALLS)
        code = _Executable(compiled, constants, outputs, calls_libraries, memory_of(compiled))
        if key and not _IS_FROM_JAX_CACHE.get():
            _save(key, code if self._description else code._replace(outputs=None))
        return code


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
def _collector_paused() -> Iterator[None]:
    """Tracing leaves little garbage, and collections would take a sixth of its time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)  # so that no dead trace holds on to a user's array: see `Traces`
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
        entry = code, results.num_leaves, like, found.calls_libraries, found.memory
        store.write(key, pickle.dumps(entry))


def _load(key: str, arguments: int) -> _Executable | None:
    if (content := store.read(key)) is None:
        return None
    with suppress(Exception):  # unpickling can raise any
        code, count, like, calls_libraries, memory = pickle.loads(content)
        if calls_libraries:  # JAX links LAPACK when it first lowers a call to it
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
        takes, gives = map(jax.tree.structure, [((0,) * arguments, {}), [0] * count])
        compiled = serialize_executable.deserialize_and_load(
            code, takes, gives, execution_devices=jax.devices()[:1]
        )
        return _Executable(compiled, [], jax.tree.structure(like), calls_libraries, memory, key)
    store.drop(key)
    return None
