"""Dense linear algebra that signals failure with NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_SWEEP_LIMIT = 12  # up to here elimination across a batch beats one LAPACK call a matrix
_BLOCK_ROWS = 2048
_PIVOT_ULPS = 64


class Inverse(NamedTuple):
    matrix: Array
    log_determinant: Array
    """Of the matrix that was inverted."""


@jax.custom_jvp
def invert_positive(matrix: Array) -> Inverse:
    """Invert a symmetric matrix; NaN unless it is positive definite beyond rounding error."""
    inverse, pivots = (_sweep if len(matrix) <= _SWEEP_LIMIT else _cholesky)(matrix)
    floor = _PIVOT_ULPS * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))
    return Inverse(jnp.where(jnp.all(pivots > floor), inverse, jnp.nan), jnp.log(pivots).sum())


@invert_positive.defjvp
def _invert_positive_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    inverse = invert_positive(*primals)
    change = inverse.matrix @ tangents[0]
    return inverse, Inverse(-change @ inverse.matrix, jnp.trace(change))


def _sweep(matrix: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(matrix))

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        here = index == k
        pivot = a[k, k]
        row = jnp.where(here, -1, a[k])
        rest = jnp.where(here | here[:, None], 0, a)
        return rest - row[:, None] * (row / pivot), pivot

    swept, pivots = jax.lax.scan(sweep, matrix, index)
    return -swept, pivots


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(matrix)
    half = solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
    return half.T @ half, jnp.diagonal(factor) ** 2


def invert_shifted(matrix: Array) -> tuple[Array, Array]:
    """The inverse after Marquardt's shift to positive definiteness, and whether none was needed."""
    matrix = jax.lax.stop_gradient(matrix)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.diag(jnp.where(diagonal > 0, diagonal, 1))
    attempts = 16 * jnp.all(jnp.isfinite(matrix))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, _ = state
        shift = jnp.where(tried == 0, 0, 2e-4 * 10.0**tried).astype(matrix.dtype)
        return tried + 1, invert_positive(matrix + shift * scale).matrix

    tried, inverse = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][0, 0]) & (state[0] < attempts),
        attempt,
        (jnp.zeros((), jnp.int32), jnp.full_like(matrix, jnp.nan)),
    )
    return inverse, tried == 1


def invert(matrix: Array) -> Array:
    """Invert any square matrix, whatever the scales of its rows and columns; NaN if singular."""
    rows = 1 / jnp.abs(jax.lax.stop_gradient(matrix)).max(1, keepdims=True)
    columns = 1 / jnp.abs(jax.lax.stop_gradient(matrix * rows)).max(0, keepdims=True)
    inverse = jnp.linalg.inv(matrix * rows * columns)
    regular = jnp.abs(inverse).max() * _PIVOT_ULPS * jnp.finfo(matrix.dtype).eps < 1
    return jnp.where(regular, inverse * columns.T * rows.T, jnp.nan)


def weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """leftᵀ diag(weights) right. On a CPU, tall matrices go by blocks that stay in cache."""
    blocks = len(weights) // _BLOCK_ROWS
    if blocks < 4 or jax.default_backend() != "cpu":
        return left.T @ (right * weights[:, None])

    def add_block(index: Array, total: Array) -> Array:
        a, w, b = (
            jax.lax.dynamic_slice_in_dim(array, index * _BLOCK_ROWS, _BLOCK_ROWS)
            for array in (left, weights, right)
        )
        return total + a.T @ (b * w[:, None])

    rest = slice(blocks * _BLOCK_ROWS, None)
    remainder = left[rest].T @ (right[rest] * weights[rest, None])
    return jax.lax.fori_loop(0, blocks, add_block, remainder)


class Whitening(NamedTuple):
    basis: Array
    """Upper triangular."""
    inverse: Array
    smallest_pivot: Array
    """The least share of a column's square that the earlier columns leave unexplained."""


def whiten_gram(gram: Array, shift: float = 0.0) -> Whitening:
    """The basis T with Tᵀ gram T = I."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    norms = jnp.sqrt(jnp.diagonal(gram))
    upper = jnp.linalg.cholesky(gram / norms / norms[:, None] + shift * identity).T
    basis = solve_triangular(upper, identity) / norms[:, None]
    return Whitening(basis, upper * norms, jnp.diagonal(upper).min() ** 2)


def whiten_columns(columns: Array, weights: Array) -> Whitening:
    """The basis that makes the columns orthonormal under the weights.

    Shifted Cholesky QR (Fukaya and others, 2020), repeated only for ill-conditioned columns.
    """
    columns, weights = jax.lax.stop_gradient((columns, weights))
    shift = 16 * columns.shape[1] * float(jnp.finfo(columns.dtype).eps)
    gram = weighted_product(columns, weights, columns)

    def refine(state: tuple[int, Whitening]) -> tuple[int, Whitening]:
        passes, last = state
        white = columns @ last.basis
        new = whiten_gram(weighted_product(white, weights, white), shift)
        return passes + 1, new._replace(
            basis=last.basis @ new.basis, inverse=new.inverse @ last.inverse
        )

    _, found = jax.lax.while_loop(
        lambda state: (state[0] < 3) & (state[1].smallest_pivot < shift**0.5),
        refine,
        (0, whiten_gram(gram, shift)),
    )
    unexplained = jnp.diagonal(found.inverse) ** 2 / jnp.diagonal(gram)
    return found._replace(smallest_pivot=unexplained.min())
