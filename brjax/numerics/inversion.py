"""Quantiles of a density known only through its logarithm.

The tables do not depend on the probability, so a `vmap` over draws builds them once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from brjax.numerics.chunks import any_in_batch
from brjax.numerics.quadrature import Extent, LogDensity, sinh_grid

_STRIDE = 16
_SMALL = 512
_WIDEST = 2**23


def listed_quantile(values: Array, masses: Array, u: Array) -> tuple[Array, Array]:
    """The first value whose share of the cumulative mass reaches `u`, and the total mass."""
    cumulative = jnp.cumsum(masses)
    return values[jnp.sum(cumulative[:-1] < u * cumulative[-1])], cumulative[-1]


def small_count_quantile(log_mass: LogDensity, u: Array) -> tuple[Array, Array]:
    """As `count_quantile`, summing from zero until the mass is complete, or else giving up."""
    complete = 1 - jnp.finfo(u.dtype).eps ** 0.6

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, count = state
        for step in range(4):
            total += jnp.nan_to_num(jnp.exp(log_mass(first + step)), posinf=0)
            count += total < jnp.minimum(u, complete)
        return first + 4, total, count

    def is_incomplete(state: tuple[Array, Array, Array]) -> Array:
        first, total, _ = state
        return (first < _SMALL) & any_in_batch(total < complete)

    zero = jnp.zeros((), u.dtype)
    _, total, count = jax.lax.while_loop(is_incomplete, advance, (zero, zero, zero))
    return count, jnp.where(count < _SMALL, total, 0)


def count_quantile(log_mass: LogDensity, extent: Extent, u: Array) -> tuple[Array, Array]:
    """The least count whose cumulative mass reaches `u`, and the total mass."""
    upper = jnp.minimum(extent.upper, extent.lower + _WIDEST)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, count = state
        mass = jnp.exp(jax.vmap(log_mass)(first + jnp.arange(_STRIDE, dtype=first.dtype)))
        mass = jax.lax.stop_gradient(jnp.where(jnp.isfinite(mass), mass, 0))
        cumulative = total + jnp.cumsum(mass)
        # Past the last count with visible mass nothing is added, whatever rounding did to the sum.
        passed = (cumulative < u) & (cumulative < 1 - 64 * jnp.finfo(mass.dtype).eps)
        return first + _STRIDE, cumulative[-1], count + passed.sum(dtype=count.dtype)

    start = (extent.lower, jnp.zeros_like(upper), extent.lower)
    resolved = upper + 1 > upper
    _, total, count = jax.lax.while_loop(lambda s: resolved & (s[0] <= upper), advance, start)
    return jnp.minimum(count, upper), total


def ratio_quantile(
    log_mass: LogDensity, ratio: Callable[[Array], Array], cumulants: tuple[Array, ...], u: Array
) -> Array:
    """As `count_quantile` for a light-tailed count, far faster, by ratio(k) = mass(k + 1)/mass(k).

    For a variance above 1e5 (300 in float32) the first three `cumulants` give the quantile, by
    Cornish and Fisher's expansion. Its error in probability is of the order of 1/variance.
    """
    mean, variance, third = cumulants
    wide = variance > (1e5 if u.dtype == jnp.float64 else 300)
    z, deviation = ndtri(u), jnp.sqrt(variance)
    expansion = jnp.round(
        mean + deviation * z + third / jnp.where(wide, variance, 1) * (z**2 - 1) / 6
    )
    first = jnp.maximum(jnp.floor(mean - 8.5 * deviation), 0)
    last = jnp.where(wide, -1, mean + 9 * deviation + 20)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, rest = state
        for _ in range(4):
            passed = rest > mass
            count, mass, rest = (
                count + passed,
                mass * jnp.where(passed, ratio(count), 1),
                rest - mass * passed,
            )
        return count, mass, rest

    def is_below(state: tuple[Array, Array, Array]) -> Array:
        count, mass, rest = state
        return (rest > mass) & (mass > 0) & (count < last)

    count, _, _ = jax.lax.while_loop(
        is_below,
        advance,
        (first, jnp.exp(log_mass(first)), u),
    )
    return jnp.where(wide, expansion, count)


def real_quantile(
    log_density: LogDensity, extent: Extent, u: Array, cells: int
) -> tuple[Array, Array]:
    """The `u` quantile, differentiable in what `log_density` closes over, and the total mass.

    The density is a quartic in each cell of a sinh grid, through five Gauss points.
    """
    edges = sinh_grid(extent, cells + 1)
    width = (edges[-1] - edges[0]) / cells
    gauss = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
    t = (edges[:-1, None] + width * gauss.astype(edges.dtype)).ravel()
    points = extent.mode + extent.scale * jnp.sinh(t)
    usable = jax.lax.stop_gradient(jax.vmap(log_density)(points))
    usable = jnp.isfinite(usable) & (usable > jnp.log(jnp.finfo(t.dtype).tiny))
    heights = jax.vmap(log_density)(jnp.where(usable, points, extent.mode))
    density = jnp.where(usable, jnp.exp(heights), 0) * extent.scale * jnp.cosh(t) * width
    to_integral = np.linalg.inv(np.vander(gauss)).T / np.arange(5, 0, -1)
    integrals = density.reshape(cells, 5) @ to_integral.astype(t.dtype)
    masses = integrals.sum(1)
    cumulative = jnp.cumsum(masses)

    target = u * cumulative[-1]
    cell = jnp.minimum(jnp.searchsorted(cumulative, target), cells - 1)
    within = target - (cumulative - masses)[cell]
    coefficients = integrals[cell]
    fraction = within / masses[cell]
    for _ in range(4):
        mass, slope = jax.jvp(
            lambda s: s * jnp.polyval(coefficients, s), (fraction,), (jnp.ones_like(fraction),)
        )
        fraction = jnp.clip(fraction + (within - mass) / slope, -0.01, 1.01)
    return extent.mode + extent.scale * jnp.sinh(edges[cell] + width * fraction), cumulative[-1]
