"""Padding data with weightless rows, so that similar sizes share one compiled program."""

import jax
import numpy as np

from brjax.numerics.types import AnyArray, PyTree

_SMALL_SIZES = (62, 96, 144, 192, 288, 384, 576, 768, 1152, 1536)
"""Some way above the round numbers of rows, so that those can grow a little."""
_SMALL_COUNTS = (4, 8, 12, 18, 27, 40, *_SMALL_SIZES)


def pad(y: PyTree, x: PyTree, weights: np.ndarray | None) -> tuple[PyTree, PyTree, np.ndarray]:
    """Repeat the first row with weight zero."""
    rows = len(jax.tree.leaves(y)[0])
    size = padded_rows(rows)
    y, x = jax.tree.map(lambda leaf: with_copies(leaf, size), (y, x))
    return y, x, with_zeros(np.ones(rows) if weights is None else weights, size)


def with_copies(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Of its first entry."""
    return array.take(with_zeros(np.arange(array.shape[axis]), size), axis)


def with_zeros(array: AnyArray, *shape: int) -> np.ndarray:
    """`shape` is that of the leading axes."""
    padded = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def padded_rows(rows: int) -> int:
    """It depends on nothing else, since it changes the rounding error."""
    return min((size for size in _SMALL_SIZES if size >= rows), default=_within_an_eighth(rows))


def padded_count(count: int, rows: int, least: int = 0) -> int:
    """For a number of groups, or of rows in a group. Small data can afford more padding."""
    if rows > _SMALL_SIZES[-1] or count > _SMALL_SIZES[-1]:
        return _within_an_eighth(count)
    return min(size for size in _SMALL_COUNTS if size >= max(count, least))


def _within_an_eighth(count: int) -> int:
    step = 2 ** max(count.bit_length() - 4, 0)
    return count + (step // 2 - count) % step
