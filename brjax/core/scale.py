"""The scale on which bias is reduced, where it is not that of the parameters themselves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics.elimination import eliminate


class Scale(NamedTuple):
    """φ = forward(γ) and γ = backward(φ), for working coordinates γ."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]

    def slope(self, position: Array) -> Array:
        return jax.jacfwd(self.forward)(position)

    def curvature(self, position: Array) -> Array:
        return jax.jacfwd(self.slope)(position)

    def to_working(self, position: Array, change: Array) -> Array:
        """A small change in φ, as one in γ."""
        return jax.jvp(self.backward, (self.forward(position),), (change,))[1]

    def offset(self, position: Array, cov: Array, by_median: Array | bool) -> Array:
        """What curvature adds to φ's mean bias, or its median bias, in working coordinates."""
        slope, curvature = self.slope(position), self.curvature(position)
        columns = slope @ cov
        along = jnp.einsum("rab,ra,rb->r", curvature, columns, columns) / jnp.sum(
            columns * slope, 1
        )
        bias = jnp.sum(curvature * cov, (1, 2)) - jnp.where(by_median, along, 0)
        return self.to_working(position, bias / 2)

    def steering(self, position: Array, cov: Array, by_median: Array | bool) -> tuple[Array, Array]:
        """A smaller `cov` to scale steps by, since near a boundary the offset changes very fast."""
        position, cov = jax.lax.stop_gradient((position, cov))
        _, factor, inverse_factor, _ = eliminate(cov)
        change = jax.jacfwd(self.offset)(position, cov, by_median)
        change = inverse_factor.T @ change @ factor.T
        squares, vectors = jnp.linalg.eigh(change @ change.T + change.T @ change)
        half = vectors.T @ factor
        return half.T @ (half / jnp.sqrt(1 + abs(squares))[:, None]), jnp.ones((), bool)
