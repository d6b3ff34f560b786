"""Symmetric elimination: a positive definite matrix's inverse and Cholesky factor at once.

Plain array code beats LAPACK twice over on a CPU. It vectorises across a batch of small matrices,
and it wakes no BLAS threads, which would spin beside XLA's and halve its speed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from brjax.numerics.attach import attach_derivatives
from brjax.numerics.settings import platform
from brjax.numerics.types import PyTree

_PANEL = 24
_CPU_LIMIT = 600


class Elimination(NamedTuple):
    """For A = RᵀR with R upper triangular. NaN or a pivot ≤ 0 shows that A is not definite."""

    inverse: Float[Array, "p p"]
    factor: Float[Array, "p p"]
    inverse_factor: Float[Array, "p p"]
    pivots: Float[Array, "p"]
    """The squares of R's diagonal."""


def eliminate(matrix: Float[Array, "p p"]) -> Elimination:
    size = len(matrix)
    if size <= _PANEL:
        return _by_rows(matrix)
    if size <= _CPU_LIMIT and platform() == "cpu":
        return _by_panels(matrix)
    factor = jnp.linalg.cholesky(matrix).T
    half = solve_triangular(factor, jnp.eye(size, dtype=matrix.dtype))
    return Elimination(half @ half.T, factor, half, jnp.diagonal(factor) ** 2)


def inverse_and_pivots(matrix: Float[Array, "p p"]) -> tuple[Array, Array]:
    """Return those parts of `eliminate`, for a small matrix without forming the factors."""
    if len(matrix) > _PANEL:
        whole = eliminate(matrix)
        return whole.inverse, whole.pivots
    swept, _, pivots = _swept(matrix)
    return -swept, pivots


def eliminate_general(matrix: Float[Array, "p p"]) -> tuple[Array, Array, Array]:
    """Any square matrix's inverse, and its determinant's sign and logarithm. No derivatives."""
    size = len(matrix)
    if size > _PANEL:
        return jnp.linalg.inv(matrix), *jnp.linalg.slogdet(matrix)
    index = jnp.arange(size)

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        best = jnp.argmax(jnp.where(index >= k, abs(a[:, k]), -1))
        row = a[best] / a[best, k]
        swapped = jnp.where((index == best)[:, None], a[k], a)
        cleared = jnp.where((index == k)[:, None], row, swapped - swapped[:, k, None] * row)
        return cleared, jnp.where(best == k, a[best, k], -a[best, k])

    a, pivots = jax.lax.scan(sweep, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), index)
    return a[:, size:], jnp.prod(jnp.sign(pivots)), jnp.log(abs(pivots)).sum()


def _by_rows(matrix: Array) -> Elimination:
    swept, rows, pivots = _swept(matrix)
    return _unpack(swept, rows / jnp.sqrt(pivots)[:, None], pivots)


def _swept(matrix: Array) -> list[Array]:
    def rule(_: list[Array], inputs: list[Array], changes: list[Array | None]) -> list[Array]:
        return jax.jvp(_sweep, inputs, changes)[1]

    # `custom_vmap` has no reverse-mode derivative.
    values = _sweep_with_batch_last(jax.lax.stop_gradient(matrix))
    return attach_derivatives(values, [matrix], rule)


@jax.jit
def _sweep(matrices: Float[Array, "p p *batch"]) -> list[Array]:
    """The sweep operator on the first two axes: the result, each swept row, and its pivot.

    The row swept at step k holds R's row k and R⁻¹'s column k.
    """
    index = jnp.arange(len(matrices))

    def sweep(a: Array, k: Array) -> tuple[Array, list[Array]]:
        here, pivot = (index == k).reshape(-1, *[1] * (a.ndim - 2)), a[k, k]
        row = jnp.where(here, -1, a[k])
        rest = jnp.where(here | here[:, None], 0, a)
        return rest - row[:, None] * (row / pivot), [row, pivot]

    swept, by_step = jax.lax.scan(sweep, matrices, index)
    return [swept, *by_step]


_sweep_with_batch_last = custom_vmap(_sweep)


@_sweep_with_batch_last.def_vmap
def _move_batch_last(size: int, _: list[bool], matrices: Array) -> tuple[list[Array], list[bool]]:
    """A CPU vectorises along the last axis, so that should be the longest."""
    if size <= matrices.shape[-1]:
        return jax.vmap(_sweep)(matrices), [True] * 3
    found = _sweep_with_batch_last(jnp.moveaxis(matrices, 0, -1))
    return [jnp.moveaxis(array, -1, 0) for array in found], [True] * 3


def _by_panels(matrix: Array) -> Elimination:
    """The same, several rows at a time, so that the work is in matrix products."""
    size = len(matrix)
    panels = -(-size // _PANEL)
    width = -(-size // panels)
    identity = jnp.eye(panels * width, dtype=matrix.dtype)
    index = jnp.arange(len(identity))

    def sweep(a: Array, first: Array) -> tuple[Array, PyTree]:
        here = (index >= first) & (index < first + width)
        panel = jax.lax.dynamic_slice_in_dim(a, first, width)
        inner = _by_rows(jax.lax.dynamic_slice_in_dim(panel, first, width, 1))
        panel = jax.lax.dynamic_update_slice_in_dim(panel, -identity[:width, :width], first, 1)
        rows = inner.inverse_factor.T @ panel
        rest = jnp.where(here | here[:, None], 0, a)
        packed = jnp.triu(inner.factor, 1) - inner.inverse_factor.T
        kept = jax.lax.dynamic_update_slice_in_dim(rows, packed, first, 1)
        return rest - rows.T @ rows, (kept, inner.pivots)

    padded = identity.at[:size, :size].set(matrix)
    swept, (rows, pivots) = jax.lax.scan(sweep, padded, width * jnp.arange(panels))
    rows = rows.reshape(padded.shape)
    return _unpack(swept[:size, :size], rows[:size, :size], pivots.ravel()[:size])


def _unpack(swept: Array, rows: Array, pivots: Array) -> Elimination:
    factor = jnp.triu(rows, 1) + jnp.diag(jnp.sqrt(pivots))
    return Elimination(-swept, factor, -jnp.tril(rows).T, pivots)
