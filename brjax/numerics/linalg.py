"""Dense linear algebra that signals failure with NaN."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.lib.introspect import opt_func_info

from brjax.numerics.chunks import sum_row_blocks
from brjax.numerics.elimination import eliminate, eliminate_general, inverse_and_pivots
from brjax.numerics.settings import platform, tracing

_WIDE = 32
_TALL, _PARTS = 2000, 4
_PIVOT_ULPS = 64


class Inverse(NamedTuple):
    """A matrix's inverse, which elimination gives together with its determinant."""

    matrix: Array
    log_determinant: Array
    """Of the matrix that was inverted."""


@jax.custom_jvp
def invert_positive(matrix: Array) -> Inverse:
    """Invert a symmetric matrix; NaN unless it is positive definite beyond rounding error."""
    inverse, pivots = _if_definite(matrix)
    return Inverse(inverse, jnp.log(pivots).sum())


def _if_definite(matrix: Array) -> tuple[Array, Array]:
    inverse, pivots = inverse_and_pivots(matrix)
    floor = _PIVOT_ULPS * jnp.finfo(matrix.dtype).eps * jnp.abs(diagonal_of(matrix))
    return jnp.where(jnp.all(pivots > floor), inverse, jnp.nan), pivots


@invert_positive.defjvp
@tracing()
def _invert_positive_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    inverse = invert_positive(*primals)
    change = inverse.matrix @ tangents[0]
    return inverse, Inverse(-change @ inverse.matrix, jnp.trace(change))


@jax.jit
def invert_shifted(matrix: Array, boundary: Array | None = None) -> tuple[Array, Array]:
    """The inverse after Marquardt's shift to positive definiteness, and whether none was needed.

    `boundary` is the curvature that a boundary of the parameter space adds. A thousandth of it, a
    quarter and then all of it are tried first, and count as no shift.
    """
    matrix, boundary = jax.lax.stop_gradient((matrix, boundary))
    diagonal, free = jnp.abs(diagonal_of(matrix)), 0 if boundary is None else 2
    scale = jnp.where(diagonal > 0, diagonal, 1) * jnp.eye(len(matrix), dtype=matrix.dtype)
    attempts = (16 + free) * jnp.all(jnp.isfinite(matrix))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, _ = state
        shift = jnp.where(tried <= free, 0, 2e-4 * 10 ** (tried - free).astype(matrix.dtype))
        shifted = matrix + shift * scale
        if boundary is not None:
            shifted += jnp.clip(tried**2, 0.004, 4).astype(matrix.dtype) * boundary / 4
        return tried + 1, _if_definite(shifted)[0]

    def has_failed(state: tuple[Array, Array]) -> Array:
        tried, inverse = state
        return jnp.isnan(inverse[0, 0]) & (tried < attempts)

    start = jnp.zeros((), jnp.int32), jnp.full_like(matrix, jnp.nan)
    tried, inverse = jax.lax.while_loop(has_failed, attempt, start)
    return inverse, (tried >= 1) & (tried <= 1 + free)


def invert_unit(matrix: Array) -> Inverse:
    """Invert I + AB for semidefinite A and B, which is not symmetric but far from singular."""
    if len(matrix) == 1:
        return Inverse(1 / matrix, jnp.log(matrix[0, 0]))
    if len(matrix) == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        adjugate = (matrix[0, 0] + matrix[1, 1]) * jnp.eye(2, dtype=matrix.dtype) - matrix
        return Inverse(adjugate / determinant, jnp.log(determinant))
    (inverse, log_determinant), sign = invert_general(matrix)
    return Inverse(inverse, jnp.where(sign > 0, log_determinant, jnp.nan))


@jax.custom_jvp
def invert_general(matrix: Array) -> tuple[Inverse, Array]:
    """The inverse with the logarithm of the determinant's size, and the determinant's sign."""
    inverse, sign, log_determinant = eliminate_general(matrix)
    return Inverse(inverse, log_determinant), sign


@invert_general.defjvp
@tracing()
def _invert_general_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Inverse, Array], tuple[Inverse, Array]]:
    inverse, sign = invert_general(*primals)
    change = -inverse.matrix @ tangents[0] @ inverse.matrix
    trace = jnp.sum(inverse.matrix.T * tangents[0])
    return (inverse, sign), (Inverse(change, trace), jnp.zeros_like(sign))


def diagonal_of(matrix: Array) -> Array:
    """Return a square matrix's diagonal by one slice. JAX's own takes some thirty operations."""
    return jax.lax.slice(jnp.ravel(matrix), (0,), (matrix.size,), (len(matrix) + 1,))


def times(left: Array, right: Array) -> Array:
    """A product of tiny matrices, written so that it fuses with its neighbours."""
    terms = [left[..., :, k, None] * right[..., k, None, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def invert(matrix: Array) -> Array:
    """Invert any square matrix, whatever the scales of its rows and columns; NaN if singular."""
    if len(matrix) == 1:
        return jnp.where(matrix == 0, jnp.nan, 1 / matrix)
    rows = 1 / jnp.abs(jax.lax.stop_gradient(matrix)).max(1, keepdims=True)
    columns = 1 / jnp.abs(jax.lax.stop_gradient(matrix * rows)).max(0, keepdims=True)
    inverse = invert_general(matrix * rows * columns)[0].matrix
    regular = jnp.abs(inverse).max() * _PIVOT_ULPS * jnp.finfo(matrix.dtype).eps < 1
    return jnp.where(regular, inverse * columns.T * rows.T, jnp.nan)


def weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """leftᵀ diag(weights) right."""
    weighted = left * weights[:, None]
    if min(left.shape[1], right.shape[1]) >= _WIDE and _has_avx512():
        # Transposing beforehand selects XLA's kernel for these processors, which is twice as
        # fast on them and a third slower on others.
        return jax.lax.optimization_barrier(weighted.T) @ right
    if platform() == "cpu" and len(left) >= _TALL and len(left) % _PARTS == 0:
        # XLA shares a small result among threads only if it is a batch of products.
        parts = (own.reshape(_PARTS, -1, own.shape[1]) for own in (weighted, right))
        return jnp.einsum("bip,biq->bpq", *parts).sum(0)
    return weighted.T @ right


@cache
def _has_avx512() -> bool:
    loops = opt_func_info("^exp$", "float64").get("exp", {}).values()
    wide = any(loop["current"].startswith(("X86_V4", "AVX512")) for loop in loops)
    return wide and platform() == "cpu"


class Whitening(NamedTuple):
    """A change of basis that makes a design's columns orthonormal."""

    basis: Array
    """Upper triangular."""
    inverse: Array
    smallest_pivot: Array
    """The least share of a column's square that the earlier columns leave unexplained."""
    finite: Array
    """Whether the columns were."""


@partial(jax.jit, static_argnums=1)
def whiten_gram(gram: Array, shift: float = 0.0) -> Whitening:
    """The basis T with Tᵀ gram T = I."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    norms = jnp.sqrt(diagonal_of(gram))
    found = eliminate(gram / norms / norms[:, None] + shift * identity)
    basis, inverse = found.inverse_factor / norms[:, None], found.factor * norms
    return Whitening(basis, inverse, found.pivots.min(), jnp.isfinite(norms).all())


def whiten_columns(columns: Array, weights: Array) -> Whitening:
    """The basis that makes the columns orthonormal under the weights.

    Shifted Cholesky QR (Fukaya and others, 2020), repeated only for ill-conditioned columns.
    """
    columns, weights = jax.lax.stop_gradient((columns, weights))
    if columns.shape[1] == 1:
        length = jnp.sqrt(weights @ columns**2)[None]
        return Whitening(1 / length, length, (length / length)[0, 0], jnp.isfinite(length).all())
    shift = 16 * columns.shape[1] * float(jnp.finfo(columns.dtype).eps)
    gram = sum_row_blocks(lambda x, w: weighted_product(x, w, x), columns, weights)

    def refine(state: tuple[int, Whitening]) -> tuple[int, Whitening]:
        passes, last = state
        whiter = sum_row_blocks(
            lambda x, w: weighted_product(x @ last.basis, w, x @ last.basis), columns, weights
        )
        new = whiten_gram(whiter, shift)
        return passes + 1, new._replace(
            basis=last.basis @ new.basis, inverse=new.inverse @ last.inverse
        )

    def is_ill_conditioned(state: tuple[int, Whitening]) -> Array:
        passes, last = state
        return (last.smallest_pivot < shift**0.5) & (passes < 3)

    first = whiten_gram(gram, shift)
    _, found = jax.lax.while_loop(is_ill_conditioned, refine, (0, first))
    unexplained = diagonal_of(found.inverse) ** 2 / diagonal_of(gram)
    return found._replace(smallest_pivot=unexplained.min(), finite=first.finite)
