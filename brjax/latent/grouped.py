"""The covariance of grouped effects, nested or crossed.

The grouping with the most effects is *inner*. Its levels are independent given the other effects,
and are eliminated one at a time. What is left is in `linked`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum

from brjax.core.spaces.padding import padded_count, with_copies, with_zeros
from brjax.latent.linked import Linked, Posterior
from brjax.latent.marginal import Structure, floored_root, variance_floor
from brjax.latent.terms import Term, padded_levels, places, split_terms
from brjax.numerics import trees
from brjax.numerics.cone import triangle, unpack
from brjax.numerics.linalg import invert_unit, times
from brjax.numerics.types import AnyArray

_Outer = Linked  # the pickles of formats 1 to 3 name it, and `GLMM` rebuilds what they hold


class Grouped(Structure):
    """Inner levels are cut into pieces of one height, so uneven sizes add few rows.

    The rows are a height × pieces array, flattened.
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    targets: tuple[int, ...] = eqx.field(static=True)
    """Each term's size, and the row of the effects to which it adds."""
    inner: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    owners: AnyArray
    """Each piece's level."""
    design: Any
    """Inner effects × rows."""
    linked: Linked | None

    @classmethod
    def of(cls, terms: Sequence[Term], targets: Sequence[int]) -> "Grouped":
        inner, others = split_terms(terms)
        codes, levels = terms[inner[0]].codes, terms[inner[0]].levels
        order, present, owners = _cut(codes)
        linked = Linked.of(terms, others, codes).at_rows(order) if others else None
        return cls(
            order=order,
            present=present,
            sets=levels if linked is None else linked.count,
            sizes=tuple(term.size for term in terms),
            targets=tuple(targets),
            inner=inner,
            levels=levels,
            owners=owners,
            design=np.hstack([terms[i].design for i in inner])[order].T,
            linked=linked,
        )

    def only(self, levels: np.ndarray) -> tuple["Grouped", np.ndarray]:
        """Return the structure of some levels of a single grouping, and each row's level in it."""
        codes = np.tile(self.owners, len(self.order) // len(self.owners))
        rows = np.flatnonzero(np.isin(codes, levels) & (self.present > 0))
        codes = np.searchsorted(levels, codes[rows])
        order, present, owners = _cut(codes)
        count, rows = len(levels), rows[order]
        arrays: Any = {
            "order": self.order[rows],
            "present": present,
            "design": self.design[:, rows],
        }
        return replace(self, sets=count, levels=count, owners=owners, **arrays), codes[order]

    def padded(self, rows: int) -> "Grouped":
        """Return it in sizes that other data share. Padding repeats a row, and is not `present`."""
        pieces, levels = len(self.owners), padded_levels(self.levels, rows)
        shape = (len(self.order) // pieces, pieces)
        # With as many pieces as levels, each level is taken to be one piece.
        more = levels if pieces == self.levels else padded_levels(max(pieces, levels + 1), rows)
        height, index = padded_count(shape[0], rows), np.arange(len(self.order)).reshape(shape)
        source = with_copies(with_copies(index, height), more, axis=1).ravel()
        linked = self.linked and self.linked.padded(rows)[0].at_rows(source)
        return replace(
            self,
            order=self.order[source],
            present=with_zeros(self.present.reshape(shape), height, more).ravel(),
            sets=levels if linked is None else linked.count,
            levels=levels,
            owners=np.append(self.owners, np.full(more - pieces, levels - 1, self.owners.dtype)),
            design=self.design[:, source],
            linked=linked,
        )

    @property
    def dense_cells(self) -> int:
        return 0 if self.linked is None else self.linked.cells // 4

    @property
    def dimensions(self) -> int:
        return len(self.design)

    @property
    def codes(self) -> Array:
        """Each row's inner level."""
        return self.to_rows(jnp.arange(self.levels))

    def matrices(self, psi: Array) -> list[Array]:
        """Return each term's covariance, with the leading axes of ψ."""
        ends = np.cumsum([triangle(size) for size in self.sizes])
        parts = zip(ends, self.sizes, strict=True)
        return [unpack(psi[..., end - triangle(size) : end], size) for end, size in parts]

    def inner_prior(self, psi: Array) -> Array:
        """Return the covariance of a level's effects, for each row of ψ."""
        matrices, first, blocks = self.matrices(psi), 0, []
        for term in self.inner:
            margins = first, self.dimensions - (first := first + self.sizes[term])
            blocks.append(jnp.pad(matrices[term], ((0, 0), margins, margins)))
        return sum(blocks[1:], blocks[0])

    def given_linked(self, psi: Array) -> tuple["Grouped", Array]:
        """Return the structure of the inner effects alone, and its ψ."""
        if self.linked is None:
            return self, psi
        inner = replace(self, sets=self.levels, linked=None)
        return inner, psi if len(psi) == 1 else psi[self.linked.sets]

    # Sums over rows

    def by_level(self, values: Array) -> Array:
        pieces = values.reshape(*values.shape[:-1], -1, len(self.owners)).sum(-2)
        if len(self.owners) == self.levels:
            return pieces
        # Otherwise XLA would find the pieces in the transposed order, which does not vectorise.
        return segment_sum(
            trees.stored(pieces).T, self.owners, self.levels, indices_are_sorted=True
        ).T

    def into_sets(self, values: Array) -> Array:
        if self.linked is None:
            return values
        if self.sets == 1:
            return values.sum(-1, keepdims=True)
        return segment_sum(values.T, self.linked.sets, self.sets).T

    def spread(self, values: Array) -> Array:
        if self.sets == 1:
            return jnp.broadcast_to(values, (*values.shape[:-1], len(self.order)))
        return self.to_rows(values if self.linked is None else values[..., self.linked.sets])

    def to_rows(self, values: Array) -> Array:
        """Give each row its inner level's entry of the last axis."""
        pieces = (
            values if len(self.owners) == self.levels else trees.stored(values[..., self.owners])
        )
        return jnp.tile(pieces, len(self.order) // len(self.owners))

    # Between the predictors and the columns of some terms' designs

    def for_terms(self, values: Array, terms: Sequence[int], axis: int = 0) -> Array:
        """Give each of the terms' columns its predictor's entry, or one that broadcasts to it."""
        if values.shape[axis] == 1:
            return values
        return jnp.stack([jnp.take(values, a, axis) for a in self._targets_of(terms)], axis)

    def in_predictors(self, values: Array, terms: Sequence[int]) -> Array:
        """Sum the entries of the terms' columns within each predictor."""
        targets = self._targets_of(terms)
        return jnp.stack(
            [
                sum((values[i] for i in np.flatnonzero(targets == a)), jnp.zeros_like(values[0]))
                for a in range(max(self.targets) + 1)
            ]
        )

    def inner_effects(self, effects: Array) -> Array:
        """Return the effects on the rows, given a row of effects for each inner level."""
        # Otherwise XLA would solve for a level's several effects again in each of its rows.
        by_effect = trees.stored(effects.T) if self.dimensions > 1 else effects.T
        return self.in_predictors(self.design * self.to_rows(by_effect), self.inner)

    def inner_sums(self, values: Array) -> Array:
        """Return Zᵀ times a value for each predictor and row, with a row for each inner level."""
        return self.by_level(self.design * self.for_terms(values, self.inner)).T

    def _targets_of(self, terms: Sequence[int]) -> np.ndarray:
        return np.repeat([self.targets[i] for i in terms], [self.sizes[i] for i in terms])

    # The normal approximation

    def times(self, psi: Array, right: Array) -> Array:
        """Return D times a value for each predictor and row."""
        sums = self.inner_sums(right)
        effects = self.inner_effects(times(self.inner_prior(psi), sums[:, :, None])[:, :, 0])
        if (linked := self.linked) is None:
            return effects
        sums = linked.by_column(self.for_terms(right, linked.terms))
        outer = linked.prior_times(self.matrices(psi), sums[:, :, None])
        return effects + self.in_predictors(linked.in_rows(outer), linked.terms)

    def log_determinant(self, psi: Array, weights: Array) -> Array:
        cov, logs = self._eliminated(psi, weights)
        if self.linked is None:
            return logs
        return self.into_sets(logs) + self._linked_posterior(psi, weights, cov).log_determinant

    def solve(self, psi: Array, weights: Array, right: Array) -> Array:
        cov, _ = self._eliminated(psi, weights)

        def inner(right: Array) -> Array:
            return self.inner_effects(times(cov, self.inner_sums(right)[:, :, None])[:, :, 0])

        def less(effects: Array) -> Array:
            return right - jnp.sum(weights * effects, 1)

        if (linked := self.linked) is None:
            return inner(right)
        sums = linked.by_column(self.for_terms(less(inner(right)), linked.terms))
        solved = self._linked_posterior(psi, weights, cov).solve(sums[:, :, None])
        outer = self.in_predictors(linked.in_rows(solved), linked.terms)
        return outer + inner(less(outer))

    def roots(self, psi: Array, weights: Array) -> Array:
        diagonal = abs(jnp.diagonal(self.inner_gram(weights), axis1=1, axis2=2)).T
        typical = diagonal.mean(1, keepdims=True)
        floors = jax.lax.stop_gradient(variance_floor(psi) / (diagonal + 1e-2 * typical))
        factors = floored_factor(self._eliminated(psi, weights)[0], floors)
        return jnp.stack([self.inner_effects(factors[:, :, k]) for k in range(self.dimensions)])

    def linked_gram(self, weights: Array) -> Array:
        """Return ZᵀWZ for the linked effects."""
        assert self.linked is not None
        terms = self.linked.terms
        return self.linked.gram(self.for_terms(self.for_terms(weights, terms), terms, 1))

    def inner_gram(self, weights: Array) -> Array:
        """Return ZᵀWZ for each inner level."""
        paired = self.for_terms(self.for_terms(weights, self.inner), self.inner, 1)
        return self.by_level(self.design[:, None] * self.design * paired).transpose(2, 0, 1)

    def _eliminated(self, psi: Array, weights: Array) -> tuple[Array, Array]:
        """Return `posterior` for each inner level, given the linked effects."""
        return posterior(self.inner_prior(self.given_linked(psi)[1]), self.inner_gram(weights))

    def _linked_posterior(self, psi: Array, weights: Array, cov: Array) -> Posterior:
        linked = self.linked
        assert linked is not None
        paired = self.for_terms(self.for_terms(weights, self.inner), linked.terms, 1)
        coupling = linked.couple(self.codes, self.design[:, None] * paired)
        explained = linked.products(coupling, linked.mix(cov, coupling))
        return linked.posterior(self.matrices(psi), self.linked_gram(weights) - explained)


def posterior(prior: Array, grams: Array) -> tuple[Array, Array]:
    """Return, for each G = ZᵀWZ, the effects' covariance (I + DG)⁻¹D and log det(I + DG)."""
    product = times if grams.shape[-1] <= 4 else jnp.matmul
    identity = np.eye(grams.shape[-1], dtype=grams.dtype)
    inverses, log_determinants = jax.vmap(invert_unit)(identity + product(prior, grams))
    return product(inverses, prior), log_determinants


def floored_factor(matrices: Array, floors: AnyArray) -> Array:
    """Return the matrices' lower Cholesky factors, whose squared pivots have these floors."""
    rest, columns, index = matrices, [], np.arange(len(floors))
    for k, floor in enumerate(floors):
        pivot = floored_root(rest[:, k, k], floor)[:, None]
        columns.append(jnp.where(index == k, pivot, (index > k) * rest[:, :, k] / pivot))
        rest -= columns[-1][:, :, None] * columns[-1][:, None]
    return jnp.stack(columns, 2)


def _cut(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `order`, `present` and `owners`. Padding repeats a row of the same level."""
    counts = np.bincount(codes)
    is_even = counts.max() <= 2 * counts.mean()
    height = counts.max() if is_even else int(np.ceil(counts.mean() / 2))
    pieces = -(-counts // height)
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), pieces)
    rank = places(owners) * height + np.arange(height)[:, None]
    present, starts = rank < counts[owners], np.cumsum(counts) - counts
    order = np.argsort(codes, kind="stable")[starts[owners] + rank * present]
    return order.ravel().astype(np.int32), present.ravel() * 1.0, owners
