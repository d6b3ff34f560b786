"""Keeping correlations within their bounds while a solver moves them."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from brjax.numerics.cone import Cone


@dataclass(frozen=True)
class Box(Cone):
    """In place of matrices, correlations, each between `lower` and `upper`."""

    lower: Array | float = -1.0
    upper: Array | float = 1.0
    _centre: Array | None = None

    def shorten(self, position: Array, step: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """A step also stays near: a correlation's likelihood is flat until it drops."""
        near = replace(self, _centre=jax.lax.stop_gradient(position[self.span]))
        return Cone.shorten(near, position, step, inverse)

    def snap(self, position: Array) -> Array:
        return position

    def curvature(self, position: Array, force: Array) -> Array:
        position, force = jax.lax.stop_gradient((position, force))
        held, push = position[self.span], force[self.span]
        room = abs(jnp.where(push > 0, self.upper, self.lower) - held) + self._negligible(position)
        outward = push * (2 * held - self.lower - self.upper) > 0
        return jnp.diag(jnp.zeros_like(force).at[self.span].set(2 * outward * abs(push) / room))

    def _project(self, packed: Array) -> Array:
        if (centre := self._centre) is not None:
            packed = jnp.clip(packed, centre - (1 + centre) * 0.5, centre + (1 - centre) * 0.5)
        return jnp.clip(packed, self.lower, self.upper)

    def _smallest(self, position: Array) -> Array:
        held = jax.lax.stop_gradient(position)[self.span]
        return jnp.minimum(held - self.lower, self.upper - held).min()
