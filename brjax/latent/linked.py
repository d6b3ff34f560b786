"""The effects that are left once those of the largest grouping have been eliminated.

They are *linked* through that grouping's levels, and dense within each connected set of levels.
Elimination leaves, for each level, a product of its *coupling* with the linked effects. A coupling
has an entry for each level and linked effect, or in large designs for those that share a row.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum

from brjax.core import limits
from brjax.core.spaces.padding import padded_count, with_copies
from brjax.latent.terms import Term, padded_levels, places
from brjax.numerics.linalg import invert_unit, times
from brjax.numerics.types import AnyArray

MAX_EFFECTS = 5000
MAX_CELLS = 2**26
_WIDE = 200
"""With more linked effects in a set, their factorisation is most of a fit's work."""
WIDE_TOLERANCE = 1e-5
"""The default tolerance of such a fit, in standard errors."""
_SPARSE_FROM = 2**24
_PRODUCTS_FOR_A_SCATTER = 300
"""A matrix product does about so many multiplications in the time that a scattered sum takes."""


class _Entries(NamedTuple):
    """The pairs of a level and a linked effect that share a row, and the pairs of those."""

    of_rows: AnyArray
    """The entry of each of `Linked.values`."""
    levels: AnyArray
    columns: AnyArray
    left: AnyArray
    right: AnyArray
    """Two different entries of one level."""
    cells: AnyArray
    """The place of their product, in the sets' flattened matrices."""


class Posterior(NamedTuple):
    """The linked effects given the data, where G is their information."""

    solve: Callable[[Array], Array]
    """It multiplies a matrix for each set by the effects' covariance, (I + DG)⁻¹D."""
    log_determinant: Array
    """Of I + DG, for each set."""


class Linked(eqx.Module):
    """The design of the linked effects. Each set has `width` columns, laid end to end."""

    terms: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)
    """The most levels that each of those terms has in one set."""
    count: int = eqx.field(static=True)
    """The number of sets."""
    sets: Any
    """The set of each level of the largest grouping."""
    columns: Any
    values: Any
    """The places and the values of the design's entries, with a column for each row."""
    entries: _Entries | None

    @classmethod
    def of(cls, terms: Sequence[Term], others: tuple[int, ...], codes: np.ndarray) -> Self:
        """Link the `others` among the terms through the levels that `codes` give the rows."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        levels, linked = codes.max() + 1, [terms[i] for i in others]
        starts = np.cumsum([levels, *(term.levels for term in linked)])
        nodes = np.concatenate([a + term.codes for a, term in zip(starts, linked, strict=False)])
        edges = np.ones(len(nodes), bool), (np.tile(codes, len(linked)), nodes)
        count, sets = connected_components(sparse.coo_array(edges, (starts[-1],) * 2), False)
        slots, columns, width = [], [], 0
        for start, term in zip(starts, linked, strict=False):
            place = places(sets[start : start + term.levels])
            columns.append(width + place[term.codes] * term.size + np.arange(term.size)[:, None])
            slots.append(int(place.max()) + 1)
            width += slots[-1] * term.size
        _check_size(width, count * width**2)
        flat = (np.vstack(columns) + width * sets[codes]).astype(np.int32)
        values, sizes = np.hstack([t.design for t in linked]).T, tuple(t.size for t in linked)
        entries = _entries_if_few(codes, flat, count, width)
        return cls(others, sizes, tuple(slots), count, sets[:levels], flat, values, entries)

    @property
    def width(self) -> int:
        return int(np.dot(self.slots, self.sizes))

    @property
    def is_wide(self) -> bool:
        return self.width > _WIDE

    @property
    def cells(self) -> int:
        """The array elements that a factorisation needs."""
        coupled = len(self.sets) * self.width if self.entries is None else len(self.entries.left)
        return coupled + self.count * self.width**2

    def at_rows(self, rows: AnyArray) -> Self:
        """Return the design of these rows, which may repeat."""
        entries = self.entries and self.entries._replace(of_rows=self.entries.of_rows[:, rows])
        columns, values = self.columns[:, rows], self.values[:, rows]
        return replace(self, columns=columns, values=values, entries=entries)

    def padded(self, rows: int) -> tuple[Self, np.ndarray]:
        """Return the design with empty levels and sets, and the new place of each column."""
        slots, moved, wider = [], [], 0
        for count, size in zip(self.slots, self.sizes, strict=True):
            slots.append(1 if count == 1 else padded_count(count, rows))
            moved.append(wider + np.arange(count * size, dtype=np.int32))
            wider += slots[-1] * size
        new_places = np.concatenate(moved)
        padded = replace(
            self,
            slots=tuple(slots),
            count=1 if self.count == 1 else padded_levels(self.count, rows),
            sets=with_copies(self.sets, padded_levels(len(self.sets), rows)),
            columns=self.columns // self.width * wider + new_places[self.columns % self.width],
        )
        return padded, new_places

    # Products with the design

    def by_column(self, loads: Array) -> Array:
        """Return Zᵀ times the loads, which are shaped like `values`, with a row for each set."""
        products = (self.values * loads).ravel()
        return segment_sum(products, self.columns.ravel(), self.count * self.width).reshape(
            self.count, self.width
        )

    def in_rows(self, effects: Array) -> Array:
        """Return the terms of Z times the effects, shaped like `values`."""
        return self.values * effects.ravel()[self.columns]

    def gram(self, weights: Array) -> Array:
        """Return ZᵀWZ for each set. `weights` has one for each pair of a row's `values`."""
        cells = self.columns[:, None] * self.width + self.columns % self.width
        products = self.values[:, None] * self.values * weights
        sums = segment_sum(products.ravel(), cells.ravel(), self.count * self.width**2)
        return sums.reshape(self.count, self.width, self.width)

    # Couplings, which have leading axes of their own and then one over the entries

    def entry_places(self, codes: AnyArray) -> tuple[Any, int]:
        """Return the entry of each of `values`, given the rows' levels, and the entries' number."""
        if self.entries is not None:
            return self.entries.of_rows, len(self.entries.levels)
        return codes * self.width + self.columns % self.width, len(self.sets) * self.width

    def couple(self, codes: AnyArray, loads: Array) -> Array:
        """Sum `values` times each of the loads within every entry."""
        entries, count = self.entry_places(codes)
        products = (self.values * loads).reshape(len(loads), -1)
        return segment_sum(products.T, entries.ravel(), count).T

    def mix(self, matrices: Array, coupling: Array) -> Array:
        """Multiply a coupling, along its first axis, by a matrix for each level."""
        matrices = jnp.moveaxis(matrices, 0, -1)
        if self.entries is None:
            matrices = jnp.repeat(matrices, self.width, -1)
        else:
            matrices = matrices[..., self.entries.levels]
        return jnp.sum(matrices * coupling, 1)

    def products(self, left: Array, right: Array) -> Array:
        """Sum the outer products of two couplings over each set. A level's must be symmetric."""
        shape = self.count, self.width, self.width
        if (entries := self.entries) is None:
            return self.cross(left, right.reshape(len(right), -1, self.width).transpose(1, 0, 2))
        products = jnp.sum(left[:, entries.left] * right[:, entries.right], 0)
        half = segment_sum(products, entries.cells, self.count * self.width**2).reshape(shape)
        squares = segment_sum(jnp.sum(left * right, 0), entries.columns, self.count * self.width)
        diagonal = squares.reshape(self.count, self.width, 1) * jnp.eye(self.width, dtype=bool)
        return half + half.transpose(0, 2, 1) + diagonal

    def cross(self, coupling: Array, matrices: Array) -> Array:
        """Sum, over each set, a level's transposed coupling times its matrix."""
        if (entries := self.entries) is not None:
            products = jnp.sum(coupling.T[:, :, None] * matrices[entries.levels], 1)
            sums = segment_sum(products, entries.columns, self.count * self.width)
            return sums.reshape(self.count, self.width, -1)
        coupling = coupling.reshape(len(coupling), -1, self.width)
        if self.count == 1:
            return jnp.einsum("kma,mkb->ab", coupling, matrices)[None]
        products = jnp.sum(coupling[..., None] * matrices.transpose(1, 0, 2)[:, :, None], 0)
        return segment_sum(products, self.sets, self.count)

    # The effects' distribution

    def prior_times(self, covariances: Sequence[Array], right: Array) -> Array:
        """Return D times a matrix for each set. Each term has one covariance, or one for each."""
        parts, first = [], 0
        for term, slots, size in zip(self.terms, self.slots, self.sizes, strict=True):
            block = right[:, first : (first := first + slots * size)]
            covariance = covariances[term].reshape(-1, 1, size, size)
            product = times(covariance, block.reshape(self.count, slots, size, -1))
            parts.append(product.reshape(block.shape))
        return jnp.concatenate(parts, 1)

    def posterior(self, covariances: Sequence[Array], gram: Array) -> Posterior:
        matrices = jnp.eye(self.width, dtype=gram.dtype) + self.prior_times(covariances, gram)
        inverses, log_determinants = jax.vmap(invert_unit)(matrices)

        def solve(right: Array) -> Array:
            right = self.prior_times(covariances, right)
            # The derivative of an inverse costs far more than that of a solution.
            return jnp.linalg.solve(matrices, right) if self.is_wide else inverses @ right

        return Posterior(solve, log_determinants)


def _check_size(width: int, cells: int) -> None:
    if (width > MAX_EFFECTS or cells > MAX_CELLS) and limits.are_enforced():
        raise ValueError(
            f"Beside the largest grouping, {width:,} random effects are linked to one another, "
            f"and take {cells:,} numbers. The limits are {MAX_EFFECTS:,} and {MAX_CELLS:,}."
        )


def _entries_if_few(
    codes: np.ndarray, columns: np.ndarray, sets: int, width: int
) -> _Entries | None:
    """Return the entries that are not zero, if sums over those alone are the quicker."""
    levels = int(codes.max()) + 1
    dense_cells = levels * width * (1 if sets == 1 else width)
    if levels * width**2 < _SPARSE_FROM:
        return None
    keys = codes.astype(np.int64) * (sets * width) + columns
    keys, of_rows = np.unique(keys, return_inverse=True)
    owners, columns_used = (part.astype(np.int32) for part in np.divmod(keys, sets * width))
    earlier = places(owners)
    pairs = int(earlier.sum())
    dense_cost = levels * width**2 / (_PRODUCTS_FOR_A_SCATTER if sets == 1 else 1)
    if dense_cells <= MAX_CELLS and (dense_cost < pairs or pairs > MAX_CELLS):
        return None
    _check_size(width, pairs)
    left = np.repeat(np.arange(len(keys), dtype=np.int32), earlier)
    before = np.arange(len(keys)) - np.cumsum(earlier)
    right = (np.repeat(before, earlier) + np.arange(pairs)).astype(np.int32)
    cells = columns_used[left] * width + (columns_used % width)[right]
    of_rows = of_rows.reshape(columns.shape).astype(np.int32)
    return _Entries(of_rows, owners, columns_used, left, right, cells)
