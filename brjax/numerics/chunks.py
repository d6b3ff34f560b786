"""Mapping over a leading axis in pieces that fit in cache, or in a GPU's memory."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from brjax.numerics import trees
from brjax.numerics.settings import platform
from brjax.numerics.types import PyTree

T = TypeVar("T")

_CPU_ELEMENTS = 2**14
_ACCELERATOR_ELEMENTS = 2**24
_BLOCK_ELEMENTS = 2**18


def chunk_size(elements_each: int) -> int:
    """How many items to process together when each works on so many array elements."""
    budget = _CPU_ELEMENTS if platform() == "cpu" else _ACCELERATOR_ELEMENTS
    return max(1, budget // max(elements_each, 32))


def map_chunks(function: Callable[[PyTree], T], items: PyTree, chunk: int) -> T:
    """`vmap(function)(items)`, at most `chunk` items at a time.

    The last chunk is padded, because `lax.map` would compile a second copy for the remainder.
    """
    count = trees.length(items)
    if count <= chunk:
        return jax.vmap(function)(items)
    if chunk == 1:
        return jax.lax.map(function, items)
    chunks = -(-count // chunk)
    chunk = -(-count // chunks)
    if missing := chunks * chunk - count:
        items = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[:missing]]), items)
    items = jax.tree.map(lambda leaf: leaf.reshape(chunks, chunk, *leaf.shape[1:]), items)
    results = jax.lax.map(jax.vmap(function), items)
    return jax.tree.map(lambda a: a.reshape(chunks * chunk, *a.shape[2:])[:count], results)


@custom_vmap
def mean_in_batch(value: Array) -> Array:
    """Of a number, over the axes of `vmap`."""
    return value


@mean_in_batch.def_vmap
def _mean_over_axis(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return mean_in_batch(values.mean()), False


@custom_vmap
def any_in_batch(condition: Array) -> Array:
    """`any`, also over the axes of `vmap`. A loop or branch on it stays one for the whole batch."""
    return jnp.any(condition)


@any_in_batch.def_vmap
def _any_over_axis(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_in_batch(condition), False


def only_where(is_wanted: Array, function: Callable[[], T], otherwise: T) -> T:
    """Return `function()` if it is wanted. In a batch it runs for those entries alone, in turn.

    This suits work that is costly and seldom wanted. The function comes from `close`, and neither
    it nor `otherwise` may have derivatives.
    """
    arrays, static = eqx.partition(function, eqx.is_array)

    @sequential_vmap
    def for_one(is_wanted: Array, arrays: PyTree, otherwise: T) -> T:
        return jax.lax.cond(is_wanted, lambda: eqx.combine(arrays, static)(), lambda: otherwise)

    return jax.lax.cond(
        any_in_batch(is_wanted), lambda: for_one(is_wanted, arrays, otherwise), lambda: otherwise
    )


def sum_row_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)` for a function that sums over rows, without any tall temporary."""
    blocks, block, rest = _row_blocks(arrays)
    if blocks < 2:
        return function(*arrays)
    return jax.lax.fori_loop(
        0, blocks, lambda i, total: total + function(*block(i)), function(*rest)
    )


def map_row_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)` for a function that gives a number for each row, likewise."""
    blocks, block, rest = _row_blocks(arrays)
    if blocks < 2:
        return function(*arrays)
    values = jax.lax.map(lambda i: function(*block(i)), jnp.arange(blocks))
    return jnp.concatenate([values.ravel(), function(*rest)])


def _row_blocks(
    arrays: tuple[Array, ...],
) -> tuple[int, Callable[[Array], list[Array]], list[Array]]:
    """The number of whole blocks, a function that cuts one out, and the rows left over."""
    count = len(arrays[0])
    rows = max(_BLOCK_ELEMENTS * count // max(array.size for array in arrays) // 8 * 8, 2048)
    blocks = (count - 1) // rows if platform() == "cpu" else 0

    def block(index: Array) -> list[Array]:
        return [jax.lax.dynamic_slice_in_dim(array, index * rows, rows) for array in arrays]

    return blocks, block, [array[blocks * rows :] for array in arrays]
