"""Keeping every core of a CPU busy. XLA runs a loop of small operations on one."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from brjax.core.runtime.compiled import is_tracing
from brjax.core.runtime.programs import IN_WORKER
from brjax.core.runtime.traces import COMPARED
from brjax.numerics import trees
from brjax.numerics.settings import devices, platform
from brjax.numerics.types import PyTree

T = TypeVar("T")
U = TypeVar("U")
_PIECES_A_THREAD = 8
_LEAST_PIECE = 64
_INHERITED: dict[str, Any] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
}


def thread_count() -> int:
    """One, unless there is a single CPU device and nothing is being traced."""
    if is_tracing() or platform() != "cpu" or len(devices()) > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_threads(
    function: Callable[[U], T], items: Iterable[U], threads: int, is_compiled: bool = False
) -> Iterator[T]:
    """`map`, in order. Unless its program `is_compiled`, the first item runs alone to do that."""
    items, settings, compared = iter(items), dict(jax.config.values), COMPARED.get()

    def in_worker(work: Callable[[], T]) -> T:
        IN_WORKER.set(True)
        COMPARED.set(compared)
        with ExitStack() as stack:
            for name, setting in _INHERITED.items():
                stack.enter_context(setting(settings[name]))
            return work()

    def run(item: U) -> T:
        return in_worker(lambda: jax.block_until_ready(function(item)))

    pool, waiting = ThreadPoolExecutor(threads), deque[Future[T]]()
    try:
        # Any other setting that is local to the caller's thread keeps all the work there.
        shared = (
            threads > 1 and pool.submit(in_worker, lambda: jax.config.values).result() == settings
        )
        in_caller = islice(items, 0 if is_compiled else 1) if shared else items
        for item in in_caller:
            yield jax.block_until_ready(function(item))
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def piece_size(count: int, work_each: int) -> int:
    """How many entries to give a thread at a time. `work_each` is the number of fits behind one."""
    threads = thread_count()
    pieces = min(_PIECES_A_THREAD * threads + 1, count * work_each // _LEAST_PIECE, count)
    return count if threads == 1 or pieces < 5 else -(-count // pieces)


def in_pieces(
    function: Callable[[PyTree], T],
    batch: PyTree,
    size: int,
    threads: int,
    is_compiled: bool = False,
) -> T:
    """`function(batch)` for a function that treats each entry of the leading axis alone."""
    if (count := trees.length(batch)) <= size:
        return function(batch)
    batch = jax.tree.map(np.asarray, batch)
    # The last piece overlaps the one before, so that all have one shape.
    starts = [*range(0, count - size, size), count - size]
    pieces = (trees.take(batch, slice(at, at + size)) for at in starts)
    parts = list(map_threads(function, pieces, threads, is_compiled))

    def join(*leaves: Array) -> Array:
        *whole, last = map(np.asarray, leaves)
        return jax.device_put(np.concatenate([*whole, last[len(leaves) * size - count :]]))

    return jax.tree.map(join, *parts)
