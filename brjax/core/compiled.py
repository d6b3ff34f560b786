"""Compiling once for each model and method, with little cost at each call."""

import gc
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive, get_opaque_trace_state, subjaxprs

from brjax.core.errors import Caveats
from brjax.core.options import Options, TracedFloat, TracedInt
from brjax.numerics.settings import tracing
from brjax.numerics.status import Status

T = TypeVar("T")

KEPT_PROGRAMS = 40
"""Each takes 10 to 30 MB."""

_CPU_OPTIONS: dict[str, Any] = {
    # The older code generator compiles a third faster, and its code runs nearly as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Use YNNPACK for matrix products alone. Its sums pass over memory once for each operation.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


IN_WORKER = ContextVar("in_worker", default=False)
"""Whether other threads may be running programs too."""
_ONE_AT_A_TIME = threading.Lock()
_WAITING = {
    primitive.name
    for primitive in vars(jax.lax.linalg).values()
    if isinstance(primitive, Primitive)
} | {
    "fft",
    "ffi_call",
    "pure_callback",
    "io_callback",
    "geqrf",
    "geqp3",
    "ormqr",
    "tridiagonal_solve",
}


@lru_cache(maxsize=8)
def _waits_on_pool(closed: Any) -> bool:
    """Batched LAPACK calls and FFTs wait for XLA's threads while holding one. Two can deadlock."""
    waiting, seen = [closed.jaxpr], set()
    while waiting:
        if id(jaxpr := waiting.pop()) not in seen:
            seen.add(id(jaxpr))
            if any(equation.primitive.name in _WAITING for equation in jaxpr.eqns):
                return True
            waiting += subjaxprs(jaxpr)
    return False


def call_compiled(function: Callable[..., T], settings: Any, *arrays: Any) -> T:
    """`function(*settings, *arrays)` under `jit`. Leaves of `settings` need not be arrays."""
    settings = [s._with_traced_numbers() if isinstance(s, Options) else s for s in settings]
    leaves, structure = jax.tree.flatten(settings)
    dynamic = list(map(_as_argument, leaves))
    static = tuple(leaf if a is None else None for leaf, a in zip(leaves, dynamic, strict=True))
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves((dynamic, arrays)))
    program = _program(function, structure, static, shapes, not is_tracing())
    if IN_WORKER.get() and _waits_on_pool(program.trace(dynamic, arrays).jaxpr):
        with _ONE_AT_A_TIME:
            result, caveats = jax.block_until_ready(program(dynamic, arrays))
    else:
        result, caveats = program(dynamic, arrays)
    caveats.issue()
    return result


def _as_argument(leaf: Any) -> Any:
    if isinstance(leaf, TracedFloat | TracedInt):
        return leaf + 0  # a plain number, which takes the precision of the arrays that it meets
    return leaf if isinstance(leaf, jax.Array | np.ndarray) else None


def call_with_fallback(
    function: Callable[..., Any],
    settings: tuple[Any, ...],
    *arrays: Any,
    after: Collection[Status] = (Status.STALLED,),
) -> Any:
    """`function(fallback, *settings, *arrays)`, whose result has a `status`.

    Broyden's method doubles the compilation time and is seldom needed. So it is left out until
    a fit has a status in `after`, unless the caller is tracing and the outcome cannot be seen.
    """
    if not is_tracing():
        result = call_compiled(function, (False, *settings), *arrays)
        if not _has_any(result.status, after):
            return result
    return call_compiled(function, (True, *settings), *arrays)


def is_tracing() -> bool:
    return get_opaque_trace_state() != _UNTRACED


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(function: Any, structure: Any, static: Any, shapes: Any, outermost: bool) -> Any:
    """A function of its own for each of the `shapes`, so that JAX frees its code with it."""

    def call(dynamic: Any, arrays: Any) -> tuple[Any, Caveats]:
        leaves = [s if d is None else d for s, d in zip(static, dynamic, strict=True)]
        with tracing(), _collector_paused(), Caveats.collected() as caveats:
            result = function(*jax.tree.unflatten(structure, leaves), *arrays)
        return result, Caveats(tuple(dict.fromkeys(caveats)))

    # Only an outermost `jit` may set compiler options.
    on_cpu = outermost and jax.default_backend() == "cpu"
    return jax.jit(call, compiler_options=_accepted_options() if on_cpu else None)


@cache
def _accepted_options() -> dict[str, Any]:
    """XLA's options come and go."""
    lowered = jax.jit(lambda: None).lower()

    def accepts(options: dict[str, Any]) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepts(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepts({name: value})}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and no garbage, and collections would take a sixth of its time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _has_any(status: jax.Array, wanted: Collection[Status]) -> bool:
    if not (status.is_fully_addressable or status.is_fully_replicated):
        return any((status == code.value).any() for code in wanted)
    found = np.asarray(status)
    return any(code.value in found for code in wanted)
