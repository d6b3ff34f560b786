"""Arrow matrices: a dense corner for a few leading parameters, and a small block for each stratum.

A vector holds the leading entries, and then the strata's, one stratum after another. The functions
here also take a dense matrix, which is an arrow without strata.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from brjax.numerics import linalg
from brjax.numerics.types import Scalar


class Arrow(eqx.Module):
    """A matrix that is zero but for its leading rows and columns and its diagonal blocks."""

    corner: Float[Array, "p p"]
    side: Float[Array, "strata k p"]
    """The strata's rows in the leading columns."""
    top: Float[Array, "strata k p"]
    """Likewise, the strata's columns in the leading rows."""
    blocks: Float[Array, "strata k k"]

    @property
    def T(self) -> "Arrow":
        return Arrow(self.corner.T, self.top, self.side, self.blocks.transpose(0, 2, 1))

    def __neg__(self) -> "Arrow":
        return jax.tree.map(jnp.negative, self)

    def __add__(self, other: "Arrow") -> "Arrow":
        return jax.tree.map(jnp.add, self, other)

    def __matmul__(self, vector: Array) -> Array:
        head, rest = _split(vector, self.side)
        below = self.side @ head + jnp.sum(self.blocks * rest[:, None], 2)
        return jnp.append(self.corner @ head + jnp.tensordot(rest, self.top, 2), below)


class ArrowInverse(eqx.Module):
    """blockdiag(0, blocks) + U corner Uᵀ, where U stacks the identity on −slopes."""

    corner: Float[Array, "p p"]
    slopes: Float[Array, "strata k p"]
    blocks: Float[Array, "strata k k"]

    def __matmul__(self, vector: Array) -> Array:
        head, rest = _split(vector, self.slopes)
        head = self.corner @ (head - jnp.tensordot(rest, self.slopes, 2))
        return jnp.append(head, jnp.sum(self.blocks * rest[:, None], 2) - self.slopes @ head)

    def diagonal(self) -> Array:
        shared = jnp.sum(self.slopes @ self.corner * self.slopes, 2)
        return jnp.append(jnp.diagonal(self.corner), jnp.diagonal(self.blocks, 0, 1, 2) + shared)


Matrix: TypeAlias = Array | Arrow | ArrowInverse
"""An information or its inverse: dense, or with strata in one of the two forms above."""


class Reduced(NamedTuple):
    """A matrix with its strata eliminated."""

    schur: Float[Array, "p p"]
    log_determinant: Scalar
    """Of the strata's blocks."""
    slopes: Array | None = None
    blocks: Array | None = None
    definite: Array | bool = True

    def inverse(self, corner: Array) -> Any:
        """The whole inverse, given what stands for that of `schur`."""
        if self.slopes is None or self.blocks is None:
            return corner
        return ArrowInverse(corner, self.slopes, self.blocks)

    def extend(self, head: Array) -> Array:
        """A move of the leading parameters, with the strata's that go with it."""
        return head if self.slopes is None else jnp.append(head, -self.slopes @ head)

    def pull(self, vector: Array) -> Array:
        """The transpose of `extend`."""
        if self.slopes is None:
            return vector
        head, rest = _split(vector, self.slopes)
        return head - jnp.tensordot(rest, self.slopes, 2)


def reduce(matrix: Any, kind: str = "positive") -> Reduced:
    """`kind` says how to invert the blocks: as `"positive"`, `"shifted"` or `"general"`."""
    if not isinstance(matrix, Arrow):
        return Reduced(matrix, 0.0)
    definite, logs = jnp.ones((), bool), jnp.zeros((), matrix.corner.dtype)
    if kind == "shifted":
        blocks, definite = jax.vmap(linalg.invert_shifted)(matrix.blocks)
    elif matrix.blocks.shape[1] == 1:
        usable = (matrix.blocks > 0) | (kind == "general")
        blocks = jnp.where(usable, 1 / matrix.blocks, jnp.nan)
        logs = jnp.log(abs(matrix.blocks))
    elif kind == "positive":
        blocks, logs = jax.vmap(linalg.invert_positive)(matrix.blocks)
    else:
        (blocks, logs), _ = jax.vmap(linalg.invert_general)(matrix.blocks)
    slopes = linalg.times(blocks, matrix.side)
    schur = matrix.corner - jnp.tensordot(matrix.top, slopes, ((0, 1), (0, 1)))
    return Reduced(schur, logs.sum(), slopes, blocks, definite.all())


def invert_positive(matrix: Matrix) -> linalg.Inverse:
    reduced = reduce(matrix)
    corner, log_determinant = linalg.invert_positive(reduced.schur)
    return linalg.Inverse(reduced.inverse(corner), reduced.log_determinant + log_determinant)


def invert_shifted(matrix: Matrix, boundary: Array | None = None) -> tuple[Any, Array]:
    reduced = reduce(jax.lax.stop_gradient(matrix), "shifted")
    corner, definite = linalg.invert_shifted(reduced.schur, boundary)
    return reduced.inverse(corner), definite & reduced.definite


def apply(inverse: Any, vector: Array) -> Array:
    """`inverse @ vector`, written so that a small dense product fuses with its neighbours."""
    return inverse @ vector if isinstance(inverse, ArrowInverse) else jnp.sum(inverse * vector, 1)


def corner(inverse: Any) -> Array:
    """Return the part of an inverse that belongs to the leading parameters."""
    return inverse.corner if isinstance(inverse, ArrowInverse) else inverse


def paths(inverse: Any) -> Array:
    """Return, in rows, each leading parameter's axis with the strata's moves that go with it."""
    identity = jnp.eye(len(corner(inverse)), dtype=corner(inverse).dtype)
    if not isinstance(inverse, ArrowInverse):
        return identity
    return jnp.hstack([identity, -inverse.slopes.reshape(-1, len(identity)).T])


def own_variances(inverse: Any) -> Array:
    """Return each parameter's variance given the leading ones, if a stratum has one parameter."""
    return jnp.pad(inverse.blocks.ravel(), (len(inverse.corner), 0))


def variances(inverse: Any) -> Array:
    """Return the diagonal of an inverse information, dense or not."""
    return inverse.diagonal() if isinstance(inverse, ArrowInverse) else linalg.diagonal_of(inverse)


def _split(vector: Array, like: Array) -> tuple[Array, Array]:
    return vector[: like.shape[2]], vector[like.shape[2] :].reshape(like.shape[:2])
