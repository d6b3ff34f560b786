"""Keeping single parameters between limits while a solver moves them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.numerics.cone import KEPT_SHARE, Cone
from brjax.numerics.linalg import invert_positive
from brjax.numerics.types import Scalar

_SPREAD = np.array([0.03, 0.97, 0.2, 0.8, 0.4, 0.6, 0.1])
"""Shares of an interval. Their number is prime, so that every stride visits each once."""


@dataclass(frozen=True, kw_only=True)
class Intervals(Cone):
    """The entries `indices` of a position lie between `lower` and `upper`, which may be infinite.

    Solvers stay `gaps` inside, since a derivative such as that of log θ may be NaN on a limit.
    """

    indices: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    gaps: Array
    _reach: tuple[Array, Array] | None = None
    """The limits of the next step, if they are nearer."""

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
        return cls.between(indices, lower, upper, eps**0.75 * room + 8 * eps * largest)

    @classmethod
    def between(
        cls, indices: np.ndarray, lower: np.ndarray, upper: np.ndarray, gaps: Array
    ) -> "Intervals":
        sizes = (1,) * len(indices)
        return cls(0, sizes, jnp.ones_like, indices=indices, lower=lower, upper=upper, gaps=gaps)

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

    def spread(self, start: Array) -> Array:
        """Each parameter visits every share of its interval, or several scales on a half-line."""
        count, held = len(_SPREAD), start[self.span]
        strides = 1 + np.arange(len(held)) % (count - 1)
        shares = _SPREAD[np.arange(count)[:, None] * strides % count].astype(start.dtype)
        is_below = np.isfinite(self.lower)
        limit, width = np.where(is_below, self.lower, self.upper), self.upper - self.lower
        room = jnp.where(abs(held - limit) > 4 * self.gaps, abs(held - limit), 1)
        distances = jnp.where(np.isfinite(width), shares * width, room * shares / (1 - shares))
        values = limit + jnp.where(is_below, distances, -distances)
        return jnp.tile(start, (count, 1)).at[:, self.span].set(values)

    def may_hide(self, position: Array, variances: Array) -> Array:
        return jnp.ones((), bool)

    def has_pole(
        self, function: Callable[[Array], Array], position: Array, errors: Scalar
    ) -> Array:
        """Over successive fourfold distances, a logarithm changes equally, and a line ever more."""
        held = position[self.span]
        room = self.gaps / jnp.finfo(position.dtype).eps ** 0.75
        scale = jnp.minimum(jnp.broadcast_to(errors, position.shape)[self.span], room)
        near = jnp.fmax(4 * self.gaps, 1e-3 * scale)
        is_lower = held - self.lower < self.upper - held
        limit = jnp.where(is_lower, self.lower, self.upper)
        is_near = abs(held - limit) < near

        def inside(gaps: Array) -> Array:
            moved = jnp.where(is_near, limit + jnp.where(is_lower, gaps, -gaps), held)
            return function(position.at[self.span].set(moved))

        multiples = np.array([[1], [4], [16]], position.dtype)
        first, second = abs(jnp.diff(jax.vmap(inside)(multiples * self.gaps)))
        return is_near.any() & (first > 0.05) & ~(second > 1.5 * first)

    @property
    def _limits(self) -> tuple[Array, Array]:
        return self._reach or (self.lower + self.gaps, self.upper - self.gaps)

    def _within_reach(self, position: Array, score: Array, inverse: Array) -> Cone:
        """A log-likelihood may be infinite at a limit, so a step reaches one only from near."""
        held, near = position[self.span], 0.1 * jnp.sqrt(self._scale(position, inverse))

        def reach(limit: Array) -> Array:
            room = jnp.where(jnp.isfinite(limit), held - limit, 0)
            return limit + jnp.where(abs(room) > near, KEPT_SHARE * room, 0)

        lower, upper = map(reach, self._limits)
        return replace(self, _reach=(lower, upper))

    def _multipliers(self, target: Array, cov: Array, scale: Array) -> tuple[Array, Array]:
        """By principal pivoting: at first in blocks, and then by Murty's rule, which must end."""
        if len(target) == 1:
            return super()._multipliers(target, cov, scale)
        (lower, upper), index = self._limits, np.arange(len(target))
        slack = self.gaps / 16 + 64 * jnp.finfo(target.dtype).eps * abs(target)

        def pivot(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, sides, _, _ = state  # 1 is held at the lower limit, and −1 at the upper
            is_held, wanted = sides != 0, jnp.where(sides > 0, lower, upper) - target
            block = jnp.where(is_held & is_held[:, None], cov, jnp.diag(jnp.ones_like(target)))
            multipliers = jnp.sum(invert_positive(block).matrix * jnp.where(is_held, wanted, 0), 1)
            reached = target + jnp.sum(cov * multipliers, 1)
            outside = jnp.sign(jnp.clip(reached, lower - slack, upper + slack) - reached)
            better = jnp.where(is_held, sides * (sides * multipliers >= 0), outside)
            is_wrong = (better != sides) & jnp.all(jnp.isfinite(multipliers))
            changes = is_wrong & ((count < 8) | (index == jnp.argmax(is_wrong)))
            return count + 1, jnp.where(changes, better, sides), multipliers, ~is_wrong.any()

        sides = jnp.sign(self._project(target) - target)
        *_, multipliers, solved = jax.lax.while_loop(
            lambda state: ~state[3] & (state[0] < 40 + 4 * len(target)),
            pivot,
            (jnp.zeros((), jnp.int32), sides, jnp.zeros_like(target), jnp.zeros((), bool)),
        )
        return multipliers, solved

    def _project(self, packed: Array) -> Array:
        return jnp.clip(packed, *self._limits)

    def _scale(self, position: Array, inverse: Array) -> Array:
        return jnp.diagonal(jax.lax.stop_gradient(inverse))[self.span] + self.gaps**2

    def _smallest(self, position: Array) -> Array:
        """In gaps, like `_negligible`."""
        held = jax.lax.stop_gradient(position)[self.span]
        return (jnp.minimum(held - self.lower, self.upper - held) / self.gaps).min()

    def _negligible(self, position: Array) -> Array:
        return jnp.asarray(4, position.dtype)
