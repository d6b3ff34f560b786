"""The random effects' design, arranged once so that no n × n matrix is ever needed.

The grouping with the most effects is *inner*. Its levels are independent given the rest, and each
is rotated onto its own few effects. The other terms are *outer*. They are dense, but only within
each connected set of levels: one set for crossed groups, one a cluster for nested ones.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real
from numpy.typing import ArrayLike

from brjax.core import limits
from brjax.numerics.cone import pack, semidefinite_factor, triangle, unpack
from brjax.numerics.linalg import invert
from brjax.numerics.types import AnyArray

MAX_OUTER_EFFECTS = 2000
MAX_CELLS = 2**26
MAX_LEVEL_EFFECTS = 20
MAX_COVARIANCE_PARAMETERS = 256


class Term(eqx.Module):
    """One random-effects term: each row's level and covariates."""

    codes: Int[np.ndarray, "rows"]
    design: Float[AnyArray, "rows k"]
    """Whitened, so that the mean of ZᵀZ over the levels is the identity."""
    basis: Any
    """The given design times this is the whitened one."""
    levels: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.design.shape[1]

    @property
    def effects(self) -> Array:
        """Levels times size, without any that are padding."""
        return jnp.sum(self.design**2)

    def precisions(self, weights: Array) -> Array:
        """Each level's mean information about its effects, given each row's."""
        return jax.ops.segment_sum(weights * jnp.mean(self.design**2, 1), self.codes, self.levels)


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


class Outer(eqx.Module):
    """The other terms, whose effects are dense within each connected set of levels."""

    terms: tuple[int, ...] = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)
    """The most levels that each term has in one connected set."""
    sets: Int[np.ndarray, "levels"]
    """Of each inner level."""
    columns: AnyArray
    values: Any
    """The design's entries in each row, with the sets' columns laid end to end."""
    rotated: Any
    """QᵀZ for each inner level."""
    within: Any
    """ZᵀZ less the part along Q, for each set."""


def make_terms(random: Sequence[tuple[ArrayLike, ArrayLike | None]]) -> tuple[Term, ...]:
    if not len(random) or any(not isinstance(t, tuple | list) or len(t) != 2 for t in random):
        raise ValueError("`random` must list one or more pairs (groups, design).")
    shapes = [np.asarray(design).shape for _, design in random]
    sizes = [shape[1] if len(shape) == 2 else 1 for shape in shapes]
    check_effects({f"`random[{i}]`": [size] for i, size in enumerate(sizes)})
    terms = tuple(_term(*pair, f"`random[{i}]`") for i, pair in enumerate(random))
    if len({len(term.codes) for term in terms}) > 1:
        raise ValueError("The terms of `random` have different numbers of rows.")
    groupings: dict[bytes, list[int]] = {}
    for index, term in enumerate(terms):
        groupings.setdefault(term.codes.tobytes(), []).append(index)
    check_effects({f"`random[{at[0]}]`": [sizes[i] for i in at] for at in groupings.values()})
    return terms


def check_effects(groupings: Mapping[str, Sequence[int]]) -> None:
    """Refuse random effects that would take too long, given the sizes of each grouping's terms.

    The work grows with about the sixth power of a term's size.
    """
    if not limits.are_enforced():
        return
    for name, sizes in groupings.items():
        if sum(sizes) > MAX_LEVEL_EFFECTS:
            raise ValueError(
                f"Each level of {name} has {sum(sizes):,} random effects, and the limit is "
                f"{MAX_LEVEL_EFFECTS}. Make a factor with many levels a grouping of its own, as "
                "(1 | a/b) does in place of (C(b) | a)."
            )
    count = sum(triangle(size) for sizes in groupings.values() for size in sizes)
    if count > MAX_COVARIANCE_PARAMETERS:
        raise ValueError(
            f"The random effects have {count:,} variances and covariances, and the limit is "
            f"{MAX_COVARIANCE_PARAMETERS}. Remove some effects, or make them uncorrelated."
        )


def bases(terms: Sequence[Term]) -> tuple[list[Array], list[Array]]:
    """For each term, the matrix from its whitened packed covariance to its entries, and back."""

    def congruence(basis: AnyArray) -> Array:
        """The matrix of Σ ↦ basis Σ basisᵀ, on packed vectors."""
        axes = unpack(jnp.eye(triangle(len(basis)), dtype=basis.dtype), len(basis))
        return pack(basis @ axes @ basis.T).T

    forward, backward = [], []
    for term in terms:
        roots = pack(np.ones((term.size, term.size), term.basis.dtype))
        forward.append(congruence(term.basis) / roots[:, None])
        backward.append(congruence(invert(term.basis)) * roots)
    return forward, backward


def draw_effects(key: Array, terms: Sequence[Term], covariances: Sequence[Array]) -> Array:
    """The sum of the terms' effects in each row."""
    parts = []
    for own, term, covariance in zip(
        jax.random.split(key, len(terms)), terms, covariances, strict=True
    ):
        normals = jax.random.normal(own, (term.levels, term.size), covariance.dtype)
        effects = normals @ semidefinite_factor(covariance).T
        parts.append(jnp.sum(term.design * effects[term.codes], 1))
    return sum(parts[1:], parts[0])


def conditional_effects(
    scores: Array, terms: Sequence[Term], covariances: Sequence[Array]
) -> list[Array]:
    """ΣZᵀ scores, a row for each level: the effects' mode, given each row's score there."""
    return [
        jax.ops.segment_sum(term.design * scores[:, None], term.codes, term.levels)
        @ (covariance @ term.basis.T)
        for term, covariance in zip(terms, covariances, strict=True)
    ]


def _term(groups: ArrayLike, design: ArrayLike | None, label: str) -> Term:
    groups = np.asarray(groups)
    design = np.ones((groups.size, 1)) if design is None else np.asarray(design, float)
    if groups.ndim != 1 or design.ndim != 2 or len(design) != len(groups) or design.size == 0:
        raise ValueError(f"{label} needs a vector of groups, and a design with a row for each.")
    if np.any(groups != groups) or not np.all(np.isfinite(design)):
        raise ValueError(f"{label} has missing or infinite values.")
    levels, codes = np.unique(groups, return_inverse=True)
    if len(levels) < 2:
        raise ValueError(f"{label} has only one level, so it has no variance to estimate.")
    factor: Any = np.linalg.qr(design, mode="r")
    lengths = np.linalg.norm(design, axis=0)
    if len(factor) < len(lengths) or np.any(abs(np.diagonal(factor)) <= 1e-10 * lengths):
        raise ValueError(f"{label} has collinear random effects.")
    basis = np.linalg.inv(factor) * np.sign(np.diagonal(factor)) * len(levels) ** 0.5
    return Term(codes.astype(np.int32), design @ basis, basis, len(levels))


def arrange(terms: Sequence[Term], limit: int = MAX_OUTER_EFFECTS) -> tuple[Inner, Outer | None]:
    def alike(term: Term) -> tuple[int, ...]:
        return tuple(i for i, other in enumerate(terms) if np.array_equal(other.codes, term.codes))

    chosen = max(
        map(alike, terms), key=lambda own: sum(terms[i].levels * terms[i].size for i in own)
    )
    inner = _inner(terms, chosen)
    others = tuple(i for i in range(len(terms)) if i not in chosen)
    return inner, _outer(terms, others, inner, limit) if others else None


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


def _outer(terms: Sequence[Term], others: tuple[int, ...], inner: Inner, limit: int) -> Outer:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    levels, size = len(inner.pattern), inner.rotation.shape[1]
    starts = np.cumsum([levels, *(terms[i].levels for i in others)])
    nodes = np.concatenate(
        [start + terms[i].codes for start, i in zip(starts, others, strict=False)]
    )
    edges = (np.ones(len(nodes), bool), (np.tile(inner.codes, len(others)), nodes))
    count, sets = connected_components(sparse.coo_array(edges, (starts[-1],) * 2), directed=False)

    slots, columns, width = [], [], 0
    for start, term in zip(starts, (terms[i] for i in others), strict=False):
        place = places(sets[start : start + term.levels])
        columns.append(width + place[term.codes, None] * term.size + np.arange(term.size))
        slots.append(int(place.max()) + 1)
        width += slots[-1] * term.size
    cells = levels * width * (size if count == 1 else max(size, width))
    if width > limit or cells > MAX_CELLS:
        raise ValueError(
            f"Beside the largest grouping, {width:,} random effects are linked to one another, "
            f"and take {cells:,} numbers. The limits are {limit:,} and {MAX_CELLS:,}."
        )

    def by_rows(values: AnyArray, columns: AnyArray, width: int) -> np.ndarray:
        pointers = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(values), width))

    local, values = np.hstack(columns), np.hstack([terms[i].design for i in others])
    spread = local + width * sets[inner.codes, None]
    design = by_rows(values, local, width)
    rotation = by_rows(inner.rotation, inner.codes[:, None] * size + np.arange(size), levels * size)
    rotated = (rotation.T @ design).toarray()
    own_columns = np.arange(width) + width * np.repeat(sets[:levels], size)[:, None]
    along = (
        rotated.T @ rotated
        if count == 1
        else by_rows(rotated, own_columns, count * width).T @ rotated
    )
    within = (by_rows(values, spread, count * width).T @ design).toarray() - along
    return Outer(
        terms=others,
        slots=tuple(slots),
        sets=sets[:levels],
        columns=spread.astype(np.int32),
        values=values,
        rotated=rotated.reshape(levels, size, width),
        within=within.reshape(count, width, width),
    )


def places(sets: np.ndarray) -> np.ndarray:
    """Each item's rank among those of its own set."""
    order = np.argsort(sets, kind="stable")
    places = np.empty(len(sets), int)
    places[order] = np.arange(len(sets)) - np.searchsorted(sets[order], sets[order])
    return places
