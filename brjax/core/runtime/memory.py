"""How many data sets to give a device at a time, so that their program fits in its memory."""

from collections.abc import Callable

import jax

from brjax.core.options import check_positive
from brjax.numerics.settings import devices

_LEAST_DEFAULT = 2**30


def memory_to_use(memory: float | None) -> float:
    """Return the bytes asked for. The default is 1 GiB, or a quarter of an accelerator's own."""
    if memory is not None:
        check_positive("memory", memory)
        return memory
    own = next(device for device in devices() if device.process_index == jax.process_index())
    return max(_LEAST_DEFAULT, (own.memory_stats() or {}).get("bytes_limit", 0) // 4)


def size_within(
    memory: float, needed: Callable[[int], int], size: int, tile: Callable[[], int]
) -> int:
    """Return a number of data sets up to `size` for which the bytes `needed` are within `memory`.

    A program works on one `tile` of data sets at a time, so its needs rise steeply up to that size
    and slowly beyond. Each trial compiles a program, so few are made. The answer is at least 1.
    """
    tried = {size: needed(size)}
    if tried[size] > memory and tile() < size:
        size = tile()
        tried = {size: needed(size)}
    while size > 1 and tried[size] > memory:
        (larger, more), *_ = tried.items()
        each = tried[size] / size if size == larger else (more - tried[size]) / (larger - size)
        size = max(1, min(size // 2, int(size - (tried[size] - 0.8 * memory) / max(each, 1))))
        tried[size] = needed(size)
    return size
