"""A linear space with one more column, for fitting many candidate columns at once."""

import jax.numpy as jnp
from jax import Array

from brjax.core.spaces.linear import LinearSpace, rank_status, rank_tolerance
from brjax.numerics import linalg
from brjax.numerics.status import Status, first_failure, require


class BorderedSpace(LinearSpace):
    """`shared`, with `column` after its first design.

    Under `vmap` the shared designs stay unbatched, so a batch's sums are matrix products.
    """

    def __init__(self, shared: LinearSpace, column: Array, weights: Array) -> None:
        self._shared, self._at = shared, shared.blocks[0].stop
        self.width, self.shares = shared.width, weights / weights.sum()
        self.blocks = [slice(b.start + (b.start > 0), b.stop + 1) for b in shared.blocks]
        column = jnp.where(weights > 0, column, self.shares @ column)
        along = (column * shared.shares) @ shared.designs[0]
        residual = column - shared._times(0, along)
        length = jnp.sqrt(shared.shares @ residual**2)
        self._column = residual / length
        along = jnp.pad(along, (0, len(shared.basis) - self._at))
        self.basis = self._border(shared.basis, -shared.basis @ along / length, 1 / length)
        self.inverse_basis = self._border(shared.inverse_basis, along, length)
        # Rows of zero weight can hide a collinearity from the whitening, which counts them.
        pivot = linalg.whiten_gram(self._gram(0, 0, self.shares)).smallest_pivot
        self.status = first_failure(
            shared.status,
            rank_status(self.basis, jnp.linalg.norm(self.inverse_basis, axis=0)),
            require(pivot > rank_tolerance(column.dtype), Status.SINGULAR),
        )

    def for_batches(self) -> "BorderedSpace":
        return self

    def _border(self, matrix: Array, column: Array, corner: Array) -> Array:
        matrix = jnp.insert(matrix, self._at, 0, axis=0)
        return jnp.insert(matrix, self._at, jnp.insert(column, self._at, corner), axis=1)

    def _times(self, a: int, coefficients: Array) -> Array:
        if a:
            return self._shared._times(a, coefficients)
        own = coefficients[..., -1:] * self._column
        return self._shared._times(0, coefficients[..., :-1]) + own

    def _pull_back(self, values: Array) -> Array:
        shared, own = self._shared._pull_back(values), jnp.sum(values[0] * self._column)
        return jnp.concatenate([shared[: self._at], own[None], shared[self._at :]])

    def _gram(self, a: int, b: int, weights: Array) -> Array:
        if b < a:
            return self._gram(b, a, weights).T
        gram = self._shared._gram(a, b, weights)
        if a:
            return gram
        weighted = weights * self._column
        edge = weighted @ self._shared.designs[b]
        gram = jnp.vstack([gram, edge])
        if b:
            return gram
        return jnp.column_stack([gram, jnp.append(edge, jnp.sum(weighted * self._column))])

    def _leverages(self, a: int, b: int, matrix: Array) -> Array:
        if b < a:
            return self._leverages(b, a, matrix.T)
        if a:
            return self._shared._leverages(a, b, matrix)
        if b:
            edge = self._shared._times(b, matrix[-1])
            return self._shared._leverages(0, b, matrix[:-1]) + self._column * edge
        edge = self._times(0, matrix[-1].at[:-1].add(matrix[:-1, -1]))
        return self._shared._leverages(0, 0, matrix[:-1, :-1]) + self._column * edge
