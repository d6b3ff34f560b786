"""Compiling once for each model and method, with little cost at each call."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np

from brjax.numerics.status import Status

T = TypeVar("T")

_QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def call_compiled(
    function: Callable[..., T], settings: Any, *arrays: Any, compile_quickly: bool = False
) -> T:
    """`function(*settings, *arrays)` under `jit`. Leaves of `settings` need not be arrays.

    `compile_quickly` halves the compilation time on a CPU. It is only for calls outside any trace.
    """
    leaves, structure = jax.tree.flatten(settings)
    dynamic = [leaf if isinstance(leaf, jax.Array | np.ndarray) else None for leaf in leaves]
    static = tuple(leaf if a is None else None for leaf, a in zip(leaves, dynamic, strict=True))
    return _jitted(compile_quickly)(function, structure, static, dynamic, arrays)


def call_with_fallback(
    function: Callable[..., Any],
    settings: tuple[Any, ...],
    *arrays: Any,
    compile_quickly: bool = False,
) -> Any:
    """`function(fallback, *settings, *arrays)`, whose result has a `status`.

    Broyden's method doubles the compilation time and is seldom needed. So it is left out until
    a fit stalls, unless the caller is tracing and the outcome cannot be seen.
    """
    call = partial(call_compiled, function, compile_quickly=compile_quickly)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays)):
        result = call((False, *settings), *arrays)
        if not isinstance(result.status, jax.core.Tracer) and not _stalled(result.status):
            return result
    return call((True, *settings), *arrays)


@cache
def _jitted(quickly: bool) -> Callable[..., Any]:
    options = _QUICK_OPTIONS if quickly and jax.default_backend() == "cpu" else None
    if options:
        try:
            jax.jit(lambda: None).lower().compile(options)
        except jax.errors.JaxRuntimeError:  # XLA's options come and go
            options = None
    return jax.jit(_call, static_argnums=(0, 1, 2), compiler_options=options)


def _call(function: Any, structure: Any, static: Any, dynamic: Any, arrays: Any) -> Any:
    leaves = [s if d is None else d for s, d in zip(static, dynamic, strict=True)]
    # Accelerators otherwise round the factors of float32 products to ten bits.
    with jax.default_matmul_precision("highest"):
        return function(*jax.tree.unflatten(structure, leaves), *arrays)


def _stalled(status: jax.Array) -> bool:
    if not (status.is_fully_addressable or status.is_fully_replicated):
        return bool((status == Status.STALLED.value).any())
    return Status.STALLED.value in np.asarray(status)
