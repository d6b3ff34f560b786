"""Solving a batch without making every fit wait for the slowest.

A chunk's slow fits are interrupted. Those of all chunks are then gathered and solved again from
their starts, so no result depends on the other fits in its batch.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.implicit import close, result_shapes
from brjax.numerics.types import PyTree

T = TypeVar("T")

_LEAST_CHUNKS = 8
_LEAST_CHUNK = 32
_WORTH_GATHERING = 4


def map_gathering(function: Callable[[PyTree, Array | None], T], items: PyTree, chunk: int) -> T:
    """`map_chunks` for `function(item, may_interrupt)`. It has no reverse-mode derivative.

    A result's `iterations` must be negative if it was interrupted.
    """
    count = trees.length(items)
    chunk = min(chunk, max(-(-count // _LEAST_CHUNKS), _LEAST_CHUNK))
    if chunk < _WORTH_GATHERING or count <= chunk:
        return map_chunks(lambda item: function(item, None), items, chunk)
    chunks = -(-count // chunk)
    chunk = -(-count // chunks)
    example = trees.take(items, slice(chunk)), jnp.ones((), bool)
    solve = close(jax.vmap(function, (0, None)), *example)

    # One loop serves both passes, so that the solver is compiled once.
    def advance(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        done, results = state

        def interrupted() -> Array:
            rows = jnp.flatnonzero(results.iterations < 0, size=chunk, fill_value=-1)
            return jnp.where(rows < 0, rows[0], rows).astype(done.dtype)

        following = jnp.minimum(done * chunk + jnp.arange(chunk, dtype=done.dtype), count - 1)
        rows = jax.lax.cond(done < chunks, lambda: following, interrupted)
        found = solve(trees.take(items, rows), done < chunks)
        return done + 1, jax.tree.map(lambda old, new: old.at[rows].set(new), results, found)

    def is_unfinished(state: tuple[Array, PyTree]) -> Array:
        done, results = state
        return (done < chunks) | jnp.any(results.iterations < 0)

    shapes = result_shapes(solve, *example)
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.while_loop(is_unfinished, advance, (jnp.zeros((), jnp.int32), empty))[1]
