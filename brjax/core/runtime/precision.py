"""The precision of a call of the array layer, where JAX's own setting would lower it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

from brjax.core.runtime.compiled import is_tracing
from brjax.core.runtime.traces import compared_once
from brjax.numerics import trees
from brjax.numerics.settings import float64, platform, refuse_forked_process
from brjax.numerics.types import PyTree


def needs_float64(data: PyTree, others: PyTree) -> bool:
    """Whether JAX would round the arguments to float32.

    The widest float in the data decides, or if they have none the widest in the `others`. Python's
    numbers and NumPy's integers count as float64, unless a JAX array is beside them.
    """
    if jax.enable_x64.value or is_tracing():
        return False
    for group in (data, others):
        arrays = [a for a in jax.tree.leaves(group) if isinstance(a, np.ndarray | jax.Array)]
        if widths := [array.dtype.itemsize for array in arrays if trees.is_float(array)]:
            return max(widths) >= 8
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((data, others)))


@contextmanager
def call_in(is_float64: bool) -> Iterator[Callable[[PyTree], PyTree]]:
    """One call of the array layer. It yields the function that hands over the result.

    JAX's arrays of float64 cannot be used once the setting is off again, so they become NumPy's.
    """
    refuse_forked_process()
    with compared_once():
        if is_float64:
            with float64():
                yield lambda result: jax.tree.map(np.array, result)
        else:
            # A CPU reads NumPy's memory in place, so it must finish before the caller changes it.
            waits = platform() == "cpu" and not is_tracing()
            yield jax.block_until_ready if waits else lambda result: result
