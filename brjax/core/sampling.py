"""Drawing responses, by inversion where possible so that common random numbers work."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.density import Density
from brjax.numerics import inversion, quadrature

_CELLS = 128


def random_inputs(density: Density, key: Array, units: int, dtype: Any) -> Array:
    """What each unit's draw consumes: a uniform number, or a key."""
    if not density.can_draw:
        raise ValueError(
            "This needs data drawn from the model. "
            "Give `Model` one of `support`, `quantile` or `simulate`."
        )
    if density.quantile is None and density.simulate is not None:
        return jax.random.split(key, units)
    return jax.random.uniform(key, (units,), dtype, minval=jnp.finfo(dtype).eps / 4)


def draw_unit(density: Density, eta: Array, y: Any, x: Any, noise: Array) -> tuple[Any, Array]:
    """A response, and whether the density had mass 1. An observed `y` lends its type."""
    if density.quantile is not None:
        return density.quantile(noise, eta, x), jnp.ones((), bool)
    if density.simulate is not None:
        return density.simulate(noise, eta, x), jnp.ones((), bool)
    if isinstance(density.support, tuple):
        values = density.listed_responses(y)
        mass = jnp.exp(jax.vmap(lambda value: density.log_density(eta, value, x))(values))
        cumulative = jnp.cumsum(jnp.nan_to_num(mass))
        total = cumulative[-1]
        response = values[jnp.sum(cumulative[:-1] < noise * total)]
    elif density.support == "counts":
        extent = density.extent(eta, x, y)
        response, total = inversion.count_quantile(density.on_counts(eta, x, y), extent, noise)
        response = response if y is None else response.astype(y.dtype)
    else:
        extent, cells = density.extent(eta, x, y), density.nodes or _CELLS
        fixed = jax.lax.stop_gradient((eta, x))
        extent, _ = quadrature.find_ends(density.on_line(*fixed), extent)
        z, total = inversion.real_quantile(density.on_line(eta, x), extent, noise, cells)
        response = density.from_line(z)[0]
    # Draws feel a missing tail far less than third moments do.
    return response, jnp.abs(total - 1) < (1e-4 if eta.dtype == jnp.float64 else 5e-3)
