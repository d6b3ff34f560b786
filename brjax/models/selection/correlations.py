"""Keeping correlations within their bounds while a solver moves them."""

from dataclasses import dataclass, replace
from typing import ClassVar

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
    has_regular_boundary: ClassVar[bool] = False

    def shorten(self, position: Array, step: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """A step also stays near: the likelihood can be flat in a correlation until near ±1."""
        near = replace(self, _centre=jax.lax.stop_gradient(position[self.span]))
        return Cone.shorten(near, position, step, inverse)

    def _within_reach(self, position: Array, score: Array, inverse: Array) -> Cone:
        return self

    def snap(self, position: Array) -> Array:
        return position

    def curvature(self, position: Array, score: Array) -> Array:
        position, score = jax.lax.stop_gradient((position, score))
        held, slope = position[self.span], score[self.span]
        room = abs(jnp.where(slope > 0, self.upper, self.lower) - held) + self._negligible(position)
        outward = slope * (2 * held - self.lower - self.upper) > 0
        return jnp.diag(jnp.zeros_like(score).at[self.span].set(2 * outward * abs(slope) / room))

    def _project(self, packed: Array) -> Array:
        if (centre := self._centre) is not None:
            packed = jnp.clip(packed, centre - (1 + centre) * 0.5, centre + (1 - centre) * 0.5)
        return jnp.clip(packed, self.lower, self.upper)

    def _smallest(self, position: Array) -> Array:
        held = jax.lax.stop_gradient(position)[self.span]
        return jnp.minimum(held - self.lower, self.upper - held).min()
