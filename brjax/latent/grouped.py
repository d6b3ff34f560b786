"""The covariance of grouped effects, nested or crossed. `layout` explains inner and outer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from jax.scipy.linalg import block_diag

from brjax.latent import layout
from brjax.latent.marginal import Structure, floored_root, variance_floor
from brjax.latent.woodbury import outer_prior, posterior
from brjax.numerics.cone import triangle, unpack
from brjax.numerics.linalg import times
from brjax.numerics.types import AnyArray

MAX_OUTER_EFFECTS = 500


class _Outer(eqx.Module):
    terms: tuple[int, ...] = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)
    sets: Any
    columns: AnyArray
    values: Any


class _Factor(NamedTuple):
    cov: Array
    """Of each inner level's effects, given the data and the outer effects."""
    log_determinant: Array
    coupling: Array | None = None
    outer_cov: Array | None = None


class Grouped(Structure):
    """Inner levels are cut into pieces of one height, so uneven sizes at most double the rows.

    The rows are a height × pieces array, flattened.
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    """Of each term."""
    inner: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    owners: AnyArray
    """Each piece's level."""
    design: Any
    """Inner effects × rows."""
    outer: _Outer | None

    @classmethod
    def of(cls, terms: Sequence[layout.Term]) -> "Grouped":
        inner, outer = layout.arrange(terms, MAX_OUTER_EFFECTS)
        design = np.hstack([terms[i].design for i in inner.terms])
        sizes = tuple(t.size for t in terms)
        order, present, owners = _cut(inner.codes)
        sets = levels = len(inner.pattern)
        dense = None
        if outer is not None:
            sets, width, _ = outer.within.shape
            arrays = (outer.sets, outer.columns[order], outer.values[order])
            dense = _Outer(outer.terms, outer.slots, width, *arrays)
        return cls(order, present, sets, sizes, inner.terms, levels, owners, design[order].T, dense)

    def only(self, levels: np.ndarray) -> tuple["Grouped", np.ndarray]:
        """The structure of some levels of a single grouping, and the level of each of its rows."""
        codes = np.tile(self.owners, len(self.order) // len(self.owners))
        rows = np.flatnonzero(np.isin(codes, levels) & (self.present > 0))
        codes = np.searchsorted(levels, codes[rows])
        order, present, owners = _cut(codes)
        count, rows = len(levels), rows[order]
        parts = (count, self.sizes, self.inner, count, owners, self.design[:, rows], None)
        return Grouped(self.order[rows], present, *parts), codes[order]

    @property
    def dense_cells(self) -> int:
        if self.outer is None:
            return 0
        return self.outer.width * (self.levels + self.sets * self.outer.width) // 4

    @property
    def dimensions(self) -> int:
        return len(self.design)

    def matrices(self, psi: Array) -> list[Array]:
        ends = np.cumsum([triangle(size) for size in self.sizes])
        return [unpack(psi[e - triangle(k) : e], k) for e, k in zip(ends, self.sizes, strict=True)]

    def inner_prior(self, psi: Array) -> Array:
        matrices = self.matrices(psi)
        return block_diag(*(matrices[i] for i in self.inner))

    def total(self, values: Array) -> Array:
        return self._into_sets(self.by_level(values))

    def spread(self, values: Array) -> Array:
        return self.to_rows(values if self.outer is None else values[self.outer.sets])

    def to_rows(self, values: Array) -> Array:
        """Give each row its inner level's entry of the last axis."""
        pieces = values if len(self.owners) == self.levels else values[..., self.owners]
        return jnp.tile(pieces, len(self.order) // len(self.owners))

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        return self._factorise(psi, weights).log_determinant

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        factor, outer = self._factorise(psi, weights), self.outer
        inner = times(factor.cov, self.by_level(self.design * right).T[:, :, None])
        if outer is None:
            return jnp.sum(self.design * self.to_rows(inner[:, :, 0].T), 0)
        assert factor.coupling is not None
        assert factor.outer_cov is not None
        shape = (self.sets, outer.width)
        own = jnp.zeros(self.sets * outer.width, right.dtype)
        own = own.at[outer.columns].add(outer.values * right[:, None]).reshape(shape)
        own -= self._into_sets(jnp.sum(factor.coupling * inner, 1).T).T
        effects = jnp.sum(factor.outer_cov * own[:, None], 2)
        pull = jnp.sum(factor.coupling * effects[outer.sets, None], 2, keepdims=True)
        inner = (inner - times(factor.cov, pull))[:, :, 0]
        rows = jnp.sum(self.design * self.to_rows(inner.T), 0)
        return rows + jnp.sum(outer.values * effects.ravel()[outer.columns], 1)

    def roots(self, psi: Array, weights: Array) -> Array:
        rest, roots = self._factorise(psi, weights).cov, []
        diagonal = abs(self.by_level(self.design**2 * weights))
        floors = jax.lax.stop_gradient(variance_floor(psi) / (diagonal + 1e-2 * diagonal.mean()))
        for k, floor in enumerate(floors):
            pivot = floored_root(rest[:, k, k], floor)[:, None]
            index = np.arange(len(floors))
            column = jnp.where(index == k, pivot, (index > k) * rest[:, :, k] / pivot)
            rest -= column[:, :, None] * column[:, None]
            roots.append(jnp.sum(self.design * self.to_rows(column.T), 0))
        return jnp.stack(roots)

    def by_level(self, values: Array) -> Array:
        pieces = values.reshape(*values.shape[:-1], -1, len(self.owners)).sum(-2)
        if len(self.owners) == self.levels:
            return pieces
        return segment_sum(pieces.T, self.owners, self.levels, indices_are_sorted=True).T

    def _into_sets(self, values: Array) -> Array:
        if self.outer is None:
            return values
        if self.sets == 1:
            return values.sum(-1, keepdims=True)
        return segment_sum(values.T, self.outer.sets, self.sets).T

    def _factorise(self, psi: Array, weights: Array) -> _Factor:
        prior, weighted = self.inner_prior(psi), self.design * weights
        gram = self.by_level(weighted[:, None] * self.design).transpose(2, 0, 1)
        cov, logs = posterior(prior, gram)
        if (outer := self.outer) is None:
            return _Factor(cov, logs)
        local, width = outer.columns % outer.width, outer.width
        level = self.to_rows(jnp.arange(self.levels))
        coupling = jnp.zeros((self.levels, width, len(prior)), prior.dtype)
        products = outer.values[:, :, None] * weighted.T[:, None]
        coupling = coupling.at[level[:, None], local].add(products).transpose(0, 2, 1)
        products = (outer.values * weights[:, None])[:, :, None] * outer.values[:, None]
        gram = jnp.zeros((self.sets * width, width), prior.dtype)
        gram = gram.at[outer.columns[:, :, None], local[:, None]].add(products)
        if self.sets == 1:
            explained = jnp.einsum("mka,mkb->ab", coupling, times(cov, coupling))
        else:
            explained = times(coupling.transpose(0, 2, 1), times(cov, coupling))
            explained = segment_sum(explained, outer.sets, self.sets)
        gram = gram.reshape(self.sets, width, width) - explained
        outer_cov, more = posterior(outer_prior(outer, self.matrices(psi)), gram)
        return _Factor(cov, self._into_sets(logs) + more, coupling, outer_cov)


def _cut(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`order`, `present` and `owners`. Padding repeats a row of the same level."""
    counts = np.bincount(codes)
    height = counts.max() if counts.max() <= 2 * counts.mean() else int(np.ceil(counts.mean() / 2))
    pieces = -(-counts // height)
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), pieces)
    rank = layout.places(owners) * height + np.arange(height)[:, None]
    present, starts = rank < counts[owners], np.cumsum(counts) - counts
    order = np.argsort(codes, kind="stable")[starts[owners] + rank * present]
    return order.ravel().astype(np.int32), present.ravel() * 1.0, owners
