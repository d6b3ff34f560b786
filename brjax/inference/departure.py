"""The u of the modified likelihood root, r* = r + log(u/r)/r."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from brjax.core.expectations.sample_space import SampleSpace
from brjax.core.likelihood import Likelihood
from brjax.core.point import Point
from brjax.core.spaces.partition import Partition

NEAR = 0.05
"""Within this many standard errors of the maximum, r* is nearly 0/0 and is interpolated."""


def log_departure(
    likelihood: Likelihood,
    interest: Callable[[Array], Array] | None,
    mask: Array,
    estimate: Array,
    held: Array,
) -> Array:
    """log |u|, for a function of the position, or else for the parameter that `mask` marks."""
    geometry, space = likelihood.geometry, SampleSpace(likelihood, estimate)
    if interest is None:
        log_u = space.log_departure(held, Partition(geometry, mask))
    else:
        geometry.require_dense("r* for a function of the parameters")
        slope = jax.grad(interest)(held)
        multiplier = (Point(likelihood, held).score @ slope) / (slope @ slope)
        row = jax.vjp(likelihood.space.to_working, slope)[1](slope)[0]
        tangent = Partition(geometry, mask, jnp.outer(mask, row))
        log_u = space.log_departure(held, tangent, multiplier * jax.hessian(interest)(held))
    return jnp.where(space.is_accurate, log_u, jnp.nan)
