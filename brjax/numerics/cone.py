"""Keeping covariance matrices positive semidefinite while a solver moves them.

A symmetric matrix is packed as its lower triangle, row by row, with off-diagonal entries times √2.
Lengths of packed vectors are then Frobenius norms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from brjax.numerics.linalg import invert_general, invert_positive, times
from brjax.numerics.scoring import Evaluation
from brjax.numerics.settings import tracing
from brjax.numerics.types import AnyArray, Scalar

_MAX_NEWTON = 40
KEPT_SHARE = 0.25
"""Of its distance from the boundary, what a parameter keeps in a step that is not to be trusted."""


def triangle(size: int) -> int:
    return size * (size + 1) // 2


def side_of(entries: int) -> int:
    """The inverse of `triangle`."""
    return int((2 * entries) ** 0.5)


def pack(matrix: AnyArray) -> Any:
    rows, columns = np.tril_indices(matrix.shape[-1])
    factors = np.where(rows == columns, 1, 2**0.5).astype(matrix.dtype)
    return matrix[..., rows, columns] * factors


def unpack(packed: AnyArray, size: int) -> Any:
    rows, columns = np.indices((size, size))
    lower, upper = np.maximum(rows, columns), np.minimum(rows, columns)
    factors = np.where(rows == columns, 1, 0.5**0.5).astype(packed.dtype)
    return packed[..., lower * (lower + 1) // 2 + upper] * factors


def semidefinite_factor(matrix: Array) -> Array:
    """The lower Cholesky factor, with a zero column for each dimension that is missing."""
    columns, rest = [], matrix
    for k in range(len(matrix)):
        present = rest[k, k] > 64 * jnp.finfo(matrix.dtype).eps * matrix[k, k]
        column = rest[:, k] / jnp.sqrt(jnp.where(present, rest[k, k], 1))
        columns.append(jnp.where(present & (np.arange(len(matrix)) >= k), column, 0))
        rest -= jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, 1)


@dataclass(frozen=True)
class Cone:
    """From `first` on, a position holds packed matrices of the given sizes, one after another."""

    first: int
    sizes: tuple[int, ...]
    unit: Callable[[Array], Array]
    """A variance beside which the matrices' eigenvalues are large or small."""
    margin: bool = False
    """Whether to keep just inside, for equations that are infinite on the boundary."""
    _kept: Array | None = None
    """What must be left of the matrices after a step, if it is not zero."""
    has_regular_boundary: ClassVar[bool] = True
    """Whether the model is an ordinary one there, as it is when a variance is zero."""

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + sum(map(triangle, self.sizes)))

    def matrices(self, position: Array) -> list[Array]:
        blocks = self._blocks(position[self.span])
        return [unpack(block, size) for block, size in zip(blocks, self.sizes, strict=True)]

    def clip(self, position: Array) -> Array:
        """The nearest feasible position."""
        floor = self._floor(position)
        return position.at[self.span].set(self._project(position[self.span] - floor) + floor)

    def inflate(self, position: Array, cov: Array) -> Array:
        """A position well inside: each matrix gains half its entries' conditional errors."""
        precision = jnp.diagonal(invert_positive(cov).matrix)[self.span]
        return position.at[self.span].add(self._identities(position) / jnp.sqrt(precision) / 2)

    def contains(self, position: Array) -> Array:
        return self._smallest(position) > -self._negligible(position)

    def touches(self, position: Array) -> Array:
        return self._smallest(position) < self._negligible(position)

    def snap(self, position: Array) -> Array:
        """Make what is negligible exactly zero, leaving the derivatives as they are."""
        fixed = jax.lax.stop_gradient(position)
        if self.margin:
            fixed = fixed.at[self.span].add(-self._floor(fixed))
        tiny = [
            jnp.full(len(block), jnp.linalg.norm(block) < self._negligible(fixed))
            for block in self._blocks(fixed[self.span])
        ]
        fixed = fixed.at[self.span].set(jnp.where(jnp.concatenate(tiny), 0, fixed[self.span]))
        return fixed + (position - jax.lax.stop_gradient(position))

    def curvature(self, position: Array, score: Array) -> Array:
        """What the boundary adds to the information where the score points out of the cone.

        This is the curvature that Cholesky factors would see. With it, a maximum on the boundary
        has a definite information, which is all but infinite across the boundary.
        """
        position, score = jax.lax.stop_gradient((position, score))
        parts = []
        for matrix, outward in zip(
            self.matrices(position), self._blocks(-score[self.span]), strict=True
        ):
            size, identity = len(matrix), np.eye(len(matrix), dtype=matrix.dtype)
            inverse = invert_positive(matrix + self._negligible(position) * identity).matrix
            axes = unpack(np.eye(len(outward), dtype=matrix.dtype), size)
            half = times(times(unpack(_positive_part(outward, size), size), axes), inverse)
            parts.append(pack(half + half.transpose(0, 2, 1)))
        return jnp.pad(block_diag(*parts), (self.first, len(position) - self.span.stop))

    def spread(self, start: Array) -> Array | None:
        """Return starts across the region, if it has a scale of its own."""
        return None

    def may_hide(self, position: Array, variances: Array) -> Array:
        """A variance of zero may, and so may a large one that the data hardly determine."""
        estimates, errors = position[self.span], jnp.sqrt(variances[self.span])
        return self.touches(position) | jnp.any((estimates > 4) & (errors > estimates / 2))

    def has_pole(
        self, function: Callable[[Array], Array], position: Array, errors: Scalar
    ) -> Array | bool:
        return False

    def shorten(self, position: Array, step: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """The feasible step nearest to `step`, in the metric whose inverse is given.

        Also the multipliers that hold it back, and whether they were found.
        """
        span, inverse = self.span, jax.lax.stop_gradient(inverse)
        target = jax.lax.stop_gradient(position + step)[span] - self._floor(position)
        target -= 0 if self._kept is None else self._kept
        scale = self._scale(position, inverse)
        multipliers, solved = self._multipliers(target, inverse[span][:, span], scale)
        return step + jnp.sum(inverse[:, span] * multipliers, 1), multipliers, solved

    def confine(self, position: Array, free: Evaluation, inverse: Array) -> Evaluation:
        """The best feasible step, in the metric whose inverse is given, in place of the free."""
        span, floor, scale = self.span, self._floor(position), self._scale(position, inverse)
        near = self._within_reach(*jax.lax.stop_gradient((position, free.score, inverse)))
        step, multipliers, solved = near.shorten(position, free.step, inverse)
        score = free.score.at[span].add(multipliers)
        # This form of the optimality conditions is the one that can be differentiated.
        inside = position[span] - floor
        residual = self._project(inside + scale * free.score[span]) - inside
        residual = free.residual.at[span].set(residual)
        return free._replace(
            residual=residual,
            step=step,
            size=jnp.sqrt(jnp.abs(jnp.sum(step * score))),
            score=score,
            definite=free.definite & solved,
        )

    def _within_reach(self, position: Array, score: Array, inverse: Array) -> "Cone":
        """While the other parameters are far off, a step to zero could pass over the maximum."""
        others = score.at[self.span].set(0)
        is_far = jnp.sum(others * jnp.sum(inverse * others, 1)) > 9
        inside = position[self.span] - self._floor(position)
        return replace(self, _kept=jnp.where(is_far, KEPT_SHARE * inside, 0))

    def _scale(self, position: Array, inverse: Array) -> Array:
        variances = self._blocks(jnp.diagonal(jax.lax.stop_gradient(inverse))[self.span])
        least = self._negligible(position) ** 2
        return jnp.concatenate([jnp.full(len(v), v.mean() + least) for v in variances])

    def _multipliers(self, target: Array, cov: Array, scale: Array) -> tuple[Array, Array]:
        """λ such that λ and target + cov λ are both feasible, and orthogonal.

        Newton's method on Robinson's (1992) normal map, whose unknown is target + (cov − scale) λ.
        """
        if len(target) == 1:
            return (self._project(target) - target) / scale, jnp.ones((), bool)

        def multipliers(point: Array) -> Array:
            return (self._project(point) - point) / scale

        def error(point: Array) -> Array:
            return self._project(point) - target - jnp.sum(cov * multipliers(point), 1)

        def is_solved(point: Array) -> Array:
            tolerance = jnp.finfo(target.dtype).eps ** 0.75
            return ~jnp.any(abs(error(point)) > tolerance * (jnp.sqrt(scale) + abs(point)))

        def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, point = state
            step = invert_general(jax.jacfwd(error)(point))[0].matrix @ error(point)
            # Full steps can cycle between faces; every other one is halved if they have not ended.
            return count + 1, point - jnp.where((count > 7) & (count % 2 == 0), step / 2, step)

        _, point = jax.lax.while_loop(
            lambda state: (state[0] < _MAX_NEWTON) & ~is_solved(state[1]),
            newton,
            (jnp.zeros((), jnp.int32), target),
        )
        return multipliers(point), is_solved(point)

    def _blocks(self, packed: Array) -> list[Array]:
        ends = np.cumsum([triangle(size) for size in self.sizes])
        return [packed[end - triangle(k) : end] for end, k in zip(ends, self.sizes, strict=True)]

    def _project(self, packed: Array) -> Array:
        blocks = zip(self._blocks(packed), self.sizes, strict=True)
        return jnp.concatenate([_positive_part(block, size) for block, size in blocks])

    def _smallest(self, position: Array) -> Array:
        matrices = self.matrices(jax.lax.stop_gradient(position))
        return jnp.stack([_smallest_eigenvalue(matrix) for matrix in matrices]).min()

    def _negligible(self, position: Array) -> Array:
        position = jax.lax.stop_gradient(position)
        eps = float(jnp.finfo(position.dtype).eps)
        return eps**0.45 * self.unit(position) + 64 * eps * abs(position[self.span]).max()

    def _floor(self, position: Array) -> Array | float:
        if not self.margin:
            return 0.0
        return self._identities(position) * self._negligible(position) / 2

    def _identities(self, like: Array) -> np.ndarray:
        return np.concatenate([pack(np.eye(size, dtype=like.dtype)) for size in self.sizes])


def _smallest_eigenvalue(m: Array) -> Array:
    if len(m) == 2:
        return (m[0, 0] + m[1, 1]) / 2 - jnp.hypot((m[0, 0] - m[1, 1]) / 2, m[0, 1])
    return m[0, 0] if len(m) == 1 else jnp.linalg.eigvalsh(m)[0]


def _positive_part(packed: Array, size: int) -> Array:
    if size == 1:
        return jnp.where(packed > 0, packed, 0)
    if size > 2:
        return pack(_positive_matrix(unpack(packed, size)))
    # The eigenvalues are centre ± radius.
    identity, centre = np.array([1, 0, 1], packed.dtype), (packed[0] + packed[2]) / 2
    square = ((packed[0] - packed[2]) / 2) ** 2 + packed[1] ** 2 / 2
    mixed = square > centre**2
    radius = jnp.sqrt(jnp.where(mixed, square, 1))
    rank_one = (centre + radius) / (2 * radius) * (packed + (radius - centre) * identity)
    return jnp.where(mixed, rank_one, jnp.where(centre > 0, packed, 0))


@jax.custom_jvp
def _positive_matrix(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.where(values[0] > 0, matrix, (vectors * jnp.maximum(values, 0)) @ vectors.T)


@_positive_matrix.defjvp
@tracing()
def _positive_matrix_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences, which unlike the eigenvectors' derivatives survive ties."""
    values, vectors = jnp.linalg.eigh(*primals)
    positive, total = jnp.maximum(values, 0), abs(values) + abs(values)[:, None]
    slopes = (positive + positive[:, None]) / jnp.where(total > 0, total, 1)
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _positive_matrix(*primals), jnp.where(values[0] > 0, tangents[0], change)
