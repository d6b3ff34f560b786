"""Drawing responses, by inversion where possible so that common random numbers work."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from brjax.core.density import SUPPORTS, Density
from brjax.core.expectations.rules import Counts, rule_of
from brjax.core.keys import as_key
from brjax.numerics import inversion, quadrature, quick_quadrature, trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.samplers import uniforms
from brjax.numerics.types import PyTree

_CELLS = 128


def random_inputs(density: Density, key: Array, units: int, dtype: DTypeLike) -> Array:
    """What each unit's draw consumes: one or several uniform numbers, or a key."""
    if not density.can_draw:
        raise ValueError(
            "This needs data drawn from the model. "
            "Give `Model` one of `support`, `quantile` or `simulate`."
        )
    if density.sampler is not None:
        return uniforms(key, (density.sampler.uniforms, units), dtype).T
    if density.quantile is None and density.simulate is not None:
        return jax.random.split(key, units)
    return uniforms(key, (units,), dtype)


def mass(density: Density, eta: Array, y: PyTree, x: PyTree) -> Array:
    """Of a density over its `support`. An observed `y` guides the search for it."""
    rule = rule_of(replace(density, expected_loglik=None))
    assert rule is not None
    points = rule.finest_points(rule.locate(eta, y, x, as_key()))
    heights = jax.vmap(density.log_density, (None, 0, None))(eta, points.responses, x)
    return jnp.nansum(jnp.exp(points.log_weights + heights))


def quick_draw(
    density: Density, eta: Array, y: PyTree, x: PyTree, noise: Array
) -> tuple[PyTree, Array]:
    """As `draw_unit`, but the response may be one of a rule's points.

    Such draws give the means of smooth functions, and are found a hundred times faster. Their cost
    does not grow with the counts, which explode in a series at some trial parameters.
    """
    if density.quantile or density.simulate or density.atoms or density.support not in SUPPORTS:
        return draw_unit(density, eta, y, x, noise)
    if density.support == "counts":
        extent = density.extent(eta, x, y)
        counts, log_weights = quadrature.lattice_rule(
            extent.lower, extent.upper, Counts.default_size
        )
        masses = jnp.exp(log_weights + jax.vmap(density.on_counts(eta, x, y))(counts))
        count, total = inversion.listed_quantile(counts, jnp.nan_to_num(masses), noise)
        return count.astype(y.dtype), abs(total - 1) < _mass_tolerance(eta.dtype)
    on_line = density.on_line(eta, x)
    longest = np.inf if density.support == "real" else 3.0
    z, log_weights = quick_quadrature.place(on_line, density.to_line(y), longest).rule(0)
    masses = jnp.nan_to_num(jnp.exp(log_weights + jax.vmap(on_line)(z)))
    point, total = inversion.listed_quantile(z, masses, noise)
    quick = density.from_line(point)[0], abs(total - 1) < _mass_tolerance(eta.dtype)
    return _unless_poor(quick, lambda: draw_unit(density, eta, y, x, noise))


def draw_for_expectations(
    density: Density, eta: Array, y: PyTree, x: PyTree, noise: Array
) -> tuple[PyTree, Array]:
    """Return a draw by the quickest means that gives the right means of smooth functions."""
    if density.sampler is not None or y is None:
        return draw_unit(density, eta, y, x, noise)
    if density.support == "counts" and not (density.quantile or density.simulate):
        return small_count(quick_draw, density, eta, y, x, noise)
    return quick_draw(density, eta, y, x, noise)


def _unless_poor(
    quick: tuple[PyTree, Array], careful: Callable[[], tuple[PyTree, Array]]
) -> tuple[PyTree, Array]:
    return jax.lax.cond(
        any_in_batch(~quick[1]), lambda: trees.select(quick[1], quick, careful()), lambda: quick
    )


def small_count(
    draw: Callable[..., PyTree], density: Density, eta: Array, y: PyTree, x: PyTree, noise: Array
) -> tuple[PyTree, Array]:
    """`draw` for counts, without a search for their mass if it lies near zero."""
    eta, x = jax.lax.stop_gradient((eta, x))
    count, total = inversion.small_count_quantile(density.on_counts(eta, x, y), noise)
    quick = (
        count.astype((eta if y is None else y).dtype),
        abs(total - 1) < _mass_tolerance(eta.dtype),
    )
    return _unless_poor(quick, lambda: draw(density, eta, y, x, noise))


def _mass_tolerance(dtype: DTypeLike) -> float:
    """Draws feel a missing tail far less than third moments do."""
    return 1e-4 if dtype == jnp.float64 else 5e-3


def draw_unit(
    density: Density, eta: Array, y: PyTree, x: PyTree, noise: Array
) -> tuple[PyTree, Array]:
    """A response, and whether the density had mass 1. An observed `y` lends its type."""
    if density.sampler is not None:
        return density.sampler.draw(noise, eta, x), jnp.ones((), bool)
    if density.quantile is not None:
        return density.quantile(noise, eta, x), jnp.ones((), bool)
    if density.simulate is not None:
        return density.simulate(noise, eta, x), jnp.ones((), bool)
    if isinstance(density.support, tuple):
        values = density.listed_responses(y)
        masses = jnp.exp(jax.vmap(lambda value: density.log_density(eta, value, x))(values))
        response, total = inversion.listed_quantile(values, jnp.nan_to_num(masses), noise)
    elif density.support == "counts":
        extent = density.extent(eta, x, y)
        response, total = inversion.count_quantile(density.on_counts(eta, x, y), extent, noise)
        response = response if y is None else response.astype(y.dtype)
    else:
        extent, cells = density.extent(eta, x, y), density.nodes or _CELLS
        fixed = jax.lax.stop_gradient((eta, x))
        extent, _ = quadrature.find_ends(density.on_line(*fixed), extent)
        atoms = jnp.array(density.atoms, eta.dtype)
        # The lowest probabilities go to the atoms, and the rest to the continuous part.
        below = (
            jnp.cumsum(jnp.exp(jax.vmap(lambda atom: density.log_density(eta, atom, x))(atoms)))
            if density.atoms
            else jnp.zeros(1, eta.dtype)
        )
        share = jnp.where(noise > below[-1], (noise - below[-1]) / (1 - below[-1]), 0.5)
        z, total = inversion.real_quantile(density.on_line(eta, x), extent, share, cells)
        response, total = density.from_line(z)[0], total + below[-1]
        if density.atoms:
            response = jnp.append(atoms, response)[jnp.sum(noise > below)]
    return response, jnp.abs(total - 1) < _mass_tolerance(eta.dtype)
