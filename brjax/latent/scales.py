"""The parameterisations of a covariance matrix on which bias can be reduced."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.geometry.boundary import Bounded, Rescaled
from brjax.core.spaces.base import Space
from brjax.numerics.cone import Cone, semidefinite_factor, triangle
from brjax.numerics.types import PyTree

PARAMETERISATIONS = ("covariance", "cholesky", "correlation")
Map = Callable[[Array], Array]


def checked(parameterisation: str) -> str:
    if parameterisation not in PARAMETERISATIONS:
        raise ValueError(
            f"`parameterisation` must be one of {PARAMETERISATIONS}, not {parameterisation!r}."
        )
    return parameterisation


def geometry_on(
    parameterisation: str,
    space: Space,
    template: PyTree,
    coefficients: int,
    cone: Cone,
    plain: int = 0,
) -> Bounded:
    """The cone's first `plain` entries keep their own scale."""
    if not is_curved(parameterisation, cone.sizes):
        return Bounded(space, template, coefficients, cone=cone)
    forward, backward = _MAPS[parameterisation]

    def convert(change: Map, flat: Array) -> Array:
        start = cone.first + plain
        for size in cone.sizes[plain:]:
            block, lower = slice(start, start + triangle(size)), np.tril_indices(size)
            matrix = jnp.zeros((size, size), flat.dtype).at[lower].set(flat[block])
            flat, start = flat.at[block].set(change(matrix)[lower]), block.stop
        return flat

    return Rescaled(
        space,
        template,
        coefficients,
        cone=cone,
        forward=lambda position: convert(forward, space.to_reported(position)),
        backward=lambda values: space.to_working(convert(backward, values)),
    )


def is_curved(parameterisation: str, sizes: tuple[int, ...]) -> bool:
    return parameterisation == "cholesky" or (parameterisation == "correlation" and max(sizes) > 1)


# Each map takes a lower triangle, and the lower triangle of its result counts.


def _to_cholesky(lower: Array) -> Array:
    return semidefinite_factor(lower + jnp.tril(lower, -1).T)


def _from_cholesky(factor: Array) -> Array:
    # A standard deviation corrected past zero stops there; squaring would bring it back.
    factor = jnp.where(np.eye(len(factor), dtype=bool) & (factor < 0), 0, factor)
    return factor @ factor.T


def _deviations(lower: Array) -> Array:
    variances = jnp.diagonal(lower)
    products = jnp.outer(variances, variances)
    positive = (variances > 0) & (variances[:, None] > 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, products, 1)), 0)


def _to_correlation(lower: Array) -> Array:
    deviations = _deviations(lower)
    return lower / jnp.where(np.eye(len(lower), dtype=bool) | (deviations == 0), 1, deviations)


def _from_correlation(lower: Array) -> Array:
    return lower * jnp.where(np.eye(len(lower), dtype=bool), 1, _deviations(lower))


_MAPS: dict[str, tuple[Map, Map]] = {
    "cholesky": (_to_cholesky, _from_cholesky),
    "correlation": (_to_correlation, _from_correlation),
}
