"""Padding data with weightless rows, so that similar sizes share one compiled program."""

from typing import Any

import jax
import numpy as np

_SMALL_SIZES = (62, 96, 144, 192, 288, 384, 576, 768, 1152, 1536)
"""Some way above the round numbers of rows, so that those can grow a little."""


def pad(y: Any, x: Any, weights: np.ndarray | None) -> tuple[Any, Any, np.ndarray]:
    """Repeat the first row with weight zero."""
    rows = len(jax.tree.leaves(y)[0])
    extra = _padded_size(rows) - rows
    index = np.pad(np.arange(rows), (0, extra))
    y, x = jax.tree.map(lambda leaf: leaf[index], (y, x))
    return y, x, np.pad(np.ones(rows) if weights is None else weights, (0, extra))


def _padded_size(rows: int) -> int:
    """It depends on nothing else, since it changes the rounding error."""
    if rows <= _SMALL_SIZES[-1]:
        return min(size for size in _SMALL_SIZES if size >= rows)
    step = 2 ** (rows.bit_length() - 4)
    return rows + (step // 2 - rows) % step
