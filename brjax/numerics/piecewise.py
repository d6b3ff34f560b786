"""Finding a function's jumps and kinks, and a quadrature rule whose panels end at them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.numerics.chunks import any_in_batch, map_chunks
from brjax.numerics.types import AnyArray

PANEL_NODES = 8
_GRID = np.linspace(0, 1, 17)
_CHEBYSHEV = np.cos(np.pi * np.arange(PANEL_NODES + 1) / PANEL_NODES)
_HIGHEST = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, PANEL_NODES))[-2:]

Function = Callable[[Array], Array]
"""Of a number, and gives a vector whose entries are of comparable size."""


def sharpest_bend(
    function: Function, lower: Array, upper: Array, chunk: int = len(_GRID)
) -> tuple[Array, Array, Array]:
    """Where in the interval the function is least smooth, to rounding error; and how much.

    That is its second difference there on the first grid, and on the last. Only a jump keeps it.
    """

    def zoom(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        points = ends[0] + (ends[1] - ends[0]) * _GRID.astype(lower.dtype)
        second = jnp.diff(map_chunks(function, points, chunk), 2, axis=0)
        second = jnp.where(jnp.isfinite(second), second, 0)
        bends = abs(second - second.mean(0)).max(1)
        return (points[jnp.argmax(bends)], points[jnp.argmax(bends) + 2]), bends.max()

    zooms = 10 if lower.dtype == jnp.float64 else 5
    (lower, upper), bends = jax.lax.scan(zoom, (lower, upper), length=zooms)
    return (lower + upper) / 2, bends[0], bends[-1]


def split_panels(function: Function, edges: Array, most: int, wanted: Array) -> tuple[Array, Array]:
    """The edges with `most` more, at the function's jumps and kinks; and whether it has any.

    Those that are not needed repeat the middle edge.
    """
    precise = edges.dtype == jnp.float64
    inset, tolerance = (1e-8, 1e-5) if precise else (1e-4, 1e-2)
    count = len(edges) + most

    def inner_ends(edges: Array, panel: AnyArray) -> tuple[Array, Array]:
        return edges[panel] + inset, edges[panel + 1] - inset

    def split(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        done, edges, _, found = state
        lower, upper = inner_ends(ordered := jnp.sort(edges), np.arange(count - 1))
        points = (
            lower[:, None] + (upper - lower)[:, None] * (1 + _CHEBYSHEV.astype(edges.dtype)) / 2
        )
        values = jax.vmap(function)(points.ravel()).reshape(*points.shape, -1)
        values = jnp.where(jnp.isfinite(values) & (upper > lower)[:, None, None], values, 0)
        sizes = jnp.maximum(abs(values).max((0, 1)), jnp.finfo(edges.dtype).tiny)
        # A smooth function's highest Chebyshev coefficients are negligible.
        errors = abs(_HIGHEST.astype(edges.dtype) @ values / sizes).max((1, 2)) * (upper - lower)
        rough = wanted & (errors.max() > tolerance)
        ends = inner_ends(ordered, jnp.argmax(errors))
        where = jax.lax.cond(
            any_in_batch(rough),
            lambda: sharpest_bend(lambda at: function(at) / sizes, *ends)[0],
            lambda: ends[0],
        )
        return (
            done + 1,
            edges.at[done].set(jnp.where(rough, where, edges[done])),
            rough,
            found | rough,
        )

    def is_unfinished(state: tuple[Array, ...]) -> Array:
        done, _, rough, _ = state
        return (done < most) & any_in_batch(rough)

    spare = jnp.append(jnp.full(most, edges[len(edges) // 2]), edges)
    start = jnp.zeros((), jnp.int32), spare, wanted, jnp.zeros((), bool)
    _, edges, _, found = jax.lax.while_loop(is_unfinished, split, start)
    return jnp.sort(edges), found


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Points and log weights."""
    nodes, weights = (a.astype(edges.dtype) for a in np.polynomial.legendre.leggauss(PANEL_NODES))
    halves = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), jnp.log(halves * weights).ravel()
