"""Keeping single parameters between limits while a solver moves them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.numerics.cone import Cone


@dataclass(frozen=True, kw_only=True)
class Intervals(Cone):
    """The entries `indices` of a position lie between `lower` and `upper`, which may be infinite.

    Solvers stay `gaps` inside, since a derivative such as that of log θ may be NaN on a limit.
    """

    indices: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    gaps: Array

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, start: Array) -> "Intervals":
        """From every parameter's limits. The start gives their scale."""
        indices = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        lower, upper = (limit[indices].astype(start.dtype) for limit in (lower, upper))
        start = jax.lax.stop_gradient(start)[indices]
        room = jnp.minimum(abs(start - lower), abs(upper - start))
        room = jnp.where(room > 0, room, np.minimum(upper - lower, 1))
        largest = np.maximum(*(np.nan_to_num(abs(limit), posinf=0) for limit in (lower, upper)))
        eps = float(jnp.finfo(start.dtype).eps)
        gaps = eps**0.75 * room + 8 * eps * largest
        return cls(
            0,
            (1,) * len(indices),
            jnp.ones_like,
            indices=indices,
            lower=lower,
            upper=upper,
            gaps=gaps,
        )

    @property
    def span(self) -> Any:
        return self.indices

    def snap(self, position: Array) -> Array:
        held = jax.lax.stop_gradient(position)[self.span]
        nearer = jnp.where(held - self.lower < self.upper - held, self.lower, self.upper)
        snapped = nearer + (position[self.span] - held)
        on_limit = abs(held - nearer) < 4 * self.gaps
        return position.at[self.span].set(jnp.where(on_limit, snapped, position[self.span]))

    def curvature(self, position: Array, score: Array) -> Array:
        position, score = jax.lax.stop_gradient((position, score))
        held, slope = position[self.span], score[self.span]
        room = abs(jnp.where(slope > 0, self.upper, self.lower) - held) + self.gaps
        return jnp.diag(jnp.zeros_like(score).at[self.span].set(2 * abs(slope) / room))

    def _project(self, packed: Array) -> Array:
        return jnp.clip(packed, self.lower + self.gaps, self.upper - self.gaps)

    def _scale(self, position: Array, inverse: Array) -> Array:
        return jnp.diagonal(jax.lax.stop_gradient(inverse))[self.span] + self.gaps**2

    def _smallest(self, position: Array) -> Array:
        """In gaps, like `_negligible`."""
        held = jax.lax.stop_gradient(position)[self.span]
        return (jnp.minimum(held - self.lower, self.upper - held) / self.gaps).min()

    def _negligible(self, position: Array) -> Array:
        return jnp.asarray(4, position.dtype)
