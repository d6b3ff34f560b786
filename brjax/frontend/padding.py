"""Padding data with weightless rows, so that similar sizes share one compiled program."""

from typing import Any

import jax
import numpy as np

_SMALLEST = 32
_used: dict[Any, set[int]] = {}


def pad(data: Any, weights: np.ndarray, kind: Any) -> tuple[Any, np.ndarray]:
    """Repeat the first row with weight zero. `kind` tells apart programs that cannot be shared."""
    rows = len(weights)
    leaves, structure = jax.tree.flatten(data)
    sizes = _used.setdefault((kind, structure, *(leaf.shape[1:] for leaf in leaves)), set())
    # A new size leaves room to grow: a fixed ladder would recompile at every rung.
    roomy = rows + max(_SMALLEST, rows // 8)
    size = min((size for size in sizes if rows <= size <= 1.5 * roomy), default=roomy)
    sizes.add(size)
    index = np.concatenate([np.arange(rows), np.zeros(size - rows, int)])
    return jax.tree.map(lambda leaf: leaf[index], data), np.pad(weights, (0, size - rows))
