"""Anderson acceleration of an iteration that converges linearly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


class History(NamedTuple):
    """Recent moves, newest first, and how each changed the step. Zeros stand for none.

    Any axes after those of the depth and the parameters run over separate iterations.
    """

    moves: Float[Array, "depth p *fits"]
    changes: Float[Array, "depth p *fits"]

    @classmethod
    def empty(cls, like: Array, depth: int) -> "History":
        return cls(*[jnp.zeros((depth, *like.shape), like.dtype)] * 2)

    def add(self, move: Array, change: Array) -> "History":
        return History(pushed(move, self.moves), pushed(change, self.changes))

    def extrapolate(self, step: Array, weighted_changes: Array, weighted: Array) -> Array:
        """Return the step from the mixture of recent iterates whose own step is shortest.

        The last two arguments are the changes and the step, times the metric of that length.
        """
        # The normal equations, with a ridge that trusts older moves less.
        gram, right = (
            jnp.sum(self.changes[:, None] * weighted_changes, 2),
            jnp.sum(self.changes * weighted, 1),
        )
        rows = [[*row, last] for row, last in zip(gram, right, strict=True)]
        for k, row in enumerate(rows):
            row[k] *= 1 + jnp.finfo(step.dtype).eps ** 0.5 * 10.0**k
        for k in range(len(rows)):
            pivot = [jnp.where(rows[k][k] > 0, entry / rows[k][k], 0) for entry in rows[k]]
            rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
            rows[k] = pivot
        return step - sum(
            row[-1] * total for row, total in zip(rows, self.moves + self.changes, strict=True)
        )


def pushed(newest: Array, rows: Array) -> Array:
    """Return the rows with a new one first, and without the oldest."""
    return jnp.concatenate([newest[None], rows[:-1]])
