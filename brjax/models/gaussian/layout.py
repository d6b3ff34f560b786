"""A linear mixed model's design, arranged once so that no n × n matrix is ever needed.

Each level of the largest grouping is rotated onto its own few effects. The effects of the other
groupings are `Linked`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, Real

from brjax.core.spaces.padding import padded_count, with_copies, with_zeros
from brjax.latent.linked import Linked
from brjax.latent.terms import Term, padded_levels, split_terms
from brjax.numerics.types import AnyArray

_POOLED_LEVELS = 96
"""With fewer, it saves too little to pool the levels that share a design."""


class Inner(eqx.Module):
    """The terms whose effects are integrated out first, one level at a time."""

    terms: tuple[int, ...] = eqx.field(static=True)
    codes: Any
    rotation: Float[AnyArray, "rows k"]
    """The rows of Q, where Z = QR within each level."""
    factors: Any
    """The distinct R."""
    pattern: Int[np.ndarray, "levels"]
    """Which of them each level has."""
    counts: Real[AnyArray, "patterns"]
    rows: AnyArray | None = None
    """How many are not padding, if any are."""

    def padded(self, rows: int) -> "Inner":
        levels = patterns = padded_levels(len(self.pattern), rows)
        if levels > _POOLED_LEVELS:
            patterns = 1 if len(self.counts) == 1 else padded_count(len(self.counts), rows)
        return Inner(
            terms=self.terms,
            codes=with_copies(self.codes, rows),
            rotation=with_zeros(self.rotation, rows),
            factors=with_copies(self.factors, patterns),
            pattern=with_copies(self.pattern, levels),
            counts=with_zeros(self.counts, patterns),
            rows=np.array(float(len(self.codes))),
        )


class Outer(eqx.Module):
    """The other terms, with the products of their design that every evaluation needs."""

    linked: Linked
    rotated: Any
    """QᵀZ for each inner level, as a coupling."""
    within: Any
    """ZᵀZ less the part along Q, for each set."""

    def padded(self, rows: int) -> "Outer":
        given, (linked, places) = self.linked, self.linked.padded(rows)
        columns, values = with_copies(linked.columns, rows, 1), with_zeros(linked.values.T, rows).T
        rotated = np.zeros((len(self.rotated), len(linked.sets), linked.width))
        rotated[:, : len(given.sets), places] = self.rotated.reshape(len(rotated), -1, given.width)
        within = np.zeros((linked.count, linked.width, linked.width))
        within[: given.count, places[:, None], places] = self.within
        linked = replace(linked, columns=columns, values=values)
        return Outer(linked, rotated.reshape(len(rotated), -1), within)


def arrange(terms: Sequence[Term]) -> tuple[Inner, Outer | None]:
    chosen, others = split_terms(terms)
    inner = _inner(terms, chosen)
    return inner, _outer(Linked.of(terms, others, inner.codes), inner) if others else None


def _inner(terms: Sequence[Term], chosen: tuple[int, ...]) -> Inner:
    codes, design = terms[chosen[0]].codes, np.hstack([terms[i].design for i in chosen])
    grams = np.zeros((terms[chosen[0]].levels, design.shape[1], design.shape[1]))
    np.add.at(grams, codes, design[:, :, None] * design[:, None, :])
    _, first, pattern, counts = np.unique(
        grams.round(12), return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    values, vectors = np.linalg.eigh(grams[first])
    present = values > 1e-11 * values[:, -1:]
    roots = np.sqrt(np.where(present, values, 1))[:, None, :]
    to_rotated = vectors * present[:, None, :] / roots
    rotation = np.einsum("na,nab->nb", design, to_rotated[pattern.ravel()[codes]])
    factors = (to_rotated * roots**2).transpose(0, 2, 1)
    return Inner(chosen, codes, rotation, factors, pattern.ravel().astype(np.int32), counts * 1.0)


def _outer(linked: Linked, inner: Inner) -> Outer:
    from scipy import sparse

    def by_rows(values: np.ndarray, columns: np.ndarray, width: int) -> Any:
        pointers = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(values), width))

    size, width, (entries, count) = (
        inner.rotation.shape[1],
        linked.width,
        linked.entry_places(inner.codes),
    )
    loads = [(linked.values * column).ravel() for column in inner.rotation.T]
    rotated = np.array([np.bincount(entries.ravel(), load, count) for load in loads])
    design = by_rows(linked.values.T, linked.columns.T, linked.count * width)
    places = inner.codes[:, None] * size + np.arange(size)
    along = by_rows(np.asarray(inner.rotation), places, len(inner.pattern) * size).T @ design
    products = (design.T @ design - along.T @ along).tocoo()
    within = np.zeros((linked.count * width, width))
    within[products.row, products.col % width] = products.data
    return Outer(linked, rotated, within.reshape(linked.count, width, width))
