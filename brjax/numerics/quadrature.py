"""Rules for summing or integrating a density, placed wherever its mass lies."""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.numerics.types import AnyArray, Scalar

LogDensity = Callable[[Array], Array]

BLOCK_NODES = 16
_NEGLIGIBLE = 34.0  # the fall in log mass beyond which a tail is left out
_BLOCK_LEVELS = 27
_BEND = 6.0
_CLUSTERED = 28
"""Points that approach an end of the support, each e times nearer than the last."""


class Extent(NamedTuple):
    """Where a density's mass lies."""

    mode: Array
    scale: Array
    lower: Array
    upper: Array


def locate(
    log_density: LogDensity, hint: Array, counts: bool = False, scores: LogDensity | None = None
) -> Extent:
    """Find the mode by zooming in from a geometric grid around `hint`, and then the tails.

    Those hold the third moments of the vector `scores` too, which may lie far beyond the mass.
    """
    dtype = hint.dtype

    def heights(points: Array) -> Array:
        values = jax.vmap(log_density)(jnp.round(jnp.maximum(points, 0)) if counts else points)
        usable = jnp.isfinite(values) & (points > -0.5 if counts else True)
        return jax.lax.stop_gradient(jnp.where(usable, values, -jnp.inf))

    def bracket(points: Array) -> tuple[Array, Array]:
        values = heights(points)
        # Rounding makes ties among counts; the middle one keeps both neighbours in reach.
        tied = values == values.max()
        best = jax.lax.div(jnp.argmax(tied) + len(points) - 1 - jnp.argmax(tied[::-1]), 2)
        around = jnp.clip(best + jnp.arange(-1, 2), 0, len(points) - 1)
        return points[around], values[around]

    def too_wide(state: tuple[int, Array, Array]) -> Array:
        zooms, points, values = state
        steep = values[1] - values.min() > 0.05
        return (zooms == 0) | (zooms < 16) & steep & (points[2] - points[0] > (1 if counts else 0))

    def zoom(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        zooms, (left, middle, right), _ = state
        ramp = np.linspace(-1, 1, len(offsets), dtype=dtype)
        between = middle + ramp * jnp.where(ramp < 0, middle - left, right - middle)
        return zooms + 1, *bracket(jnp.where(zooms == 0, hint + offsets, between))

    reach = np.geomspace(1, 2**30, 31) if counts else np.geomspace(1e-12, 1e18, 31)
    offsets, blank = np.concatenate([-reach[::-1], [0], reach]).astype(dtype), jnp.zeros(3, dtype)
    _, points, values = jax.lax.while_loop(too_wide, zoom, (0, blank, blank))
    mode = jnp.round(points[1]) if counts else points[1]

    # Rounding can flatten a density near the hint, so the search for its scale starts afresh.
    finest = 1 if counts else jnp.maximum(points[2] - points[0], jnp.abs(mode) * 1e-15) / 4
    doublings = 31 if counts else 96 if dtype == jnp.float64 else 64
    distances = finest * jnp.asarray(2.0 ** np.arange(doublings), dtype)
    sides = jnp.asarray([[-1], [1]], dtype)
    fall = values[1] - heights((mode + sides * distances).ravel()).reshape(2, -1)
    scale = jnp.where(fall > 0.25, distances, distances[-1]).min()
    matters = fall - jnp.log(jnp.maximum(distances / scale, 1)) < _NEGLIGIBLE
    if scores is not None:
        sizes = abs(jax.vmap(jax.vmap(scores))(mode + sides * distances))
        sizes = jax.lax.stop_gradient(jnp.where(jnp.isfinite(sizes), sizes, 0))
        usual = jnp.where((fall < 4)[..., None], sizes, 0).max((0, 1))
        growth = jnp.log(jnp.where(usual > 0, sizes / usual, 1).max(-1))
        matters |= fall - 3 * growth < _NEGLIGIBLE / 2
    below, above = 2 * jnp.where(matters, distances, distances[0] / 2).max(1)
    return Extent(
        mode, scale, jnp.maximum(mode - below, 0) if counts else mode - below, mode + above
    )


def find_ends(log_density: LogDensity, extent: Extent) -> tuple[Extent, Array]:
    """The extent without what lies beyond the support, and whether it ends there on each side."""
    outer = jnp.stack([extent.lower, extent.upper])[:, None]
    eighths = np.arange(1, 9, dtype=outer.dtype) / 8

    def fall(points: Array) -> Array:
        heights = jax.vmap(log_density)(jnp.append(extent.mode, points))
        falls = jnp.where(jnp.isfinite(heights[1:]), heights[0] - heights[1:], jnp.inf)
        return falls.reshape(points.shape)

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        inner, width = state
        inside = fall(inner + width * eighths) < 500
        passed = jnp.where(inside, eighths, 0).max(1, keepdims=True)
        return inner + width * passed, jnp.where(passed == 1, 0, width / 8)

    start = (jnp.full_like(outer, extent.mode), outer - extent.mode)
    inner, _ = jax.lax.fori_loop(0, jnp.finfo(outer.dtype).nmant // 3 + 1, narrow, start)
    beyond, within = fall(jnp.hstack([outer, inner + (extent.mode - inner) / 50])).T
    abrupt = (beyond >= 500) & (within < 100)
    lower, upper = jnp.where(abrupt, inner[:, 0], outer[:, 0])
    return extent._replace(lower=lower, upper=upper), abrupt


def sinh_grid(extent: Extent, nodes: int) -> Array:
    """Equally spaced t such that mode + scale·sinh(t) spans the extent."""
    first, last = (jnp.arcsinh((end - extent.mode) / extent.scale) for end in extent[2:])
    return first + (last - first) * jnp.linspace(0, 1, nodes, dtype=first.dtype)


def double_sinh(
    first: AnyArray, last: AnyArray, shares: AnyArray, numpy: ModuleType = jnp
) -> tuple[Array, Array]:
    """t from `first` to `last`, and its slope in the share. It moves faster in heavy tails."""
    first, last = numpy.arcsinh(first / _BEND), numpy.arcsinh(last / _BEND)
    growth = numpy.exp(first + (last - first) * shares)
    return _BEND * (growth - 1 / growth) / 2, _BEND * (growth + 1 / growth) / 2 * (last - first)


def real_rule(
    located: tuple[Extent, Array], nodes: int, shift: Scalar, stride: float = 1
) -> tuple[Array, Array]:
    """Points and log weights of the trapezoid rule after a sinh map, which shortens heavy tails.

    Towards an abrupt end the points crowd geometrically: the integrand may be infinite there. The
    spacing is `stride` times that of so many `nodes`, and all points move on by its share `shift`.
    """
    extent, abrupt = located
    before, after = abrupt.astype(extent.mode.dtype) * min(_CLUSTERED, nodes // 4)
    spare = max(stride - 1, 0)  # so that the outermost points reach the ends, whatever the shift
    index = np.arange(0, nodes, stride, dtype=before.dtype) + stride * shift - before - spare
    length = nodes - 1 - before - after - 2 * spare
    # The index less a softplus at each abrupt end, and its slope.
    beyond = jnp.stack([-index, index - length])
    bends = abrupt[:, None] * jnp.logaddexp(beyond, 0)
    shares = (index + bends[0] - bends[1]) / length
    inside = jnp.exp(-bends)  # one less the slope of each bend
    slopes = inside.min(0) - (1 - inside.max(0))
    first, last = (jnp.arcsinh((end - extent.mode) / extent.scale) for end in extent[2:])
    t, stretch = double_sinh(first, last, shares)
    spacings = extent.scale * jnp.cosh(t) * stretch * slopes * (stride / length)
    return extent.mode + extent.scale * jnp.sinh(t), jnp.log(spacings)


def hermite_rule(nodes: int, dimensions: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Points and log weights for a mean over independent standard normals."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * dimensions).reshape(dimensions, nodes**dimensions).T
    return points[index].astype(dtype), np.log(weights / weights.sum())[index].sum(1).astype(dtype)


def lattice_rule(lower: Array, upper: Array, nodes: int) -> tuple[Array, Array]:
    """Integer points and log weights for a sum over lower, lower + 1, …, upper or beyond.

    The sum is exact when the nodes suffice. Otherwise the range is cut into blocks, each summed
    exactly for polynomials of degree 15. Blocks start short at zero, where counts are least smooth.
    """
    offsets, log_weights = (jnp.asarray(table, lower.dtype) for table in _block_rules())
    levels = jnp.arange(_BLOCK_LEVELS)[:, None]
    graded = jnp.maximum(jnp.arange(nodes // BLOCK_NODES) - 1, 0)
    candidates = jnp.minimum(levels, jnp.where(lower == 0, graded, _BLOCK_LEVELS))
    lengths = (BLOCK_NODES * 2**candidates).astype(lower.dtype)
    chosen = jnp.argmax(lengths.sum(1) > upper - lower)
    starts = lower + jnp.cumsum(lengths[chosen]) - lengths[chosen]
    level = candidates[chosen]
    return (starts[:, None] + offsets[level]).ravel(), log_weights[level].ravel()


@cache
def _block_rules() -> tuple[np.ndarray, np.ndarray]:
    """For blocks of 16, 32, 64, … integers: rounded Gauss points and their log weights."""
    degree = np.arange(1, BLOCK_NODES)
    offsets, log_weights = [], []
    for length in BLOCK_NODES * 2.0 ** np.arange(_BLOCK_LEVELS):
        # The Jacobi matrix of the discrete Legendre polynomials, on [−1, 1].
        beside = degree * np.sqrt((1 - (degree / length) ** 2) / (4 * degree**2 - 1))
        gauss, vectors = np.linalg.eigh(np.diag(beside, -1))
        centre = (length - 1) / 2
        points = np.round(gauss * length / 2 + centre)
        basis = [
            np.polynomial.legendre.legvander(at, BLOCK_NODES - 1).T
            for at in ((points - centre) * 2 / length, gauss)
        ]
        offsets.append(points)
        log_weights.append(np.log(np.linalg.solve(basis[0], basis[1] @ vectors[0] ** 2 * length)))
    return np.array(offsets), np.array(log_weights)
