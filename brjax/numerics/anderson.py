"""Anderson acceleration of an iteration that converges linearly."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class History(NamedTuple):
    """Recent moves, newest first, and how each changed the step. Zeros stand for none."""

    moves: tuple[Array, ...]
    changes: tuple[Array, ...]

    @classmethod
    def empty(cls, like: Array, depth: int) -> "History":
        return cls(*[(jnp.zeros_like(like),) * depth] * 2)

    def add(self, move: Array, change: Array) -> "History":
        return History((move, *self.moves[:-1]), (change, *self.changes[:-1]))

    def extrapolate(self, step: Array, weighted_changes: Sequence[Array], weighted: Array) -> Array:
        """The step from the mixture of recent iterates whose own step is shortest.

        The last two arguments are the changes and the step, times the metric of that length.
        """
        # The normal equations, with a ridge that trusts older moves less.
        rows = [[jnp.sum(c * w) for w in (*weighted_changes, weighted)] for c in self.changes]
        for k, row in enumerate(rows):
            row[k] *= 1 + jnp.finfo(step.dtype).eps ** 0.5 * 10.0**k
        for k in range(len(rows)):
            pivot = [jnp.where(rows[k][k] > 0, entry / rows[k][k], 0) for entry in rows[k]]
            rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
            rows[k] = pivot
        return step - sum(
            row[-1] * (move + change) for row, move, change in zip(rows, *self, strict=True)
        )
